"""A module with `run(study)` in one of the three folders is a study."""

import shutil
import signal
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import experiments
from experiments import discovery
from experiments.study import RESULTS


def test_every_committed_result_has_its_study_and_every_study_imports():
    studies = discovery.studies()
    assert {folder.name for folder in RESULTS.iterdir()} - {"benchmarks", "scoreboard"} <= set(studies)
    assert all(callable(import_module(module).run) for module in studies.values())


def copy_of_experiments(folder):
    skipped = shutil.ignore_patterns("output", "results")
    return shutil.copytree(Path(experiments.__file__).parent, folder / "experiments", ignore=skipped)


def test_new_modules_are_found_and_run(tmp_path):
    copy = copy_of_experiments(tmp_path)
    for folder in discovery.FOLDERS:
        (copy / folder / f"new_{folder}.py").write_text("def run(study):\n    study.table('t', [{'a': study.name}])\n")
    names = [f"new_{folder}" for folder in discovery.FOLDERS]
    subprocess.run([sys.executable, "-m", "experiments", *names], cwd=tmp_path, check=True)
    for name in names:
        assert (copy / "output" / "quick" / name / "t.csv").read_text() == f"a\n{name}\n"


SIGNALLED_STUDY = """
import itertools
import signal
import numpy as np
from scipy import stats
import nabc_jax as nabc

calls = itertools.count()

def simulate(rng, theta, size):
    if next(calls) == 1000:
        signal.raise_signal({number})
    return rng.normal(0, theta["v"] ** 0.5, size)

def run(study):
    data = np.random.default_rng(0).normal(size=20)
    problem = nabc.Problem({{"v": stats.uniform(0.2, 4)}}, nabc.HostSimulator(simulate), data, nabc.Variance())
    study.part("fit", lambda: {{"ess": nabc.rejection(0, problem, draws=10_000).ess}})
"""


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_fit_that_a_signal_cuts_short_is_not_saved(tmp_path, number):
    copy = copy_of_experiments(tmp_path)
    (copy / "cases" / "signalled.py").write_text(SIGNALLED_STUDY.format(number=int(number)))
    ended = subprocess.run([sys.executable, "-m", "experiments", "signalled"], cwd=tmp_path, check=False, timeout=120)
    assert ended.returncode == -number
    assert not list((copy / "output" / "quick" / "signalled").iterdir())


def test_two_studies_cannot_share_a_name(monkeypatch):
    monkeypatch.setattr(discovery, "modules_with", lambda package, function: ["twin"])
    with pytest.raises(RuntimeError, match="paper.twin and experiments.validation.twin"):
        discovery.studies()
