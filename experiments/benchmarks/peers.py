"""Effective draws a second at equal accuracy, against ELFI and pyABC. Each tool gets the best of several setups."""

import json
import os
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .environments import python_of
from .measure import Measurement, cores, seconds
from .rivals.common import Task
from .tasks import accuracy, tasks

_ROOT = Path(__file__).parents[2]
_COLD_DRAWS = 2000
_NAMES = {"nabc": "nabc_jax", "elfi": "ELFI", "fast elfi": "ELFI with float32 draws", "pyabc": "pyABC"}
_TARGETS = {"elfi": 4, "pyabc": 100}


def _setups(tool: str, model: str, quick: bool) -> list[dict[str, Any]]:
    """Schedules are multiples of the tuned tolerance."""
    many = (40_000 if model == "normal" else 10_000) // (10 if quick else 1)
    if tool == "nabc":
        rule = "test" if model == "normal" else "smooth"
        return [{"sampler": name, "acceptance": rule, "draws": many} for name in ("rejection", "smc")]
    if tool == "pyabc":
        schedules = ([1], [3, 1]) if model == "normal" else ([4, 1], [6, 2.5, 1])
        return [{"schedule": schedule, "draws": 300 if quick else _COLD_DRAWS} for schedule in schedules]
    fast = {"fast": tool == "fast elfi"}
    setups = [fast | {"sampler": "rejection", "batch": batch, "draws": many} for batch in (3000, 10_000, 40_000)]
    smc = fast | {"sampler": "smc", "schedule": [4, 1], "batch": 5000}
    return [*setups, smc | {"draws": 500}, smc | {"draws": _COLD_DRAWS}]


def _launch(tool: str, task: Task, folder: Path, **environment: str) -> dict[str, Any]:
    """Run one tool's program, with an empty environment of JAX settings but for its devices."""
    path, program = folder / "task.json", tool.split()[-1]
    path.write_text(json.dumps(task | {"cores": cores()}))
    own = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    own |= {"JAX_NUM_CPU_DEVICES": str(cores()), "OMP_NUM_THREADS": "1"} | environment
    command = [python_of(program), "-W", "ignore", "-m", f"{__package__}.rivals.with_{program}", path]
    took = seconds(partial(subprocess.run, command, cwd=_ROOT, env=own, check=True, timeout=1800))
    with np.load(path.with_suffix(".npz")) as saved:
        out = dict(saved)
    ess = out["weights"].sum() ** 2 / np.sum(out["weights"] ** 2)
    return out | {"setup": json.loads(str(out["setup"])), "cold": ess / took, "seconds": took}


def _describe(task: Task, run: dict[str, Any]) -> str:
    kl, setup = accuracy(task, run["draws"], run["weights"]), run["setup"]
    sampler = setup.get("sampler") or ("smc" if len(setup["schedule"]) > 1 else "rejection")
    return f"{run['rate']:,.0f} a second by {sampler}, KL {kl.forward:.3f} ± {kl.forward_error:.3f}"


def _compare(task: Task, folder: Path, quick: bool) -> list[Measurement]:
    model, warm, cold = {"normal": "normal variance", "ma1": "MA(1)"}[task["model"]], {}, {}
    for tool in _NAMES:
        repeats = 1 if quick or tool == "pyabc" else 2
        warm[tool] = _launch(
            tool, task | {"setups": _setups(tool, task["model"], quick), "warm": True, "repeats": repeats}, folder
        )
    once = task | {"warm": False, "repeats": 1}
    for tool in ("nabc", *_TARGETS):
        setup = warm[tool]["setup"] | {"draws": 300 if quick else _COLD_DRAWS}
        cold[tool] = _launch(tool, once | {"setups": [setup]}, folder)
    cache = {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    cached = [_launch("nabc", once | {"setups": [cold["nabc"]["setup"]]}, folder, **cache) for _ in range(2)][1]
    tuning = f"goal {task['goal']:.4f}; the peers' tolerance gives {task['tuned_kl']:.4f} and accepts {task['acceptance']:.1%}"
    out = [
        Measurement(
            f"{model}: effective draws a second, warm",
            warm["nabc"]["rate"],
            "",
            None,
            f"{_describe(task, warm['nabc'])}; {tuning}",
        )
    ]
    for tool in list(_NAMES)[1:]:
        name, ratio = f"{model}: warm, times {_NAMES[tool]}", warm["nabc"]["rate"] / warm[tool]["rate"]
        detail = f"against {_describe(task, warm[tool])}"
        out.append(
            Measurement.at_least(name, ratio, _TARGETS[tool], detail)
            if tool in _TARGETS
            else Measurement(name, ratio, "", None, detail)
        )
    for tool in _TARGETS:
        detail = f"{cold['nabc']['seconds']:.1f} s against {cold[tool]['seconds']:.1f} s; with JAX's compilation cache {cached['seconds']:.1f} s"
        out.append(
            Measurement(
                f"{model}: cold, times {_NAMES[tool]}", cold["nabc"]["cold"] / cold[tool]["cold"], "", None, detail
            )
        )
    return out


def run(quick: bool = False) -> list[Measurement]:
    """Warm is a repeated call in one process. Cold is a whole new process, imports and compilation included."""
    with tempfile.TemporaryDirectory() as folder:
        return [row for task in tasks(quick) for row in _compare(task, Path(folder), quick)]
