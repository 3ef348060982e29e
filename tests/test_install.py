"""Install the package as users do, with no network, and run it away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PIP = (sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "--no-compile")


def run(*command, cwd, **variables):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    done = subprocess.run(command, cwd=cwd, env=environment | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    folder = tmp_path / "source"
    shutil.copytree(ROOT / "nabc_jax", folder / "nabc_jax", ignore=shutil.ignore_patterns("__pycache__"))
    for path in (ROOT / "pyproject.toml", ROOT / "README.md", ROOT / ".gitignore", *ROOT.glob("LICEN*")):
        shutil.copy(path, folder)
    return folder


def install_and_fit(requirement, folder):
    site = folder / "site"
    run(*PIP, "--no-cache-dir", "--target", site, requirement, cwd=folder)
    where = run(sys.executable, "-c", "import nabc_jax as n; print(n.__file__)", cwd=folder, PYTHONPATH=str(site))
    assert Path(where.strip()).is_relative_to(site)
    arguments = ("exponential", site / "nabc_jax/data/coal_intervals.csv", "--column", "interval_days", "--json")
    found = json.loads(run(site / "bin/nabc", "fit", *arguments, cwd=folder, PYTHONPATH=str(site)))
    assert (found["n_observed"], found["stop_reason"]) == (122, "completed")
    assert found["parameters"]["scale"]["lower"] < 115.5 < found["parameters"]["scale"]["upper"]


def test_a_wheel(source, tmp_path):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=source)
    install_and_fit(next(source.glob("dist/*.whl")), tmp_path)


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_git_url(source, tmp_path):
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@localhost")
    for step in (("init",), ("add", "."), ("commit", "-m", "Test")):
        run(*git, *step, cwd=source, GIT_CONFIG_GLOBAL=os.devnull)
    install_and_fit(f"git+{source.as_uri()}", tmp_path)
