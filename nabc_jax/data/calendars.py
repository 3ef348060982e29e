"""The regular calendar that some times follow: so many hours, days, weekdays or months apart."""

import datetime
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import numpy as np
from jaxtyping import Int

from ..user_types import UserColumn
from .columns import MICROSECONDS_PER_DAY, as_times, typed

Times = np.ndarray
"""NumPy's dates or durations, in microseconds."""

Unit = Literal["month", "month's end", "weekday", "microsecond"]

_LEAST_PRESENT = 0.5  # the share of a calendar's periods that must have a row. Sparser times are just uneven.
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T]\d\d:\d\d(:\d\d)?)?)?")
_MONDAY = np.datetime64("1970-01-05")


def _counts(unit: Unit, times: Times) -> Int[np.ndarray, " times"]:
    """The number of whole units from a fixed start to each time."""
    if unit == "microsecond":
        return times.astype(np.int64)
    if unit == "weekday":
        return np.busday_count(_MONDAY, times.astype("datetime64[D]"))
    return times.astype("datetime64[M]").astype(np.int64)


def _starts(unit: Unit, counts: Int[np.ndarray, " times"], like: Times) -> Times:
    """The time from which each counted unit is measured: its start, or the end of a month."""
    if unit == "microsecond":
        return counts.astype(like.dtype)
    if unit == "weekday":
        return np.busday_offset(_MONDAY, counts).astype(like.dtype)
    return (counts + (unit == "month's end")).astype("datetime64[M]").astype(like.dtype)


class Calendar(NamedTuple):
    """Times that are `step` units apart."""

    unit: Unit
    step: int

    def periods(self, times: Times) -> Int[np.ndarray, " times"]:
        """The number of each time's period, counting from the first time."""
        counts = _counts(self.unit, times)
        return (counts - counts[0]) // self.step

    def times_of(self, periods: Int[np.ndarray, " periods"], first: Times) -> Times:
        """The times of some periods, counting from the one time in `first`."""
        count = _counts(self.unit, first)
        return _starts(self.unit, count + self.step * periods, first) + (first - _starts(self.unit, count, first))


def calendar_of(series: Sequence[Times]) -> Calendar | None:
    """The calendar that all these series of rising times follow, perhaps with some periods absent; or None."""
    series = [times for times in series if len(times) > 1]
    if not series:
        return None
    units: tuple[Unit, ...] = get_args(Unit) if series[0].dtype.kind == "M" else ("microsecond",)
    for unit in units:
        counts = [_counts(unit, times) for times in series]
        offsets = [times - _starts(unit, own, times) for times, own in zip(series, counts, strict=True)]
        steps = np.concatenate([np.diff(own) for own in counts])
        step = int(steps.min())
        if step < 1 or any(np.any(own != own[0]) for own in offsets) or (unit == "weekday" and step > 1):
            continue
        if not np.any(steps % step) and len(steps) * step >= _LEAST_PRESENT * steps.sum():
            return Calendar(unit, step)
    return None


def _on_the_clock(labels: UserColumn) -> UserColumn:
    """Dates with a time zone as their clock shows them, if that is one time of day, so that summer time is no gap."""
    if getattr(labels, "tz", None) is None:
        return labels
    local = labels.tz_localize(None)
    return local if (local - local.normalize()).nunique() == 1 else labels.tz_convert(None)


def _are_years(column: UserColumn) -> bool:
    if str(getattr(column, "name", "")).casefold() != "year":
        return False
    values = np.asarray(column)
    return values.dtype.kind in "iu" and values.min() >= 0 and values.max() <= datetime.MAXYEAR


def times_in(column: UserColumn) -> Times | None:
    """The times in a column or an index, if every cell is a date, a period or a duration.

    Text such as 2024-01-31 counts, and so do whole numbers under the name "year".
    """
    if np.ndim(column) != 1 or not len(column):
        return None
    if _are_years(column):
        return (np.asarray(column, np.int64) - 1970).astype("datetime64[Y]").astype("datetime64[us]")
    if getattr(getattr(column, "dtype", None), "kind", "O") not in "MmOU":
        return None
    try:
        found = typed(_on_the_clock(column))
        if found.kind == "word" and all(_ISO_DATE.fullmatch(cell or "") for cell in found.values):
            found = typed(found.values.astype("datetime64[us]"))
    except ValueError:
        return None
    if found.kind not in ("date", "duration") or found.missing.any():
        return None
    # Days since 1970 keep about a microsecond, so rounding to milliseconds restores even steps.
    milliseconds = np.round(found.values * (MICROSECONDS_PER_DAY // 1000)).astype(np.int64)
    return as_times(found.kind, np.zeros(1))[0] + milliseconds.astype("timedelta64[ms]")


def labels_like(index: UserColumn, times: Times) -> UserColumn:
    """Times as a pandas index of the same name and type as one in which `times_in` found times."""
    import pandas

    if _are_years(index):
        return pandas.Index(times.astype("datetime64[Y]").astype(np.int64) + 1970, name=index.name)
    if isinstance(first := index[0], str):
        return pandas.Index(
            [text[: len(first)].replace("T", first[10:11]) for text in np.datetime_as_string(times, "s").tolist()],
            name=index.name,
        )
    labels = pandas.Index(times, name=index.name)
    if isinstance(index, pandas.CategoricalIndex):
        return labels
    if isinstance(index, pandas.PeriodIndex):
        return pandas.DatetimeIndex(labels).to_period(index.freq)
    if getattr(index, "tz", None) is not None:
        is_local = _on_the_clock(index).equals(index.tz_localize(None))
        labels = pandas.DatetimeIndex(labels).tz_localize(index.tz if is_local else "UTC").tz_convert(index.tz)
    if index.dtype.kind == "O" and type(first).__name__ == "date":
        return pandas.Index(times.astype("datetime64[D]").tolist(), object, name=index.name)
    return labels.astype(index.dtype)


def times_as_text(times: Times) -> list[str]:
    """Dates in ISO form, without the hour if all are at midnight; and durations as numbers of days."""
    if times.dtype.kind != "M":
        return [f"{days:.12g}" for days in times / np.timedelta64(1, "D")]
    is_daily = np.all(times == times.astype("datetime64[D]"))
    return np.datetime_as_string(
        times, "D" if is_daily else "us" if np.any(times != times.astype("M8[s]")) else "s"
    ).tolist()
