"""The marks that plots of data share: the model's bands, the observed points, and the axis across."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from ..results.text import printable
from .observed import Across
from .style import BLUE, VERMILION

INK = "#222222"
_LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
_MOST_POINTS = 3000
_MOST_TICKS = 24


def quantiles(samples: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """By (5, samples): the ends of the central 95% and 50%, and the median. NaN where a sample is empty."""
    finite = (x[np.isfinite(x)] for x in samples)
    # With this method a fresh value falls inside as often as the levels say, in a small sample too.
    return np.array([np.quantile(x, _LEVELS, method="weibull") if x.size else [np.nan] * 5 for x in finite]).T


def band(ax: Axes, x: np.ndarray, ends: np.ndarray, *, bars: bool = False, label: str = "model") -> None:
    """Draw `quantiles` along `x`: as ribbons, or as a bar at each place."""
    if np.isnan(ends).all():
        return
    for k, alpha, words in ((0, 0.2, f"{label}, 95%"), (1, 0.35, "50%")):
        if bars or len(x) == 1:
            width = float(np.clip(150 / len(x), 2, 30))
            ax.vlines(x, ends[k], ends[4 - k], color=BLUE, alpha=alpha, linewidth=width, label=words)
        else:
            ax.fill_between(x, ends[k], ends[4 - k], color=BLUE, alpha=alpha, linewidth=0, label=words)


def strays(ax: Axes, x: np.ndarray, y: np.ndarray, label: str) -> None:
    """Cross these points out, if there are any."""
    if len(x):
        ax.plot(
            x,
            y,
            "X",
            color=VERMILION,
            markeredgecolor="white",
            markeredgewidth=0.5,
            markersize=8,
            label=label,
            clip_on=False,
            zorder=4,
        )


def points(ax: Axes, across: Across, y: np.ndarray, stray: np.ndarray, label: str, joined: bool = False) -> None:
    """Draw the observed values, or an even share of very many, and all the `stray` ones under their `label`."""
    x, count = across.values.astype(float), len(y)
    if across.levels and count > len(across.levels):
        x = x + np.random.default_rng(0).uniform(-0.15, 0.15, count)
    kept = (
        np.arange(count)
        if joined or count <= _MOST_POINTS
        else np.random.default_rng(0).permutation(count)[:_MOST_POINTS]
    )
    size, alpha = (3.5, 1.0) if count < 100 else (2.0, 0.7) if count < 1000 else (1.2, 0.4)
    ax.plot(
        x[kept],
        np.where(stray, np.nan, y)[kept],
        "o-" if joined else "o",
        color=INK,
        markersize=size,
        markeredgewidth=0,
        linewidth=0.6,
        alpha=alpha,
        label="observed",
    )
    strays(ax, x[stray], y[stray], label)


def scale_across(ax: Axes, across: Across) -> None:
    """Tick the axis with its categories, its dates or round numbers."""
    if across.levels:
        places = np.arange(0, len(across.levels), -(-len(across.levels) // _MOST_TICKS))
        names = [printable(across.levels[k])[:16] for k in places]
        turn = 90 * (len(names) * max(map(len, names)) > 40)
        ax.set_xticks(places, names, rotation=turn, fontsize="small", parse_math=False, usetex=False)
        ax.set_xlim(-0.6, len(across.levels) - 0.4)
    elif across.dates:
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=bool(np.all(across.values % 1 == 0)), steps=[1, 2, 5, 10]))
