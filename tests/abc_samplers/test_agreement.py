"""Every sampler, under each rule, against ABC* targets that SciPy integrates."""

import warnings
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from problems import SAMPLERS, WAITS, assert_follows, exponential, plain, rate_acceptance, rate_problem

import nabc_jax as nabc
from nabc_jax.abc.convergence import chain_warnings

KEY = jax.random.key(1)
every_sampler = pytest.mark.parametrize("sampler", SAMPLERS)
every_rule = pytest.mark.parametrize("acceptance", ["test", "smooth"])


def run(sampler, problem, **options):
    return SAMPLERS[sampler](KEY, problem, draws=2000 if sampler == "mcmc" else 6000, **options)


@cache
def skewed():
    return rate_problem(dist.Exponential(4.0))


@cache
def bounded():
    def simulate(key, theta, size):  # a proposal outside the support would show as a non-finite simulation
        return exponential(key, theta, size) * jnp.where(theta["scale"] < 1.05, jnp.nan, 1.0)

    return rate_problem(dist.Uniform(1.05, 5.0, validate_args=False), simulate)


@cache
def dependent():
    def simulate(key, theta, size):
        return theta["scales"] * jax.random.exponential(key, (size, 2))

    prior = {"top": dist.Uniform(0.5, 3.0), "scales": lambda theta: dist.Uniform(jnp.zeros(2), theta["top"])}
    tests = {"first": nabc.Rate(lambda y: y[:, 0]), "second": nabc.Rate(lambda y: y[:, 1])}
    return nabc.Problem(prior, simulate, np.stack([WAITS, WAITS / 2], axis=1), tests)


@every_rule
@every_sampler
def test_skewed_prior(sampler, acceptance):
    result, grid = run(sampler, skewed(), acceptance=acceptance), np.linspace(0.2, 4, 4000)
    assert (result.stop_reason, result.calibrated) == ("completed", True)
    assert_follows(result.samples["scale"], result.ess, grid, np.exp(-4 * grid) * rate_acceptance(grid, acceptance))


@every_rule
@every_sampler
def test_posterior_against_a_bound(sampler, acceptance):
    with pytest.warns(nabc.NabcWarning, match="piles against its prior's lower bound"):
        result = run(sampler, bounded(), acceptance=acceptance)
    grid = 1.05 + (np.arange(4000) + 0.5) * 3.95 / 4000
    assert result.non_finite == 0
    assert_follows(result.samples["scale"], result.ess, grid, rate_acceptance(grid, acceptance))


@every_sampler
def test_vector_and_dependent_priors(sampler):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The posterior .* piles")
        result = run(sampler, dependent())
    grid = (np.arange(3000) + 0.5) / 1000
    first, second = rate_acceptance(grid, "test"), rate_acceptance(2 * grid, "test")
    top = (grid > 0.5) / grid**2 * np.cumsum(second)
    assert list(result.samples) == ["top", "scales"]
    assert np.all(result.samples["scales"] <= result.samples["top"][:, None])
    assert_follows(result.samples["top"], result.ess, grid, top * np.cumsum(first))
    assert_follows(result.samples["scales"][:, 0], result.ess, grid, first * np.cumsum(top[::-1])[::-1])


def test_smc_narrows_to_exactly_the_calibrated_tolerances_and_compiles_nothing_new(caplog):
    problem = rate_problem(dist.Uniform(0.1, 3000.0))
    nabc.smc(KEY, problem, draws=300)
    with jax.log_compiles():
        result = nabc.smc(jax.random.key(2), problem, draws=2000)
    scales, grid = result.info["schedule"]["scale"], np.linspace(0.2, 4, 4000)
    assert not caplog.records
    assert len(scales) > 5 and np.all(np.diff(scales) < 0) and scales[-1] == 1
    assert result.simulations == result.info["schedule"]["simulations"].sum()
    assert_follows(result.samples["scale"], result.ess, grid, rate_acceptance(grid, "test"))


def test_smc_weighs_separate_modes():
    def simulate(key, theta, size):
        return exponential(key, {"scale": jnp.abs(theta["scale"])}, size)

    result = nabc.smc(KEY, rate_problem(dist.Normal(20.0, 6.0), simulate), draws=4000)
    grid = np.linspace(-4, 4, 8000)
    density = np.exp(-((grid - 20) ** 2) / 72) * rate_acceptance(np.abs(grid), "test")
    assert_follows(result.samples["scale"], result.ess, grid, density)


@pytest.mark.parametrize("sampler", ["smc", "mcmc"])
def test_a_prior_that_misses_the_data_ends_loudly_uncalibrated(sampler):
    with pytest.warns(nabc.NabcWarning) as caught:
        result = run(sampler, missing(), max_simulations=100_000)
    text = " ".join(str(warning.message) for warning in caught)
    assert "NOT CALIBRATED" in text and "'rate' rejects most" in text and "prior covers" in text
    assert result.simulations <= 100_000 and result.stop_reason != "completed"
    assert not result.calibrated and result.kl is None


@cache
def missing():
    return rate_problem(dist.Uniform(50.0, 60.0))


@cache
def failing():
    return rate_problem(simulate=lambda key, theta, size: exponential(key, theta, size) * jnp.nan)


@every_sampler
def test_a_simulator_that_always_fails_ends_within_the_budget(sampler):
    with pytest.warns(nabc.NabcWarning, match="NaN or infinite"):
        result = run(sampler, failing(), max_simulations=5000)
    assert (result.simulations, result.non_finite, len(result.samples["scale"])) == (5000, 5000, 0)
    assert "every simulation" in result.warnings[0]


def test_mcmc_reports_its_chains_and_thins_the_same_walk():
    whole = nabc.mcmc(KEY, plain(), draws=600, chains=3)
    thinned = nabc.mcmc(KEY, plain(), draws=200, chains=3, thin=3)
    chains = whole.samples["scale"].reshape(3, 600)
    np.testing.assert_array_equal(thinned.samples["scale"].reshape(3, 200), chains[:, 2::3])
    np.testing.assert_allclose(whole.info["chain_acceptance"], np.mean(np.diff(chains) != 0, axis=1), atol=1 / 500)
    assert whole.info["r_hat"]["scale"] < 1.1 and 50 < whole.ess < 1800


def test_mcmc_cut_short_keeps_equal_chains():
    whole = nabc.mcmc(KEY, plain(), draws=600, chains=3)
    with pytest.warns(nabc.NabcWarning, match="max_simulations"):
        short = nabc.mcmc(KEY, plain(), draws=600, chains=3, max_simulations=whole.simulations - 800)
    chains = short.samples["scale"].reshape(3, -1)
    assert 0 < chains.shape[1] < 600
    np.testing.assert_array_equal(chains, whole.samples["scale"].reshape(3, 600)[:, : chains.shape[1]])


def test_stuck_and_disagreeing_chains_are_named():
    steps = np.stack([np.arange(400) // 4, np.minimum(np.arange(400), 100)])
    stuck, apart = chain_warnings({"a": np.array(1.0), "b": np.array([1.0, 1.7])}, steps, 300)
    assert "Chain(s) 1 got stuck, for up to 300 of 400" in stuck and "'b' (R-hat 1.70)" in apart
    assert not list(chain_warnings({"a": np.array(1.0)}, steps[:1], 300))
