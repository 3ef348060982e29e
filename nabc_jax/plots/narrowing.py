"""How the search of `indirect` closed in on the posterior."""

import numpy as np
from matplotlib.axes import Axes

from ..errors import InputError
from ..results.result import Result
from .style import BLUE, axes, label_axes


def search(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw the width of each search after each of its rounds, as a share of the prior's width.

    Args:
        result: A fit by `indirect` under a prior so wide that it needed a search.
        ax: Where to draw. By default, on a new figure.
    """
    if "search" not in result.info:
        raise InputError("This result has no search to draw: only indirect makes one, and only under a wide prior.")
    number, simulations, width = (np.asarray(result.info["search"][x]) for x in ("number", "simulations", "width"))
    ax = axes(ax)
    for which in np.unique(number):
        ax.plot(simulations[number == which], width[number == which], "o-", color=BLUE, markersize=3, linewidth=1)
    ax.set_yscale("log")
    label_axes(ax, "simulations so far", "width, as a share of the prior's")
    return ax
