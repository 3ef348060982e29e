"""`indirect` beside sbi's sequential neural methods, on three tasks of the public benchmark."""

import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .. import sbibm
from .launch import launch
from .measure import Measurement

_TASKS, _OBSERVATION = ("two_moons", "gaussian_mixture", "slcp"), 6
ROUNDS = 5  # half the benchmark's own number, which saves sbi about half of its time


def _task(name: str, simulations: int) -> dict[str, Any]:
    task = {"model": name, "observation": _OBSERVATION, "data": sbibm.observation(name, _OBSERVATION).tolist()}
    task |= {"sides": (-np.asarray(sbibm.TASKS[name][0]().low, float)).tolist()}  # pyright: ignore
    return task | {"simulations": simulations, "warm": False, "repeats": 1}


def first_use(folder: Path) -> None:
    """A small untimed run of each tool, so that neither is timed making Python's bytecode or reading a cold disk."""
    task = _task(_TASKS[0], 400)
    launch("indirect", task | {"setups": [{"draws": 100}]}, folder)
    launch("sbi", task | {"setups": [{"method": "NLE", "rounds": 1, "draws": 100}]}, folder)


def _compare(name: str, folder: Path, quick: bool) -> list[Measurement]:
    task = _task(name, 1000 if quick else 10_000)
    ours, runs = launch("indirect", task | {"setups": [{"draws": 10_000}]}, folder), {}
    for method in ("NLE", "NPE"):
        # Only the faster counts, so the second is stopped once it has taken as long as the first.
        limit = min((run["seconds"] for run in runs.values()), default=3600)
        setup = {"method": method, "rounds": ROUNDS, "draws": 10_000}
        with suppress(subprocess.TimeoutExpired):
            runs[method] = launch("sbi", task | {"setups": [setup]}, folder, limit)
    method, peer = min(runs.items(), key=lambda item: item[1]["seconds"])
    own, theirs = (sbibm.c2st(run["draws"], sbibm.reference(name, _OBSERVATION)) for run in (ours, peer))
    times = f"{ours['seconds']:.1f} s against {peer['seconds']:.0f} s by {method}"
    return [
        Measurement.at_least(f"{name}: times as fast as sbi", peer["seconds"] / ours["seconds"], 30, times),
        Measurement.at_most(f"{name}: our C2ST less sbi's", own - theirs, 0, f"{own:.3f} against {theirs:.3f}"),
    ]


def run(quick: bool = False) -> list[Measurement]:
    """Each time is that of a new process, with its imports and compilation, up to 10,000 draws."""
    with tempfile.TemporaryDirectory() as folder:
        first_use(Path(folder))
        return [row for name in _TASKS for row in _compare(name, Path(folder), quick)]
