"""`indirect` at its defaults on the public benchmark, on the observations that it was not developed on.

The score is the benchmark's: its classifier, trained on four fifths of 10,000 draws a side and tested on the rest. Its
five folds take minutes in ten dimensions, so each observation uses one, a different one for each. The mean over
observations estimates the same figure, with a standard error of 0.004.
"""

import time
import warnings
from functools import partial
from typing import Any

import numpy as np

import nabc_jax as nabc

from .. import sbibm
from ..study import Arrays, Study

OBSERVATIONS = range(6, 11)
_BUDGETS = (1000, 10_000)
_EXTRA = ("bernoulli_glm_raw", "slcp_distractors")


def _fit(study: Study, task: str, number: int, budget: int) -> Arrays:
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nabc.NabcWarning)
        problem = sbibm.problem(task, number)
        result = nabc.indirect(study.key(f"{task} {number}"), problem, simulations=budget, draws=10_000, progress=False)
    seconds, flagged = time.process_time() - start, any(not c["passed"] for c in result.info["checks"])
    draws, exact = result.samples["x"], sbibm.reference(task, number)
    misses = (draws.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0)
    found = {
        "seconds": seconds,
        "flagged": flagged,
        "misses": misses,
        "stated": list(result.info["error"]["mean"].values()),
    }
    return found | {"score": sbibm.c2st(draws, exact, fold=number % 5)}  # pyright: ignore[reportReturnType]


def _row(task: str, budget: int, runs: list[Arrays]) -> dict[str, Any]:
    scores, misses, stated = (np.array([run[part] for run in runs]) for part in ("score", "misses", "stated"))
    row = {
        "task": task,
        "simulations": budget,
        "observations": len(runs),
        "score": scores.mean(),
        "worst": scores.max(),
    }
    row |= {"best_published": sbibm.BEST_PUBLISHED[task][_BUDGETS.index(budget)]}
    row |= {"error_of_means": np.sqrt(np.mean(misses**2)), "stated_error": np.sqrt(np.mean(stated**2))}
    return row | {
        "flagged": sum(int(run["flagged"]) for run in runs),
        "cpu_seconds": np.median([x["seconds"] for x in runs]),
    }


def run(study: Study) -> None:
    """Write `scores` after each fit, so that a study that is cut short has its table."""
    tasks = list(sbibm.TASKS)[study.pick(slice(3, 4), slice(8), slice(None))]
    budgets, numbers = study.pick(_BUDGETS[:1], _BUDGETS, _BUDGETS[::-1]), OBSERVATIONS[: study.pick(1, 1, None)]
    jobs = [
        (task, n, budget)
        for n in numbers
        for budget in budgets
        for task in tasks
        if budget > 1000 or task not in _EXTRA
    ]
    cells: dict[tuple[str, int], list[Arrays]] = {(task, budget): [] for task, _, budget in jobs}
    for task, number, budget in sorted(jobs, key=lambda job: -job[2]):
        cells[task, budget].append(study.part(f"{task} {number} {budget}", partial(_fit, study, task, number, budget)))
        study.table("scores", (_row(*cell, runs) for cell, runs in cells.items() if runs))
