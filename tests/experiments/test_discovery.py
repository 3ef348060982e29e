"""A module with `run(study)` in one of the three folders is a study."""

import shutil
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


def test_new_modules_are_found_and_run(tmp_path):
    skipped = shutil.ignore_patterns("output", "results")
    copy = shutil.copytree(Path(experiments.__file__).parent, tmp_path / "experiments", ignore=skipped)
    for folder in discovery.FOLDERS:
        (copy / folder / f"new_{folder}.py").write_text("def run(study):\n    study.table('t', [{'a': study.name}])\n")
    names = [f"new_{folder}" for folder in discovery.FOLDERS]
    subprocess.run([sys.executable, "-m", "experiments", *names], cwd=tmp_path, check=True)
    for name in names:
        assert (copy / "output" / "quick" / name / "t.csv").read_text() == f"a\n{name}\n"


def test_two_studies_cannot_share_a_name(monkeypatch):
    monkeypatch.setattr(discovery, "modules_with", lambda package, function: ["twin"])
    with pytest.raises(RuntimeError, match="paper.twin and experiments.validation.twin"):
        discovery.studies()
