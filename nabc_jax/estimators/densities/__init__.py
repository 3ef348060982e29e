"""Conditional densities, in pure JAX: the built-in networks, and adapters for a researcher's own."""
