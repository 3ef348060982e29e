"""One training, and then 200 data sets of 300 rows from the prior: their coverage, and their cost
beside a whole fit's.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import nabc_jax as nabc

from ..reusable import MODELS
from ..study import Arrays, Study

_ROWS = 300


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=nabc.NabcWarning):
        return work(), time.process_time() - start


def _model(study: Study, name: str) -> Arrays:
    model, rng, budget, count = MODELS[name], study.rng(name), study.pick(1000, 10_000, 10_000), study.pick(4, 50, 200)
    problem, (truths, data) = model.problem(_ROWS), zip(*(model.data(rng, _ROWS) for _ in range(count)), strict=True)
    whole = _timed(lambda: nabc.indirect(study.key(f"{name} whole"), problem, simulations=budget))[1]
    likelihood = nabc.learn(study.key(name), problem, simulations=budget)
    ones = [_timed(lambda x=x: nabc.indirect(0, nabc.Problem(problem.prior, likelihood, x)))[1] for x in data[:3]]
    separate = {label: nabc.PerGroup(law) for label, law in problem.prior.items()}
    together = nabc.Problem(separate, likelihood, np.concatenate(data), groups=np.repeat(np.arange(count), _ROWS))
    result, every = _timed(lambda: nabc.indirect(1, together, draws=1000))
    ranks = np.array(
        [np.mean(result.samples[x] < truth, axis=0) for x, truth in zip(model.box, np.transpose(truths), strict=True)]
    )
    found = {"data_sets": count, "coverage": np.mean(np.abs(ranks - 0.5) < 0.45), "stated_error": likelihood.error}
    costs = {"fit_seconds": whole, "one_more": np.mean(ones[1:]) / whole, "all_at_once": every / whole}
    return {label: np.array(x) for label, x in (found | costs).items()}


def run(study: Study) -> None:
    """Write `coverage`, of 90% intervals. Costs are in CPU time, as shares of a fit with the simulator."""
    names = ("gamma", "counts", "autoregression")[: study.pick(1, None, None)]
    study.table("coverage", [{"model": x} | study.part(x, partial(_model, study, x)) for x in names])
