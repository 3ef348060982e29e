import subprocess
import sys
from dataclasses import replace
from importlib.resources import files

import numpy as np
import problems
import pytest
from made_up import result_of
from numpy_runs import SQUARE, box, curved, run_of

import nabc_jax as nabc
from nabc_jax.diagnostics import link_function
from nabc_jax.equivalence.multivariate_mean import MultivariateMeanLaw
from nabc_jax.models import ma1

pytestmark = pytest.mark.filterwarnings("ignore::nabc_jax.errors.NabcWarning")


def failures(result):
    found = {verdict.name: verdict for verdict in nabc.diagnose(result).failed}
    assert all(verdict.advice for verdict in found.values())
    return {name: verdict.message for name, verdict in found.items()}


def test_few_sound_runs_raise_an_alarm():
    runs = (run_of(SQUARE, curved, seed=seed, proposals=20_000) for seed in range(40))
    assert sum(not nabc.diagnose(run).ok for run in runs) <= 4


def heavy(rng, shape):
    return rng.standard_t(2, shape)


def walk(rng, shape):
    noise = rng.normal(size=shape)
    return noise + np.roll(noise, 1, -2) + np.roll(noise, 2, -2)


def drift(rng, shape):
    return rng.normal(size=shape) + np.linspace(0, 3, shape[-2])[:, None]


@pytest.mark.parametrize(("side", "other"), [("observed", "simulated"), ("simulated", "observed")])
@pytest.mark.parametrize(("check", "make"), [("distribution", heavy), ("autocorrelation", walk), ("trend", drift)])
def test_faulty_values_are_flagged_on_their_side(check, make, side, other):
    message = failures(run_of(SQUARE, curved, **{"observed" if side == "observed" else "examples": make}))[check]
    assert f"The {side} values of" in message and other not in message


def test_correlated_tests_are_flagged_with_their_correlation():
    message = failures(run_of(SQUARE, curved, correlation=0.7))["independence"]
    assert "'first' with 'second'" in message
    assert float(message[-6:-2]) == pytest.approx(0.7, abs=5 * (1 - 0.7**2) / np.sqrt(300))


@pytest.mark.parametrize(
    ("ends", "words"),
    [((0.15, 2), "misses the data"), ((2, 3), "too high"), ((-3, -2), "too low"), ((-2, 0.1), "tolerance above")],
)
def test_a_prior_that_falls_short_is_flagged(ends, words):
    found = failures(run_of(box(a=ends), lambda theta: {"u": theta["a"]}))
    assert words in found["prior"] and "link" not in found


def test_tests_that_contradict_each_other_leave_false_positives():
    result = run_of(box(a=(-0.1, 0.1)), lambda t: {"u": t["a"] - 0.39, "v": t["a"] + 0.39}, proposals=1_500_000)
    assert "hardly any" in failures(result)["true positives"]


@pytest.mark.parametrize(("sampler", "acceptance"), [("rejection", "test"), ("smc", "test")])
def test_a_sound_run_passes_from_its_file_too(sampler, acceptance, tmp_path):
    result = problems.SAMPLERS[sampler](0, problems.plain(), draws=1500, acceptance=acceptance)
    found = nabc.diagnose(result)
    assert found.ok and {"distribution", "prior", "link"} <= {verdict.name for verdict in found}
    # rho is the scale itself, and one estimate of it has an sd near 0.12.
    np.testing.assert_allclose(link_function(result)({"scale": [0.9, 1.2]})[:, 0], [0.9, 1.2], rtol=5 * 0.12 / 10)
    result.save(tmp_path / "run.nc")
    assert nabc.diagnose(nabc.load(tmp_path / "run.nc")) == found
    if (sampler, acceptance) == ("rejection", "test"):
        assert f"at least {int(100 - 1 / result.acceptance_rate)}%" in str(found)


