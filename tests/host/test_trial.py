"""Workers run the simulator as the script has set it up, or the run says that they do not."""

import math
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from importlib import import_module

import jax
import numpy as np
import pytest
from problems import assert_same_run, on_host, rate_problem

import nabc_jax as nabc
from nabc_jax.host.callers import caller_for
from nabc_jax.host.calls import Call

MODEL = """
import os, threading
import numpy as np
FACTOR, SETTINGS, LOCK, HOME = 3.0, None, threading.Lock(), os.getpid()
def scaled(rng, theta, size):
    return FACTOR * rng.exponential(theta["scale"], size)
def configured(rng, theta, size):
    return SETTINGS["draw"](rng, theta["scale"], size)
def unseeded(rng, theta, size):
    return FACTOR * np.random.exponential(theta["scale"], size)
def at_home(rng, theta, size):
    assert HOME == os.getpid()
    return rng.exponential(theta["scale"], size)
"""


@pytest.fixture
def model(tmp_path, monkeypatch):
    (tmp_path / "users_model.py").write_text(MODEL)
    monkeypatch.syspath_prepend(tmp_path)
    module = import_module("users_model")
    module.FACTOR, module.SETTINGS = 1.0, {"draw": lambda rng, scale, size: rng.exponential(scale, size)}
    yield module
    del sys.modules["users_model"]


@pytest.mark.parametrize(("name", "timeout"), [("scaled", None), ("configured", None), ("scaled", math.inf)])
def test_workers_see_what_the_script_set_in_a_module(model, name, timeout):
    problem = rate_problem(simulate=nabc.HostSimulator(getattr(model, name), timeout))
    assert_same_run(nabc.rejection(0, problem, draws=30, workers=2), nabc.rejection(0, on_host(), draws=30))


def test_so_does_a_simulator_that_draws_from_np_random(model):
    with pytest.warns(nabc.NabcWarning, match="ignores the generator"):
        result = nabc.rejection(0, rate_problem(simulate=nabc.HostSimulator(model.unseeded)), draws=50, workers=2)
    assert 0.8 < result.samples["scale"].mean() < 1.3  # 1.05 +- 0.025, and a third of it with the module's own factor


def test_variables_stay_each_workers_own_if_the_data_agree(model):
    problem = rate_problem(simulate=nabc.HostSimulator(model.at_home))
    assert_same_run(nabc.rejection(0, problem, draws=30, workers=2), nabc.rejection(0, on_host(), draws=30))


def test_a_difference_that_cannot_be_sent_is_refused_or_on_an_executor_warned_of():
    here = os.getpid()
    problem = rate_problem(
        simulate=nabc.HostSimulator(
            lambda r, t, n: (1.0 if os.getpid() == here else 1.01) * r.exponential(t["scale"], n)
        )
    )
    with pytest.raises(nabc.SimulatorError, match="other data on a worker"):
        nabc.rejection(0, problem, draws=30, workers=2)
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.warns(nabc.NabcWarning, match="other data on a worker"),
    ):
        nabc.rejection(0, problem, draws=30, executor=pool)


@pytest.mark.slow
def test_workers_share_the_precision_of_jax():
    def simulate(rng, theta):
        import jax.numpy as jnp

        return float(jnp.asarray(1e7) + theta["a"] - 1e7)

    with jax.enable_x64(True), closing(caller_for(simulate, math.inf)) as caller:
        ((_, found),) = caller.run([Call([0], {"a": 0.01}, None)])
    np.testing.assert_allclose(found, 0.01, rtol=1e-6)
