"""Each group's own value of a parameter."""

import numpy as np
from matplotlib.axes import Axes

from ..data.factors import levels_in
from ..errors import InputError
from ..results.result import Result
from ..results.text import printable
from .marks import INK, band, quantiles, strays
from .observed import Observed, has_rows
from .style import BLUE, axes, choose, label_axes, legend_above, spans_decades

_MOST_NAMED = 24


def own_parameters(result: Result) -> dict[str, np.ndarray]:
    """By (draws, groups). The components of a vector are labelled `name[:,i]`."""
    found = {}
    for name in result.info.get("groups", {}).get("own", ()):
        draws = np.asarray(result.samples[name], float)
        for index in np.ndindex(draws.shape[2:]):
            found[f"{name}[:,{','.join(map(str, index))}]" if index else name] = draws[:, :, *index]
    return found


def forest(result: Result, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw each group's median and its 50% and 95% intervals, from the lowest to the highest.

    Up to 24 groups are named. A group with stray rows is marked.

    Args:
        result: A fit with groups.
        name: A `PerGroup` parameter, or `name[:,i]` for a component of one. It may be left out if there is only one.
        ax: Where to draw. By default, on a new figure.
    """
    own = own_parameters(result)
    name = choose("name", name, own)
    if not len(own[name]):
        raise InputError("The result has no draws to plot.")
    levels = levels_in(result.info["groups"], name if name in result.samples else name.rpartition("[:,")[0])
    assert levels is not None
    ends, labels, ax = quantiles(own[name].T), levels.labels, axes(ax)
    order, places, odd, words = (
        np.argsort(ends[2], kind="stable"),
        np.arange(len(labels)),
        np.zeros(len(labels), bool),
        "",
    )
    if has_rows(result):
        seen = Observed(result)
        odd, words = (
            np.isin(order, levels.of_groups[seen.owner[seen.stray]]),
            f"has rows {'that ' * (seen.stray_label == 'misfit')}{seen.stray_label}",
        )
    ends = ends[:, order]
    if spans_decades(own[name].ravel()):
        (ax.set_yscale if len(labels) > _MOST_NAMED else ax.set_xscale)("log")
    if len(labels) > _MOST_NAMED:
        band(ax, places + 1, ends, label="posterior")
        ax.plot(places + 1, ends[2], color=INK, linewidth=1, label="median")
        strays(ax, places[odd] + 1, ends[2, odd], words)
        label_axes(ax, f"the {len(labels):,} groups, in order", name)
    else:
        for k, width, label in ((0, 1.2, "95%"), (1, 3.5, "50%")):
            ax.hlines(places, ends[k], ends[4 - k], color=BLUE, linewidth=width, label=label)
        ax.plot(ends[2], places, "o", color=INK, markersize=3.5, label="median")
        strays(ax, ends[2, odd], places[odd], words)
        names, size = [printable(str(labels[k]))[:20] for k in order], "small" if len(labels) <= 14 else "xx-small"
        ax.set_yticks(places, names, fontsize=size, parse_math=False, usetex=False)
        ax.set_ylim(-0.6, len(labels) - 0.4)
        label_axes(ax, name, levels.factor)
    legend_above(ax, from_zero=False)
    return ax
