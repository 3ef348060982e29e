"""The paper's normal-variance example, which several studies and benchmarks share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special

import nabc_jax as nabc

N = 60
LOWER, UPPER = 0.2, 4.0
"""The ends of the uniform prior on the variance."""
TOLERANCES = (0.8, 0.4, 0.2, 0.05)
"""The paper's tolerances of standard ABC, on the difference of the sample variances."""


def unit_sample(n: int = N, seed: int = 0) -> np.ndarray:
    """Normal values rescaled to mean 0 and S^2 / n = 1, so that rho is the variance itself."""
    x = np.random.default_rng(seed).normal(size=n)
    return (x - x.mean()) / x.std()


def simulate_normal(key: Any, theta: dict[str, Any], size: int) -> Any:
    """Values from N(0, sigma2)."""
    return jnp.sqrt(theta["sigma2"]) * jax.random.normal(key, (size,))


def log_likelihood(sigma2: Any, variance: Any = 1.0) -> Any:
    """The log posterior inside the prior, up to a constant, for data with S^2 / n = `variance`."""
    return -N / 2 * (np.log(sigma2) + variance / sigma2)


def log_probability(lower: Any, upper: Any, m: Any, sigma2: Any) -> Any:
    """log P(lower <= S^2 <= upper) for m values from N(0, sigma2), by SciPy, from the nearer tail."""
    shape, low, high = (m - 1) / 2, np.maximum(lower, 0) / (2 * sigma2), upper / (2 * sigma2)
    below = special.gammainc(shape, high) - special.gammainc(shape, low)
    above = special.gammaincc(shape, low) - special.gammaincc(shape, high)
    return np.log(np.maximum(np.where(low > shape, above, below), 1e-300))


def standard_variance(tolerance: float) -> nabc.StandardABC:
    """Standard ABC on the sample variance, which is sufficient."""
    return nabc.StandardABC(lambda y: jnp.var(y, ddof=1), tolerance=tolerance)


def variance_problem(summary: Any = None) -> nabc.Problem:
    """The example, with the calibrated Variance test unless another summary is given."""
    prior = {"sigma2": dist.Uniform(LOWER, UPPER)}
    return nabc.Problem(prior, simulate_normal, unit_sample(), {"spread": summary or nabc.Variance()})
