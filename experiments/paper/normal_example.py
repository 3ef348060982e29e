"""Runs on one normal data set: the posteriors of Fig. 2D, KL against m (Fig. 2E), and the smooth rule."""

import warnings
from functools import partial
from typing import Any

import numpy as np

import nabc_jax as nabc
from nabc_jax.diagnostics import kl_divergence

from ..examples import LOWER, TOLERANCES, UPPER, N, log_likelihood, standard_variance, variance_problem
from ..study import Arrays, Study

GRID = np.linspace(LOWER, UPPER, 20_001)
EDGES = np.linspace(LOWER, UPPER, 153)


def exact_density() -> np.ndarray:
    """The exact posterior on `GRID`."""
    height = np.exp(log_likelihood(GRID))
    return height / np.trapezoid(height, GRID)


def _log_posterior(theta: dict[str, np.ndarray]) -> np.ndarray:
    sigma2 = theta["sigma2"]
    return np.where((sigma2 >= LOWER - 1e-6) & (sigma2 <= UPPER), log_likelihood(sigma2), -np.inf)


def _fit(study: Study, label: str, summary: Any, acceptance: str, draws: int) -> Arrays:
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", ".*piles against|.*KL is a guess", nabc.NabcWarning
        )  # at the widest tolerance
        result = nabc.rejection(study.key(label), variance_problem(summary), draws=draws, acceptance=acceptance)
        kl = kl_divergence(result, _log_posterior)
    values, order = result.particles["sigma2"], np.argsort(result.particles["sigma2"])
    exact_cdf = np.interp(values[order], GRID, np.cumsum(exact_density()) * (GRID[1] - GRID[0]))
    return kl._asdict() | {
        "kolmogorov": np.max(np.abs(np.cumsum(result.weights[order]) - exact_cdf)),
        "ess": result.ess,
        "efficiency": result.ess / result.simulations,
        "map": result.map["sigma2"],
        "density": np.histogram(values, EDGES, weights=result.weights, density=True)[0],
    }


def _row(part: Arrays) -> dict[str, Any]:
    return {name: value for name, value in part.items() if value.ndim == 0}


def run(study: Study) -> None:
    """The data are rescaled so that the exact mode is 1, as in the paper."""
    rules = {"test": (None, "test"), "smooth": (None, "smooth"), "standard": (standard_variance(TOLERANCES[0]), "test")}
    draws = study.pick(1000, 50_000, 1_000_000)
    parts = {name: study.part(name, partial(_fit, study, name, *rule, draws)) for name, rule in rules.items()}
    study.table("rules", [{"rule": name} | _row(part) for name, part in parts.items()])
    rows = []
    for m in study.pick([80], [60, 107, 200], [60, 70, 80, 90, 107, 125, 150, 200, 300]):
        fit = partial(_fit, study, f"m {m}", nabc.Variance(m=m), "test", min(draws, 200_000))
        rows.append({"m": m} | _row(study.part(f"m_{m}", fit)))
    study.table("by_m", rows)
    study.table("predicted", [{"m": m, "kl": nabc.calibrate(nabc.Variance, N, m=m).kl} for m in range(N, 301, 5)])
