"""Priors and posteriors that are hard to move in, against quadrature with SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from problems import WAITS, exponential
from scipy import stats

import nabc_jax as nabc
from experiments import known
from experiments.validation.effective_draws import fits, judged
from nabc_jax.abc.precision import effective_draws

ignore_piles = pytest.mark.filterwarnings("ignore:The posterior .* piles")


@ignore_piles
@pytest.mark.parametrize("sampler", ["smc", "mcmc"])
@pytest.mark.parametrize("name", ["unequal modes", "discrete", "twelve decades", "piled at a bound", "vague gamma"])
def test_the_posterior_has_the_exact_mass_below_each_of_three_points(name, sampler):
    result = getattr(nabc, sampler)(0, known.problem(name), draws=1500)
    x, mass = known.exact(name)
    for level in (0.1, 0.5, 0.97):
        point = x[np.searchsorted(np.cumsum(mass), level)]
        share = mass[x <= point].sum()
        found = result.weights @ (result.particles["x"] <= point)
        assert abs(found - share) < 5 * np.sqrt(share * (1 - share) / result.ess)
    assert result.samples["x"].dtype.kind == ("i" if name == "discrete" else "f")


@pytest.mark.slow
def test_smc_keeps_a_small_mode_and_its_effective_draws_are_real():
    row = judged("unequal modes", fits("unequal modes", "smc", range(20), 500))
    assert row["minor_mode_kept"] == 20
    assert max(row["mean_ratio"], row["sd_ratio"]) < 1 + 3 / np.sqrt(2 * 20)


def test_weights_that_grow_in_the_tails_count_for_less():
    """Draws from N(0, 0.75) weighted to N(0, 1): the error of their variance is measured over many samples."""
    x = np.sqrt(0.75) * np.random.default_rng(0).normal(size=(2000, 2000))
    weights = np.exp(x**2 / 6)
    real = 2 / np.var(np.sum(weights * x**2, axis=1) / weights.sum(axis=1))
    prior = known.problem("skewed").target().prior
    claimed = effective_draws(prior, {"x": x.ravel()}, weights.ravel()) / len(x)
    assert claimed == pytest.approx(real, rel=0.2)
    assert weights.sum() ** 2 / np.sum(weights**2) / len(x) > 2 * real


def unaffected(law):
    def simulate(key, theta, size):
        return exponential(key, theta, size)

    return nabc.Problem({"scale": dist.LogNormal(0.0, 0.3), "x": law}, simulate, WAITS, {"rate": nabc.Rate()})


def test_mass_that_float32_cannot_hold_is_kept_and_named():
    problem, share = unaffected(dist.Gamma(0.01, 0.01)), stats.gamma(0.01, scale=100).sf(1e-6)
    for sampler in (nabc.smc, nabc.mcmc):
        with pytest.warns(nabc.NabcWarning, match="float32 cannot hold [34].% of the posterior of 'x'"):
            result = sampler(0, problem, draws=1500)
        assert abs(result.weights @ (result.particles["x"] > 1e-6) - share) < 5 * np.sqrt(share / result.ess)


@pytest.mark.slow
@pytest.mark.parametrize("law", [dist.Delta(2.0).expand([2]), dist.LKJCholesky(2, 2.0)])
def test_entries_that_are_constant_by_construction_do_not_alarm_the_chains(law):
    result = nabc.mcmc(0, unaffected(law), draws=1000)
    assert result.ess > 100 and not result.warnings


@pytest.mark.slow
def test_a_correlation_matrix_raises_no_false_alarm():
    def simulate(key, theta, size):
        return jax.random.normal(key, (size, 2)) @ jnp.linalg.cholesky(theta["C"]).T

    pairs = np.random.default_rng(1).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 80)
    problem = nabc.Problem({"C": dist.LKJ(2, 1.0)}, simulate, pairs, {"r": nabc.Correlation()})
    result = nabc.smc(0, problem, draws=400)
    assert nabc.diagnose(result).ok and result.info["constant"] == ["C[0,0]", "C[1,1]"]
