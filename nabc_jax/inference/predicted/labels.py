"""The labels of the rows that follow a series."""

import numpy as np

from ...data.calendars import Times
from ...data.containers import is_pandas, row_index
from ...data.groups import labels_in
from ...data.table import DataTable, index_at, time_level
from ...user_types import UserColumn


def next_times(table: DataTable, ahead: int) -> Times | None:
    """The next times of each series in turn, if they follow a calendar."""
    if table.times is None or table.calendar is None:
        return None
    periods = np.arange(1, ahead + 1)
    return np.concatenate([table.calendar.times_of(periods, table.times[rows[-1:]]) for rows in table.series])


def rewound_times(table: DataTable, ahead: int, rewind: int) -> Times | None:
    """The times of so many rows of each series in turn, of which the first is `rewind` before the end; or None."""
    later = next_times(table, max(ahead - rewind, 0))
    if table.times is None or (later is None and ahead > rewind):
        return None
    parts = np.split(table.times[:0] if later is None else later, len(table.series))
    pairs = zip(table.series, parts, strict=True)
    return np.concatenate([np.concatenate([table.times[rows[-rewind:]], own])[:ahead] for rows, own in pairs])


def _continued(index: UserColumn, ahead: int) -> UserColumn:
    """The next labels of one level of an index, if it is constant or has even steps; else None."""
    import pandas

    if isinstance(index, pandas.DatetimeIndex) and len(index) > 2 and (step := index.freq or pandas.infer_freq(index)):
        return pandas.date_range(index[-1], periods=ahead + 1, freq=step, name=index.name)[1:]
    if isinstance(index, pandas.PeriodIndex):
        return pandas.period_range(index[-1] + 1, periods=ahead, name=index.name)
    if index.dtype.kind in "iuf" and len(index) > 1 and np.allclose(steps := np.diff(index), steps[0]):
        return pandas.Index(index[-1] + steps[0] * np.arange(1, ahead + 1), name=index.name)
    return index[[-1] * ahead] if index.nunique() == 1 and len(index) > 1 else None


def _of_every_series(table: DataTable, index: UserColumn, ahead: int) -> UserColumn:
    """The next labels of each series in turn, or None if those of any are not known."""
    import pandas

    times = next_times(table, ahead)
    if times is not None and time_level(index) is not None:
        return index_at(index, np.repeat([rows[-1] for rows in table.series], ahead), times)
    levels = []
    for level in map(index.get_level_values, range(index.nlevels)):
        parts = [_continued(level[rows], ahead) for rows in table.series]
        if any(part is None for part in parts):
            return None
        levels.append(parts[0].append(parts[1:]))
    return pandas.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]


def _next_labels(table: DataTable, ahead: int) -> UserColumn:
    """The pandas index of a forecast of each series in turn; None if the data have no labels that could serve."""
    index = row_index(table.observed)
    if index is None:
        return None
    import pandas

    if table.groups is None:
        labels = _of_every_series(table, index, ahead) if len(table.series[0]) == len(index) else None
        return pandas.RangeIndex(len(index), len(index) + ahead) if labels is None else labels
    is_meant = index.nlevels > 1 or time_level(index) is not None
    labels = _of_every_series(table, index, ahead) if is_meant and is_pandas(table.observed) else None
    if labels is None or labels.nlevels > 1:
        return labels
    groups = np.repeat(table.group_labels, ahead)
    return pandas.MultiIndex.from_arrays(
        [groups, labels], names=[getattr(table.groups, "name", None) or "group", index.name]
    )


def next_labels(table: DataTable, ahead: int, rewind: int = 0) -> UserColumn:
    """The labels of so many rows of each series in turn, of which the first is `rewind` before the end; or None."""
    beyond = max(ahead - rewind, 1)
    later = _next_labels(table, beyond)
    if later is None or not rewind:
        return later
    import pandas

    own = row_index(table.observed)
    if later.nlevels > own.nlevels:
        own = pandas.MultiIndex.from_arrays([labels_in(table.groups), own], names=later.names)
    places = [np.r_[rows[-rewind:], len(own) + beyond * k + np.arange(beyond)] for k, rows in enumerate(table.series)]
    return own.append(later)[np.concatenate([rows[:ahead] for rows in places])]
