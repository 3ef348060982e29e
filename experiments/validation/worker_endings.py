"""Does a run on two workers always come back, soon and with its draws, whatever befalls it and whenever?"""

import os
import signal
import tempfile
import threading
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import numpyro.distributions as dist

import nabc_jax as nabc

from ..study import Arrays, Study

ENDINGS = {"exception": "error", "killed worker": "completed", "Ctrl-C": "interrupted"}
"""Each mishap, and the stop reason that it should lead to."""
_RUNS_A_PART = 10


def _problem(plan: dict[str, Any]) -> nabc.Problem:
    """Workers get a copy of `plan` when a run starts. The first to count down its `calls` causes the mishap."""

    def simulate(rng: np.random.Generator, theta: dict[str, Any], size: int) -> np.ndarray:
        def befall(process: int, number: int) -> None:
            Path(plan["file"]).write_text(repr(time.time()))
            if plan["ending"] == "exception":
                raise ValueError("planted")
            os.kill(process, number)

        plan["calls"] -= 1
        if plan["calls"] == 0:
            try:
                Path(plan["file"]).touch(exist_ok=False)
            except FileExistsError:
                return rng.exponential(theta["scale"], size)
            if plan["ending"] == "Ctrl-C":  # a moment later, so that it may find the parent at any of its work
                threading.Timer(plan["delay"], befall, (plan["parent"], signal.SIGINT)).start()
            else:
                befall(os.getpid(), signal.SIGKILL)
        return rng.exponential(theta["scale"], size)

    waits = np.random.default_rng(0).exponential(size=40)
    return nabc.Problem({"scale": dist.Uniform(0.2, 4.0)}, nabc.HostSimulator(simulate), waits, {"rate": nabc.Rate()})


def runs(problem: nabc.Problem, plan: dict[str, Any], rng: np.random.Generator, count: int) -> Arrays:
    """For each run: its mishap, its stop reason, its draws, its failed calls, and the seconds from mishap to return."""
    rows = []
    for _ in range(count):
        ending, sampler = str(rng.choice(list(ENDINGS))), getattr(nabc, rng.choice(["rejection", "smc", "mcmc"]))
        draws = 150 if ending == "killed worker" else 10**6
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            file = Path(folder, "mishap")
            plan.update(ending=ending, file=str(file), calls=int(rng.integers(100, 400)), delay=rng.uniform(0, 0.3))
            try:
                result = sampler(int(rng.integers(2**31)), problem, draws=draws, workers=2, progress=False)
            except nabc.SimulatorError as error:
                result = error.result
            seconds = time.time() - float(file.read_text())
        rows.append((ending, result.stop_reason, len(result.weights), result.non_finite, seconds))
    names = "ending", "reason", "draws", "failed", "seconds"
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))


def run(study: Study) -> None:
    """Write `endings`. A killed worker costs one call and the run goes on, so those seconds are to its usual end."""
    plan: dict[str, Any] = {"calls": -1, "parent": os.getpid()}
    problem, before = _problem(plan), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        parts = [
            study.part(name, partial(runs, problem, plan, study.rng(name), study.pick(2, _RUNS_A_PART, _RUNS_A_PART)))
            for name in (f"runs {number}" for number in range(study.pick(1, 2, 10)))
        ]
    finally:
        signal.signal(signal.SIGINT, before)
    found, rows = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}, []
    for ending, reason in ENDINGS.items():
        if (own := found["ending"] == ending).any():
            right = (found["reason"] == reason) & (found["draws"] > 0) & (found["failed"] == (reason == "completed"))
            counts = {"runs": own.sum(), "with_draws": np.sum(own & right), "fewest_draws": found["draws"][own].min()}
            rows.append({"ending": ending} | counts | {"most_seconds": found["seconds"][own].max()})
    study.table("endings", rows)
