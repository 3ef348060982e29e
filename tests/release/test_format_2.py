"""What commit eb4df63 wrote of `indirect` and of `Statistics` still opens, gives the same numbers, and resumes."""

import shutil
from itertools import pairwise

import numpy as np
import pytest
from problems import assert_follows
from release import cases_2 as cases
from release import cases_2_series, cases_3, records
from release.cases_2 import FILES, GRID, stored

import nabc_jax as nabc

RESULTS, HELD = stored("results"), stored("checkpoints")


def assert_same_emulator(emulator, wanted):
    """To the rounding of float32, in which it was worked out."""
    found, old = records.emulated(emulator, wanted["near"], wanted["far"]), wanted["emulator"]
    assert (found["labels"], found["covers"]) == (old["labels"], old["covers"])
    np.testing.assert_allclose(found["observed"], old["observed"], rtol=1e-12)
    for part in ("log_likelihood", "mean"):
        for ours, theirs in zip(found[part], old[part], strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4, err_msg=part)


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_opens_whole_and_survives_another_save(name, tmp_path):
    wanted, result = RESULTS[name], nabc.load(FILES / f"{name}.nc")
    result.save(tmp_path / "again.nc")
    for loaded in (result, nabc.load(tmp_path / "again.nc")):
        contents, derived = records.contents(loaded), records.derived(loaded)
        assert {path: contents[path] for path in wanted["contents"]} == wanted["contents"]
        for path, value in wanted["derived"].items():
            assert derived[path] == (value if value is None else pytest.approx(value, rel=1e-6)), path
        assert [loaded.log_evidence, loaded.log_evidence_error] == wanted["evidence"]
        if "emulator" in wanted:
            assert_same_emulator(loaded.emulator, wanted)
    assert set(wanted["checks"]) <= {verdict.name for verdict in nabc.diagnostics.diagnose(result)}
    assert all(label in str(result.summary()) for label in result.statistics())


def resumed(fit, cut, folder):
    """The result and the record. The simulations that the file held are counted, and none is made again."""
    label, name = f"{fit.__name__}_{cut}", cut.split("_")[0]
    cases.problem(name)
    cases.SEEN.clear()
    held, result = HELD[label], fit(name, checkpoint=shutil.copy(FILES / f"{label}.npz", folder))
    assert result.stop_reason == "completed" and result.simulations >= held["simulations"]
    # Single float32 values recur by chance, but not two in a row.
    assert not set(pairwise(cases.SEEN)) & set(pairwise(held["simulated"]))
    return result, held


@pytest.mark.slow
@pytest.mark.parametrize("cut", cases.CUTS)
def test_a_checkpoint_of_indirect_resumes_to_the_right_posterior(cut, tmp_path):
    result, held = resumed(cases.indirect, cut, tmp_path)
    assert len(cases.SEEN) <= cases.BUDGET - held["simulations"] and result.simulations <= cases.BUDGET
    # The exact posterior is normal, with an sd of 0.286. With 200 draws, chance alone moves their mean by 0.07 sd
    # and their sd by 5%, and an emulator of 1,200 simulations errs by about as much again.
    mass = cases.density(cut.split("_")[0])
    mean = np.average(GRID, weights=mass)
    sd = np.sqrt(np.average((GRID - mean) ** 2, weights=mass))
    assert result.samples["mu"].mean() == pytest.approx(mean, abs=0.5 * sd)
    assert result.samples["mu"].std() == pytest.approx(sd, rel=0.3)


def test_a_checkpoint_opens_though_its_learnt_features_have_moved_in_their_last_digits(tmp_path):
    """The simulator stops the run at its first new calls. Data that really differ are still refused."""
    path = shutil.copy(cases_2_series.PATH, tmp_path)
    calls = []

    def simulate(rng, theta):
        calls.append(theta["mu"])
        if len(calls) > 23:
            raise RuntimeError("no more calls are allowed")
        return cases_2_series.levels(rng, theta)

    with pytest.raises(nabc.InputError, match="another problem.*observed data"):
        cases_2_series.indirect(simulate, cases_2_series.OBSERVED + 1e-3 * np.eye(40)[7], checkpoint=path)
    calls.clear()
    with pytest.raises(nabc.SimulatorError, match="no more calls") as raised:
        cases_2_series.indirect(simulate, checkpoint=path)
    assert 0 <= raised.value.result.simulations - cases_2_series.HELD <= 24


@pytest.mark.slow
@pytest.mark.parametrize("cut", cases.SMC_CUTS)
def test_a_checkpoint_of_smc_with_statistics_resumes_to_the_same_draws(cut, tmp_path):
    result, held = resumed(cases.smc, cut, tmp_path)
    assert_follows(result.samples["mu"], result.ess, GRID, cases.density("statistics"))
    assert result.simulations == held["whole"]["simulations"]
    np.testing.assert_allclose(result.particles["mu"][:100], held["whole"]["mu"], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", [pytest.param(name, marks=pytest.mark.slow) for name in cases.COMMANDS])
def test_a_command_prints_the_same_keys(name, tmp_path):
    wanted = {*stored("keys")[name], *cases_3.stored("keys")[f"format 2 {name}"]}
    assert wanted - records.json_keys(cases.command(name, tmp_path)) == set()
