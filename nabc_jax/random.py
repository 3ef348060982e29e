"""Fast counts for compartment models. They take a key, as `jax.random`'s do, and return integers."""

from .numerics.variates import binomial, poisson

__all__ = ["binomial", "poisson"]
