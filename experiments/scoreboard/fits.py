"""Run the scoreboard's fits, and save each as it ends.

Only the package's public names are used, so that the fits can be made with another commit's package.
"""

import json
import time
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit

import nabc_jax as nabc

from ..answers import Case, misses
from ..evidence_cases import ModelPair

Fit = dict[str, Any]
"""What one fit gave. One that crashed or was refused has `error` in the place of its measurements."""


def _measure_posterior(case: Case, simulations: int, seed: int) -> Fit:
    """The errors of the posterior means, in exact sds, and of the posterior sds, as shares."""
    result = nabc.indirect(seed, case.problem, simulations=simulations)
    means, sds = misses(result, case.exact)
    if not np.isfinite([means, sds]).all():
        raise FloatingPointError("The posterior's means and sds are not all finite.")
    # A derived parameter has no stated error.
    stated = [result.info["error"]["mean"].get(name, np.nan) for name in case.exact]
    return {
        "means": means.tolist(),
        "sds": sds.tolist(),
        "stated": np.hypot(stated, len(result.weights) ** -0.5).tolist(),
        "failed": [verdict.name for verdict in nabc.diagnose(result).failed],
        "learnt": result.info.get("learnt", {}).get("from", "statistics"),
        "share": result.info.get("learnt", {}).get("share_of_statistics", 0.0),
    }


def _measure_evidence(pair: ModelPair, simulations: int, seed: int) -> Fit:
    """The errors of the log Bayes factor and of the first model's probability."""
    comparison = nabc.compare(seed, pair.problems, simulations=simulations)
    first, second = comparison.results.values()
    log_bayes_factor = float(np.subtract(first.log_evidence, second.log_evidence))  # pyright: ignore
    return {
        "log_bayes_factor": log_bayes_factor - pair.log_bayes_factor,
        "probability": next(iter(comparison.probabilities.values())) - float(expit(pair.log_bayes_factor)),
        "stated": [float(np.hypot(first.log_evidence_error, second.log_evidence_error))],  # pyright: ignore
        "failed": ["warning"] * bool(comparison.warnings),
        "learnt": first.info.get("learnt", {}).get("from", "statistics"),
    }


def run_fit(name: str, make: Callable[[], Case | ModelPair], simulations: int, key: int) -> Fit:
    """Fit one problem. Any exception of the package's is recorded; only a missing data file is raised."""
    seed = zlib.crc32(f"{name} {key}".encode())
    start = time.perf_counter()
    cpu_start = time.process_time()
    try:
        case = make()
        start = time.perf_counter()
        cpu_start = time.process_time()
        with warnings.catch_warnings(action="ignore", category=nabc.NabcWarning):
            if isinstance(case, ModelPair):
                measured = _measure_evidence(case, simulations, seed)
            else:
                measured = _measure_posterior(case, simulations, seed)
    except FileNotFoundError:
        raise
    except Exception as error:
        measured = {"error": f"{type(error).__name__}: {error}", "failed": []}
    seconds = {"seconds": time.perf_counter() - start, "cpu_seconds": time.process_time() - cpu_start}
    return {"case": name, "key": key} | measured | seconds


def fits_of(name: str, make: Callable[[], Case | ModelPair], simulations: int, keys: range, folder: Path) -> list[Fit]:
    """One problem's fits, from `folder` where they are saved. There are none if its data are not at hand."""
    found = []
    for key in keys:
        path = folder / f"{name} {simulations} {key}.json"
        if not path.exists():
            try:
                fit = run_fit(name, make, simulations, key)
            except FileNotFoundError as error:
                print(f"{name}: left out. {error}")
                return []
            folder.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(fit))
            print(describe(fit), flush=True)
        found.append(json.loads(path.read_text()))
    return found


def describe(fit: Fit) -> str:
    """One fit, as a line for the terminal."""
    if "error" in fit:
        return f"{fit['case']}: counts as wrong. {fit['error']}"
    if "log_bayes_factor" in fit:
        errors = f"log Bayes factor {fit['log_bayes_factor']:+.2f}; probability {fit['probability']:+.3f}"
    else:
        errors = "; ".join(f"{part} " + " ".join(f"{x:+.2f}" for x in fit[part]) for part in ("means", "sds"))
    share = f", {fit['share']:.0%} statistics" if fit.get("share") else ""
    times = f"{fit['seconds']:.0f} s, {fit['cpu_seconds']:.0f} CPU s"
    checks = f"stated {np.nanmax(fit['stated']):.2f}; failed {', '.join(fit['failed']) or 'none'}"
    return f"{fit['case']} ({fit['learnt']}{share}; {times}): {errors}; {checks}"


def saved(folder: Path, simulations: int) -> list[Fit]:
    """All the fits in a folder at this budget."""
    return [json.loads(path.read_text()) for path in sorted(folder.glob(f"* {simulations} *.json"))]
