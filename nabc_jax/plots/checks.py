"""Plots of the checks that simulate afresh."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from .style import BLUE, GREY, VERMILION, axes, choose, label_axes, legend_above

if TYPE_CHECKING:
    from ..diagnostics import PredictiveCheck, RankCheck


def ranks(check: "RankCheck", name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw one parameter's rank histogram, and the band that holds 99% of uniform bars. A cup is overconfidence.

    Args:
        check: From `simulation_based_calibration`.
        name: A parameter's label. It may be left out if there is only one.
        ax: Where to draw. By default, on a new figure.
    """
    name = choose("name", name, check.ranks)
    values, ax = check.ranks[name], axes(ax)
    bins = int(np.clip(len(values) // 25, 4, 20))
    counts, edges = np.histogram(values, bins, (0, 1))
    k, share = np.arange(len(values)), 1 / bins
    log_binomial = np.cumsum([len(values) * np.log1p(-share), *np.log((len(values) - k) / (k + 1) / (bins - 1))])
    low, high = np.searchsorted(np.cumsum(np.exp(log_binomial)), [0.005, 0.995])
    ax.axhspan(low, high, color=GREY, alpha=0.2, linewidth=0, label="uniform, 99%")
    ax.stairs(counts, edges, fill=True, color=BLUE, alpha=0.6, label="ranks")
    ax.set_xlim(0, 1)
    label_axes(ax, f"rank of the true {name}", "replicates")
    legend_above(ax)
    return ax


def predictive(check: "PredictiveCheck", name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw one statistic's histogram under the fitted model, and its observed value.

    Args:
        check: From `posterior_predictive`.
        name: A statistic's label. It may be left out if there is only one.
        ax: Where to draw. By default, on a new figure.
    """
    name = choose("name", name, check.simulated)
    values, ax = check.simulated[name], axes(ax)
    low, high = np.quantile(values, [0.001, 0.999])
    pad = 0 if high > low else 0.01 * (abs(low) or 1)
    counts, edges = np.histogram(values, np.linspace(low - pad, high + pad, 31))
    ax.stairs(counts, edges, fill=True, color=BLUE, alpha=0.5, label="predicted")
    ax.vlines(check.observed[name], 0, counts.max(), color=VERMILION, label=f"observed, p = {check.p_values[name]:.2g}")
    label_axes(ax, name, "simulations")
    legend_above(ax)
    return ax
