"""Problems whose statistics are exactly normal, so that quadrature gives the right posterior."""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import nabc_jax as nabc

LEVEL, SPREAD = (-3.0, 3.0), (0.3, 2.5)
"""The ranges of the uniform priors."""


def design(d: int) -> tuple[np.ndarray, np.ndarray]:
    """Slopes, and a factor of the covariance of strongly correlated statistics whose scales span four decades."""
    scales = np.geomspace(0.01, 100, d)
    correlation = 0.8 ** np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
    return scales * np.linspace(2, -1, d), scales[:, None] * np.linalg.cholesky(correlation)


def observed(d: int) -> np.ndarray:
    """At level 0.5 and spread 1."""
    slopes, factor = design(d)
    return 0.5 * slopes + factor @ np.random.default_rng(d).normal(size=d)


def problem(d: int, replicates: int | None = None) -> nabc.Problem:
    """`level` sets the mean of d statistics, and `spread` their covariance alone."""
    slopes, factor = map(jnp.asarray, design(d))

    def simulate(key: Any, theta: dict[str, Any]) -> Any:
        return theta["level"] * slopes + theta["spread"] * (factor @ jax.random.normal(key, (d,)))

    prior = {"level": dist.Uniform(*LEVEL), "spread": dist.Uniform(*SPREAD)}
    return nabc.Problem(prior, simulate, observed(d), {"x": nabc.Statistics(replicates=replicates)})


@cache
def exact(d: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each parameter's grid, and the posterior's mass on it."""
    slopes, factor = design(d)
    level, spread = (a + (b - a) * (np.arange(1000) + 0.5) / 1000 for a, b in (LEVEL, SPREAD))
    squares = np.sum(np.linalg.solve(factor, (observed(d) - level[:, None] * slopes).T) ** 2, axis=0)
    mass = np.exp(stats.chi2.logpdf(squares[:, None] / spread**2, 2) - d * np.log(spread))
    return {"level": (level, mass.sum(axis=1) / mass.sum()), "spread": (spread, mass.sum(axis=0) / mass.sum())}


def errors(result: nabc.Result, d: int) -> np.ndarray:
    """Those of each posterior mean and variance, in the standard errors that `ess` implies."""
    found = []
    for name, (grid, mass) in exact(d).items():
        for power in (1, 2):
            wanted, drawn = ((x - mass @ grid) ** power for x in (grid, result.particles[name].astype(float)))
            found.append(
                (result.weights @ drawn - mass @ wanted) / np.sqrt(mass @ (wanted - mass @ wanted) ** 2 / result.ess)
            )
    return np.array(found)
