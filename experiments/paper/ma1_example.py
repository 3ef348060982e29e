"""Runs on one MA(1) series whose exact mode is the truth: each configuration, both rules, and standard ABC."""

import warnings
from functools import partial
from typing import Any

import numpy as np

import nabc_jax as nabc
from nabc_jax.diagnostics import kl_divergence
from nabc_jax.models import ma1

from .. import ma1_grid as grid
from ..study import Arrays, Study

A_EDGES, SIGMA2_EDGES = np.linspace(-grid.A_EDGE, grid.A_EDGE, 46), np.linspace(0.5, 1.7, 49)
A, SIGMA2 = np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in (A_EDGES, SIGMA2_EDGES)), indexing="ij")
"""The cells of the saved histograms."""


def _fit(study: Study, a: float, configuration: str, acceptance: str) -> Arrays:
    x = grid.typical_series(study.rng(f"series {a}"), a)
    standard = configuration == "standard"
    tests = (
        {"moments": nabc.StandardABC(grid.moments, acceptance_rate=0.005)} if standard else ma1.summaries(configuration)
    )
    draws = study.pick(500, 2000, 10_000) if standard else study.pick(500, 8000, 60_000)
    problem = nabc.Problem(ma1.uniform_on_rho(), ma1.simulate, x, tests)
    log_density = partial(grid.exact_log_density, x, 0.0)
    with warnings.catch_warnings():
        # The variance test alone leaves `a` to its prior, far beyond the exact posterior.
        warnings.filterwarnings("ignore", ".*piles against|.*KL is a guess", nabc.NabcWarning)
        key = study.key(f"{a} {configuration} {acceptance}")
        result = nabc.rejection(key, problem, draws=draws, acceptance=acceptance, max_simulations=10**8)
        kl = kl_divergence(result, log_density)
    edges, theta = [A_EDGES, SIGMA2_EDGES], result.particles
    return kl._asdict() | {
        "predicted_kl": np.nan if result.kl is None else result.kl,
        "efficiency": result.ess / result.simulations,
        "map_a": result.map["a"],
        "map_sigma2": result.map["sigma2"],
        "histogram": np.histogram2d(theta["a"], theta["sigma2"], edges, weights=result.weights)[0],
        "exact": log_density({"a": A, "sigma2": SIGMA2}),
        "level_set": x.var() / (1 + A[:, 0] ** 2),
    }


def fit(study: Study, a: float, configuration: str, acceptance: str = "test") -> Arrays:
    """One run's figures and histogram, saved."""
    return study.part(f"{configuration}_{acceptance}_{a}", partial(_fit, study, a, configuration, acceptance))


def run(study: Study) -> None:
    """Only the full scale runs the smooth rule on every configuration."""
    cases: list[tuple[Any, ...]] = [(0.1, name, "test") for name in (*ma1.CONFIGURATIONS, "standard")]
    smooth = study.pick((), ("ignore_autocorrelation",), ma1.CONFIGURATIONS)
    cases += [(0.3, "five_tests", "test"), *((0.1, name, "smooth") for name in smooth)]
    rows = []
    for case in cases:
        numbers = {name: value for name, value in fit(study, *case).items() if value.ndim == 0}
        rows.append(dict(zip(("a", "configuration", "rule"), case, strict=True)) | numbers)
    study.table("runs", rows)
