"""Plots of a posterior."""

from collections.abc import Callable
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..errors import InputError
from ..numerics.density import weighted_quantile
from ..results.record import Arrays, is_discrete
from ..results.result import Result
from ..user_types import UserData
from .style import BLUE, GREY, PALETTE, VERMILION, axes, choose, label_axes, legend_above, spans_decades


def marginal(
    result: Result,
    name: str | None = None,
    *,
    exact: Callable[[np.ndarray], UserData] | Result | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one parameter's posterior, over its prior where the result knows that.

    One that spans decades is drawn on a log scale, with its density for each decade.

    Args:
        result: A fit.
        name: A label of `Result.statistics()`. It may be left out if there is only one.
        exact: The exact posterior, to draw too: a normalised density or mass function, or a `Result` of its draws.
        ax: Where to draw. By default, on a new figure.
    """
    (name, values), weights = _draws(result, result.particles, "name", name), result.weights
    ax, edges = axes(ax), _edges(values, weights, _bins(result))
    in_logs = spans_decades(values, weights)
    grid = (np.geomspace if in_logs else np.linspace)(edges[0], edges[-1], 400)
    stretch = grid * np.log(10) if in_logs else 1.0  # from a density to one along the axis

    def widths(edges: np.ndarray) -> np.ndarray:
        return np.diff(np.log10(edges) if in_logs else edges)

    if in_logs:
        ax.set_xscale("log")
    if discrete := is_discrete(values) and edges[0] % 1 == 0.5 and not in_logs:
        grid = edges[1:] - 0.5
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    mass = np.histogram(values, edges, weights=weights / weights.sum())[0]
    label = "ABC" if any(test.calibration is None for test in result.tests.values()) else "ABC*"
    label = "NUTS" if not result.tests else label if result.emulator is None else "posterior"
    label += "" if result.calibrated else ", NOT CALIBRATED"
    ax.stairs(mass / widths(edges), edges, fill=True, color=BLUE, alpha=0.5, label=label)
    if isinstance(exact, Result):
        theirs = _draws(exact, exact.particles, "name", name)[1]
        ends = edges if in_logs else _edges(theirs, exact.weights, _bins(exact))
        heights = np.histogram(theirs, ends, weights=exact.weights)[0] / widths(ends)
        ax.stairs(heights, ends, color=VERMILION, linewidth=1.5, label="exact")
    elif exact is not None:
        ax.plot(grid, stretch * exact(grid), "o" if discrete else "--", color=VERMILION, label="exact")
    if (density := _prior_density(result, name, grid, discrete)) is not None:
        density = stretch * density
        # A prior that is infinite at a bound must not flatten the posterior.
        top = ax.get_ylim()[1]
        ax.set_ylim(0, max(top, float(np.median(density)), min(float(density.max()), 1.5 * top)))
        ax.plot(grid, np.where(density <= ax.get_ylim()[1], density, np.nan), ":", color=GREY, lw=2, label="prior")
    label_axes(ax, name, "posterior probability" if discrete else "posterior density" + " per decade" * in_logs)
    legend_above(ax)
    return ax


def _count(result: Result) -> float:
    """The draws that are as good as independent. An emulator's all are, though its `ess` counts its own error too."""
    return float(np.nan_to_num(result.ess)) if result.emulator is None else len(result.weights)


def _bins(result: Result) -> int:
    return int(np.clip(2.5 * np.cbrt(_count(result)), 5, 80))


def _prior_density(result: Result, name: str, grid: np.ndarray, discrete: bool) -> np.ndarray | None:
    """Exact, where the result holds it. Else from the prior's stored quantiles or, after rejection, the proposals."""
    if (curves := result.info.get("prior_curves")) and name in (at := result.labelled(curves["at"])):
        return np.interp(grid, at[name], result.labelled(curves["density"])[name])
    draws = result.info.get("prior", result.proposals if result.sampler == "rejection" else {})
    points = np.sort(result.labelled(draws).get(name, np.zeros(0))).astype(float)
    if len(points) < 32 or not np.isfinite(points).all():
        return None
    if discrete:
        return np.mean(points == grid[:, None], axis=1)
    points = points[((np.arange(32) + 0.5) * len(points) / 32).astype(int)]
    # Each estimate spans four parts in the body, where that steadies it, and fewer in the tails.
    middle = np.arange(1, 31)
    reach = np.where(np.minimum(middle, 31 - middle) < 6, 1, 2)
    low, high = points[middle - reach], points[middle + reach]
    if np.any(high <= low):
        return None
    ends = 2 * points[[0, -1]] - points[[1, -2]]  # beyond these, too few draws fell to tell
    inside = np.interp(grid, (low + high) / 2, reach / 16 / (high - low))
    return np.where((grid >= ends[0]) & (grid <= ends[1]), inside, 0.0)


def _draws(result: Result, arrays: Arrays, argument: str, label: str | None) -> tuple[str, np.ndarray]:
    columns = result.labelled(arrays)
    label = choose(argument, label, columns)
    if not len(columns[label]):
        raise InputError("The result has no draws to plot.")
    return label, columns[label].astype(float)


def _edges(values: np.ndarray, weights: np.ndarray, bins: int) -> np.ndarray:
    low, high = weighted_quantile(values, weights, [0.0005, 0.9995])
    if spans_decades(values, weights):
        return np.geomspace(low, high, bins + 1)
    if is_discrete(values) and high - low <= 200:
        return np.arange(low - 0.5, high + 1)
    pad = 0 if high > low else 0.01 * (abs(low) or 1)
    return np.linspace(low - pad, high + pad, bins + 1)


def pair(result: Result, x: str, y: str, *, ax: Axes | None = None) -> Axes:
    """Draw the joint histogram of two parameters, darker where the posterior is denser.

    Args:
        result: A fit, from a sampler or from `load`.
        x: The label of the parameter across.
        y: The label of the parameter up.
        ax: Where to draw. By default, on a new figure.
    """
    (x, across), (y, up) = _draws(result, result.particles, "x", x), _draws(result, result.particles, "y", y)
    ax, bins = axes(ax), int(np.clip(3.5 * _count(result) ** 0.25, 5, 50))
    edges = [_edges(values, result.weights, bins) for values in (across, up)]
    mass = np.histogram2d(across, up, edges, weights=result.weights)[0]
    ax.pcolormesh(*edges, np.ma.masked_equal(mass.T, 0), cmap="Blues", vmin=0, rasterized=True)
    for axis, set_scale, values in ((ax.xaxis, ax.set_xscale, across), (ax.yaxis, ax.set_yscale, up)):
        if spans_decades(values, result.weights):
            set_scale("log")
        else:
            axis.set_major_locator(MaxNLocator(6, integer=is_discrete(values), steps=[1, 2, 5, 10]))
    label_axes(ax, x, y)
    return ax


def trace(result: Result, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw one parameter's draws in order, a line for each chain. Long chains are thinned to 2,000 points.

    Args:
        result: A fit, from a sampler or from `load`.
        name: A label of `Result.statistics()`. It may be left out if there is only one.
        ax: Where to draw. By default, on a new figure.
    """
    name, values = _draws(result, result.samples, "name", name)
    ax, chains = axes(ax), values.reshape(int(result.info.get("chains", 1)), -1)
    steps = np.arange(0, chains.shape[1], -(-chains.shape[1] // 2000))
    for chain, colour in zip(chains, cycle(PALETTE)):
        ax.plot(steps, chain[steps], color=colour, linewidth=0.7, alpha=0.7)
    if spans_decades(values):
        ax.set_yscale("log")
    label_axes(ax, "draw", name)
    return ax
