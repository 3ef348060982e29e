"""What every file that we write shares: atomic replacement, and trees of arrays without pickle."""
