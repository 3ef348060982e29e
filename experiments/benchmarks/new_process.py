"""The CPU time of a whole fit by `indirect` in a new process: beside an earlier release, and with a filled cache."""

import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from ..scoreboard.figures import figures
from ..scoreboard.fits import Fit
from ..scoreboard.packages import package_of
from ..scoreboard.suites import QUICK, SUITES
from .measure import Measurement, cores

_RELEASE = "a8084aa"
_ROOT = Path(__file__).parents[2]
_CACHED = ("boarding school", "nile")  # the first problem of each suite
_PROGRAM = """
import json, sys, time
package, suite, name, cached = sys.argv[1:]
sys.path.insert(0, package)
import nabc_jax
del sys.path[0]
if cached:
    nabc_jax.enable_compilation_cache()
from experiments.scoreboard.fits import run_fit
from experiments.scoreboard.suites import SUITES
try:
    fit = run_fit(name, SUITES[suite][name], 10_000, 0)
except FileNotFoundError:
    print("null")
else:
    print(json.dumps(fit | {"cpu_seconds": time.process_time()}))
"""


def _fit(suite: str, name: str, root: Path, cache: str = "") -> Fit | None:
    """One fit with the package in `root`, or None if its data are not at hand."""
    own = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "PYTHONDONTWRITE"))}
    command = [sys.executable, "-c", _PROGRAM, root, suite, name, cache]
    printed = subprocess.check_output(command, cwd=_ROOT, env=own | {"NABC_CACHE_DIR": cache}, text=True)
    return json.loads(printed.splitlines()[-1])


def _beside_the_release(suite: str, quick: bool) -> Measurement:
    """The two versions of each fit run side by side, so that a busy spell of the machine hits them alike."""
    roots = _ROOT, package_of(_RELEASE).parent
    with ThreadPoolExecutor(min(cores(), 2)) as pool:
        names = [name for name in SUITES[suite] if name in QUICK or not quick]
        pairs = [list(pool.map(partial(_fit, suite, name), roots)) for name in names]
    ours, theirs = ([fit for fit in fits if fit] for fits in zip(*pairs, strict=True))
    seconds = [float(np.median([fit["cpu_seconds"] for fit in fits])) for fits in (ours, theirs)]
    means = figures(ours, theirs)[0]
    detail = (
        f"{seconds[0]:.1f} against {seconds[1]:.1f} s; means {means['value']:.2f} against {means['other']:.2f} sd off"
    )
    return Measurement.at_most(f"median of `{suite}`: times release {_RELEASE}", seconds[0] / seconds[1], 0.5, detail)


def _with_cache(suite: str, name: str) -> Measurement:
    with tempfile.TemporaryDirectory() as folder:
        first, second = (_fit(suite, name, _ROOT, folder) for _ in range(2))
    assert first and second and first["means"] == second["means"]
    detail = f"{second['cpu_seconds']:.1f} against {first['cpu_seconds']:.1f} s"
    return Measurement(f"{name}: with the cache filled", second["cpu_seconds"] / first["cpu_seconds"], "", None, detail)


def run(quick: bool = False) -> list[Measurement]:
    """Each fit has 10,000 simulations, and its time includes imports and compiling."""
    suites = ("statistics", "rows")
    return [*(_beside_the_release(suite, quick) for suite in suites), *map(_with_cache, suites, _CACHED)]
