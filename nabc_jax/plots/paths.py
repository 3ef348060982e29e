"""Latent paths beside the data, and scenarios beside each other."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from ..arguments import whole_number
from ..data.latent import entries_in
from ..errors import InputError
from ..results.result import Result
from ..results.text import printable
from ..user_types import UserData
from .marks import INK, band, points, quantiles, scale_across
from .observed import Across, time_axis
from .predicted import column_of, of_group
from .style import BLUE, GREY, PALETTE, axes, choose, label_axes, legend_above

_SAME_SCALE = 4.0  # one axis serves the data and a path if it need be at most so many times as long as either's
_FEW_LEVELS = 4  # a state with no more is drawn by its mean, since its quantiles only jump
_MOST_ROWS = 300  # independent ones, that are drawn


def _columns(arrays: Mapping[str, np.ndarray], leading: int) -> dict[str, np.ndarray]:
    """Each column by its label, after so many `leading` axes."""
    return {
        name + (f"[{','.join(map(str, index))}]" if index else ""): x[..., *index].astype(float)
        for name, x in arrays.items()
        for index in np.ndindex(x.shape[leading:])
    }


class Series(NamedTuple):
    """One group's part of a result with latent entries, or the whole if there are no groups."""

    across: Across
    data: dict[str, Float[np.ndarray, " rows"]]
    paths: dict[str, Float[np.ndarray, "draws rows"]]
    singles: dict[str, Float[np.ndarray, " draws"]]
    place: int  # among the groups
    groups: list[str]  # their labels, if there are any


def series_of(result: Result, group: Hashable | None) -> Series:
    """The rows of a group, which may be left out if there is only one."""
    if not isinstance(result, Result) or "latent" not in result.info:
        raise InputError("The result has no latent entries. Give latent= to its problem, and fit with nabc.indirect.")
    record, groups = result.info["latent"], result.info.get("groups")
    if group is not None and groups is None:
        raise InputError("The result has no groups.")
    labels = [str(label) for label in groups["labels"]] if groups else [""]
    place = labels.index(choose("group", None if group is None else str(group), labels))
    data = _columns(record["data"], 1)
    rows = np.asarray(groups["rows"][place]) if groups else np.arange(len(next(iter(data.values()))))
    times = time_axis(np.array(record["labels"])[rows].tolist()) if record["labels"] else None
    if times is None or (groups and not times.dates):
        times = Across("row" + " in its group" * bool(groups), np.arange(len(rows)), [])
    latent = result.latent_as_fitted
    singles = {name: x[:, place] if groups else x for name, x in latent.items() if name in record["singles"]}
    paths = {name: x[:, rows] for name, x in latent.items() if name not in singles}
    data = {name: x[rows] for name, x in data.items()}
    return Series(times, data, _columns(paths, 2), _columns(singles, 1), place, labels if groups else [])


def _share_a_scale(first: np.ndarray, second: np.ndarray) -> bool:
    ends = np.array([[np.nanmin(x), np.nanmax(x)] for x in (first, second)])
    return bool(np.ptp(ends) <= _SAME_SCALE * np.ptp(ends, axis=1).min())


def _data_points(ax: Axes, across: Across, values: np.ndarray, name: str) -> None:
    points(ax, across, values, np.zeros(len(values), bool), "")
    ax.lines[-1].set_label(_plain(f"observed {name}" if name else "observed"))


def _plain(text: str) -> str:
    """A user's text for a legend, which would else read dollar signs as a formula, and hide a leading underscore."""
    return "\u200b" * text.startswith("_") + printable(text).replace("$", r"\$")


def _histogram(ax: Axes, values: np.ndarray, name: str) -> Axes:
    is_few = np.all(values % 1 == 0) and np.ptp(values) < 60
    ax.hist(
        values,
        np.arange(values.min() - 0.5, values.max() + 1).tolist() if is_few else 40,
        density=True,
        color=BLUE,
        alpha=0.5,
    )
    label_axes(ax, name, "posterior density")
    return ax


