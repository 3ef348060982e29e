"""Run the fits, each saved as it ends. It uses public names alone, so that it can fit with another commit's package."""

import json
import time
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import nabc_jax as nabc

from ..answers import Case, misses

Fit = dict[str, Any]


def fitted(name: str, case: Case, simulations: int, key: int) -> Fit:
    """Errors of means are in exact sds, and those of sds are shares."""
    start, clock = time.perf_counter(), time.process_time()
    with warnings.catch_warnings(action="ignore", category=nabc.NabcWarning):
        result = nabc.indirect(zlib.crc32(f"{name} {key}".encode()), case.problem, simulations=simulations)
    seconds = {"seconds": time.perf_counter() - start, "cpu_seconds": time.process_time() - clock}
    means, sds = misses(result, case.exact)
    # A derived parameter has no stated error.
    stated = np.hypot([result.info["error"]["mean"].get(x, np.nan) for x in case.exact], len(result.weights) ** -0.5)
    return (
        {"case": name, "key": key, "means": means.tolist(), "sds": sds.tolist(), "stated": stated.tolist()}
        | seconds
        | {
            "failed": [verdict.name for verdict in nabc.diagnose(result).failed],
            "learnt": result.info.get("learnt", {}).get("from", "statistics"),
            "share": result.info.get("learnt", {}).get("share_of_statistics", 0.0),
        }
    )


def fits_of(name: str, make: Callable[[], Case], simulations: int, keys: range, folder: Path) -> list[Fit]:
    """None if this package refuses the problem, or its data are not at hand. Each fit compiles its own simulator."""
    found = []
    for key in keys:
        if not (path := folder / f"{name} {simulations} {key}.json").exists():
            try:
                fit = fitted(name, make(), simulations, key)
            except (FileNotFoundError, nabc.InputError, TypeError) as error:
                print(f"{name}: left out. {error}")
                return []
            folder.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(fit))
            print(line(fit), flush=True)
        found.append(json.loads(path.read_text()))
    return found


def line(fit: Fit) -> str:
    """One fit, for the terminal."""
    means, sds = (" ".join(f"{x:+.2f}" for x in fit[part]) for part in ("means", "sds"))
    times = f"{fit['seconds']:.0f} s, {fit['cpu_seconds']:.0f} CPU s"
    share = f", {fit['share']:.0%} statistics" * bool(fit["share"])
    stated, failed = np.nanmax(fit["stated"]), ", ".join(fit["failed"]) or "none"
    return (
        f"{fit['case']} ({fit['learnt']}{share}; {times}): means {means}; sds {sds}; stated {stated:.2f}; "
        f"failed {failed}"
    )


def saved(folder: Path, simulations: int) -> list[Fit]:
    """All the fits at this budget."""
    return [json.loads(path.read_text()) for path in sorted(folder.glob(f"* {simulations} *.json"))]
