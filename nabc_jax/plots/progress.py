"""How an estimate settled over the rounds of `indirect`."""

import numpy as np
from matplotlib.axes import Axes

from ..results.result import Result
from .style import BLUE, axes, choose, label_axes


def rounds(result: Result, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw one parameter's posterior mean, and two sds on each side, after each round of `indirect`.

    Args:
        result: A fit by `indirect`.
        name: A label of `Result.statistics()`. It may be left out if there is only one.
        ax: Where to draw. By default, on a new figure.
    """
    record = result.info.get("rounds", {})
    labels = list(record["labels"]) if len(record.get("mean", ())) else []
    name, ax = choose("name", name, labels), axes(ax)
    mean, sd = (np.asarray(record[part])[:, labels.index(name)] for part in ("mean", "sd"))
    spent = np.asarray(record["simulations"])
    stored = np.ptp(spent) == 0  # a table's rounds all have the same rows
    across = np.arange(1, len(mean) + 1) if stored else spent
    ax.errorbar(across, mean, 2 * sd, fmt="o-", color=BLUE, markersize=4, linewidth=1)
    if stored:
        ax.set_xticks(across)
    label_axes(ax, "round" if stored else "simulations so far", f"{name}: mean and 2 sd")
    return ax
