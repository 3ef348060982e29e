"""Data that the calibrated tests get wrong, fitted as the run's advice says. Each posterior is known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from problems import assert_follows
from scipy import stats

import nabc_jax as nabc

pytestmark = pytest.mark.slow


def test_a_fixed_design():
    rng, grid = np.random.default_rng(0), np.linspace(0, 2, 2001)
    x = rng.permutation(3 * stats.norm.ppf((np.arange(60) + 0.5) / 60))
    y = 1 + 2 * x + rng.normal(size=60)

    def simulate(key, theta):
        return theta["a"] + 2 * x + jax.random.normal(key, (60,))

    summaries = {"s": nabc.Statistics(lambda y: [y.mean(), y.var(), x @ y])}
    result = nabc.smc(0, nabc.Problem({"a": dist.Uniform(-8.0, 10.0)}, simulate, y, summaries), draws=1000)
    assert_follows(result.samples["a"], result.ess, grid, stats.norm.pdf(grid, np.mean(y - 2 * x), 60**-0.5))


def test_rare_counts_are_called_so():
    def simulate(key, theta):
        return nabc.random.poisson(key, jnp.full(60, theta["rate"]))

    counts = np.random.default_rng(3).poisson(0.05, 60)
    problem = nabc.Problem({"rate": dist.Uniform(0.0, 1.0)}, simulate, counts, nabc.Statistics(lambda x: x.sum()))
    with pytest.warns(nabc.NabcWarning) as seen:
        nabc.smc(0, problem, draws=1000)
    assert any("rare counts" in str(warning.message) for warning in seen)


def test_missing_values():
    observed, grid = np.random.default_rng(1).normal(3, 2, 60), np.linspace(0, 6, 2001)
    observed[::2] = np.nan  # so many that simulations without the gaps would give a visibly narrower posterior

    def simulate(key, theta):
        return theta["mu"] + 2 * jax.random.normal(key, (60,))

    result = nabc.smc(0, nabc.Problem({"mu": dist.Uniform(0.0, 6.0)}, simulate, observed, nabc.Statistics(jnp.nanmean)))
    assert_follows(result.samples["mu"], result.ess, grid, stats.norm.pdf(grid, np.nanmean(observed), 2 / 30**0.5))


def test_one_trajectory():
    times, grid = np.linspace(0, 10, 40), np.linspace(0.2, 0.4, 2001)
    observed = 10 * np.exp(-0.3 * times) + np.random.default_rng(1).normal(0, 0.5, 40)

    def simulate(key, theta):
        return 10 * jnp.exp(-theta["k"] * times) + 0.5 * jax.random.normal(key, (40,))

    result = nabc.indirect(0, nabc.Problem({"k": dist.Uniform(0.05, 1.5)}, simulate, observed), simulations=3000)
    density = stats.norm.pdf(observed, 10 * np.exp(-grid[:, None] * times), 0.5).prod(axis=1)
    assert_follows(result.samples["k"], result.ess, grid, density)
