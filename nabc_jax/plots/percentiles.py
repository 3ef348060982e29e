"""The visual predictive check: percentiles of the data along a covariate, over the bands that the model gives them."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from ..data.table import Rows
from ..errors import InputError
from ..results.result import Result
from ..results.text import printable
from ..user_types import UserData
from .bins import bins_along
from .marks import INK, scale_across
from .observed import ROW, Across, Observed
from .predicted import column_of
from .simulated import simulated
from .style import BLUE, GREY, VERMILION, axes, choose, label_axes, legend_above

_PERCENTILES = (10, 50, 90)  # not further out, since a bin may hold only a dozen rows
_BAND = (2.5, 97.5)
_LEAST_ROWS = 10  # in a bin
_MOST_BINS = 12
_LEAST_WIDTHS = 0.01, 0.05  # of a box at a single value, as shares of the axis: among close ones, and alone
_MOST_PANELS = 6
_MOST_POINTS = 2000


def _made(seen: Observed, column: int, predicted: UserData) -> Float[np.ndarray, "draws rows"]:
    """Simulated data like the observed, with the rows in the same order."""
    if predicted is None:
        parts = [simulated(seen, group)[..., column] for group in range(len(seen.sets.lengths))]
        return np.concatenate(parts, axis=1)
    given = column_of(predicted, seen.columns, column)[0]
    order = seen.result.row_order
    if given.shape[1] != len(order):
        raise InputError(
            f"predicted has {given.shape[1]:,} rows, and must have one for each of the {len(order):,} fitted."
        )
    made = np.full((len(given), len(seen.values)), np.nan)
    made[:, order] = given
    return made


def _bins(across: Across, rows: Rows) -> list[Rows]:
    x = across.values[rows].astype(float)
    if across.levels:
        return [rows[x == level] for level in np.unique(x)]
    return [rows[own] for own in bins_along(x, _LEAST_ROWS, _MOST_BINS)]


def _panel(ax: Axes, across: Across, rows: Rows, values: Float[np.ndarray, " rows"], made: np.ndarray) -> None:
    """The check for some rows. A box spans the rows of its bin, or just enough to be seen."""
    bins = _bins(across, rows)
    x = across.values.astype(float)
    centres = np.array([np.median(x[own]) for own in bins])
    left, right = np.array([(x[own].min(), x[own].max()) for own in bins]).T
    room = np.minimum(np.diff(centres, prepend=-np.inf), np.diff(centres, append=np.inf))
    least = 0.5 if across.levels else np.clip(0.8 * room, *np.multiply(_LEAST_WIDTHS, np.ptp(x) or 1.0))
    observed = np.array([np.percentile(values[own], _PERCENTILES) for own in bins]).T
    is_whole = np.isfinite(made[:, rows]).all(axis=1)
    if not is_whole.any():
        raise InputError("No simulated data set has a value in every observed row, so no percentiles can be compared.")
    of_model = [np.percentile(made[is_whole][:, own], _PERCENTILES, axis=1) for own in bins]
    low, high = np.percentile(of_model, _BAND, axis=2).transpose(0, 2, 1)
    shown = np.random.default_rng(0).permutation(rows)[:_MOST_POINTS]
    ax.plot(x[shown], values[shown], ".", color=GREY, markersize=2.5, alpha=0.4)
    for place, percentile in enumerate(_PERCENTILES):
        is_median = percentile == 50
        style = {"color": BLUE, "alpha": 0.5 if is_median else 0.22, "linewidth": 0}
        widths = np.maximum(right - left, least)
        boxes = ax.bar((left + right) / 2, high[place] - low[place], widths, low[place], **style)
        (line,) = ax.plot(centres, observed[place], "o-" if is_median else "o--", color=INK, markersize=3, linewidth=1)
        line.set_linestyle("none" if across.levels else line.get_linestyle())
        if place < 2:
            line.set_label("median" if is_median else f"{_PERCENTILES[0]}% and {_PERCENTILES[-1]}%")
        if is_median:
            boxes.set_label("model, 95%")
    is_outside = (observed < low) | (observed > high)
    if is_outside.any():
        at = np.broadcast_to(centres, observed.shape)[is_outside]
        ax.plot(at, observed[is_outside], "o", color=VERMILION, markersize=5, label="outside")
    ax.use_sticky_edges = False
    scale_across(ax, across)


def _categories(seen: Observed, by: str | None) -> dict[str, Rows]:
    """The rows of each panel, by its title."""
    if by is None:
        return {"": np.arange(len(seen.values))}
    category = seen.covariates[choose("by", by, seen.covariates)]
    levels = np.unique(category.values)
    if len(levels) > _MOST_PANELS:
        raise InputError(f"by must name a covariate with up to {_MOST_PANELS} values, and {by!r} has {len(levels):,}.")
    names = [category.levels[level] if category.levels else f"{level:g}" for level in levels]
    return {f"{by} = {name}": np.flatnonzero(category.values == x) for name, x in zip(names, levels, strict=True)}


def _axes_for(ax: Axes | Sequence[Axes] | None, count: int) -> list[Axes]:
    if ax is None and count > 1:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(1 + 3.6 * count, 4), layout="constrained")
        return [axes(own) for own in figure.subplots(1, count, sharex=True, sharey=True)]
    given = [ax] if ax is None or isinstance(ax, Axes) else list(ax)
    if len(given) != count:
        raise InputError(f"ax must hold {count} Axes, one for each category, and not {len(given)}.")
    return [axes(own) for own in given]


def visual_predictive_check(
    result: Result,
    name: str | None = None,
    *,
    against: str | None = None,
    by: str | None = None,
    predicted: UserData = None,
    ax: Axes | Sequence[Axes] | None = None,
) -> Axes | list[Axes]:
    """Draw the 10th, 50th and 90th percentiles of the data in bins, over the 95% band that the model gives each.

    Args:
        result: A fit by `indirect` that holds its rows.
        name: A column of the data. It may be left out if there is only one.
        against: A covariate's name, or "row" for time. By default, the covariate with the most values.
        by: A covariate with a few values, such as a treatment. Each gets a panel, and a list of Axes is returned.
        predicted: What `nabc.predict` gave for the fitted rows. By default the learnt likelihood simulates each group
            at its own parameters. Predictions for new groups check the population's law too.
        ax: Where to draw; with `by`, one Axes for each value. By default, on a new figure.
    """
    seen = Observed(result)
    column = seen.column(name)
    counts = {label: len(np.unique(own.values)) for label, own in seen.covariates.items() if label != by}
    across = seen.across(against or max(counts, key=counts.__getitem__, default=ROW), np.arange(len(seen.values)))
    values = seen.values[:, column]
    categories = {title: rows[~np.isnan(values[rows])] for title, rows in _categories(seen, by).items()}
    panels = _axes_for(ax, len(categories))
    made = _made(seen, column, predicted)
    for panel, (title, rows) in zip(panels, categories.items(), strict=True):
        if len(rows):
            _panel(panel, across, rows, values, made)
        if title:
            panel.set_title(printable(title), fontsize="medium", parse_math=False, usetex=False)
        label_axes(panel, across.label, seen.columns[column] if panel is panels[0] else "")
    legend_above(max(panels, key=lambda panel: len(panel.get_legend_handles_labels()[1])), from_zero=False)
    return panels[0] if by is None else panels
