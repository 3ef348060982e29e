"""Latent paths, forecasts and scenarios beside their exact answers, with the parameters unknown."""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np

import nabc_jax as nabc

from ..latent_cases import CASES, LatentCase, Scenario
from ..smoothing import with_unknown_parameters
from ..study import Arrays, Study

_SETTLED = 0.05  # of an entry's typical sd. A value that is known better than this counts in units of that.


def reference(study: Study, name: str) -> Arrays:
    """The exact moments of a case."""
    case, rng = CASES[name](), study.rng(name)
    return with_unknown_parameters(
        rng, case.ranges, partial(case.given, rng), study.pick(200, 1500, 4000), case.in_logs
    )


def errors(draws: dict[str, np.ndarray], exact: Arrays) -> tuple[float, float]:
    """The root mean square errors of the means, in exact sds, and of the sds, as shares. Each entry counts alike."""
    squares = []
    for name, values in draws.items():
        means, sds = exact[f"mean {name}"], exact[f"sd {name}"]
        is_open = sds > 1e-9
        units = np.maximum(sds, _SETTLED * np.sqrt(np.mean(sds[is_open] ** 2)))
        misses = np.array([values.mean(axis=0) - means, values.std(axis=0) - sds]) / units
        squares.append(np.mean(misses[:, is_open] ** 2, axis=1))
    return tuple(np.sqrt(np.mean(squares, axis=0)))


def predicted(problem: nabc.Problem, result: nabc.Result, scenario: Scenario) -> Arrays:
    """A scenario's data and latent entries."""
    do = {name: lambda theta, name=name, factor=factor: factor * theta[name] for name, factor in scenario.times}
    return nabc.predict(
        1, problem, result, draws=4000, ahead=scenario.ahead, rewind=scenario.rewind, do=do, latent=True
    )


def measured(case: LatentCase, result: nabc.Result, exact: Arrays) -> dict[str, float]:
    """The errors of one fit."""
    found = dict(zip(("means", "sds"), errors(result.latent, exact), strict=True))
    found |= {"stated": result.info["latent"]["error"]["mean"], "coverage": result.info["latent"]["coverage"]}
    found["parameters"] = errors({name: result.samples[name] for name in case.ranges}, exact)[0]
    found["flagged"] = float(not nabc.diagnose(result).ok)
    if case.keeps_books is not None:
        found["books"] = float(np.mean(case.keeps_books(result.latent)))
    for label, scenario in case.scenarios.items():
        with warnings.catch_warnings(action="error", category=nabc.NabcWarning):
            draws = {f"{label}: {name}": x for name, x in predicted(case.problem(), result, scenario).items()}
        found |= dict(zip((f"{label}: means", f"{label}: sds"), errors(draws, exact), strict=True))
    return found


def _fitted(study: Study, name: str, key: int, exact: Arrays | None) -> dict[str, float]:
    """One fit's CPU seconds and errors. With no `exact` answer, it is of the data alone."""
    case = CASES[name]()
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=nabc.NabcWarning):
        budget = study.pick(1000, 10_000, 10_000)
        result = nabc.indirect(study.key(f"{name} {key}"), case.problem(exact is not None), simulations=budget)
    return {"seconds": time.process_time() - start} | ({} if exact is None else measured(case, result, exact))


def _in_a_new_process(study: Study, name: str, key: int, exact: Arrays | None) -> dict[str, float]:
    """So that its time holds all of its compiling."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_fitted, study, name, key, exact).result()


def rows_of_case(study: Study, name: str) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """A case's row of `paths`, and its rows of `scenarios`."""
    scenarios = CASES[name]().scenarios
    exact = study.part(f"{name}, exact", partial(reference, study, name))
    keys = range(study.pick(1, 1, 4))
    fits = [study.part(f"{name} {key}", partial(_in_a_new_process, study, name, key, exact)) for key in keys]
    plain = study.part(f"{name}, data alone", partial(_in_a_new_process, study, name, 0, None))
    pooled = {part: np.sqrt(np.mean([fit[part] ** 2 for fit in fits])) for part in fits[0]}
    row = {"model": name, "keys": len(fits), "reference draws": exact["effective"]}
    row |= {part: x for part, x in pooled.items() if ":" not in part}
    row |= {"flagged": sum(fit["flagged"] for fit in fits), "added": fits[0]["seconds"] / plain["seconds"] - 1}
    return row, [
        {"model": name, "scenario": label} | {part: pooled[f"{label}: {part}"] for part in ("means", "sds")}
        for label in scenarios
    ]


def run(study: Study) -> None:
    """Write `paths` and `scenarios`, each a root mean square over the keys."""
    found = []
    for name in CASES:
        try:
            found.append(rows_of_case(study, name))
        except FileNotFoundError as error:
            print(f"{name}: left out. {error}")
    study.table("paths", [row for row, _ in found])
    study.table("scenarios", [row for _, rows in found for row in rows])
