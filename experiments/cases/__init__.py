"""Studies that fit real data."""
