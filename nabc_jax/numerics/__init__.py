"""Special functions, roots and random variates, in pure JAX."""
