"""Calibration and predictive checks of problems whose likelihood is learnt, against a normal mean's exact posterior."""

from importlib import import_module

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from made_up import result_of
from scipy import stats

import nabc_jax as nabc
from nabc_jax import plots
from nabc_jax.diagnostics import RankCheck, kl_divergence, posterior_predictive, simulation_based_calibration

ROWS = 8
SD = (1 + ROWS) ** -0.5
PRIOR = {"mu": dist.Normal(0.0, 1.0)}
POOLED = {"m": dist.Normal(0.0, 0.8), "mu": nabc.PerGroup(lambda theta: dist.Normal(theta["m"], 0.6))}
SEEN = np.random.default_rng(0).normal(0.3, 1, 2 * ROWS)
PEOPLE = np.repeat(["ann", "bo"], ROWS)
simulate = nabc.HostSimulator(lambda rng, theta: rng.normal(theta["mu"], 1, ROWS))


def assert_exact(check):
    errors, count = check.means["mu"] - check.truths["mu"], len(check.ranks["mu"])
    assert check.verdict.passed and count > 0.9 * check.replicates
    assert check.sds["mu"].mean() == pytest.approx(SD, rel=0.15)
    assert errors.std() == pytest.approx(SD, rel=4 / (2 * count) ** 0.5)
    assert stats.spearmanr(check.ranks["mu"], -errors).statistic > 0.95


@pytest.fixture(scope="module")
def trained():
    """A check of groups, whose marginal prior is the standard normal; and the likelihood that it learnt."""
    problem, learnt = nabc.Problem(POOLED, simulate, SEEN, nabc.Learned("independent"), groups=PEOPLE), []
    with pytest.MonkeyPatch.context() as patch:
        module = import_module("nabc_jax.diagnostics.replicates")
        patch.setattr(module, "learn", lambda *a, **k: learnt.append(nabc.learn(*a, **k)) or learnt[0])
        return simulation_based_calibration(0, problem, replicates=150, max_simulations=12_000), *learnt


@pytest.mark.slow
def test_a_replicate_is_one_group_under_the_marginal_prior(trained):
    assert list(trained[0].ranks) == ["mu"] and trained[0].simulations <= 1200 + 150
    assert_exact(trained[0])


@pytest.mark.slow
def test_a_likelihood_makes_its_own_replicates(trained):
    check = simulation_based_calibration(1, nabc.Problem(PRIOR, trained[1], SEEN[:ROWS]), replicates=150)
    assert check.simulations == 0
    assert_exact(check)


@pytest.mark.slow
def test_statistics_are_calibrated_from_one_training():
    problem = nabc.Problem(PRIOR, simulate, SEEN[:ROWS], nabc.Statistics(np.mean))
    assert_exact(simulation_based_calibration(2, problem, replicates=150, max_simulations=12_000))


def test_a_table_is_refused():
    table = nabc.Table({"mu": SEEN}, SEEN[:, None])
    with pytest.raises(nabc.InputError, match="a Table cannot make any"):
        simulation_based_calibration(0, nabc.Problem(PRIOR, table, [0.1]))


@pytest.mark.slow
def test_a_derived_fit_of_groups_serves_every_check(trained):
    seen = pd.Series(SEEN, [f"visit {k}" for k in range(len(SEEN))])
    result = nabc.indirect(0, nabc.Problem(POOLED, trained[1], seen, groups=PEOPLE), draws=1000)
    derived = result.derive(gap=lambda theta: theta["mu"][0] - theta["mu"][1], twice=lambda theta: 2 * theta["mu"])
    assert list(derived.to_dataframe()) == ["m", "mu[ann]", "mu[bo]", "gap", "twice[ann]", "twice[bo]"]
    assert nabc.diagnose(derived) == nabc.diagnose(result)
    assert list(derived.as_prior()) == ["m"]
    halves = [{name: x[part] for name, x in result.samples.items()} for part in (slice(500), slice(500, None))]
    assert kl_divergence(derived, halves[0]) == kl_divergence(result, halves[0])
    for source in (trained[1], simulate):
        problem = nabc.Problem(POOLED, source, seen, nabc.Learned("independent"), groups=PEOPLE)
        last = {"last": lambda values: values["dataset"]["visit 15"]}
        check = posterior_predictive(0, problem, derived, statistics=last, draws=400)
        assert check.observed["last"] == SEEN[-1]
        assert check.simulated["last"].mean() == pytest.approx(result.samples["mu"][:, 1].mean(), abs=0.25)
    assert posterior_predictive(0, problem, derived).observed["mean of data"] == pytest.approx(SEEN.mean())


@pytest.mark.slow
@pytest.mark.parametrize("container", [np.asarray, pd.Series, lambda x: pd.DataFrame({"y": x})])
def test_a_statistic_gets_the_data_beside_their_features(container):
    sized = nabc.HostSimulator(lambda rng, theta: container(rng.normal(theta["mu"], 1, ROWS + rng.integers(3))))
    problem = nabc.Problem(PRIOR, sized, container(SEEN[:ROWS]), {"x": nabc.Learned("independent")})
    result, given = result_of({"mu": np.full(100, 50.0)}).derive(half=lambda theta: theta["mu"] / 2), []
    mean = {"mean": lambda values: given.append(values) or np.asarray(values["dataset"]).mean()}
    check = posterior_predictive(0, problem, result, statistics=mean, draws=60)
    assert check.observed["mean"] == pytest.approx(SEEN[:ROWS].mean()) and len(check.simulated["mean"]) == 60
    assert check.simulated["mean"].mean() == pytest.approx(50, abs=0.2)
    assert {(type(x["dataset"]), x["x"].shape) for x in given} == {(type(container(SEEN)), given[0]["x"].shape)}
    assert all(np.isclose(x["x"], np.asarray(x["dataset"]).mean()).any() for x in given)


def test_the_plots_show_the_estimates_and_the_coverage():
    truths, ranks = np.linspace(-1, 1, 40), np.linspace(0.3, 0.7, 40)
    check = RankCheck({"a": ranks}, 40, 0, {"a": truths}, {"a": truths / 2}, {"a": np.ones(40)})
    figure = plots.style.new_figure()
    left, right = figure.subplots(1, 2)
    np.testing.assert_array_equal(plots.recovery(check, ax=left).lines[0].get_xydata().T, [truths, truths / 2])
    assert np.interp([0.2, 0.5], *plots.coverage(check, ax=right).lines[1].get_data()).tolist() == [0.5, 1]
    with pytest.raises(nabc.InputError, match="only ranks"):
        plots.recovery(RankCheck({"a": ranks}, 40, 0))
