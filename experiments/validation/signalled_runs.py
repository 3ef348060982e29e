"""Does a run with slow workers, ended by a signal at any moment, resume to the draws of an unbroken run?

Each run is a process of its own. Its calls are quick up to a random one, and from then on each waits for a program
that sleeps. The signal comes a random time later. The run is then resumed here, and every call is logged.
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import numpyro.distributions as dist
import psutil

import nabc_jax as nabc

from ..study import Arrays, Study

ENDINGS = ("Ctrl-C", "SIGTERM", "SIGTERM to every process", "SIGKILL")
OPTIONS = {
    "rejection": {"draws": 100},
    "smc": {"draws": 150, "population": 60},
    "mcmc": {"draws": 100, "chains": 2, "warmup": 20, "population": 60},
    "indirect": {"draws": 200, "simulations": 500},
}
_FOLDER, _QUICK = "NABC_STUDY_FOLDER", "NABC_STUDY_QUICK_CALLS"  # variables that every process of a run inherits
_LINE = 36  # bytes in the log for each call
_PATIENCE = 300.0  # seconds


@cache
def _problem() -> nabc.Problem:
    def simulate(rng: np.random.Generator, theta: dict[str, Any], size: int) -> np.ndarray:
        name = rng.random()
        if folder := os.environ.get(_FOLDER):
            log = Path(folder, "calls")
            if log.stat().st_size >= _LINE * float(os.environ.get(_QUICK, "inf")):
                subprocess.run(["sleep", f"{0.3 + 0.7 * name:.2f}"], check=True)
            with log.open("a") as file:  # chains may use one generator again, at other parameters
                file.write(f"{name + theta['scale']:019.16f} {time.time():015.4f}\n")
        return rng.exponential(theta["scale"], size)

    waits = np.random.default_rng(0).exponential(size=40)
    return nabc.Problem({"scale": dist.Uniform(0.2, 4.0)}, nabc.HostSimulator(simulate), waits, {"rate": nabc.Rate()})


def _fit(sampler: str, key: int, **more: Any) -> nabc.Result:
    with warnings.catch_warnings(action="ignore"):
        return getattr(nabc, sampler)(key, _problem(), progress=False, **OPTIONS[sampler], **more)


def _logged(folder: Path) -> dict[str, float]:
    """When each call ended, by its name."""
    return {name: float(end) for name, end in map(str.split, (folder / "calls").read_text().splitlines())}


def _processes(folder: Path) -> list[psutil.Process]:
    """Those of the run in this folder, whoever their parent now is."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            found += [process] * (process.environ().get(_FOLDER) == str(folder))
    return found


def _ended(folder: Path, sampler: str, key: int, ending: str, quick: int, delay: float) -> dict[str, Any]:
    """Start a run, and end it. Returns what became of it, and when the signal came."""
    command = [sys.executable, "-m", __name__, sampler, str(key), folder / "run.npz"]
    variables = os.environ | {_FOLDER: str(folder), _QUICK: str(quick)}
    with subprocess.Popen(command, env=variables, cwd=Path(__file__).parents[2], stdout=-1, text=True) as child:
        try:
            limit = time.monotonic() + _PATIENCE
            while (folder / "calls").stat().st_size <= _LINE * quick:
                if child.poll() is not None or time.monotonic() > limit:
                    raise RuntimeError(f"{sampler} did not reach its slow calls.")
                time.sleep(0.02)
            time.sleep(delay)
            others = [x for x in _processes(folder) if x.pid != child.pid] if "every" in ending else []
            moment = time.time()
            child.send_signal({"Ctrl-C": signal.SIGINT, "SIGKILL": signal.SIGKILL}.get(ending, signal.SIGTERM))
            for process in others:
                with suppress(psutil.Error):
                    process.terminate()
            said = child.communicate(timeout=_PATIENCE)[0].strip()
        finally:
            child.kill()
    seconds, limit = time.time() - moment, time.monotonic() + 3
    while (left := _processes(folder)) and time.monotonic() < limit:
        time.sleep(0.05)
    for process in left:
        process.kill()
    stopped = child.returncode == -signal.SIGKILL if ending == "SIGKILL" else said == "interrupted"
    return {"stopped": stopped, "moment": moment, "seconds": seconds, "left": len(left)}


def trial(sampler: str, ending: str, rng: np.random.Generator, longest: float) -> Arrays:
    """One run, which is ended up to `longest` seconds after its calls turn slow, and then resumed."""
    key = int(rng.integers(2**31))
    whole = _fit(sampler, key)
    quick = int(rng.uniform(0.05, 0.7) * whole.simulations)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "calls").touch()
        found = _ended(folder, sampler, key, ending, quick, rng.uniform(0, longest))
        before = _logged(folder)
        (folder / "calls").write_text("")
        os.environ[_FOLDER] = name
        try:
            resumed = _fit(sampler, key, checkpoint=folder / "run.npz", workers=2)
        finally:
            del os.environ[_FOLDER]
        again = _logged(folder)
    # Every run starts with a few fixed calls, which try the workers and the checkpoint.
    fixed = set(sorted(again, key=again.__getitem__)[:4])
    ages = [found["moment"] - before[call] for call in again.keys() & before.keys() - fixed]
    same = resumed.simulations == whole.simulations and np.array_equal(resumed.samples["scale"], whole.samples["scale"])
    found |= {"same": same, "repeated": len(ages), "oldest": max(ages, default=0.0), "ending": ending}
    return {name: np.asarray(value) for name, value in found.items()}


def run(study: Study) -> None:
    """Write `endings`. A call is repeated if it had ended before the run did, and was made again."""
    parts = []
    for number in range(study.pick(4, 16, 50)):
        sampler, ending = list(OPTIONS)[(number + number // 4) % 4], ENDINGS[number % 4]
        # Some runs are killed only once the gaps between writes have grown.
        longest = 40.0 if ending == "SIGKILL" and number > 35 else 3.0
        parts.append(study.part(name := f"run {number}", partial(trial, sampler, ending, study.rng(name), longest)))
    found, rows = {name: np.array([part[name] for part in parts]) for name in parts[0]}, []
    for ending in ENDINGS:
        own = {name: x[found["ending"] == ending] for name, x in found.items()}
        sums = {"stopped": "stopped", "same_draws": "same", "processes_left": "left"}
        peaks = {"most_repeated_calls": "repeated", "oldest_repeated_seconds": "oldest", "most_seconds": "seconds"}
        row = {"ending": ending, "runs": len(own["same"])} | {label: own[name].sum() for label, name in sums.items()}
        rows.append(row | {label: own[name].max() for label, name in peaks.items()})
    study.table("endings", rows)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell starts a background job with Ctrl-C ignored
    print(_fit(sys.argv[1], int(sys.argv[2]), checkpoint=sys.argv[3], workers=2).stop_reason)
