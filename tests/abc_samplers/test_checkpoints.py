import json
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from problems import SAMPLERS, WAITS, assert_same_run, exponential, on_host, plain, rate_problem

import nabc_jax as nabc

every_sampler = pytest.mark.parametrize("sampler", SAMPLERS)


def cut_short(sampler, problem, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nabc.NabcWarning)
        return SAMPLERS[sampler](0, problem, **options)


@pytest.mark.parametrize("acceptance", ["test", "smooth"])
@every_sampler
def test_a_run_in_many_pieces_equals_an_unbroken_one(sampler, acceptance, tmp_path):
    options = {"draws": 400, "acceptance": acceptance}
    whole, path = SAMPLERS[sampler](0, plain(), **options), tmp_path / "run.npz"
    for budget in np.linspace(0, whole.simulations, 9)[1:-1].astype(int):
        assert cut_short(sampler, plain(), checkpoint=path, max_simulations=budget, **options).simulations <= budget
    for _ in range(2):  # the second call finds the run finished
        assert_same_run(SAMPLERS[sampler](0, plain(), checkpoint=path, **options), whole)


def test_the_pilot_of_standard_abc_resumes(tmp_path):
    problem, path = rate_problem(test=nabc.StandardABC(jnp.mean, acceptance_rate=0.2)), tmp_path / "run.npz"
    cut_short("smc", problem, draws=300, checkpoint=path, max_simulations=2500)
    assert_same_run(nabc.smc(0, problem, draws=300, checkpoint=path), nabc.smc(0, problem, draws=300))


KILLED = """
import os, signal, sys
sys.path[:0] = sys.argv[4:]
import numpy as np, problems
from nabc_jax.runs.checkpoint import Checkpoint

sampler, path, moment = sys.argv[1:4]
Checkpoint.write_if_due = Checkpoint.write
savez, writes = np.savez, []

def write_or_die(file, **arrays):
    writes.append(savez(file, **arrays))
    if len(writes) == int(moment):
        file.truncate(file.tell() // 2)
        os.kill(os.getpid(), signal.SIGKILL)

np.savez = write_or_die
problems.SAMPLERS[sampler](0, problems.plain(), draws=2000, checkpoint=path)
"""


@pytest.mark.parametrize(("sampler", "moment"), [("rejection", 3), ("smc", 4), ("mcmc", 40)])
def test_sigkill_during_a_write_loses_nothing(sampler, moment, tmp_path):
    path = tmp_path / "run.npz"
    child = subprocess.run([sys.executable, "-c", KILLED, sampler, path, str(moment), *sys.path], timeout=200)
    assert child.returncode == -9
    whole = SAMPLERS[sampler](0, plain(), draws=2000)
    stored = cut_short(sampler, plain(), draws=2000, checkpoint=path, max_simulations=1)
    assert 1 < stored.simulations < whole.simulations
    assert_same_run(SAMPLERS[sampler](0, plain(), draws=2000, checkpoint=path), whole)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("checkpoint") / "run.npz"
    nabc.rejection(0, plain(), draws=50, checkpoint=path)
    return path


@pytest.mark.parametrize(
    ("call", "problem", "named"),
    [
        ({"key": 1}, {}, "key"),
        ({"draws": 40}, {}, r"draws \(50, not 40\)"),
        ({"acceptance": "smooth"}, {}, "acceptance"),
        ({}, {"observed": WAITS[::-1]}, "observed data"),
        ({}, {"prior": dist.Uniform(0.2, 4.01)}, "prior"),
        ({}, {"test": nabc.Rate(peak_power=0.8)}, "tests' settings"),
        ({}, {"simulate": lambda key, theta, size: 1.01 * exponential(key, theta, size)}, "simulator"),
    ],
)
def test_another_problems_checkpoint_is_refused_and_kept(stored, call, problem, named):
    before = stored.read_bytes()
    options = {"key": 0, "problem": rate_problem(**problem) if problem else plain(), "draws": 50} | call
    with pytest.raises(nabc.InputError, match=f"another problem.*{named}"):
        nabc.rejection(**options, checkpoint=stored)
    assert stored.read_bytes() == before


def test_truncated_damaged_and_foreign_files_are_refused_and_kept(stored, tmp_path):
    whole, path = stored.read_bytes(), tmp_path / "other.npz"
    np.savez(path, x=np.arange(3))
    middle = len(whole) // 2
    damaged = whole[:middle] + bytes(255 - byte for byte in whole[middle : middle + 400]) + whole[middle + 400 :]
    for content in (path.read_bytes(), b"", b"year,volume\n", whole[:middle], whole[:-1], damaged):
        path.write_bytes(content)
        with pytest.raises(nabc.InputError, match="not a whole nabc_jax checkpoint"):
            nabc.rejection(0, plain(), draws=50, checkpoint=path)
        assert path.read_bytes() == content


def test_a_newer_format_is_named(tmp_path):
    head = json.dumps({"format": "nabc_jax checkpoint", "version": 99}).encode()
    np.savez(tmp_path / "run.npz", manifest=np.frombuffer(head, np.uint8))
    with pytest.raises(nabc.InputError, match="format 99"):
        nabc.rejection(0, plain(), checkpoint=tmp_path / "run.npz")


@every_sampler
def test_a_checkpoint_of_format_1_resumes(sampler, tmp_path):
    """The files are runs of `on_host()` with key 0 and 400 draws, cut short. Never make them anew."""
    path = shutil.copy(Path(__file__).parents[1] / "data" / f"checkpoint_format_1_{sampler}.npz", tmp_path)
    before = cut_short(sampler, on_host(), draws=400, checkpoint=path, max_simulations=1)
    after = SAMPLERS[sampler](0, on_host(), draws=400, checkpoint=path)
    assert after.stop_reason == "completed" and after.simulations > before.simulations > 1
    assert before.calibrated and np.isin(before.particles["scale"], after.particles["scale"]).all()
