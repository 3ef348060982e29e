"""`Statistics` under `rejection`, `smc` and `mcmc`, against exact posteriors."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from problems import SAMPLERS, assert_follows, assert_same_run, exponential, rate_acceptance, rate_problem
from scipy import stats

import nabc_jax as nabc
from experiments import normal_statistics
from nabc_jax.summaries.synthetic import log_density_estimate

pytestmark = pytest.mark.filterwarnings("ignore:The posterior .* piles")
normal = cache(normal_statistics.problem)
FLAT, GRID = {"mu": dist.Uniform(-5.0, 5.0)}, np.linspace(-5, 5, 4001)


def checks(result):
    return {verdict.name: verdict for verdict in nabc.diagnose(result)}


def hosted(simulate, observed, function=None, prior=FLAT):
    return nabc.Problem(prior, nabc.HostSimulator(simulate), observed, {"s": nabc.Statistics(function)})


@pytest.mark.parametrize(("d", "count"), [(1, 5), (3, 9), (6, 30)])
def test_the_weight_is_unbiased_for_the_normal_density(d, count):
    rng = np.random.default_rng(d)
    factor, seen = np.tril(rng.normal(size=(d, d))) + 2 * np.eye(d), rng.normal(size=d)
    x = rng.normal(size=(40_000, count, d)) @ factor.T
    centred = x - x.mean(axis=1, keepdims=True)
    estimate = jax.jit(jax.vmap(log_density_estimate, (0, 0, None)))
    weights = np.exp(estimate(seen - x.mean(axis=1), centred.transpose(0, 2, 1) @ centred, float(count))[0])
    exact = stats.multivariate_normal.pdf(seen, np.zeros(d), factor @ factor.T)
    assert abs(weights.mean() - exact) < 4 * weights.std() / np.sqrt(len(weights)) < 0.1 * exact


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_covariance_that_depends_on_theta_gives_the_exact_posterior(sampler, tmp_path):
    result = SAMPLERS[sampler](0, normal(5), draws=1000)
    assert np.abs(normal_statistics.errors(result, 5)).max() < 4.5
    assert nabc.diagnose(result).ok and set(checks(result)) == {"run", "statistics", "normality", "fit", "learning"}
    result.save(tmp_path / "run.nc")
    assert nabc.diagnose(nabc.load(tmp_path / "run.nc")) == nabc.diagnose(result)


def test_predictions_compare_each_statistic():
    result = nabc.smc(0, normal(5), draws=1000)
    check = nabc.diagnostics.posterior_predictive(0, normal(5), result)
    assert check.verdict.passed and list(check.observed) == [f"x[{k}]" for k in range(5)]
    slopes = np.geomspace(0.01, 100, 5) * np.linspace(2, -1, 5)
    for slope, simulated in zip(slopes, check.simulated.values(), strict=True):
        assert abs(simulated.mean() - slope * result.samples["level"].mean()) < 4.5 * stats.sem(simulated)
    own = nabc.diagnostics.posterior_predictive(0, normal(5), result, statistics={"last": lambda v: v["x"][-1]})
    np.testing.assert_array_equal(own.simulated["last"], check.simulated["x[4]"])


def test_other_observed_data_give_the_run_of_a_problem_made_with_them():
    def simulate(rng, theta):
        return theta["mu"] + rng.normal()

    reused = hosted(simulate, 0.0)
    nabc.smc(0, reused, draws=50)
    reused.target().observe(np.array(2.5))
    result = nabc.smc(0, reused, draws=50)
    assert_same_run(result, nabc.smc(0, hosted(simulate, 2.5), draws=50))
    assert result.tests["s"].observed.tolist() == [2.5]


@pytest.mark.filterwarnings("ignore::nabc_jax.NabcWarning")
def test_a_run_in_pieces_equals_an_unbroken_one(tmp_path):
    whole = nabc.smc(0, normal(5), draws=300)
    for budget in np.linspace(0, whole.simulations, 6)[1:-1].astype(int):
        assert (
            nabc.smc(0, normal(5), draws=300, checkpoint=tmp_path / "c", max_simulations=budget).simulations <= budget
        )
    pieces = nabc.smc(0, normal(5), draws=300, checkpoint=tmp_path / "c")
    assert (pieces.simulations, pieces.stop_reason) == (whole.simulations, whole.stop_reason)
    # XLA may split a block's loop, and round the rows at the seams otherwise. A weight shows that; a verdict would not.
    np.testing.assert_allclose(pieces.weights, whole.weights, rtol=1e-3)
    np.testing.assert_allclose(pieces.particles["level"], whole.particles["level"], atol=1e-5)


@pytest.mark.filterwarnings("ignore:The values of .s.positive. are too few")
def test_awkward_statistics_are_handled_and_named_and_every_call_is_counted():
    calls = []

    def simulate(rng, theta):
        calls.append(theta)
        return theta["mu"] + rng.normal(size=9)

    def awkward(x):
        return {"sum": x.sum(), "tiny": 1e-9 * x.mean(), "length": len(x), "positive": np.sum(x[1:] > x[:-1])}

    observed = np.random.default_rng(0).normal(size=9)
    problem = hosted(simulate, observed, awkward)
    calls.clear()
    result = nabc.smc(0, problem, draws=300)
    assert_follows(result.samples["mu"], result.ess, GRID, stats.norm.pdf(GRID, observed.mean(), 1 / 3))
    message = checks(result)["statistics"].message
    assert "vary: 's.length'" in message and "others: 's.tiny'" in message and "steps: 's.positive'" in message
    assert result.simulations <= len(calls) < 1.1 * result.simulations


@pytest.mark.parametrize(
    ("form", "function"),
    [
        (np.asarray, None),
        (np.asarray, np.mean),
        (np.asarray, np.nanmean),
        (lambda y: pd.DataFrame({"site": "a", "y": y}), lambda frame: frame["y"].mean()),
    ],
)
def test_gaps_in_the_data_are_left_out_of_the_simulations(form, function):
    problem = hosted(
        lambda rng, theta: form(np.array([1.0, 50.0, 3.0, 70.0])), form([0.0, np.nan, 1.0, np.nan]), function
    )
    target = problem.target()
    assert target.measure(form(np.array([1.0, 50.0, 3.0, 70.0]))).tolist() == ([2] if function else [1, 3])
    assert target.observed.tolist() == ([0.5] if function else [0, 1])


def test_failures_weigh_by_the_chance_of_success():
    def simulate(key, theta):
        noise, luck = jax.random.split(key)
        works = jax.random.uniform(luck) < jax.nn.sigmoid(2 - theta["mu"])
        return jnp.where(works, theta["mu"] + jax.random.normal(noise), jnp.nan)

    with pytest.warns(nabc.NabcWarning, match="counted as failed"):
        result = nabc.smc(0, nabc.Problem(FLAT, simulate, 0.0, nabc.Statistics(replicates=40)), draws=4000)
    assert_follows(result.samples["mu"], result.ess, GRID, stats.norm.pdf(GRID) * stats.logistic.cdf(2 - GRID))


def test_a_statistic_that_the_model_cannot_give_is_named_and_so_is_an_idle_parameter():
    def simulate(key, theta):
        return jnp.array([theta["mu"], theta["mu"], 0.0]) + jax.random.normal(key, (3,))

    prior = FLAT | {"idle": dist.Normal()}
    with pytest.warns(nabc.NabcWarning) as seen:
        nabc.smc(0, nabc.Problem(prior, simulate, [0.0, 0.5, 7.0]), draws=100, max_simulations=150_000)
    assert any("observed 'data[2]' is" in str(w.message) and "too high" in str(w.message) for w in seen)
    assert (
        "left 'idle' at the prior"
        in checks(nabc.smc(0, nabc.Problem(prior, simulate, [0.0, 0.5, 1.0])))["learning"].message
    )


@pytest.mark.parametrize(
    ("simulate", "observed", "words"),
    [
        (lambda key, theta: nabc.random.poisson(key, 6 * jnp.abs(theta["mu"])), 2, "rare counts"),
        (lambda key, theta: theta["mu"] + jax.random.laplace(key) ** 3 / 10, 0.0, "are not normal"),
    ],
)
def test_statistics_that_are_not_normal_are_flagged(simulate, observed, words):
    with pytest.warns(nabc.NabcWarning, match=f"{words}.*nabc.indirect"):
        result = nabc.smc(0, nabc.Problem(FLAT, simulate, observed), draws=100)
    assert not checks(result)["normality"].passed


def test_too_many_statistics_are_refused_before_any_simulation():
    calls = []
    problem = hosted(lambda rng, theta: calls.append(1) or rng.normal(size=300), np.zeros(300))
    calls.clear()
    with pytest.raises(nabc.InputError, match="With 300 statistic.*nabc.indirect"):
        nabc.smc(0, problem)
    assert not calls


def test_a_simulator_with_no_size_is_pooled_for_a_test():
    problem = rate_problem(simulate=lambda key, theta: exponential(key, theta, 40))
    result, grid = nabc.rejection(0, problem, draws=2000), np.linspace(0.2, 4, 4000)
    assert problem.size is None and result.simulations == 2 * round(2000 / result.acceptance_rate)
    assert_follows(result.samples["scale"], result.ess, grid, rate_acceptance(grid, "test"))


def test_a_third_argument_with_a_default_is_not_taken_for_a_size():
    problem = hosted(lambda rng, theta, days=6: rng.normal(size=days)[::2], np.zeros(3))
    assert problem.size is None


DESIGN = np.random.default_rng(0).normal(0, 3, 60)


@pytest.mark.parametrize(
    ("simulate", "second", "words"),
    [
        (lambda rng, t, n: t["mu"] + np.linspace(1, -1, n) + rng.normal(size=n), None, "follow a trend"),
        (lambda rng, t, n: rng.poisson(abs(t["mu"]) / 20, n), None, "rare counts"),
        (lambda rng, t, n: t["mu"] + np.convolve(rng.normal(size=n + 1), [1, 1], "valid"), None, "autocorrelated"),
        (lambda rng, t, n: t["mu"] + rng.normal(size=n), nabc.Mean(np.sinh), "overlap"),
        (lambda rng, t, n: t["mu"] + rng.choice(DESIGN, n) + rng.normal(size=n), None, "uses 'DESIGN'"),
    ],
)
def test_a_problem_that_does_not_suit_the_tests_is_steered_to_statistics(simulate, second, words):
    observed = simulate(np.random.default_rng(3), {"mu": 1.0}, 60)
    tests = {"level": nabc.Mean()} | ({"again": second} if second else {})
    with pytest.warns(nabc.NabcWarning) as seen:
        nabc.rejection(
            0, nabc.Problem({"mu": dist.Uniform(0.0, 4.0)}, nabc.HostSimulator(simulate), observed, tests), draws=60
        )
    assert any(words in str(w.message) and "nabc.Statistics(" in str(w.message) for w in seen)
