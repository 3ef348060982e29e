"""`Statistics` that are exactly normal: is the posterior exact, and is the number of replicates well chosen?"""

import warnings
from functools import cache, partial
from typing import Any

import numpy as np

import nabc_jax as nabc

from .. import normal_statistics
from ..study import Arrays, Study

GRIDS = {2: (6, 9, 14, 24), 5: (12, 18, 28, 48), 20: (70, 100, 200, 300)}
"""For each number of statistics, the replicates to try."""
_problem = cache(normal_statistics.problem)


def fits(d: int, replicates: int, keys: range, draws: int) -> Arrays:
    """For each key: the errors, the replicates, and the effective draws for each simulation after the tuning."""
    target: Any = _problem(d).target()
    target.replicates, rows = replicates, []  # one problem serves them all, so that its tuning is compiled once
    for key in keys:
        with warnings.catch_warnings(action="ignore", category=nabc.NabcWarning):
            result = nabc.smc(key, _problem(d), draws=draws, progress=False)
        count, proposals = result.info["replicates"], result.info["schedule"]["simulations"][-1]
        rows.append((normal_statistics.errors(result, d), count, result.ess / (proposals * count), result.simulations))
    names = "errors", "replicates", "efficiency", "simulations"
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))


def run(study: Study) -> None:
    """Write `accuracy` and `grid`. Errors are those of the two means and the two variances, in standard errors."""
    keys, draws, accuracy, grid = range(study.pick(1, 2, 4)), study.pick(100, 1000, 1000), [], []
    for d in list(GRIDS)[: study.pick(1, None, None)]:
        chosen = study.part(f"{d} chosen", partial(fits, d, 0, keys, draws))
        tried = {
            count: study.part(f"{d} at {count}", partial(fits, d, count, keys, draws))["efficiency"].mean()
            for count in GRIDS[d][: study.pick(1, None, None)]
        }
        grid += [{"statistics": d, "replicates": count, "efficiency": value} for count, value in tried.items()]
        errors, best = chosen["errors"], max(tried, key=lambda count, tried=tried: tried[count], default=None)
        accuracy.append(
            {
                "statistics": d,
                "keys": len(keys),
                "rms_error": np.sqrt(np.mean(errors**2)),
                "largest_error": np.abs(errors).max(),
                "simulations": chosen["simulations"].mean(),
                "replicates": np.median(chosen["replicates"]),
                "best_replicates": best,
                "share_of_best": chosen["efficiency"].mean() / tried[best] if best else None,
            }
        )
    study.table("accuracy", accuracy)
    study.table("grid", grid)
