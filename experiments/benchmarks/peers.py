"""Effective draws a second at equal accuracy, against ELFI and pyABC. Each tool gets the best of several setups."""

import tempfile
from operator import itemgetter
from pathlib import Path
from typing import Any

from .launch import launch
from .measure import Measurement
from .rivals.common import Task
from .tasks import accuracy, tasks

_COLD_DRAWS = 2000
_COLD_REPEATS = 3
_NAMES = {"nabc": "nabc_jax", "elfi": "ELFI", "fast elfi": "ELFI with float32 draws", "pyabc": "pyABC"}
_TARGETS = {"elfi": 4, "pyabc": 100}


def _setups(tool: str, model: str, quick: bool) -> list[dict[str, Any]]:
    """Schedules are multiples of the tuned tolerance."""
    many = 4000 if quick else 40_000
    if tool == "nabc":
        rule = "test" if model == "normal" else "smooth"
        return [{"sampler": name, "acceptance": rule, "draws": many} for name in ("rejection", "smc")]
    if tool == "pyabc":
        schedules = ([1], [3, 1]) if model == "normal" else ([4, 1], [6, 2.5, 1])
        return [{"schedule": schedule, "draws": 300 if quick else _COLD_DRAWS} for schedule in schedules]
    fast = {"fast": tool == "fast elfi"}
    sizes = [(3000, many // 10), (10_000, many // 10), (10_000, many), (40_000, many)]
    setups = [fast | {"sampler": "rejection", "batch": batch, "draws": draws} for batch, draws in sizes]
    smc = fast | {"sampler": "smc", "schedule": [4, 1], "batch": 5000}
    return [*setups, smc | {"draws": 500}, smc | {"draws": _COLD_DRAWS}]


def _describe(task: Task, run: dict[str, Any]) -> str:
    kl, setup = accuracy(task, run["draws"], run["weights"]), run["setup"]
    sampler = setup.get("sampler") or ("smc" if len(setup["schedule"]) > 1 else "rejection")
    return f"{run['rate']:,.0f} a second by {sampler}, KL {kl.forward:.3f} ± {kl.forward_error:.3f}"


def _warm(label: str, task: Task, runs: dict[str, dict[str, Any]]) -> list[Measurement]:
    tuning = f"at the peers' tolerance KL is {task['tuned_kl']:.4f} and {task['acceptance']:.1%} of the prior passes"
    detail = f"{_describe(task, runs['nabc'])}. The goal is {task['goal']:.4f}; {tuning}"
    out = [Measurement(f"{label}: effective draws a second, warm", runs["nabc"]["rate"], "", None, detail)]
    for tool in list(_NAMES)[1:]:
        name, ratio = f"{label}: warm, times {_NAMES[tool]}", runs["nabc"]["rate"] / runs[tool]["rate"]
        detail = f"against {_describe(task, runs[tool])}"
        if tool in _TARGETS:
            out.append(Measurement.at_least(name, ratio, _TARGETS[tool], detail))
        else:
            out.append(Measurement(name, ratio, "", None, detail))
    return out


def _cold(label: str, task: Task, setups: dict[str, Any], folder: Path) -> list[Measurement]:
    once = {tool: task | {"warm": False, "repeats": 1, "setups": [setup]} for tool, setup in setups.items()}

    def best_of(tool: str, environment: dict[str, str] | None = None) -> dict[str, Any]:
        repeats = range(1 if tool == "pyabc" else _COLD_REPEATS)
        return max((launch(tool, once[tool], folder, environment=environment) for _ in repeats), key=itemgetter("cold"))

    runs = {tool: best_of(tool) for tool in once}
    cache = {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    cached = best_of("nabc", cache)

    def beside(ours: dict[str, Any], tool: str) -> tuple[float, str]:
        return ours["cold"] / runs[tool]["cold"], f"{ours['seconds']:.1f} s against {runs[tool]['seconds']:.1f} s"

    out = []
    for tool in _TARGETS:
        ratio, detail = beside(runs["nabc"], tool)
        out.append(Measurement(f"{label}: cold, times {_NAMES[tool]}", ratio, "", None, detail))
    ratio, detail = beside(cached, "elfi")
    return [*out, Measurement.at_least(f"{label}: cold with the cache filled, times ELFI", ratio, 1, detail)]


def _compare(task: Task, folder: Path, quick: bool) -> list[Measurement]:
    label, runs = {"normal": "normal variance", "ma1": "MA(1)"}[task["model"]], {}
    for tool in _NAMES:
        plan = {"setups": _setups(tool, task["model"], quick), "repeats": 1 if quick or tool == "pyabc" else 2}
        runs[tool] = launch(tool, task | plan | {"warm": True}, folder)
    # For so few draws our rejection sampler is quicker than smc, which has more to compile.
    setups = {"nabc": _setups("nabc", task["model"], quick)[0]} | {tool: runs[tool]["setup"] for tool in _TARGETS}
    few = {"draws": 300 if quick else _COLD_DRAWS}
    return _warm(label, task, runs) + _cold(label, task, {tool: setup | few for tool, setup in setups.items()}, folder)


def run(quick: bool = False) -> list[Measurement]:
    """Warm is a repeated call in one process. Cold is a whole new process, imports and compilation included."""
    with tempfile.TemporaryDirectory() as folder:
        return [row for task in tasks(quick) for row in _compare(task, Path(folder), quick)]
