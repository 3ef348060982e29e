"""Rejection ABC for many data sets from one pool of simulations.

A simulation from the prior does not depend on the data, so each data set may accept from the same pool. Only the
Monte Carlo errors of data sets that share a pool are correlated, so standard errors come from independent pools.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

import nabc_jax as nabc
from nabc_jax.problem.priors.prior import Prior

from .study import Arrays

Box = dict[str, np.ndarray]
"""For each statistic of the pool, the (lower, upper) bounds that each data set accepts: shape (data sets, 2)."""


def draw_pool(key: Any, prior: Mapping[str, Any], statistics: Callable[[Any, Any], dict], count: int) -> Arrays:
    """`count` prior draws, each with the scalars that `statistics(key, theta)` simulates from it."""
    law, devices = Prior(prior), jax.local_device_count()

    def one(number: Any) -> dict[str, Any]:
        own = jax.random.fold_in(key, number)
        theta = law.sample(lambda position: jax.random.fold_in(own, position + 1))
        return dict(theta) | statistics(jax.random.fold_in(own, 0), theta)

    numbers = np.arange(-(-count // (128 * devices)) * 128 * devices, dtype=np.int32).reshape(devices, -1, 128)
    out = jax.pmap(lambda blocks: jax.lax.map(jax.vmap(one), blocks))(numbers)
    return {name: np.asarray(x).ravel()[:count] for name, x in out.items()}


def pool_statistic(test: nabc.EquivalenceTest, m: int, data: Any) -> Any:
    """A Variance or Correlation test's statistic, before any observed data enter it."""
    neutral = 1.0 if isinstance(test, nabc.Variance) else (0.0, np.ones(2))
    return test.statistic(test.values(data)[:m], neutral)


def pool_bounds(test: nabc.EquivalenceTest, m: int, critical: Any, data_sets: np.ndarray) -> np.ndarray:
    """The critical region as bounds on `pool_statistic`, for each data set."""
    with jax.enable_x64(True):
        references = [test.reference(values) for values in np.asarray(jax.vmap(test.values)(data_sets))]
    if isinstance(test, nabc.Variance):
        return np.square(references)[:, None] * np.asarray(critical)
    return np.array([z for z, _ in references])[:, None] * math.sqrt(m - 3) + np.asarray(critical)


def accepted(pool: Arrays, box: Box, carried: np.ndarray) -> Any:
    """For each data set in turn, the entries of `carried` at the simulations that it accepts."""
    first, *rest = box
    order = np.argsort(pool[first])
    columns, carried = {name: pool[name][order] for name in box}, carried[order]
    bounds = {name: ends.astype(columns[name].dtype) for name, ends in box.items()}
    for row, (start, stop) in enumerate(np.searchsorted(columns[first], bounds[first])):
        inside = np.ones(stop - start, bool)
        for name in rest:
            part, (lower, upper) = columns[name][start:stop], bounds[name][row]
            inside &= (part >= lower) & (part <= upper)
        yield np.compress(inside, carried[start:stop], axis=0)


def cell_counts(pool: Arrays, box: Box, cell: np.ndarray, cells: int) -> np.ndarray:
    """A histogram of each data set's accepted simulations."""
    return np.array([np.bincount(kept, minlength=cells) for kept in accepted(pool, box, cell)], float)


def fit_log_density(counts: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Each histogram's log density as coefficients of `basis`, by Poisson regression (Lindsey's method)."""
    terms, ridge = basis.shape[1], 1e-4
    products = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)

    def solve(weights: np.ndarray, right: np.ndarray) -> np.ndarray:
        curvature = (weights @ products).reshape(-1, terms, terms) + ridge * np.eye(terms)
        return np.linalg.solve(curvature, right[..., None])[..., 0]

    def loss(beta: np.ndarray, seen: np.ndarray) -> np.ndarray:
        eta = beta @ basis.T
        return np.sum(np.exp(np.clip(eta, -50, 50)) - seen * eta, axis=1) + ridge / 2 * np.sum(beta**2, axis=1)

    beta = solve(counts + 0.1, ((counts + 0.1) * np.log(counts + 0.1)) @ basis)
    active = np.arange(len(counts))
    for _ in range(200):
        now, seen = beta[active], counts[active]
        mean = np.exp(np.maximum(now @ basis.T, -50))  # subnormal numbers would be slow
        slope = (seen - mean) @ basis - ridge * now
        step, before, rising = solve(mean, slope), loss(now, seen), np.arange(len(now))
        moving = np.sum(step * slope, axis=1) > 1e-3
        while len(rising := rising[loss(now[rising] + step[rising], seen[rising]) > before[rising] + 1e-6]):
            step[rising] /= 2
        beta[active], active = now + step, active[moving]
        if not len(active):
            return beta
    raise RuntimeError("The Poisson regression did not converge.")


def highest(on_cells: np.ndarray, on_points: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Where each fit peaks among finer points. Only high cells count: beyond the draws a polynomial is free."""
    high = on_cells > on_cells.max(axis=1, keepdims=True) - 1
    return np.argmax(np.where(high[:, cell], on_points, -np.inf), axis=1)


def divergences(exact: np.ndarray, approximate: np.ndarray) -> Arrays:
    """KL both ways between rows of log densities on cells of equal size. Neither need be normalised."""
    p, q = (x - x.max(axis=-1, keepdims=True) for x in (exact, approximate))
    p, q = (x - np.log(np.exp(x).sum(axis=-1, keepdims=True)) for x in (p, q))
    return {"kl": np.sum(np.exp(p) * (p - q), axis=-1), "reverse_kl": np.sum(np.exp(q) * (q - p), axis=-1)}


def map_errors(found: np.ndarray, exact: np.ndarray) -> Arrays:
    """The squared and the absolute distance between modes, a row each."""
    squared = np.sum(np.reshape(found - exact, (len(exact), -1)) ** 2, axis=1)
    return {"map_mse": squared, "map_mae": np.sqrt(squared)}


def pooled_rows(parts: Sequence[Arrays]) -> list[dict[str, Any]]:
    """A row for each method, from pools whose arrays are named "method/measure": means and standard errors."""
    rows: dict[str, dict[str, Any]] = {}
    for key in parts[0]:
        method, measure = key.split("/")
        means = [part[key].mean() for part in parts]
        row = rows.setdefault(method, {"method": method, "data_sets": sum(len(part[key]) for part in parts)})
        row |= {measure: np.mean(means), f"{measure}_error": np.std(means, ddof=1) / math.sqrt(len(means))}
    return list(rows.values())
