"""Plots of a posterior."""

from collections.abc import Callable
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..errors import InputError
from ..numerics.density import weighted_quantile
from ..results.result import Arrays, Result, is_discrete, labelled_columns
from .style import BLUE, PALETTE, VERMILION, axes, choose, label_axes, legend_above


def marginal(
    result: Result,
    name: str | None = None,
    *,
    exact: Callable[[np.ndarray], Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one parameter's histogram and, if given, its `exact` normalised density or mass function.

    `name` is a label of `Result.statistics()`, and may be left out if there is only one.
    """
    (name, values), weights = _draws(result.particles, "name", name), result.weights
    ax, edges = axes(ax), _edges(values, weights, int(np.clip(2.5 * np.cbrt(np.nan_to_num(result.ess)), 5, 80)))
    grid = np.linspace(edges[0], edges[-1], 400)
    if discrete := is_discrete(values) and edges[0] % 1 == 0.5:
        grid = edges[1:] - 0.5
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    mass = np.histogram(values, edges, weights=weights / weights.sum())[0]
    label = "ABC" if any(test.calibration is None for test in result.tests.values()) else "ABC*"
    label = label if result.tests else "NUTS"
    label += "" if result.calibrated else ", NOT CALIBRATED"
    ax.stairs(mass / np.diff(edges), edges, fill=True, color=BLUE, alpha=0.5, label=label)
    if exact is not None:
        ax.plot(grid, exact(grid), "o" if discrete else "--", color=VERMILION, label="exact")
    label_axes(ax, name, "posterior probability" if discrete else "posterior density")
    legend_above(ax)
    return ax


def _draws(arrays: Arrays, argument: str, label: str | None) -> tuple[str, np.ndarray]:
    columns = labelled_columns(arrays)
    label = choose(argument, label, columns)
    if not len(columns[label]):
        raise InputError("The result has no draws to plot.")
    return label, columns[label].astype(float)


def _edges(values: np.ndarray, weights: np.ndarray, bins: int) -> np.ndarray:
    low, high = weighted_quantile(values, weights, [0.0005, 0.9995])
    if is_discrete(values) and high - low <= 200:
        return np.arange(low - 0.5, high + 1)
    pad = 0 if high > low else 0.01 * (abs(low) or 1)
    return np.linspace(low - pad, high + pad, bins + 1)


def pair(result: Result, x: str, y: str, *, ax: Axes | None = None) -> Axes:
    """Draw the joint histogram of two parameters, darker where the posterior is denser."""
    (x, across), (y, up) = _draws(result.particles, "x", x), _draws(result.particles, "y", y)
    ax, bins = axes(ax), int(np.clip(3.5 * np.nan_to_num(result.ess) ** 0.25, 5, 50))
    edges = [_edges(values, result.weights, bins) for values in (across, up)]
    mass = np.histogram2d(across, up, edges, weights=result.weights)[0]
    ax.pcolormesh(*edges, np.ma.masked_equal(mass.T, 0), cmap="Blues", vmin=0, rasterized=True)
    for axis, values in ((ax.xaxis, across), (ax.yaxis, up)):
        axis.set_major_locator(MaxNLocator(6, integer=is_discrete(values), steps=[1, 2, 5, 10]))
    label_axes(ax, x, y)
    return ax


def trace(result: Result, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw one parameter's draws in order, a line for each chain. Long chains are thinned to 2,000 points."""
    name, values = _draws(result.samples, "name", name)
    ax, chains = axes(ax), values.reshape(int(result.info.get("chains", 1)), -1)
    steps = np.arange(0, chains.shape[1], -(-chains.shape[1] // 2000))
    for chain, colour in zip(chains, cycle(PALETTE)):
        ax.plot(steps, chain[steps], color=colour, linewidth=0.7, alpha=0.7)
    label_axes(ax, "draw", name)
    return ax
