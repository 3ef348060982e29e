"""What the fitted model leaves unexplained in each row."""

from collections.abc import Hashable

import numpy as np
from matplotlib.axes import Axes

from ..errors import InputError
from ..results.result import Result
from .marks import INK, points, scale_across, strays
from .observed import Observed
from .style import BLUE, GREY, axes, label_axes, legend_above

_MOST_QUANTILES = 1000


def residuals(
    result: Result,
    name: str | None = None,
    *,
    against: str | None = None,
    group: Hashable | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one column's residuals, which are independent and standard normal if the model is right.

    A residual is the normal score of a value under the fitted law of its row, given the rows before it. By default
    they are sorted, and drawn against the normal law's quantiles.

    Args:
        result: A fit by `indirect` that learnt the law of the rows.
        name: A column of the data. It may be left out if there is only one.
        against: A covariate's name, or "row" for time.
        group: One group's label. By default, all are drawn.
        ax: Where to draw. By default, on a new figure.
    """
    seen = Observed(result)
    if seen.residuals is None:
        raise InputError("The result has no residuals, since the law of its rows was not learnt.")
    column, own = seen.column(name), seen.group(group)
    rows = np.arange(len(seen.owner)) if own is None else np.flatnonzero(seen.owner == own)
    scores, stray = seen.residuals[rows, column], seen.stray[rows]
    across, ax = None if against is None else seen.across(against, rows), axes(ax)
    if across is None:
        there = ~np.isnan(scores)
        _sorted(ax, scores[there], stray[there], seen.stray_label)
    else:
        ax.axhspan(-1.96, 1.96, color=BLUE, alpha=0.2, linewidth=0, label="model, 95%")
        ax.axhline(0, color=GREY, linewidth=0.6)
        points(ax, across, scores, stray, seen.stray_label)
        scale_across(ax, across)
    label_axes(ax, across.label if across else "normal quantile", f"residual of {seen.columns[column]}")
    legend_above(ax, from_zero=False)
    return ax


def _sorted(ax: Axes, scores: np.ndarray, stray: np.ndarray, label: str) -> None:
    """The k-th of n uniform values follows a beta law, which gives each point's band."""
    from scipy.special import betaincinv, ndtri

    count, order = len(scores), np.argsort(scores)
    if not count:
        ax.plot([], [], "o", color=INK, label="no values")
        return
    expected, ranks = ndtri((np.arange(count) + 0.5) / count), np.arange(count)
    if count > _MOST_QUANTILES:  # evenly along the axis, which keeps the tails whole
        ranks = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], _MOST_QUANTILES)))
    low, high = (ndtri(betaincinv(ranks + 1, count - ranks, level)) for level in (0.025, 0.975))
    ax.fill_between(expected[ranks], low, high, color=BLUE, alpha=0.2, linewidth=0, label="model, 95%")
    ax.plot(expected[ranks], scores[order][ranks], "o", color=INK, markersize=2.5, label="observed")
    strays(ax, expected[stray[order]], scores[order][stray[order]], label)
