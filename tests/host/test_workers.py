"""Simulators that hang, crash, refuse or raise. Lambdas and inner functions travel by value, so workers start fast."""

import math
import os
import re
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from problems import SAMPLERS, assert_follows, assert_same_run, on_host, rate_acceptance, rate_problem

import nabc_jax as nabc


def misbehaving(act, low=3.9, high=4.0, timeout=None):
    def simulate(rng, theta, size):
        return act() if low < theta["scale"] < high else rng.exponential(theta["scale"], size)

    return rate_problem(simulate=nabc.HostSimulator(simulate, timeout=timeout))


def test_workers_give_the_draws_of_one_process():
    assert_same_run(nabc.smc(0, misbehaving(None, 9, 9), draws=200, workers=2), nabc.smc(0, on_host(), draws=200))


@pytest.mark.parametrize(
    ("act", "timeout", "words"),
    [
        (lambda: sum(iter(int, 1)), 1.0, "timed out"),  # a busy loop in C, which holds the interpreter's lock
        (lambda: os._exit(3), None, "killed their worker"),
        (lambda: None, None, "NaN or infinite values, or nothing"),
        (lambda: np.nan, None, "NaN or infinite values, or nothing"),
    ],
)
def test_a_failed_call_is_counted_and_placed_and_costs_no_other(act, timeout, words):
    sound = nabc.rejection(0, on_host(), draws=40)
    hit = sound.proposals["scale"][sound.proposals["scale"] > 3.97]
    result = nabc.rejection(0, misbehaving(act, 3.97, timeout=timeout), draws=40, workers=2)
    told = " ".join(str(result.summary()).split())  # they lie far from the posterior, so they raise no warning
    assert re.search(f"{len(hit)} of {sound.simulations} simulations.*{words}", told)
    assert f"scale from {hit.min():.4g} to {hit.max():.4g}" in told
    assert result.non_finite == len(hit) > 1
    assert_same_run(result, sound)


@pytest.mark.slow
def test_a_timeout_holds_on_an_executor_too():
    with ThreadPoolExecutor(2) as pool:
        result = nabc.rejection(0, misbehaving(lambda: time.sleep(99), 3.97, timeout=1), draws=40, executor=pool)
    assert result.info["failures"] == {"timed_out": result.non_finite}
    assert_same_run(result, nabc.rejection(0, on_host(), draws=40))


@pytest.mark.parametrize("workers", [None, 2])
@pytest.mark.parametrize(("act", "words"), [(lambda: 1 / 0, "ZeroDivisionError"), (lambda: sys.exit(), "SystemExit")])
def test_an_exception_carries_the_draws_so_far(act, words, workers):
    with pytest.raises(nabc.SimulatorError, match=words) as caught:
        nabc.rejection(0, misbehaving(act, 3.998), draws=4000, workers=workers)
    draws = caught.value.result.samples["scale"]
    assert caught.value.theta["scale"] > 3.998 and caught.value.result.stop_reason == "error" and len(draws) > 5
    np.testing.assert_array_equal(draws, nabc.rejection(0, on_host(), draws=len(draws)).samples["scale"])


@pytest.mark.parametrize("workers", [None, 2])
def test_ctrl_c_keeps_every_finished_simulation_and_names_the_one_that_hung(workers, tmp_path):
    whole, parent = nabc.rejection(0, on_host(), draws=200), os.getpid()
    stuck, path = float(whole.proposals["scale"][900]), tmp_path / "run.npz"

    def hang():
        threading.Timer(0.5, os.kill, (parent, signal.SIGINT)).start()
        time.sleep(30)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(nabc.NabcWarning) as seen:
            problem = misbehaving(hang, stuck - 1e-9, stuck + 1e-9)
            result = nabc.rejection(0, problem, draws=200, workers=workers, checkpoint=path)
    finally:
        signal.signal(signal.SIGINT, before)
    assert result.stop_reason == "interrupted" and result.simulations >= 900
    assert any(f"scale = {stuck} had not finished" in str(warning.message) for warning in seen)
    assert_same_run(nabc.rejection(0, on_host(), draws=200, checkpoint=path), whole)


