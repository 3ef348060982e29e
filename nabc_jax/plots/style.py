"""What the plots share."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..storage.atomic import atomic_path

# Okabe and Ito's colours, which stay apart under colour blindness.
BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "#666666"


def axes(ax: Axes | None) -> Axes:
    """`ax` or a new one, without its top and right edges."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").subplots()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend_above(ax: Axes) -> None:
    """Make room above the curves, and put the legend there."""
    ax.set_ylim(0, 1.2 * ax.get_ylim()[1])
    ax.legend(loc="upper center", ncols=2, frameon=False, fontsize="small")


def new_figure(width: float = 6.4, height: float = 4.0) -> Figure:
    """A figure that needs no display, and that pyplot does not keep."""
    return Figure((width, height), dpi=150, layout="constrained")


def save_figure(figure: Figure, path: Path) -> None:
    """Write the figure whole or not at all, in the format that its name ends in."""
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower())
