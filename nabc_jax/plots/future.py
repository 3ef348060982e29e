"""A series, and the model's forecast of its next rows."""

from collections.abc import Hashable

import numpy as np
from matplotlib.axes import Axes

from ..arguments import whole_number
from ..errors import InputError
from ..results.result import Result
from ..user_types import UserData
from .marks import band, points, quantiles, scale_across
from .observed import ROW, Observed, time_axis
from .predicted import column_of, of_group
from .simulated import can_continue, continued
from .style import BLUE, GREY, axes, label_axes, legend_above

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
        made, labels = of_group(seen.groups, own, *column_of(predicted, seen.columns, column))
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


def is_steady(seen: Observed) -> bool:
    """Whether the learnt law is the same at every late row, and so holds beyond those that were simulated."""
    return seen.emulator.rows is not None and seen.emulator.rows.model.context.stationary
