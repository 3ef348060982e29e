"""Bounds and failures raise an alarm only where they harm the posterior."""

from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pytest
from made_up import result_of
from scipy import stats

import nabc_jax as nabc
from nabc_jax.diagnostics.region import check_prior
from nabc_jax.runs.bounds import contacts
from nabc_jax.runs.failures import are_harmless, with_failures
from nabc_jax.simulation import Status

LEVELS = (np.arange(2000) + 0.5) / 2000
NORMAL, HALF, WEIGHTS = stats.norm.ppf(LEVELS), stats.halfnorm.ppf(LEVELS), np.full(2000, 1 / 2000)


def met(draws, lower, upper):
    simulate = nabc.HostSimulator(lambda rng, theta: rng.normal())
    target = nabc.Problem({"x": dist.Uniform(lower, upper)}, simulate, 0.0).target()
    return contacts(target, {"x": draws}, WEIGHTS, {"x": target.prior.bounds("x", {"x": draws})}, 2000)


@pytest.mark.parametrize(
    ("draws", "lower", "upper", "warning", "remark"),
    [
        (2 + HALF, 2.0, 20.0, "prior's lower bound", None),
        (20 - HALF, 0.0, 20.0, "prior's upper bound", None),
        (HALF, 0.0, 20.0, None, "bound of 0"),
        (1 - HALF / 20, 0.0, 1.0, None, "bound of 1"),
        (0.3 * 15**LEVELS, 0.1, 9.0, None, None),  # dense at its least draw, which is far from the bound
        (NORMAL % 24, 0.0, 24.0, "If it is periodic", None),
        (180 + 20 * NORMAL, 0.0, 360.0, None, None),
    ],
)
def test_only_an_arbitrary_bound_that_the_draws_reach_is_warned_of(draws, lower, upper, warning, remark):
    found = met(draws, lower, upper)
    for texts, words in ((found.warnings, warning), (found.remarks, remark)):
        assert [words in text for text in texts] == [True] * bool(words)


@pytest.mark.parametrize(("lower", "turn", "centre"), [(0.0, 2 * np.pi, 0.05), (-180.0, 360.0, 175.0)])
def test_an_angle_is_summed_up_across_the_end_of_its_prior(lower, turn, centre, tmp_path):
    sd = turn / 30
    draws = lower + (centre + sd * NORMAL - lower) % turn
    found = met(draws, lower, lower + turn)
    result_of({"x": draws}, info={"angles": found.angles, "remarks": found.remarks}).save(tmp_path / "run.nc")
    result = nabc.load(tmp_path / "run.nc")
    row = result.statistics()["x"]
    exact = [centre, sd, centre - 1.96 * sd, centre + 1.96 * sd]
    np.testing.assert_allclose([row[part] for part in ("mean", "sd", "lower", "upper")], exact, atol=0.02 * sd)
    assert row["lower"] < row["map"] < row["upper"] and not found.warnings and "an angle" in result.summary()


@pytest.mark.parametrize(
    ("batches", "simulations", "harmless"),
    [
        ([[9.0, 12.0], [-8.0]], 1000, True),
        ([[9.0], [0.5]], 1000, False),
        ([[3.6, 9.0]], 1000, False),  # they may have cut the posterior off
        ([np.linspace(8, 9, 400)], 1000, False),
        ([np.linspace(8, 9, 400), np.linspace(8, 9, 400), [10.0]], 10**5, True),
        ([[0.0], np.linspace(8, 9, 600), [10.0]], 10**5, False),
    ],
)
def test_only_few_and_distant_failures_are_harmless(batches, simulations, harmless):
    failures = []
    for x in map(np.asarray, batches):
        failures = with_failures(failures, {"x": x}, np.full(len(x), Status.NOT_FINITE), np.ones(len(x), int))
    assert are_harmless(failures, sum(map(len, batches)), simulations, {"x": NORMAL}, WEIGHTS) == harmless


def test_learned_is_not_advised_to_those_who_use_it():
    result = result_of({"x": 2 + HALF}, warnings=tuple(met(2 + HALF, 2.0, 20.0).warnings))
    assert "Learned" in check_prior(result, []).advice
    assert "Learned" not in check_prior(replace(result, info={"statistics": {"features": True}}), []).advice


@pytest.mark.slow
def test_a_fit_at_a_natural_bound_with_distant_failures_passes_every_check():
    def simulate(rng, theta, size):
        return None if theta["mu"] > 1.9 else rng.normal(theta["mu"], 1, size)

    observed = np.random.default_rng(0).permutation(stats.norm.ppf((np.arange(60) + 0.5) / 60))
    problem = nabc.Problem({"mu": dist.Uniform(0.0, 2.0)}, nabc.HostSimulator(simulate), observed, {"m": nabc.Mean()})
    result = nabc.rejection(0, problem, draws=300)
    assert result.non_finite and nabc.diagnose(result).ok
    assert "do it no harm" in result.summary() and "bound of 0" in result.summary()
