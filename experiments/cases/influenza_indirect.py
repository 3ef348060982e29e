"""Influenza by `indirect`, from the paper's priors: do its intervals hold the parameters that made the data?"""

import time
import warnings
from functools import cache, partial
from typing import Any

import jax
import numpy as np

import nabc_jax as nabc
from nabc_jax.models import influenza

from ..study import Arrays, Study

SEASONS = 15
TRUTHS = (
    influenza.THETA0,
    {"R0": 2.5, "immunity_years": 6.0, "reporting": 0.3},
    {"R0": 5.0, "immunity_years": 16.0, "reporting": 0.02},
)


@cache
def _simulator() -> Any:
    return jax.jit(lambda key, theta: influenza.simulate(key, theta, SEASONS))


def _fit(study: Study, problems: dict[Any, nabc.Problem], number: int) -> Arrays:
    truth = TRUTHS[number % len(TRUTHS)]
    data = jax.device_get(_simulator()(study.key(f"data {number}"), truth))
    # The summaries depend on the data only through which season is the first large one, so two problems serve all.
    phase = bool(data["ili_cases"][1::2].mean() > data["ili_cases"][::2].mean())
    if phase not in problems:
        problems[phase] = nabc.Problem(influenza.prior(), influenza.simulate, data, influenza.summaries(data))
    target: Any = problems[phase].target(joint=True)
    target.observe(data)
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nabc.NabcWarning)
        result = nabc.indirect(study.key(f"fit {number}"), problems[phase], simulations=study.pick(1000, 5000, 5000))
    rows = result.statistics()
    found = {part: np.array([rows[name][part] for name in truth]) for part in ("mean", "sd", "lower", "upper")}
    flagged = any(not check["passed"] for check in result.info["checks"])
    return found | {"truth": np.array(list(truth.values())), "flagged": flagged, "seconds": time.process_time() - start}  # pyright: ignore


def run(study: Study) -> None:
    """Write `coverage` after each data set, so that a study that is cut short has its table."""
    problems: dict[Any, nabc.Problem] = {}
    fits = []
    for number in range(study.pick(1, 6, 100)):
        fits.append(study.part(f"fit {number}", partial(_fit, study, problems, number)))
        found = {part: np.array([fit[part] for fit in fits]) for part in fits[0]}
        covered = (found["lower"] <= found["truth"]) & (found["truth"] <= found["upper"])
        ratios = np.sqrt(np.mean(((found["mean"] - found["truth"]) / found["sd"]) ** 2, axis=0))
        shared = {
            "data_sets": len(fits),
            "flagged": int(found["flagged"].sum()),
            "cpu_seconds": np.median(found["seconds"]),
        }
        rows = zip(influenza.THETA0, covered.sum(axis=0), ratios, strict=True)
        study.table("coverage", ({"parameter": name, "covered": n, "error_over_sd": x} | shared for name, n, x in rows))
