"""Plots of the link function."""

from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..diagnostics.link import Link
from ..errors import InputError
from ..results.text import printable
from ..user_types import UserData
from .style import GREY, PALETTE, axes, choose, label_axes

_STYLES = ("-", "--", "-.", ":")


def level_sets(link: Link, x: str | None = None, y: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw where each component of rho is at equality, in the plane of two parameters, over the posterior draws.

    The lines should cross at one point. Other parameters are held at the posterior's centre. With one parameter,
    the link function itself is drawn, and should cross equality once.

    Args:
        link: From `link_function`.
        x: The parameter across. By default, the first.
        y: The parameter up. By default, the next.
        ax: Where to draw. By default, on a new figure.
    """
    regression, labels = link._regression, link.parameters
    x = choose("x", next((label for label in labels if label != y), None) if x is None else x, labels)
    y = next((label for label in labels if label != x), None) if y is None else choose("y", y, labels)
    if x == y:
        raise InputError("x and y must be different parameters.")
    centre = dict(zip(labels, regression.unwhiten(np.zeros(regression.points.shape[1])), strict=True))
    draws = dict(zip(labels, regression.draws[regression.typical(400)].T, strict=True))

    def span(label: str, count: int) -> np.ndarray:
        proposed, (low, high) = regression.theta[:, labels.index(label)], np.quantile(draws[label], [0.005, 0.995])
        reach = 0.4 * (high - low) or np.inf
        return np.linspace(max(low - reach, proposed.min()), min(high + reach, proposed.max()), count)

    ax, handles, names = axes(ax), [], list(link.components)
    styles: list[dict[str, UserData]] = [
        {"color": c, "linestyle": s} for c, s, _ in zip(cycle(PALETTE), cycle(_STYLES), names, strict=False)
    ]
    if y is None:
        grid = span(x, 60)
        for gap, style in zip((link({x: grid}) - link.equality).T, styles, strict=True):
            handles += ax.plot(grid, gap, **style)
        ax.axhline(0, color=GREY, linewidth=0.8)
    else:
        across, up = np.meshgrid(span(x, 21), span(y, 21))
        gaps = np.moveaxis(link(centre | {x: across, y: up}) - link.equality, -1, 0)
        for k, (gap, style) in enumerate(zip(gaps, styles, strict=True)):
            if gap.min() < 0 < gap.max():
                ax.contour(across, up, gap, [0.0], colors=style["color"], linestyles=style["linestyle"])
            else:
                names[k] += " (out of view)"
            handles.append(Line2D([], [], **style))
        if regression.has_posterior:
            handles += ax.plot(draws[x], draws[y], ".", color=GREY, alpha=0.3, markersize=3, zorder=1)
            names.append("posterior")
    label_axes(ax, x, "ρ, less its value at equality" if y is None else y)
    options = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3, "frameon": False, "fontsize": "small"}
    for text, name in zip(ax.legend(handles, ["x"] * len(names), **options).get_texts(), names, strict=True):
        text.set(text=printable(name), parse_math=False, usetex=False)
    return ax
