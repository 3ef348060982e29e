"""The inference algorithms."""
