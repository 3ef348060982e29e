"""Plots of how well known parameters are recovered."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from ..errors import InputError
from .style import BLUE, GREY, axes, choose, label_axes, legend_above

if TYPE_CHECKING:
    from ..diagnostics import RankCheck


def recovery(check: "RankCheck", name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw each replicate's posterior mean and sd against the true value. A flat cloud means that the data say little.

    Args:
        check: From `simulation_based_calibration`.
        name: A parameter's label. It may be left out if there is only one.
        ax: Where to draw. By default, on a new figure.
    """
    if check.truths is None or check.means is None or check.sds is None:
        raise InputError("This check holds only ranks. Take one from simulation_based_calibration.")
    name = choose("name", name, check.truths)
    truths, means, sds, ax = check.truths[name], check.means[name], check.sds[name], axes(ax)
    ends = [truths.min(), truths.max()]
    ax.vlines(truths, means - sds, means + sds, color=BLUE, alpha=0.25, linewidth=0.8, label="± 1 sd")
    correlation = f", r = {np.corrcoef(truths, means)[0, 1]:.2f}" if np.ptp(truths) and np.ptp(means) else ""
    ax.plot(truths, means, ".", color=BLUE, markersize=4, label=f"mean{correlation}")
    ax.plot(ends, ends, color=GREY, linewidth=1, label="truth")
    label_axes(ax, f"true {name}", f"estimated {name}")
    legend_above(ax, from_zero=False)
    return ax


def coverage(check: "RankCheck", name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw how often central intervals hold the true value, by their level. Below the band is overconfidence.

    Args:
        check: From `simulation_based_calibration`.
        name: A parameter's label. It may be left out if there is only one.
        ax: Where to draw. By default, on a new figure.
    """
    name = choose("name", name, check.ranks)
    needed, ax = np.sort(np.abs(2 * check.ranks[name] - 1)), axes(ax)
    # By the Dvoretzky-Kiefer-Wolfowitz bound, the whole curve stays within this distance 99 times in 100.
    reach, levels = np.sqrt(np.log(2 / 0.01) / (2 * len(needed))), np.linspace(0, 1, 201)
    low, high = np.maximum(levels - reach, 0), np.minimum(levels + reach, 1)
    ax.fill_between(levels, low, high, color=GREY, alpha=0.2, linewidth=0, label="if right, 99%")
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=1)
    ax.plot(levels, np.searchsorted(needed, levels, side="right") / len(needed), color=BLUE, label="replicates")
    ax.set(xlim=(0, 1), ylim=(0, 1), yticks=np.linspace(0, 1, 6))
    label_axes(ax, "level of the interval", f"share that hold the true {name}")
    legend_above(ax)
    return ax
