"""One `learn` for each task of the public benchmark, and then its observations with no further simulation.

The observations and the score are those of `sbibm_scores`.
"""

import warnings
from functools import partial
from typing import Any

import numpy as np

import nabc_jax as nabc

from .. import sbibm
from ..study import Study
from .sbibm_scores import OBSERVATIONS


def _fits(study: Study, task: str) -> dict[str, Any]:
    scores, flagged = [], []
    with warnings.catch_warnings(action="ignore", category=nabc.NabcWarning):
        layout = sbibm.problem(task, 1)
        likelihood = nabc.learn(study.key(task), layout, simulations=study.pick(1000, 10_000, 10_000))
        for number in OBSERVATIONS[: study.pick(1, 1, None)]:
            problem = nabc.Problem({"x": sbibm.TASKS[task][0]()}, likelihood, sbibm.observation(task, number))
            result = nabc.indirect(study.key(f"{task} {number}"), problem, draws=10_000)
            scores.append(sbibm.c2st(result.samples["x"], sbibm.reference(task, number), fold=number % 5))
            flagged.append(bool(nabc.diagnose(result).failed))
    return {"scores": scores, "flagged": flagged}


def run(study: Study) -> None:
    """Write `scores`."""
    rows = []
    for task in list(sbibm.TASKS)[study.pick(slice(3, 4), slice(8), slice(8))]:
        fits = study.part(task, partial(_fits, study, task))
        scores = {"observations": len(fits["scores"]), "score": fits["scores"].mean(), "worst": fits["scores"].max()}
        rows.append({"task": task} | scores | {"flagged": int(np.sum(fits["flagged"]))})
    study.table("scores", rows)
