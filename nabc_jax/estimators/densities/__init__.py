"""Conditional densities, and the one trainer of them all. Pure JAX: nothing here knows of a simulator."""
