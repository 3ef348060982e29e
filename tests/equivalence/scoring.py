"""Shared by the tests that score simulations without a sampler."""

import jax
import numpy as np


def scorer(rule):
    """A function from a batch of simulated values to their scores, as NumPy arrays."""
    score = jax.jit(jax.vmap(rule.score, (0, None)))
    return lambda values: jax.tree.map(np.asarray, score(values, rule.reference))


def white(rng, n, p):
    """Vectors whose sample mean is exactly 0 and whose sample covariance is exactly I."""
    x = rng.normal(size=(n, p))
    return np.linalg.qr(x - x.mean(axis=0))[0] * np.sqrt(n - 1)


def correlated(noise, r):
    """Pairs with correlation r, from uncorrelated ones."""
    first, second = noise[..., 0], noise[..., 1]
    return np.stack(np.broadcast_arrays(first, r * first + np.sqrt(1 - r * r) * second), axis=-1)
