"""Signals, locks and slow calls: a run loses no call that has finished, and leaves no process behind."""

import json
import math
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import psutil
import pytest
from problems import SAMPLERS, assert_same_run, on_host, rate_problem

import nabc_jax as nabc
from experiments.validation import signalled_runs
from nabc_jax.host import process
from nabc_jax.host.callers import caller_for
from nabc_jax.host.calls import Call, Status
from nabc_jax.runs import checkpoint, run
from nabc_jax.simulation.host import HostBackend

pytestmark = pytest.mark.filterwarnings("ignore::nabc_jax.NabcWarning")


def logging(seen, before=lambda: None):
    """The problem of `on_host`, which notes each call that ends."""

    def simulate(rng, theta, size):
        before()
        data = rng.exponential(theta["scale"], size)
        seen.append(data[0])
        return data

    problem = rate_problem(simulate=nabc.HostSimulator(simulate))
    seen.clear()
    return problem


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_sigterm_stops_a_run_and_no_finished_call_is_made_again(sampler, tmp_path):
    whole, first, second = SAMPLERS[sampler](0, on_host(), draws=150), [], []

    def terminate():
        if len(first) == whole.simulations - 100:
            try:
                signal.raise_signal(signal.SIGTERM)
            finally:  # a job's processes often get two
                signal.raise_signal(signal.SIGTERM)

    options = {"draws": 150, "checkpoint": tmp_path / "run.npz"}
    assert SAMPLERS[sampler](0, logging(first, terminate), **options).stop_reason == "interrupted"
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    assert_same_run(SAMPLERS[sampler](0, logging(second), **options), whole)
    assert set(first) & set(second) == set(first[:3])  # the checkpoint's probes


@pytest.mark.slow
def test_sigterm_within_a_finaliser_is_not_lost():
    class Unlucky:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    seen = []
    problem = logging(seen, lambda: Unlucky() if len(seen) == 50 else len(seen) == 51 and time.sleep(3))
    assert nabc.rejection(0, problem, draws=5000).stop_reason == "interrupted" and len(seen) == 51


@pytest.mark.parametrize(
    ("owner", "step"), [(checkpoint.Checkpoint, "write"), (run, "result_of"), (HostBackend, "close")]
)
def test_a_sigterm_that_comes_as_a_run_ends_costs_no_result(owner, step, tmp_path, monkeypatch):
    whole = nabc.rejection(0, on_host(), draws=50)
    unchanged = getattr(owner, step)

    def signalled(*arguments):
        assert signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL  # which would end the tests
        signal.raise_signal(signal.SIGTERM)
        return unchanged(*arguments)

    monkeypatch.setattr(checkpoint.Checkpoint, "_write_if_due", lambda _: None)  # so the only write is the last
    monkeypatch.setattr(owner, step, signalled)
    with pytest.warns(nabc.NabcWarning, match="SIGTERM"):
        result = nabc.rejection(0, on_host(), draws=50, checkpoint=tmp_path / "run.npz")
    assert result.stop_reason == "completed" and "SIGTERM" in result.warnings[-1]
    np.testing.assert_array_equal(result.samples["scale"], whole.samples["scale"])
    assert (tmp_path / "run.npz").exists() and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_a_programs_own_use_of_sigterm_is_left_alone():
    seen, got = [], []
    before = signal.signal(signal.SIGTERM, lambda *_: got.append(1))
    try:
        problem = logging(seen, lambda: len(seen) == 50 and signal.raise_signal(signal.SIGTERM))
        assert nabc.rejection(0, problem, draws=50).stop_reason == "completed" and got == [1]
    finally:
        signal.signal(signal.SIGTERM, before)


def held_calls(path):
    """How many finished calls a checkpoint holds beside its state."""
    if not path.exists():
        return 0
    with np.load(path) as archive:
        groups = dict(json.loads(archive["manifest"].tobytes())["tree"]["dict"])["calls"]["list"]
        return sum(len(archive[str(dict(group["dict"])["keys"]["array"])]) for group in groups)


