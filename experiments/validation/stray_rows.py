"""Robust fits of data in which 3 rows of 100 are wild, against the exact posterior of the others.

Each model is learnt once, and its likelihood fits every data set. A wild row is moved up by 3 to 12 of the data's sds.
It is truly out of reach if its exact log density at the true parameters is below that of one clean row in 100,000.
"""

import warnings
from functools import cache, partial
from typing import Any

import numpy as np

import nabc_jax as nabc

from ..answers import misses
from ..reusable import MODELS
from ..study import Arrays, Study

_ROWS, _WILD, _OUT_OF_REACH = 100, 3, -12.0


@cache
def _learnt(study: Study, name: str) -> tuple[Any, nabc.Likelihood]:
    problem = MODELS[name].problem(_ROWS)
    return problem.prior, nabc.learn(study.key(name), problem, simulations=study.pick(1000, 10_000, 10_000))


def _fits(study: Study, name: str, number: int) -> Arrays:
    model, rng, (prior, likelihood) = MODELS[name], study.rng(f"{name} {number}"), _learnt(study, name)
    (truth, clean), wild = model.data(rng, _ROWS), rng.permutation(_ROWS) < _WILD
    shifts = wild * rng.uniform(3, 12, _ROWS) * clean.std()
    spoilt = clean + (np.ceil(shifts) if name == "counts" else shifts)

    def fit(data: np.ndarray, robust: bool) -> Any:
        with warnings.catch_warnings(action="ignore", category=nabc.NabcWarning):
            return nabc.indirect(number, nabc.Problem(prior, likelihood, data), draws=1000, robust=robust)

    robust, careful, plain = fit(spoilt, True), fit(clean, True), fit(clean, False)
    means, sds = misses(robust, model.exact(np.where(wild, np.nan, clean)))
    far = wild & (model.row_logs(spoilt, *truth) < _OUT_OF_REACH)
    widths = np.array([careful.samples[x].std() / plain.samples[x].std() for x in prior])
    return {"means": means, "sds": sds, "named": robust.outliers > 0.5, "wild": wild, "far": far, "widths": widths}


def run(study: Study) -> None:
    """Write `errors`, with a row for each model."""
    rows = []
    for name in list(MODELS)[: study.pick(1, None, None)]:
        fits = [study.part(f"{name} {n}", partial(_fits, study, name, n)) for n in range(study.pick(1, 5, 20))]
        found = {part: np.array([fit[part] for fit in fits]) for part in fits[0]}
        row = {"model": name, "data_sets": len(fits)} | {x: np.sqrt(np.mean(found[x] ** 2)) for x in ("means", "sds")}
        row |= {"far_named": found["named"][found["far"]].mean(), "others_named": found["named"][~found["wild"]].mean()}
        rows.append(row | {"clean_width": found["widths"].mean()})
        study.table("errors", rows)
