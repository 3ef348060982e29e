"""Plots of a posterior."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..checks import one_of
from ..errors import InputError
from ..numerics.density import weighted_quantile
from ..result import Result, is_discrete, labelled_columns
from ..result_text import printable
from .style import BLUE, VERMILION, axes, legend_above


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
    columns = labelled_columns(result.particles)
    name = next(iter(columns)) if name is None and len(columns) == 1 else name
    values, weights = columns[one_of("name", name, columns)].astype(float), result.weights
    if not len(values):
        raise InputError("The result has no draws to plot.")
    ax = axes(ax)
    low, high = weighted_quantile(values, weights, [0.0005, 0.9995])
    if discrete := is_discrete(values) and high - low <= 200:
        grid, edges = np.arange(low, high + 1), np.arange(low - 0.5, high + 1)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        bins = int(np.clip(2.5 * np.cbrt(np.nan_to_num(result.ess)), 5, 80))
        pad = 0 if high > low else 0.01 * (abs(low) or 1)
        grid, edges = (np.linspace(low - pad, high + pad, count) for count in (400, bins + 1))
    mass = np.histogram(values, edges, weights=weights / weights.sum())[0]
    label = "ABC" if any(test.calibration is None for test in result.tests.values()) else "ABC*"
    label += "" if result.calibrated else ", NOT CALIBRATED"
    ax.stairs(mass / np.diff(edges), edges, fill=True, color=BLUE, alpha=0.5, label=label)
    if exact is not None:
        ax.plot(grid, exact(grid), "o" if discrete else "--", color=VERMILION, label="exact")
    ax.set_xlabel(printable(str(name)), parse_math=False, usetex=False)
    ax.set_ylabel("posterior probability" if discrete else "posterior density")
    legend_above(ax)
    return ax