def test_diagnose_compiles_and_imports_nothing(tmp_path):
    nabc.rejection(0, problems.plain(), draws=300).save(tmp_path / "run.nc")
    script = """
import sys, jax, nabc_jax as nabc
result, events = nabc.load(sys.argv[1]), []
before = set(sys.modules)
jax.monitoring.register_event_duration_secs_listener(lambda *event, **_: events.append(event))
assert len(nabc.diagnose(result)) == 7 and not events
assert not {name.partition(".")[0] for name in set(sys.modules) - before} - {"numpy"}
assert "matplotlib" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "run.nc"], check=True)


def test_ma1_with_a_duplicated_variance_test_alone():
    data = np.random.default_rng(0).normal(size=40)
    problem = nabc.Problem(ma1.uniform_on_rho(), ma1.simulate, data, {"one": nabc.Variance(), "two": nabc.Variance()})
    result = nabc.rejection(0, problem, draws=500)
    assert "(1.00)" in failures(result)["independence"] and "'a'" in failures(result)["link"]
    assert "2 parameters" in failures(replace(result, tests={"one": result.tests["one"]}))["link"]
    assert "twice" in failures(nabc.rejection(0, problem, max_simulations=30))["independence"]


def test_unequal_covariances_are_flagged():
    result = run_of(SQUARE, curved)
    first, tests = result.tests["first"], result.tests.values()
    vector = replace(
        first,
        calibration=replace(first.calibration, law=MultivariateMeanLaw(2), tau=(0.0, 0.2)),
        scores={"offset": np.column_stack([test.scores["rho"] for test in tests])},
        proposal_scores={"offset": np.column_stack([test.proposal_scores["rho"] for test in tests])},
    )
    found = nabc.diagnose(replace(result, tests={"v": vector}))
    assert found.ok and {"covariance", "link", "true positives"} <= {verdict.name for verdict in found}
    squeezed = replace(vector, observed=vector.observed * [1, 0.25])
    assert "times the observed sd" in failures(replace(result, tests={"v": squeezed}))["covariance"]


def test_standard_abc_and_exact_results_get_only_the_checks_that_apply():
    result = run_of(SQUARE, curved)
    result = replace(result, tests={name: replace(test, calibration=None) for name, test in result.tests.items()})
    assert [(v.name, v.passed) for v in nabc.diagnose(result)] == [("run", True), ("link", True)]
    exact = replace(result, sampler="nuts", acceptance="exact", tests={}, proposals={"a": np.zeros(0)})
    assert [verdict.name for verdict in nabc.diagnose(exact)] == ["run"]


@pytest.mark.parametrize("budget", [1, 70, 3100])
@pytest.mark.parametrize("sampler", ["rejection", "smc"])
def test_a_partial_run_fails_with_its_own_warning(sampler, budget):
    result = problems.SAMPLERS[sampler](0, problems.plain(), max_simulations=budget)
    found = failures(result)
    assert list(found) == ["run"] and result.warnings[0] in found["run"]


def test_names_stay_text():
    found = nabc.diagnose(run_of(box(**{"<script>\n": (-1, 1), "b": (-1, 1)}), lambda theta: {"u": theta["b"]}))
    assert "'<script>\\n'" in str(found) and str(found).startswith("1 of ")
    assert "&lt;script&gt;" in found._repr_html_() and "<script" not in found._repr_html_()
    assert not nabc.diagnose(result_of({"x": np.zeros(0)})).ok
    with pytest.raises(nabc.InputError, match="not a dict"):
        nabc.diagnose({})


@pytest.mark.slow
def test_the_nile_gets_one_verdict_on_its_link_and_advice_that_can_be_followed():
    flow = np.loadtxt(str(files("nabc_jax") / "data" / "nile.csv"), delimiter=",", skiprows=1)[:, 1]
    problem = nabc.Problem(ma1.default_prior(np.diff(flow)), ma1.simulate, np.diff(flow), ma1.summaries())
    runs = [{v.name: v for v in nabc.diagnose(nabc.rejection(seed, problem))} for seed in range(4)]
    assert [found["link"].passed for found in runs] == [True] * 4
    assert "Learned" in runs[0]["autocorrelation"].advice and "difference" not in runs[0]["autocorrelation"].advice
