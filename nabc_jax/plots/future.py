"""A series, and the model's forecast of its next rows."""

from collections.abc import Hashable, Mapping

import jax
import numpy as np
from matplotlib.axes import Axes

from ..arguments import whole_number
from ..data.groups import label_text
from ..data.named import kind_of
from ..errors import InputError
from ..results.result import Result
from ..user_types import UserColumn, UserData
from .marks import band, points, quantiles, scale_across
from .observed import ROW, Observed, time_axis
from .simulated import can_continue, continued
from .style import BLUE, GREY, axes, label_axes, legend_above

Label = tuple[str, ...]
"""A row's label in each level of an index."""

_PAST = 60  # rows, or five times those ahead


def forecast(
    result: Result,
    predicted: UserData = None,
    name: str | None = None,
    *,
    ahead: int | None = None,
    group: Hashable | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the end of a series, and the median and the 50% and 95% bands of its next rows.

    Args:
        result: A fit by `indirect` that learnt the law of the rows.
        predicted: What `nabc.predict(..., ahead=)` gave. A series with no covariates needs none.
        name: A column of the data. It may be left out if there is only one.
        ahead: The rows to forecast, if nothing is `predicted`. By default a fifth as many as were seen, and at most 20.
        group: The label of the group to draw, if there are groups.
        ax: Where to draw. By default, on a new figure.
    """
    seen = Observed(result)
    column, own = seen.column(name), seen.group(group)
    if own is None and len(seen.groups) > 1:
        raise InputError(f"Name the group to forecast, as in group={seen.groups[0]!r}.")
    rows, labels, words = np.flatnonzero(seen.owner == (own := own or 0)), None, "forecast"
    if predicted is not None:
        if ahead is not None:
            raise InputError("Give either predicted or ahead: a forecast from nabc.predict has its own length.")
        made, labels = _of_group(seen, own, *column_of(predicted, seen.columns, column))
        count = made.shape[1]
    elif can_continue(seen):
        count = int(np.clip(len(rows) // 5, 2, 20)) if ahead is None else whole_number("ahead", ahead)
        made = continued(seen, own, count)[..., column]
        words = "forecast" if is_steady(seen) else "extrapolated"
    else:
        raise InputError(
            'Only a series with no covariates, fitted with nabc.Learned("series"), can be forecast from its result '
            "alone. Give what nabc.predict(..., ahead=) returns."
        )
    rows = rows[-max(_PAST, 5 * count) :]
    past, given = seen.across(ROW, rows), time_axis(labels) if labels else None
    last = past.values[-1]
    times = last + (np.median(np.diff(past.values)) if len(rows) > 1 else 1) * np.arange(1, count + 1)
    if given and given.label == past.label and given.values[0] > last:
        times = given.values
    ends, ax = quantiles(made.T), axes(ax)
    band(ax, times, ends, label=words)
    points(ax, past, seen.values[rows, column], seen.stray[rows], seen.stray_label, joined=True)
    ax.plot(times, ends[2], color=BLUE, linewidth=1.2)
    ax.axvline((last + times[0]) / 2, ymax=0.8, color=GREY, linewidth=0.6, linestyle=":")
    scale_across(ax, past)
    label_axes(ax, past.label, seen.columns[column])
    legend_above(ax, from_zero=False)
    return ax


def _of_group(
    seen: Observed, group: int, made: np.ndarray, labels: list[Label] | None
) -> tuple[np.ndarray, list[str] | None]:
    """One group's part of a forecast, in the order of its dates, and those rows' labels without the group's name."""
    count, spare = divmod(made.shape[1], len(seen.sets.lengths))
    if spare:
        raise InputError(f"predicted has {made.shape[1]} rows, and must have as many for each of the groups.")
    places = _places_of(seen.groups[group], labels, count) if seen.groups and labels else None
    places = places or list(range(group * count, (group + 1) * count))
    if not labels:
        return made[:, places], None
    name = seen.groups[group : group + 1]
    times = [next((level for level in labels[k] if level not in name), "") for k in places]
    order = _time_order(times) or list(range(count))
    return made[:, places][:, order], [times[k] for k in order]


def _places_of(group: str, labels: list[Label], count: int) -> list[int] | None:
    """The rows whose labels name a group, if one level of the labels does so for `count` of them."""
    for level in zip(*labels, strict=True):
        if len(set(level)) * count == len(level) and level.count(group) == count:
            return [place for place, label in enumerate(level) if label == group]
    return None


def _time_order(labels: list[str]) -> list[int] | None:
    """The order in which labels that are dates rise."""
    order = sorted(range(len(labels)), key=labels.__getitem__)
    axis = time_axis([labels[k] for k in order])
    return order if axis and axis.dates else None


def _levels(index: UserColumn) -> list[Label]:
    return [tuple(map(label_text, label if isinstance(label, tuple) else (label,))) for label in index]


def is_steady(seen: Observed) -> bool:
    """Whether the learnt law is the same at every late row, and so holds beyond those that were simulated."""
    return seen.emulator.rows is not None and seen.emulator.rows.model.context.stationary


def column_of(predicted: UserData, columns: list[str], column: int) -> tuple[np.ndarray, list[Label] | None]:
    """By (draws, rows), from any container that `predict` gives; and the rows' labels, if it has any."""
    name, kind = columns[column], kind_of(predicted)
    if kind == "Dataset" or isinstance(predicted, Mapping):
        parts = {str(key): predicted[key] for key in predicted}
        return (
            column_of(parts[name], [name], 0) if name in parts else column_of(jax.tree.leaves(parts), columns, column)
        )
    if kind == "DataFrame":
        names, index = [str(x) for x in predicted.columns], getattr(predicted, "index", None)
        if index is not None and index.nlevels == 1:  # of a Series: a row for each draw
            return column_of(np.asarray(predicted), columns, column)[0], _levels(predicted.columns)
        if index is None and "draw" not in names or name not in names:
            raise InputError(f"predicted must be what nabc.predict gave, with its draws of {name!r}.")
        draws = len(np.unique(predicted["draw"] if index is None else index.get_level_values(0)))
        values = np.asarray(predicted[predicted.columns[names.index(name)]], float).reshape(draws, -1)
        return values, None if index is None else _levels(index.droplevel(0)[: values.shape[1]])
    index = predicted.indexes.get(predicted.dims[1]) if kind == "DataArray" and predicted.ndim > 1 else None
    leaves = [np.asarray(x, float) for x in (predicted if isinstance(predicted, list | tuple) else [predicted])]
    if any(x.ndim < 2 or not x.size for x in leaves) or sum(x[0, 0].size for x in leaves) != len(columns):
        shapes = ", ".join(str(x.shape) for x in leaves[:3])
        raise InputError(f"predicted must be by (draws, rows), with {len(columns)} column(s), not of shape {shapes}.")
    table = np.concatenate([x.reshape(*x.shape[:2], -1) for x in leaves], axis=2)
    return table[..., column], None if index is None else _levels(index)
