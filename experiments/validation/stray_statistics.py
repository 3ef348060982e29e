"""A moving average, fitted by two autocovariances to data that it did not make (Frazier and Drovandi, 2021), and to its
own.

The wrong data are returns of stochastic volatility, far too small for the model. A robust fit should centre on 0.
"""

import warnings
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import stats

import nabc_jax as nabc

from ..row_cases import returns
from ..study import Arrays, Study


def _moving_average(rng: np.random.Generator, theta: dict[str, Any]) -> np.ndarray:
    noise = rng.normal(size=101)
    return noise[1:] + theta["a"] * noise[:-1]


def _fit(study: Study, number: int, data: np.ndarray, robust: bool) -> np.ndarray:
    summaries = nabc.Statistics(lambda x: np.array([x @ x, x[1:] @ x[:-1]]) / 100)
    problem = nabc.Problem(_PRIOR, nabc.HostSimulator(_moving_average), data, summaries)
    with warnings.catch_warnings(action="ignore", category=nabc.NabcWarning):
        return nabc.indirect(study.key(str(number)), problem, simulations=1500, draws=1000, robust=robust).samples["a"]


_PRIOR: dict[str, Any] = {"a": stats.uniform(-1, 2)}


def _wrong(study: Study, number: int) -> Arrays:
    data = np.asarray(
        returns(jax.random.fold_in(study.key("wrong"), number), {"mu": -7.36, "phi": 0.9, "sigma": 0.36}, 100), float
    )
    return {"rank": np.asarray(np.mean(_fit(study, number, data, True) < 0))}


def _right(study: Study, number: int) -> Arrays:
    truth = (rng := study.rng(f"right {number}")).uniform(-1, 1)
    robust, plain = (
        _fit(study, number, data, x) for data in [_moving_average(rng, {"a": truth})] for x in (True, False)
    )
    return {"rank": np.asarray(np.mean(robust < truth)), "width": np.asarray(robust.std() / plain.std())}


def run(study: Study) -> None:
    """Write `coverage`: of 95% intervals, which should hold 0 for the wrong data, and the truth for the right."""
    rows = []
    for name, make in (("wrong", _wrong), ("right", _right)):
        fits = [study.part(f"{name} {n}", partial(make, study, n)) for n in range(study.pick(1, 30, 100))]
        row = {"model": name, "data_sets": len(fits), "coverage": np.mean([abs(x["rank"] - 0.5) < 0.475 for x in fits])}
        rows.append(row | {"width": np.mean([x["width"] for x in fits]) if name == "right" else None})
        study.table("coverage", rows)
