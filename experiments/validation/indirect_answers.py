"""`indirect` at its defaults on problems of known posterior, with given statistics and with learnt ones."""

import time
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import nabc_jax as nabc

from .. import answers, learnable
from ..study import Arrays, Study


def _fits(study: Study, name: str, make: Callable[[], answers.Case]) -> Arrays:
    case, rows = make(), []
    for number in range(study.pick(1, 2, 3)):
        start, budget = time.process_time(), study.pick(1000, None, None) or case.simulations
        with warnings.catch_warnings(action="ignore", category=nabc.NabcWarning):
            result = nabc.indirect(study.key(f"{name} {number}"), case.problem, simulations=budget)
        failed = " ".join(check["name"] for check in result.info["checks"] if not check["passed"])
        # The error of the draws is part of what moves a mean between keys. R0 is not a parameter, and has none stated.
        stated = np.hypot(
            [result.info["error"]["mean"].get(x, np.nan) for x in case.exact], len(result.weights) ** -0.5
        )
        rows.append(
            (result.simulations, *answers.misses(result, case.exact), stated, failed, time.process_time() - start)
        )
    names = "simulations", "means", "sds", "stated", "failed", "seconds"
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))


def _row(name: str, found: Arrays) -> dict[str, Any]:
    row = {"case": name, "keys": len(found["failed"]), "simulations": found["simulations"].max()}
    row |= {f"{part[:-1]}_error": found[part].flat[np.argmax(np.abs(found[part]))] for part in ("means", "sds")}
    means, stated = (found[part][:, ~np.isnan(found["stated"][0])] for part in ("means", "stated"))
    moved = np.sum((means - means.mean(axis=0)) ** 2) / max(means.size - means.shape[1], 1)
    row |= {"between_keys": np.sqrt(moved), "stated": np.sqrt(np.mean(stated**2))}
    failed = Counter(" ".join(found["failed"]).split())
    row["failed"] = ", ".join(f"{check} ({count})" for check, count in failed.items()) or "none"
    return row | {"seconds": found["seconds"][0]}


def run(study: Study) -> None:
    """Write `errors`: the worst of any key and parameter, for a mean in exact sds, and for an sd as a share."""
    cases = answers.CASES | learnable.CASES
    names = study.pick(["rare counts"], list(cases), list(cases))
    study.table("errors", [_row(name, study.part(name, partial(_fits, study, name, cases[name]))) for name in names])
