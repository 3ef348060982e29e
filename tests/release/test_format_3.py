"""What commit a8084aa wrote of rows, groups and likelihoods still opens, gives the same numbers, and resumes."""

import shutil
from itertools import pairwise

import numpy as np
import pytest
from release import cases_3 as cases
from release import records
from release.cases_3 import CALLS, FILES, stored

import nabc_jax as nabc

RESULTS = stored("results")
HELD = stored("checkpoints")
LIKELIHOODS = stored("likelihoods")
FLOAT32 = {"rtol": 1e-4, "atol": 1e-4}  # the networks were evaluated in that precision
ALLOWED_CALLS = 11  # enough to compare the simulator with a checkpoint's, and to make a few new simulations


def assert_same_emulator(emulator, wanted):
    found = records.emulated_if_possible(emulator, wanted["near"], wanted["far"])
    for part, old in wanted["emulator"].items():
        if part in ("labels", "covers"):
            assert found[part] == old
        else:
            np.testing.assert_allclose(found[part], old, **FLOAT32, err_msg=part)


def assert_same_result(result, wanted):
    contents = records.contents(result)
    assert {path: contents[path] for path in wanted["contents"]} == wanted["contents"]
    derived = records.derived(result)
    for path, value in wanted["derived"].items():
        assert derived[path] == (value if value is None else pytest.approx(value, rel=1e-6, nan_ok=True)), path
    assert [result.log_evidence, result.log_evidence_error] == wanted["evidence"]
    np.testing.assert_equal(result.outliers, wanted["outliers"])
    assert_same_emulator(result.emulator, wanted)
    if wanted["log_likelihood"] is None:
        assert result.log_likelihood is None
    else:
        np.testing.assert_allclose(result.log_likelihood[:3], wanted["log_likelihood"], **FLOAT32)


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.RESULTS)
def test_a_result_opens_whole_and_survives_another_save(name, tmp_path):
    result = nabc.load(FILES / f"{name}.nc")
    assert_same_result(result, RESULTS[name])
    result.save(tmp_path / "again.nc")
    assert_same_result(nabc.load(tmp_path / "again.nc"), RESULTS[name])
    assert set(RESULTS[name]["checks"]) <= {verdict.name for verdict in nabc.diagnostics.diagnose(result)}
    assert all(label in str(result.summary()) for label in result.statistics())


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.LIKELIHOODS)
def test_a_likelihood_gives_the_same_densities_and_survives_another_save(name, tmp_path):
    wanted = LIKELIHOODS[name]
    first = nabc.load(FILES / f"likelihood_{name}.npz")
    first.save(tmp_path / "again.npz")
    for likelihood in (first, nabc.load(tmp_path / "again.npz")):
        assert isinstance(likelihood, nabc.Likelihood)
        assert all(getattr(likelihood, part) == wanted[part] for part in ("simulations", "length", "error"))
        np.testing.assert_allclose(cases.log_probs(likelihood, name), wanted["log_prob"], **FLOAT32)


def assert_right_posterior(mu, name):
    """With 211 draws, chance moves a mean by 0.07 sd and an sd by 5%. So small a budget errs by twice as much."""
    mean, sd = cases.exact_posterior(name)
    assert mu.mean() == pytest.approx(mean, abs=0.6 * sd)
    assert mu.std() == pytest.approx(sd, rel=0.35)


def resumed(cut, folder, limit=None):
    """What the function of this cut returns from a copy of its file, and the simulator's calls on the way."""
    function, name, _ = cut.split("_")
    cases.problem(name)  # whose own trials of the simulator are not the run's
    path = shutil.copy(FILES / f"{cut}.npz", folder)
    with CALLS.counted(limit) as seen:
        return getattr(cases, function)(name, checkpoint=path), seen


def assert_nothing_repeated(seen, held):
    """Single float32 values recur by chance, and paired replicates share one, but two in a row do not."""
    assert len(seen) <= cases.BUDGET - held["simulations"]
    assert not set(pairwise(seen)) & set(pairwise(held["simulated"]))


TO_THE_END = [
    "indirect_rows_round",
    "indirect_groups_round",
    "indirect_statistics_check",
    "indirect_table_done",
]


@pytest.mark.slow
@pytest.mark.parametrize("cut", TO_THE_END)
def test_a_checkpoint_of_indirect_resumes_to_the_right_posterior(cut, tmp_path):
    result, seen = resumed(cut, tmp_path)
    assert result.stop_reason == "completed"
    assert HELD[cut]["simulations"] <= result.simulations <= cases.BUDGET
    assert_nothing_repeated(seen, HELD[cut])
    assert_right_posterior(result.samples["mu"], cut.split("_")[1])


@pytest.mark.slow
def test_a_checkpoint_of_learn_resumes_to_the_right_likelihood(tmp_path):
    likelihood, seen = resumed("learn_statistics_check", tmp_path)
    assert HELD["learn_statistics_check"]["simulations"] <= likelihood.simulations <= cases.BUDGET
    assert_nothing_repeated(seen, HELD["learn_statistics_check"])
    # At the observed value, the exact log density is that of a normal law at its mean.
    exact = 0.5 * np.log(cases.N / (2 * np.pi))
    assert cases.log_probs(likelihood, "statistics")[1] == pytest.approx(exact, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "cut", ["indirect_series_check", "indirect_robust_round", "indirect_statistics_round", "learn_rows_check"]
)
def test_a_checkpoint_opens_and_its_simulations_are_counted(cut, tmp_path):
    """The simulator soon raises, so that no time goes on a fit that another test has made."""
    with pytest.raises(nabc.SimulatorError, match="no more calls") as raised:
        resumed(cut, tmp_path, ALLOWED_CALLS)
    assert 0 <= raised.value.result.simulations - HELD[cut]["simulations"] <= ALLOWED_CALLS + 1


def shifted(rng, theta, covariates):
    return cases.responses(rng, theta, covariates) + 0.01


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"observed": cases.OBSERVED["rows"] + 1e-3 * (cases.ROW == 5)}, "observed data"),
        ({"covariates": cases.COVARIATES | {"site": cases.COVARIATES["site"][::-1]}}, "covariates"),
        ({"summaries": nabc.Learned("series")}, "summaries"),
        ({"simulate": nabc.HostSimulator(shifted)}, "simulator"),
    ],
)
def test_another_problem_is_still_refused(change, named, tmp_path):
    path = shutil.copy(FILES / "indirect_rows_round.npz", tmp_path)
    problem = nabc.Problem(**cases.arguments("rows") | change)
    with pytest.raises(nabc.InputError, match=f"another problem.*{named}"):
        nabc.indirect(0, problem, simulations=cases.BUDGET, checkpoint=path)


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.COMMANDS)
def test_a_command_prints_the_same_keys(name, tmp_path):
    assert set(stored("keys")[name]) - records.json_keys(cases.command(name, tmp_path)) == set()