def test_calls_that_finish_beside_one_that_hangs_are_saved_while_it_lasts(tmp_path, monkeypatch):
    """The copy is what SIGKILL would leave. Of a first batch of 32 calls, the first task of two has not ended."""
    monkeypatch.setattr(checkpoint, "_WATCH", 0.02)
    path, whole, first, second = tmp_path / "run.npz", nabc.rejection(0, on_host(), draws=100), [], []

    def simulate(rng, theta, size):
        if theta["scale"] == whole.proposals["scale"][0]:
            limit = time.monotonic() + 30
            while held_calls(path) < 30 and time.monotonic() < limit:
                time.sleep(0.02)
            shutil.copy(path, tmp_path / "killed.npz")
            raise RuntimeError
        first.append((data := rng.exponential(theta["scale"], size))[0])
        return data

    with ThreadPoolExecutor(2) as pool, pytest.raises(nabc.SimulatorError):
        nabc.rejection(
            0, rate_problem(simulate=nabc.HostSimulator(simulate)), draws=100, checkpoint=path, executor=pool
        )
    assert_same_run(nabc.rejection(0, logging(second), draws=100, checkpoint=tmp_path / "killed.npz"), whole)
    assert len(first) > 30 and not set(first[-30:]) & set(second)


def test_a_second_run_on_a_checkpoint_in_use_is_refused(tmp_path):
    seen, refused, path = [], [], tmp_path / "run.npz"

    def intrude():
        if len(seen) == 3:  # before the first write
            with pytest.raises(nabc.InputError, match="Another run is using the checkpoint"):
                nabc.rejection(1, on_host(), draws=50, checkpoint=path)
            refused.append(True)

    whole = nabc.rejection(0, logging(seen, intrude), draws=50, checkpoint=path)
    assert refused and list(tmp_path.iterdir()) == [path]
    assert_same_run(nabc.rejection(0, on_host(), draws=50, checkpoint=path), whole)


def test_a_simulator_that_cannot_be_compared_with_its_checkpoint_is_told_so(tmp_path):
    def told():
        simulate = nabc.HostSimulator(lambda rng, theta, size: np.random.exponential(theta["scale"], size))
        result = nabc.rejection(0, rate_problem(simulate=simulate), draws=20, checkpoint=tmp_path / "run.npz")
        return any("could not be compared" in text and "run.npz" in text for text in result.warnings)

    assert [told(), told()] == [False, True]


def gone(pid):
    try:
        limit = time.monotonic() + 10
        while psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
            if time.monotonic() > limit:
                psutil.Process(pid).kill()
                return False
            time.sleep(0.02)
    except psutil.NoSuchProcess:
        pass
    return True


def test_a_workers_death_is_seen_while_its_child_lives(tmp_path):
    def simulate(rng, theta):
        child = multiprocessing.get_context("fork").Process(target=time.sleep, args=(60,))
        child.start()
        (tmp_path / "pid").write_text(str(child.pid))
        os._exit(1)

    with closing(caller_for(simulate, 30.0)) as caller:
        assert list(caller.run([Call([0], {}, None)])) == [(0, Status.LOST)]
    assert gone(int((tmp_path / "pid").read_text()))


def test_a_call_that_sigterm_ends_has_not_failed_if_the_run_gets_it_too(monkeypatch):
    """A cluster signals every process of a job, in any order."""
    waiting, sleep = threading.Event(), time.sleep
    monkeypatch.setattr(process.time, "sleep", lambda x: (x == process._GRACE and waiting.set()) or sleep(min(x, 0.2)))
    with closing(caller_for(lambda rng, theta: signal.raise_signal(signal.SIGTERM), math.inf)) as caller:
        assert list(caller.run([Call([0], {}, None)])) == [(0, Status.LOST)] and waiting.is_set()


STUCK = """
import ctypes, os, subprocess, sys
from nabc_jax.host.callers import caller_for
from nabc_jax.host.calls import Call
def simulate(rng, theta):
    print(os.getpid(), subprocess.Popen(["sleep", "60"]).pid, flush=True)
    ctypes.PyDLL(None).sleep(60)  # which keeps the interpreter's lock
list(caller_for(simulate, 50.0).run([Call([0], {}, None)]))
"""


def test_a_worker_that_is_stuck_in_c_ends_with_its_parent():
    with subprocess.Popen([sys.executable, "-c", STUCK], stderr=subprocess.PIPE) as parent:
        pids = list(map(int, parent.stderr.readline().split()))
        time.sleep(0.1)
        parent.kill()
    assert [gone(pid) for pid in pids] == [True, True]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "ending"), [("mcmc", "SIGTERM to every process"), ("rejection", "SIGKILL"), ("indirect", "SIGTERM")]
)
def test_a_run_with_slow_workers_resumes_after_a_signal(sampler, ending):
    found = signalled_runs.trial(sampler, ending, np.random.default_rng(0), 1.0)
    assert found["stopped"] and found["same"] and not found["left"]
    assert found["oldest"] < 30 if ending == "SIGKILL" else found["repeated"] <= 2  # answers on their way
