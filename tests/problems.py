"""Small problems with known answers, shared so that each compiles once in a worker."""

from functools import cache

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import nabc_jax as nabc

N = 40
WAITS = np.random.default_rng(0).exponential(size=N)
WAITS /= WAITS.mean()


def exponential(key, theta, size):
    return theta["scale"] * jax.random.exponential(key, (size,))


def host_exponential(rng, theta, size):
    return rng.exponential(theta["scale"], size)


def rate_problem(prior=None, simulate=exponential, observed=WAITS, test=None):
    prior = dist.Uniform(0.2, 4.0) if prior is None else prior
    return nabc.Problem({"scale": prior}, simulate, observed, {"rate": test or nabc.Rate()})


@cache
def plain():
    return rate_problem()


@cache
def on_host():
    return rate_problem(simulate=nabc.HostSimulator(host_exponential))


def rate_acceptance(scale, acceptance):
    """What each rule should make the posterior proportional to, under a flat prior, from SciPy."""
    if acceptance == "smooth":
        return np.exp(-N * (np.log(scale) + 1 / scale - 1))
    calibration = nabc.calibrate(nabc.Rate(), N)
    lower, upper = (stats.gamma.cdf(end * calibration.m / scale, calibration.m) for end in calibration.critical)
    return upper - lower


def assert_follows(draws, ess, grid, density):
    """The mean and three quantiles of equally weighted draws are within five standard errors of the density's."""
    mass = density / density.sum()
    ess = 1 / (1 / ess + 1 / len(draws))  # resampling adds at most this much noise
    mean = mass @ grid
    assert abs(draws.mean() - mean) < 5 * np.sqrt(mass @ (grid - mean) ** 2 / ess)
    for level in (0.05, 0.5, 0.95):
        quantile = np.interp(level, np.cumsum(mass) - mass / 2, grid)
        assert abs(np.mean(draws < quantile) - level) < 5 * np.sqrt(level * (1 - level) / ess)


def assert_same_run(first, second):
    ends = [(run.simulations, run.ess, run.stop_reason) for run in (first, second)]
    assert ends[0] == ends[1], ends
    assert first.acceptance_rate == second.acceptance_rate
    np.testing.assert_array_equal(first.weights, second.weights)
    for part in ("samples", "proposals"):
        for name, draws in getattr(first, part).items():
            np.testing.assert_array_equal(draws, getattr(second, part)[name])


SAMPLERS = {"rejection": nabc.rejection, "smc": nabc.smc, "mcmc": nabc.mcmc}
