"""What the plots share."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..arguments import one_of
from ..errors import InputError
from ..results.text import printable
from ..storage.atomic import atomic_path

# Okabe and Ito's colours, which stay apart under colour blindness.
BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "#666666"
PALETTE = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")

_WIDE_RATIO = 100.0  # of the ends of a 95% interval: two decades
_SKEW_RATIO = 6.0  # of its upper end to the median. An exponential law has 5.3, and is better seen as it is.


def axes(ax: Axes | None) -> Axes:
    """`ax` or a new one, without its top and right edges."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").subplots()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def choose(argument: str, label: str | None, labels: Collection[str]) -> str:
    """`label`, which may be left out if there is only one."""
    if not labels:
        raise InputError("The result has nothing of this kind to plot.")
    return one_of(argument, next(iter(labels)) if label is None and len(labels) == 1 else label, labels)


def spans_decades(values: np.ndarray, weights: np.ndarray | None = None) -> bool:
    """Whether draws are better shown on a log scale: they are positive, and their 95% interval is very wide on it."""
    if not values.size or not np.all(values > 0):
        return False
    low, median, high = np.quantile(values, [0.025, 0.5, 0.975], weights=weights, method="inverted_cdf")
    return bool(high > _WIDE_RATIO * low and high > _SKEW_RATIO * median)


def label_axes(ax: Axes, x: str, y: str) -> None:
    """Label the axes with users' text, in which a dollar sign is only that."""
    ax.set_xlabel(printable(x), parse_math=False, usetex=False)
    ax.set_ylabel(printable(y), parse_math=False, usetex=False)


def legend_above(ax: Axes, from_zero: bool = True) -> None:
    """Make room above the curves, and put the legend there."""
    low, high = 0.0 if from_zero else ax.get_ylim()[0], ax.get_ylim()[1]
    many = len(ax.get_legend_handles_labels()[1]) > 3
    room = 1.28 if many else 1.2
    ax.set_ylim(low, low * (high / low) ** room if ax.get_yscale() == "log" and low > 0 else low + room * (high - low))
    legend = ax.legend(
        loc="upper center", ncols=2 if many else 3, frameon=False, fontsize="small", columnspacing=1.0, handlelength=1.5
    )
    for handle in legend.legend_handles:
        if isinstance(handle, Line2D):  # a wide bar would cover the words
            handle.set_linewidth(min(handle.get_linewidth(), 7))
            handle.set_solid_capstyle("butt")


def new_figure(width: float = 6.4, height: float = 4.0) -> Figure:
    """A figure that needs no display, and that pyplot does not keep."""
    return Figure((width, height), dpi=150, layout="constrained")


def save_figure(figure: Figure, path: Path) -> None:
    """Write the figure whole or not at all, in the format that its name ends in."""
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower())
