"""The tasks of the comparison with the peers, and the tuning of the peers' tolerance against the exact posterior."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import nabc_jax as nabc
from nabc_jax.diagnostics import KL, kl_divergence

from .. import examples, ma1_grid, pools
from .rivals import common
from .rivals.with_nabc import problem_of

NORMAL_KL = 0.01


def log_density(task: common.Task, points: np.ndarray) -> np.ndarray:
    """The exact log posterior, in the coordinates in which the prior is uniform."""
    lower, upper = np.array(task["bounds"]).T
    inside, points = np.all((points > lower - 1e-6) & (points < upper + 1e-6), axis=1), np.clip(points, lower, upper)
    if task["model"] == "normal":
        return np.where(inside, examples.log_likelihood(points[:, 0]), -np.inf)
    a = common.coefficient(points[:, 1])
    height = ma1_grid.exact_log_density(np.array(task["data"]), 0.0, {"a": a, "sigma2": points[:, 0] / (1 + a * a)})
    return np.where(inside, height - ma1_grid.log_prior(a), -np.inf)


def accuracy(task: common.Task, draws: np.ndarray, weights: np.ndarray) -> KL:
    """KL between some tool's draws and the exact posterior. ELFI sorts its draws, so they are shuffled."""
    order = np.random.default_rng(0).permutation(len(draws))
    return kl_divergence(draws[order], partial(log_density, task), weights=weights[order])


def _grid_kl(task: common.Task) -> Callable[..., float]:
    """KL(exact || draws) from a histogram's fit: quick enough to tune with, and the same for every tool."""
    bounds, side = task["bounds"], 200 if task["model"] == "normal" else 48
    centres = np.stack(
        np.meshgrid(*(a + (b - a) * (np.arange(side) + 0.5) / side for a, b in bounds), indexing="ij"), -1
    )
    centres = centres.reshape(-1, len(bounds))
    x = np.column_stack([np.log(centres[:, 0]), centres[:, 1:]])
    x = 2 * (x - x.min(axis=0)) / np.ptp(x, axis=0) - 1
    basis = np.column_stack([np.prod(x**p, axis=1) for p in np.ndindex(*[7] * len(bounds)) if sum(p) <= 6])
    basis, exact = np.linalg.qr(basis)[0] * np.sqrt(len(x)), log_density(task, centres)

    def kl(draws: np.ndarray, weights: Any = None) -> float:
        counts = np.histogramdd(draws, side, bounds, weights=weights)[0].reshape(1, -1)
        fit = pools.fit_log_density(counts * len(draws) / counts.sum(), basis) @ basis.T
        return float(pools.divergences(exact, fit[0])["kl"])

    return kl


def _tuned(task: common.Task, goal: float, count: int) -> common.Task:
    """The widest tolerance that reaches the goal or, if none does, that comes within a tenth of the peers' best."""
    rng, data, kl = np.random.default_rng(0), np.array([task["data"]]), _grid_kl(task)
    lower, upper = np.array(task["bounds"]).T
    theta = rng.uniform(lower, upper, (count, len(lower)))
    seen, distances = common.statistics(data, task["scales"]), []
    for part in np.array_split(theta, count // 5000):
        noise = rng.standard_normal((len(part), data.shape[1] + theta.shape[1] - 1), np.float32)
        distances.append(
            np.linalg.norm(common.statistics(common.series(noise, *part.T), task["scales"]) - seen, axis=1)
        )
    distance, tolerances = np.concatenate(distances), np.arange(0.3, 1.5, 0.02)
    found = np.array([kl(theta[distance <= tolerance]) for tolerance in tolerances])
    best = np.flatnonzero(found <= max(goal, 1.1 * found.min()))[-1]
    rate = float(np.mean(distance <= tolerances[best]))
    return task | {"tolerance": float(tolerances[best]), "goal": goal, "tuned_kl": found[best], "acceptance": rate}


def tasks(quick: bool) -> list[common.Task]:
    """Each statistic is scaled by its sampling error, which the exact posterior gives."""
    n, count = examples.N, 500_000 if quick else 6_000_000
    normal = {"model": "normal", "data": examples.unit_sample().tolist(), "scales": [(2 / n) ** 0.5]}
    normal["bounds"] = [(examples.LOWER, examples.UPPER)]
    x, n = ma1_grid.typical_series(np.random.default_rng(0), 0.1), ma1_grid.N
    ma1 = {"model": "ma1", "data": x.tolist(), "scales": [(2 / n) ** 0.5, (1 / n) ** 0.5]}
    ma1["bounds"] = [ma1_grid.VARIANCE, (-ma1_grid.Z_EDGE, ma1_grid.Z_EDGE)]
    ours = nabc.rejection(0, problem_of(ma1), draws=count // 30, acceptance="smooth")
    sigma2, a = ours.particles["sigma2"], ours.particles["a"]
    best = _grid_kl(ma1)(np.column_stack([(1 + a * a) * sigma2, np.arctanh(a / (1 + a * a))]), ours.weights)
    return [_tuned(normal, NORMAL_KL, count), _tuned(ma1, best, count)]
