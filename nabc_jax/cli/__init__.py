"""The `nabc` command."""
