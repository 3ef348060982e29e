"""Plots of the summary values, against what their tests assume."""

import numpy as np
from matplotlib.axes import Axes

from ..diagnostics.p_values import normal_scores
from ..diagnostics.values import CHECKS, Series, series_of
from ..errors import InputError
from ..results.result import Result
from .style import BLUE, GREY, PALETTE, VERMILION, axes, choose, label_axes

_MOST = 300  # points


def _series(result: Result, name: str | None) -> Series:
    every = {series.label: series for series in series_of(result)}
    return every[choose("name", name, every)]


def qq(result: Result, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the observed values' quantiles against the law that their test assumes, and the simulated ones' band.

    The band holds 95% of the accepted simulations, cut to the observed length. A test of your own is drawn against
    the normal law.

    Args:
        result: A fit, from a sampler or from `load`.
        name: A test's name, or a column of its values such as `name[0]`. It may be left out if there is only one.
        ax: Where to draw. By default, on a new figure.
    """
    series, ax = _series(result, name), axes(ax)
    seen, n = np.sort(series.observed), len(series.observed)
    if series.law == "exponential":
        theory, centre, scale = np.cumsum(1 / np.arange(n, 0, -1)), 0.0, seen.mean()
    else:
        theory, centre, scale = normal_scores(n), seen.mean(), seen.std(ddof=1)
    shown = np.unique(np.searchsorted(theory, np.linspace(theory[0], theory[-1], _MOST))) if n > _MOST else slice(None)
    if len(series.simulated) >= 20 and series.simulated.shape[1] >= n:
        band = np.quantile(np.sort(series.simulated[:, :n], axis=1)[:, shown], [0.025, 0.975], axis=0)
        ax.fill_between(theory[shown], band[0], band[1], color=BLUE, alpha=0.25, linewidth=0, label="simulated, 95%")
    ax.plot(theory[[0, -1]], centre + scale * theory[[0, -1]], "--", color=GREY, label=series.law or "normal")
    ax.plot(theory[shown], seen[shown], ".", color=VERMILION, label="observed")
    label_axes(ax, f"{series.law or 'normal'} quantile", f"values of {series.label}")
    ax.legend(loc="upper left", frameon=False, fontsize="small")
    return ax


def p_values(result: Result, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the distribution function of each check's p-values over the simulated values. Uniform is the diagonal.

    Args:
        result: A fit, from a sampler or from `load`.
        name: A test's name, or a column of its values such as `name[0]`. It may be left out if there is only one.
        ax: Where to draw. By default, on a new figure.
    """
    series = _series(result, name)
    if not len(series.simulated):
        raise InputError("The result holds no simulated values to plot.")
    ax = axes(ax)
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    for (check, run), colour, style in zip(CHECKS.items(), PALETTE, ("-", "--", ":"), strict=False):
        if series.law or check != "distribution":
            found = run(series, series.simulated).p_values
            found = np.sort(found[~np.isnan(found)])
            shares = np.linspace(0, 1, len(found) + 1)
            ax.step([0, *found, 1], [*shares, shares[-1]], where="post", color=colour, linestyle=style, label=check)
    label_axes(ax, f"p-value of simulated {series.label}", "share of simulations below")
    ax.legend(loc="lower right", frameon=False, fontsize="small")
    return ax
