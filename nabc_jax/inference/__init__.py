"""The functions that a user calls: `indirect`, `learn`, `simulate`, `compare` and `predict`."""