def latent(
    result: Result,
    name: str | None = None,
    *,
    data: str | None = None,
    group: Hashable | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a latent entry's median and its 50% and 95% bands, beside the data. One number gets a histogram.

    Args:
        result: A fit of a problem with latent entries.
        name: One of those. It may be left out if there is only one.
        data: The column of the data to draw; by default the first by name. One on another scale gets its own axis.
        group: The label of the group to draw, if there are groups.
        ax: Where to draw. By default, on a new figure.
    """
    series = series_of(result, group)
    hidden = [label for label in series.paths | series.singles if label not in series.data]
    name = choose("name", hidden[0] if name is None and len(hidden) == 1 else name, series.paths | series.singles)
    data = choose("data", data or (name if name in series.data else next(iter(series.data))), series.data)
    ax = axes(ax)
    if name in series.singles:
        return _histogram(ax, series.singles[name], name)
    is_series = result.info["latent"]["is_series"]
    shown = slice(None if is_series else _MOST_ROWS)
    across = series.across._replace(values=series.across.values[shown])
    draws, observed = series.paths[name][:, shown], series.data[data][shown]
    style = "-" if is_series else "_"
    if len(np.unique(draws[:200])) <= _FEW_LEVELS:
        ends = draws.mean(axis=0)
        ax.plot(across.values, ends, style, color=BLUE, linewidth=1.4, label="posterior mean")
    else:
        ends = quantiles(draws.T)
        band(ax, across.values, ends, bars=not is_series, label="inferred")
        ax.plot(across.values, ends[2], style, color=BLUE, linewidth=1.2)
    if np.isnan(observed).all() or _share_a_scale(ends, observed):
        _data_points(ax, across, observed, data * (len(series.data) > 1))
    else:
        beside = ax.twinx()
        _data_points(beside, across, observed, data)
        beside.spines["top"].set_visible(False)
        beside.set_ylabel(printable(f"observed {data}"), parse_math=False, usetex=False)
        low, high = beside.get_ylim()
        beside.set_ylim(low, low + 1.2 * (high - low))
        ax.plot([], [], "o", color=INK, markersize=3, label="observed, right axis")
    scale_across(ax, across)
    label_axes(ax, across.label, name)
    legend_above(ax, from_zero=False)
    return ax


def _predicted(predicted: UserData, name: str, series: Series) -> tuple[Float[np.ndarray, "draws rows"], Across | None]:
    """One column of what `predict` gave, for one group; and its rows' times, if they are labelled as the data's are."""
    entries = entries_in(predicted)
    stem, _, index = name.rstrip("]").partition("[")
    if name not in entries and name not in series.data and stem not in entries:
        raise InputError(f"A scenario has no draws of {name!r}: give latent=True to nabc.predict.")
    if name not in entries and stem in entries:
        made = np.asarray(entries[stem], float)[..., *map(int, index.split(","))]
        labels = column_of(predicted, list(series.data), 0)[1]
    else:
        columns = [name] if name in entries else list(series.data)
        made, labels = column_of(predicted, columns, columns.index(name))
    made, own_labels = of_group(series.groups, series.place, made, labels)
    times = time_axis(own_labels) if own_labels else None
    return made, times if times is not None and times.label == series.across.label else None


def scenarios(
    result: Result,
    predicted: Mapping[str, UserData],
    name: str | None = None,
    *,
    rewind: int = 0,
    group: Hashable | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the median and the 95% band of each scenario, after the past that they share.

    Args:
        result: A fit of a problem with latent entries.
        predicted: What `nabc.predict` gave for each scenario, by its label.
        name: A column of the data, by default the first; or a latent entry, if they were predicted with `latent=True`.
        rewind: The one that they were predicted with. Rows that are labelled with their times need none.
        group: The label of the group to draw, if there are groups.
        ax: Where to draw. By default, on a new figure.
    """
    series = series_of(result, group)
    name = choose("name", name or next(iter(series.data)), series.data | series.paths)
    times = series.across.values
    first = len(times) - whole_number("rewind", rewind, 0)
    if not isinstance(predicted, Mapping) or not 0 < len(predicted) <= len(PALETTE) or first < 0:
        raise InputError(
            f"predicted must be a dict from the labels of 1 to {len(PALETTE)} scenarios to what nabc.predict gave, and "
            f"rewind at most {len(times):,}."
        )
    made = {str(label): _predicted(own, name, series) for label, own in predicted.items()}
    step = np.median(np.diff(times)) if len(times) > 1 else 1
    onwards = np.r_[times, times[-1] + step * np.arange(1, max(x.shape[1] for x, _ in made.values()) + 1)][first:]
    places = {label: onwards[: x.shape[1]] if own is None else own.values for label, (x, own) in made.items()}
    start = min(own[0] for own in places.values())
    first = int(np.searchsorted(times, start))
    ax = axes(ax)
    past = None
    if name in series.data:
        _data_points(ax, series.across, series.data[name], "")
    elif first:
        past = quantiles(series.paths[name][:, :first].T)
        ax.fill_between(times[:first], past[0], past[4], color=GREY, alpha=0.25, linewidth=0)
        ax.plot(times[:first], past[2], color=GREY, linewidth=1.2, label="inferred")
    for (label, (draws, _)), colour in zip(made.items(), PALETTE, strict=False):
        own, ends = places[label], quantiles(draws.T)
        if past is not None and own[0] == start:
            own, ends = np.r_[times[first - 1], own], np.hstack([past[:, -1:], ends])
        ax.fill_between(own, ends[0], ends[4], color=colour, alpha=0.2, linewidth=0)
        ax.plot(own, ends[2], "-" if len(own) > 1 else "o", color=colour, linewidth=1.6, label=_plain(label))
    ax.axvline(start - step / (2 if past is None else 1), ymax=0.8, color=GREY, linewidth=0.6, linestyle=":")
    scale_across(ax, series.across)
    label_axes(ax, series.across.label, name)
    legend_above(ax, from_zero=False)
    return ax
