"""The supplement's checks on MA(1): p-values of the summary values over a run, and the rebuilt link function."""

from functools import partial
from typing import cast

import jax
import numpy as np

import nabc_jax as nabc
from nabc_jax import diagnostics
from nabc_jax.extract import odd
from nabc_jax.models import ma1

from .. import ma1_grid as grid
from ..study import Arrays, Study

CHECKS = {"normality": diagnostics.normality_p_value, "autocorrelation": diagnostics.partial_autocorrelation_p_value}
SUBSETS = {"whole": lambda y: y, "thinned": odd}


def _assess(study: Study) -> Arrays:
    x = grid.typical_series(study.rng("series"), grid.THETA0["a"])
    problem = nabc.Problem(ma1.uniform_on_rho(), ma1.simulate, x, ma1.summaries())
    result = nabc.rejection(study.key("run"), problem, draws=1000)
    theta = {name: values[: study.pick(200, 2000, 8000)] for name, values in result.proposals.items()}
    keys = jax.random.split(study.key("series"), len(theta["a"]))
    series = np.asarray(jax.jit(jax.vmap(partial(ma1.simulate, size=cast(int, problem.size))))(keys, theta), float)
    out = {
        f"{check} {subset}": p_value(extract(series.T).T)
        for check, p_value in CHECKS.items()
        for subset, extract in SUBSETS.items()
    }
    side = study.pick(4, 15, 25)
    a, sigma2 = np.meshgrid(np.linspace(-0.4, 0.4, side), np.linspace(0.4, 1.7, side))
    points, observed = {"a": a, "sigma2": sigma2}, (x.var(), np.corrcoef(x[:-1], x[1:])[0, 1])
    link = diagnostics.link_function(result)
    return out | points | {"rebuilt": link(points), "true": np.asarray(ma1.link(points, *observed))}


def run(study: Study) -> None:
    """The series are simulated again at the run's proposals, since a run keeps few of them."""
    found = study.part("assessment", partial(_assess, study))
    names = [f"{check} {subset}" for check in CHECKS for subset in SUBSETS]
    study.table("p_values", [{"values": name, "below_5_percent": np.mean(found[name] < 0.05)} for name in names])
    errors = np.sqrt(np.mean((found["rebuilt"] - found["true"]) ** 2, axis=(0, 1)))
    study.table("link", [{"rho": k + 1, "rms_error": error} for k, error in enumerate(errors)])
