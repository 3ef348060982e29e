"""How simulations become a likelihood: of the rows, or of statistics."""