def test_ctrl_c_within_a_finaliser_is_not_lost():
    class Unlucky:
        def __del__(self):
            raise KeyboardInterrupt

    doomed = []

    def simulate(rng, theta, size):
        doomed.clear()
        return rng.exponential(theta["scale"], size)

    problem, before = rate_problem(simulate=nabc.HostSimulator(simulate)), signal.getsignal(signal.SIGINT)
    doomed.append(Unlucky())
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(nabc.NabcWarning):
            assert nabc.rejection(0, problem, draws=5000).stop_reason == "interrupted"
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize(("act", "timeout"), [(lambda: np.nan, None), (lambda: os._exit(1), math.inf)])
def test_a_run_that_nearly_always_fails_stops_early(act, timeout):
    with pytest.warns(nabc.NabcWarning) as seen:
        result = nabc.rejection(0, misbehaving(act, 0.21, timeout=timeout), batch_size=None if timeout is None else 20)
    assert result.stop_reason == "failed" and result.simulations < (100 if timeout else 10_000)
    assert "given up" in str(seen[0].message)


@pytest.mark.parametrize("sized", [True, False])
def test_output_of_random_length_is_extended_without_bias(sized):
    """The waits that end within a window: those that fill it with enough values are the shorter ones."""

    def window(rng, theta, size):
        waits = rng.exponential(theta["scale"], 20 * size)
        return waits[np.cumsum(waits) < size] if sized else waits[: rng.integers(size)]

    problem = rate_problem(simulate=nabc.HostSimulator(window if sized else lambda rng, theta: window(rng, theta, 60)))
    result, grid = nabc.rejection(0, problem, draws=600), np.linspace(0.2, 4, 4000)
    assert result.non_finite == 0
    assert_follows(result.samples["scale"], result.ess, grid, rate_acceptance(grid, "test"))


SCRIPT = """
import numpy as np, nabc_jax as nabc
from scipy import stats
def simulate(rng, theta):
    print("chatter")
    return rng.exponential(theta["scale"], 40)
waits = np.random.default_rng(0).exponential(size=40)
problem = nabc.Problem({"scale": stats.uniform(0.2, 3.8)}, nabc.HostSimulator(simulate, 5), waits, {"r": nabc.Rate()})
print(nabc.rejection(0, problem, draws=20, workers=2).stop_reason)
"""


@pytest.mark.slow
def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "fit.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, tmp_path / "fit.py"], capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout) == (0, "completed\n") and "chatter" in done.stderr


@pytest.mark.slow
def test_a_users_own_pool_with_no_main_guard_is_told_so(tmp_path):
    pool = "executor=futures.ProcessPoolExecutor(1, multiprocessing.get_context('spawn'))"
    script = f"import multiprocessing\nfrom concurrent import futures{SCRIPT.replace('workers=2', pool)}"
    (tmp_path / "fit.py").write_text(script)
    done = subprocess.run([sys.executable, tmp_path / "fit.py"], capture_output=True, text=True, timeout=120)
    errors = [line for line in done.stderr.splitlines() if line.startswith("nabc_jax.errors.SimulatorError")]
    assert len(errors) == 2 and all("__main__" in line for line in errors)  # the worker's, and then the script's


@pytest.mark.filterwarnings("ignore:The chains hold only")
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_finished_run_goes_on_to_more_draws(sampler, tmp_path):
    calls = []
    problem = rate_problem(simulate=nabc.HostSimulator(lambda r, t, n: calls.append(t) or r.exponential(t["scale"], n)))
    first = SAMPLERS[sampler](0, problem, draws=200, checkpoint=tmp_path / "run.npz")
    calls.clear()
    more = SAMPLERS[sampler](0, problem, draws=600, checkpoint=tmp_path / "run.npz")
    whole = SAMPLERS[sampler](0, on_host(), draws=600)
    np.testing.assert_array_equal(more.samples["scale"], whole.samples["scale"])
    assert len(calls) < whole.simulations - 0.5 * first.simulations


def test_a_full_disk_under_the_checkpoint_costs_no_draws(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", full)
    with pytest.warns(nabc.NabcWarning, match=r"run\.npz could not be written \(no space left on device\)"):
        result = nabc.rejection(0, on_host(), draws=100, checkpoint=tmp_path / "run.npz")
    assert_same_run(result, nabc.rejection(0, on_host(), draws=100))
    assert not list(tmp_path.iterdir())
