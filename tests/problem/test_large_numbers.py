"""Parameters, counts and data with large offsets keep their digits."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import nabc_jax as nabc
from nabc_jax.cli.propose import _from_prior
from nabc_jax.problem.priors.prior import Prior
from nabc_jax.simulation import backend_for
from nabc_jax.simulation.backend import prior_sample
from nabc_jax.summaries import features

DAY = 2459000.0  # float32 has steps of 0.25 here
TIMED = nabc.HostSimulator(lambda rng, theta: theta["t0"] - DAY + 0.05 * rng.normal())


@pytest.mark.parametrize("shift", [0.0, DAY, 1.7e9])
@pytest.mark.parametrize("scale", [0.01, 10.0])
def test_a_host_simulator_gets_parameters_that_follow_the_prior_at_any_offset(shift, scale):
    prior = {"t0": stats.uniform(shift, scale), "t1": lambda theta: dist.Normal(theta["t0"], scale)}
    target = nabc.Problem(prior, TIMED, 0.0).target()
    theta = prior_sample(target, 1024)
    assert theta["t0"].dtype == (np.float64 if shift else np.float32)
    assert stats.kstest(theta["t0"], prior["t0"].cdf).pvalue > 1e-4
    back, log_prior = target.coordinates().from_free(target.coordinates().to_free(theta, np.random.default_rng(0)))
    np.testing.assert_allclose(back["t1"] - shift, theta["t1"] - shift, atol=1e-4 * scale)
    np.testing.assert_allclose(log_prior, stats.norm.logpdf(theta["t1"], theta["t0"], scale) - np.log(scale), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "width"), [("indirect", 1000.0), ("smc", 1000.0), ("mcmc", 10.0)])
def test_a_posterior_that_is_too_fine_for_float32_is_right(sampler, width):
    problem = nabc.Problem({"t0": stats.uniform(DAY + 5 - width / 2, width)}, TIMED, 5.31)
    result = getattr(nabc, sampler)(0, problem, **{"simulations": 2000} if sampler == "indirect" else {"draws": 300})
    found, error = result.statistics()["t0"], 4.5 / np.sqrt(result.ess)
    assert abs(found["mean"] - DAY - 5.31) < 0.05 * error and abs(found["sd"] / 0.05 - 1) < error


def test_a_table_and_the_rows_proposed_for_it_keep_their_digits():
    t0 = _from_prior(["t0=uniform(2459000,2459010)"], 500, 0)["t0"]
    assert stats.kstest(t0, stats.uniform(DAY, 10).cdf).pvalue > 1e-4 and len(np.unique(t0)) == 500
    prior = {"t0": stats.uniform(0, 2 * DAY), "end": lambda theta: dist.Delta(theta["t0"] + 1)}
    backend = backend_for(nabc.Problem(prior, nabc.Table({"t0": t0}, t0 - DAY), 5.0).target())
    theta = backend.simulate(np.zeros(2, np.uint32), np.arange(500)).theta
    np.testing.assert_array_equal([theta["t0"], theta["end"]], [t0, t0 + 1])


@pytest.mark.slow
def test_a_jax_simulator_in_float32_is_warned():
    def simulate(key, theta, size):
        return theta["t0"] - DAY + 0.3 * jax.random.normal(key, (size,))

    observed = np.random.default_rng(0).normal(5.25, 0.3, 40)
    with pytest.warns(nabc.NabcWarning) as seen:
        nabc.rejection(0, nabc.Problem({"t0": stats.uniform(DAY, 10)}, simulate, observed, {"m": nabc.Mean()}))
    assert any("float32 is too coarse for the posterior of 't0'" in str(warning.message) for warning in seen)


@pytest.mark.parametrize(
    ("entry", "exact"),
    [
        (None, stats.binom(10**7, 0.3)),
        (None, stats.poisson(1e7, loc=5)),
        (None, stats.nbinom(10**6, 0.25)),
        (None, stats.betabinom(10**6, 20, 30)),
        (dist.Binomial(10**7, 2e-6), stats.binom(10**7, 2e-6)),
    ],
)
def test_priors_on_large_counts_keep_their_density(entry, exact):
    at = np.round(exact.mean() + exact.std() * np.linspace(-2, 2, 9)).astype(int)
    found = Prior({"n": entry or exact}).law("n", {}).log_prob(at)
    np.testing.assert_allclose(found, exact.logpmf(at), atol=1e-3)


@pytest.mark.slow
def test_a_large_count_that_depends_on_a_parameter_has_the_right_spread_and_density():
    prior = {"rate": dist.Uniform(1e8, 2e8), "n": lambda theta: dist.Poisson(theta["rate"])}
    target = nabc.Problem(prior, lambda key, theta: jax.random.normal(key), 0.0).target()
    theta = prior_sample(target, 4096)
    rate = theta["rate"].astype(float)
    assert stats.kstest((theta["n"] - rate) / np.sqrt(rate), "norm").pvalue > 1e-4
    log_prior = target.coordinates().from_free(np.stack([rate, theta["n"]], axis=1))[1]
    np.testing.assert_allclose(log_prior, stats.poisson.logpmf(theta["n"], rate) - np.log(1e8), atol=0.01)


def test_features_ask_for_full_precision_in_every_product():
    program = jax.make_jaxpr(lambda table: features.of_series(table, jnp))(jnp.ones((50, 2)))
    products = [step for step in program.jaxpr.eqns if step.primitive.name == "dot_general"]
    assert products and all("HIGHEST" in str(step.params["precision"]) for step in products)


@pytest.mark.parametrize("count", [500, 5003])
def test_the_smoothed_spread_of_a_series_is_that_of_a_filter_at_any_length(count):
    """Smoothing white noise with the memory m multiplies its variance by 1 / (1 - m^2)."""
    series = np.random.default_rng(0).normal(size=(count, 1))
    found = features.of_series(series, np)["log sd when smoothed"][3:7, 0]
    exact = np.log(2) / 2 - np.log1p(-(features._MEMORIES[3:7] ** 2)) / 2
    np.testing.assert_allclose(found, exact, atol=4.5 * np.sqrt(1.25 / count))
