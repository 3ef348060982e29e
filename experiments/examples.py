"""The paper's normal-variance example, which several studies and benchmarks share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import nabc_jax as nabc

N = 60
LOWER, UPPER = 0.2, 4.0
"""The ends of the uniform prior on the variance."""


def unit_sample(n: int = N, seed: int = 0) -> np.ndarray:
    """Normal values rescaled to mean 0 and S^2 / n = 1, so that rho is the variance itself."""
    x = np.random.default_rng(seed).normal(size=n)
    return (x - x.mean()) / x.std()


def simulate_normal(key: Any, theta: dict[str, Any], size: int) -> Any:
    """Values from N(0, sigma2)."""
    return jnp.sqrt(theta["sigma2"]) * jax.random.normal(key, (size,))


def variance_problem(summary: Any = None) -> nabc.Problem:
    """The example, with the calibrated Variance test unless another summary is given."""
    prior = {"sigma2": dist.Uniform(LOWER, UPPER)}
    return nabc.Problem(prior, simulate_normal, unit_sample(), {"spread": summary or nabc.Variance()})
