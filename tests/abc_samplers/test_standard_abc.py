from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from problems import SAMPLERS, N, assert_follows, rate_problem
from scipy import stats

import nabc_jax as nabc

KEY = jax.random.key(2)


@cache
def log_distance():
    return rate_problem(test=nabc.StandardABC(jnp.mean, tolerance=0.2, distance=lambda y, x: jnp.log(y / x)))


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_users_distance_and_tolerance(sampler):
    result, grid = SAMPLERS[sampler](KEY, log_distance(), draws=2000), np.linspace(0.2, 4, 4000)
    lower, upper = (stats.gamma.cdf(N * np.exp(end) / grid, N) for end in (-0.2, 0.2))
    assert log_distance().size == N and result.kl is None
    assert_follows(result.samples["scale"], result.ess, grid, upper - lower)


def pair_problem(**options):
    """Two statistics with prior-predictive covariance [[2, 10], [10, 200]], observed at 0."""

    def simulate(key, theta, size):
        return (theta["mu"] + jax.random.normal(key, (size, 2))) * jnp.array([1.0, 10.0])

    summary = nabc.StandardABC(lambda y: y[0], **options)
    return nabc.Problem({"mu": dist.Normal(0.0, 1.0)}, simulate, np.zeros((1, 2)), {"pair": summary})


@pytest.mark.parametrize("combine", ["intersection", "mahalanobis"])
def test_a_target_acceptance_rate_is_met(combine):
    result = nabc.rejection(KEY, pair_problem(acceptance_rate=0.05, combine=combine), draws=2000)
    assert abs(result.acceptance_rate / 0.05 - 1) < 5 * np.sqrt(1 / 400 + 1 / 2000)
    assert result.simulations == 8000 + round(2000 / result.acceptance_rate)


def test_mahalanobis_length_is_chi_distributed():
    result = nabc.rejection(KEY, pair_problem(tolerance=1.0, combine="mahalanobis", pilot=20_000), draws=5000)
    rate = stats.chi2.cdf(1, 2)
    assert abs(result.acceptance_rate / rate - 1) < 5 * np.sqrt(1 / 5000 + 1 / 20_000)


def test_each_statistic_may_have_its_own_tolerance():
    result = nabc.rejection(KEY, pair_problem(tolerance=[0.5, 20.0]), draws=5000)
    rate = stats.multivariate_normal(cov=[[2, 10], [10, 200]], seed=0).cdf([0.5, 20], lower_limit=[-0.5, -20])
    assert abs(result.acceptance_rate / rate - 1) < 5 / np.sqrt(5000)


def test_an_exact_match_of_a_count_gives_the_exact_posterior():
    def simulate(key, theta, size):
        return jax.random.bernoulli(key, theta["p"], (size,))

    summaries = {"count": nabc.StandardABC(jnp.sum, tolerance=0)}
    problem = nabc.Problem({"p": dist.Uniform(0.0, 1.0)}, simulate, np.arange(20) < 8, summaries)
    result, grid = nabc.smc(KEY, problem, draws=2000), np.linspace(0, 1, 2000)
    assert_follows(result.samples["p"], result.ess, grid, stats.beta.pdf(grid, 9, 13))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either a tolerance or"),
        ({"tolerance": 1, "acceptance_rate": 0.1}, "not both"),
        ({"tolerance": -1}, "zero or more"),
        ({"acceptance_rate": 5}, "between 0 and 1"),
        ({"tolerance": [1, 2, 3]}, "3 tolerances"),
        ({"tolerance": 1, "combine": "sum"}, "intersection, mahalanobis"),
        ({"tolerance": 1, "distance": lambda y, x: float(y[0])}, "cannot trace"),
        ({"acceptance_rate": 0.5, "distance": lambda y, x: x}, "the same"),
        ({"tolerance": 1, "combine": "mahalanobis", "distance": lambda y, x: jnp.stack([y[0], 2 * y[0]])}, "collinear"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(nabc.InputError, match=message):
        nabc.rejection(KEY, pair_problem(**options), draws=10)
