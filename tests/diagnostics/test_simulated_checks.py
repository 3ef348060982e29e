from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import problems
import pytest
from made_up import result_of
from scipy import stats

import nabc_jax as nabc
from nabc_jax.diagnostics import RankCheck, posterior_predictive, simulation_based_calibration


def assert_covers(check, level, expected):
    error = np.sqrt(expected * (1 - expected) / len(check.ranks["scale"]))
    assert check.coverage(level)["scale"] == pytest.approx(expected, abs=5 * error)


def test_smooth_rate_is_calibrated():
    check = simulation_based_calibration(0, problems.plain(), replicates=500, acceptance="smooth")
    scores = (check.means["scale"] - check.truths["scale"]) / check.sds["scale"]
    assert abs(scores.mean()) < 0.2 and scores.std() == pytest.approx(1, abs=0.2)
    assert check.verdict.passed and len(check.ranks["scale"]) > 490
    for level in (0.5, 0.9):
        assert_covers(check, level, level)


def test_counting_each_value_four_times_is_overconfident():
    test = nabc.Rate(lambda x: x.repeat(4), m=8 * problems.N)
    check = simulation_based_calibration(0, problems.rate_problem(test=test), acceptance="smooth")
    assert not check.verdict.passed and "too narrow" in check.verdict.message
    assert check.coverage(0.9)["scale"] < 0.9 - 5 * np.sqrt(0.09 / 300)


def test_discrete_ranks_are_uniform_with_standard_abc_on_the_host():
    # With a tolerance that only ties pass, standard ABC on a sufficient count is exact.
    simulate = nabc.HostSimulator(lambda rng, theta, size: rng.poisson(theta["scale"], size))
    test = nabc.StandardABC(np.sum, tolerance=0.01, combine="mahalanobis", pilot=100)
    problem = problems.rate_problem(dist.DiscreteUniform(1, 3), simulate, np.array([1, 2]), test)
    check = simulation_based_calibration(0, problem, replicates=40, draws=20)
    assert check.verdict.passed and len(set(check.ranks["scale"])) > 35
    assert_covers(check, 0.5, 0.5)


@pytest.mark.parametrize(("shapes", "words"), [((3, 3), "too wide"), ((2, 1), "too low"), ((1, 2), "too high")])
def test_the_verdict_names_the_fault(shapes, words):
    assert words in RankCheck({"x": np.random.default_rng(0).beta(*shapes, 300)}, 300, 0).verdict.message


def at(scale):
    return result_of({"scale": np.full(10, scale)})


def test_predictions_follow_the_closed_form():
    check = posterior_predictive(0, problems.plain(), at(1.2), statistics={"mean": lambda v: v["rate"].mean()})
    law = stats.gamma(problems.N, scale=1.2 / problems.N)
    assert stats.kstest(check.simulated["mean"], law.cdf).pvalue > 1e-4
    assert check.p_values["mean"] == pytest.approx(2 * law.cdf(1), abs=10 * np.sqrt(law.cdf(1) / 1000))


def test_only_a_wrong_model_fails_to_predict():
    assert posterior_predictive(0, problems.on_host(), at(1.0), draws=300).verdict.passed
    regular = problems.rate_problem(observed=np.random.default_rng(0).gamma(20, 0.05, problems.N))
    verdict = posterior_predictive(0, regular, at(1.0)).verdict
    assert not verdict.passed and "sd of rate" in verdict.message and "mean of" not in verdict.message


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda p: simulation_based_calibration(0, p, replicates=3), "replicates must"),
        (lambda p: simulation_based_calibration(0, "p"), "nabc.Problem"),
        (lambda p: simulation_based_calibration(0, p, executor=object()), "HostSimulator"),
        (lambda p: posterior_predictive(0, p, result_of({"x": np.ones(3)})), "not those of this problem"),
        (lambda p: posterior_predictive(0, p, replace(at(1.0), calibrated=False)), "no draws"),
        (lambda p: posterior_predictive(0, p, at(1.0), draws=10), "at least 200"),
        (lambda p: posterior_predictive(0, p, at(1.0), statistics={"s": lambda v: v["x"]}), "KeyError"),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(nabc.InputError, match=cause):
        call(problems.plain())
