"""`Learned` over many data sets: its distance from the exact MA(1) posterior, and its coverage on the g-and-k law."""

import itertools
import warnings
from functools import cache, partial
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

import nabc_jax as nabc
from nabc_jax.diagnostics import kl_divergence
from nabc_jax.models import ma1

from .. import learnable, ma1_grid
from ..study import Arrays, Study

_RETURNS = {"A": -8.5e-5, "B": 1.666e-3, "g": 0.02, "k": 0.347}  # the estimates for the exchange rates


@cache
def _problem(name: str) -> nabc.Problem:
    """One serves every data set, so that it is compiled once."""
    if name == "ma1":
        series = ma1_grid.pseudo_data(np.random.default_rng(0), 1)[0]
        return nabc.Problem(ma1.uniform_on_rho(), ma1.simulate, series, nabc.Learned("series"))
    prior = {name: dist.Uniform(*ends) for name, ends in learnable.G_AND_K.items()}
    return nabc.Problem(
        prior, learnable.g_and_k, learnable.g_and_k(jax.random.key(0), _RETURNS), nabc.Learned("independent")
    )


def _fitted(study: Study, name: str, number: int, data: Any, draws: int) -> nabc.Result:
    target: Any = _problem(name).target(joint=True)
    target.observe(data)
    budget = study.pick(3000, 30_000, 30_000)
    with warnings.catch_warnings(action="ignore", category=nabc.NabcWarning):
        return nabc.indirect(study.key(f"{name} {number}"), _problem(name), simulations=budget, draws=draws)


def _divergence(study: Study, number: int, series: np.ndarray) -> Arrays:
    """As for the paper's table, the exact posterior takes the noise before the series to be 0."""
    result = _fitted(study, "ma1", number, series, 20_000)
    return {"kl": np.array(kl_divergence(result, partial(ma1_grid.exact_log_density, series, 0.0)).forward)}


def _coverage(study: Study, number: int) -> Arrays:
    result = _fitted(study, "g_and_k", number, learnable.g_and_k(study.key(f"data {number}"), _RETURNS), 2000)
    ranks = np.array([np.mean(result.samples[name] < value) for name, value in _RETURNS.items()])
    return {"ranks": ranks, "flagged": np.array(any(not check["passed"] for check in result.info["checks"]))}


def run(study: Study) -> None:
    """Write `ma1`, and `g_and_k` after each data set."""
    example = ma1_grid.typical_series(Study("ma1_example", study.scale).rng("series 0.1"), 0.1)
    groups = {
        "random series": [ma1_grid.pseudo_data(study.rng(f"series {n}"), 1)[0] for n in range(study.pick(2, 3, 12))],
        "keys on the paper's example": [example] * study.pick(2, 2, 4),
    }
    rows, numbers = [], itertools.count()
    for label, group in groups.items():
        kls = [
            study.part(f"ma1 {n}", partial(_divergence, study, n, x))["kl"]
            for x, n in zip(group, numbers, strict=False)
        ]
        rows.append({"of": label, "fits": len(kls), "kl": np.mean(kls), "error": np.std(kls, ddof=1) / len(kls) ** 0.5})
    study.table("ma1", rows)
    fits = []
    for number in range(study.pick(1, 3, 20)):
        fits.append(study.part(f"g_and_k {number}", partial(_coverage, study, number)))
        covered = np.sum([np.abs(fit["ranks"] - 0.5) <= 0.475 for fit in fits], axis=0)
        shared = {"data_sets": len(fits), "flagged": sum(int(fit["flagged"]) for fit in fits)}
        study.table(
            "g_and_k", ({"parameter": x, "covered": n} | shared for x, n in zip(_RETURNS, covered, strict=True))
        )
