"""Why the upper tolerance is calibrated: the error of the MAP estimate as n = m grows, with it and without."""

from functools import partial
from typing import Any

import numpy as np
import numpyro.distributions as dist

import nabc_jax as nabc
from nabc_jax.models import ma1
from nabc_jax.numerics.density import find_mode

from .. import ma1_grid as grid
from .. import pools
from ..examples import LOWER, UPPER, simulate_normal
from ..study import Arrays, Study
from .power_curves import FIXED_TAU, centred

_MOST_DRAWS = 4000  # of each posterior, so that a wide tolerance gains nothing from its higher acceptance


def _fixed_region(model: str, test: Any, n: int) -> Any:
    """For the normal variance, the paper's tolerance. For MA(1), those calibrated for the shortest series."""
    if model == "normal":
        return centred(n, FIXED_TAU)[1]
    upper = nabc.calibrate(test, grid.N, m=grid.N).tau[1]
    return (
        centred(n, upper)[1] if isinstance(test, nabc.Variance) else nabc.critical_region(test, n, tau=(-upper, upper))
    )


def _errors(study: Study, model: str, sizes: list[int]) -> Arrays:
    """The shorter simulations are the starts of the longest. Errors are by size, rule, data set and parameter."""
    normal = model == "normal"
    prior = {"sigma2": dist.Uniform(LOWER, UPPER)} if normal else ma1.uniform_on_rho()
    tests: dict[str, Any] = ma1.summaries("variance_only" if normal else "ignore_autocorrelation")

    def statistics(key: Any, theta: dict[str, Any]) -> dict[str, Any]:
        y = (simulate_normal if normal else ma1.simulate)(key, theta, sizes[-1] + 1)
        return {f"{name} {n}": pools.pool_statistic(test, n, y[: n + 1]) for name, test in tests.items() for n in sizes}

    count = study.pick(20_000, 60_000, 200_000 if normal else 500_000)
    pool = pools.draw_pool(study.key(model), prior, statistics, count)
    theta, errors = np.column_stack([pool[name] for name in prior]), []
    for n in sizes:
        rng = study.rng(f"{model} {n}")
        data = grid.pseudo_data(rng, study.pick(2, 8, 25), 0.0 if normal else 0.1, n)
        exact = data.var(axis=1)[:, None] if normal else np.array([grid.exact_map(x) for x in data])
        for calibrated in (False, True):
            box = {}
            for name, test in tests.items():
                critical = nabc.calibrate(test, n, m=n).critical if calibrated else _fixed_region(model, test, n)
                box[f"{name} {n}"] = pools.pool_bounds(test, n, critical, data)
            modes = []
            for rows in pools.accepted(pool, box, np.arange(count)):
                draws = theta[rng.permutation(rows)[:_MOST_DRAWS]]
                modes.append(find_mode(draws, np.ones(len(draws)), theta.min(axis=0), theta.max(axis=0)))
            errors.append(np.array(modes) - exact)
    return {"sizes": np.array(sizes), "errors": np.reshape(errors, (len(sizes), 2, *errors[0].shape))}


def run(study: Study) -> None:
    """The paper's Fig. 2F, and its like for MA(1)."""
    longer = study.pick([300], [500, 1500], [300, 600, 1200, 2500, 5000])
    rows = []
    for model, sizes in (("normal", [60, 150, *longer]), ("ma1", [grid.N, *longer])):
        errors = study.part(model, partial(_errors, study, model, sizes))["errors"]
        rms = np.sqrt(np.mean(np.sum(errors**2, axis=-1), axis=-1))
        rows += [{"model": model, "n": n, "fixed": a, "calibrated": b} for n, (a, b) in zip(sizes, rms, strict=True)]
    study.table("map_rms_error", rows)
