"""The user's table, read once: outcomes, covariates and groups, with their types, their order and their gaps."""

from collections.abc import Hashable
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ..user_types import UserColumn, UserData
from .alignment import aligned
from .calendars import Calendar, Times, calendar_of, labels_like, times_in
from .columns import typed
from .containers import (
    is_pandas,
    is_row_count,
    is_table,
    row_count,
    row_index,
    take_rows,
    with_entries,
    with_index,
    with_values,
)
from .covariates import columns_in, typed_covariate
from .groups import group_rows, labels_in
from .named import entries_of, is_text, kind_of
from .observed import data_length
from .outcomes import OutcomeCoding

Rows = Int[np.ndarray, " rows"]

_SAME_AS_TIME = 0.9999  # the correlation of a covariate with the times, above which it only counts them in other units

NEARLY_EVEN = 1.25
"""The longest step over the shortest, up to which steps are even, as those between paydays are."""


class Dated(NamedTuple):
    """Observed data that have no labels of their own, and the time of each row."""

    data: UserData
    times: Times


def time_level(index: UserColumn) -> int | None:
    """The place of the one level of an index that holds times."""
    if index is None:
        return None
    found = [level for level in range(index.nlevels) if times_in(index.get_level_values(level)) is not None]
    return found[0] if len(found) == 1 else None


def _time_column(table: UserData) -> Hashable | None:
    """The name of the one column of dates in a table."""
    entries = entries_of(table) if is_table(table) else {}
    times = {name: times_in(part) for name, part in entries.items() if not is_table(part) and is_text(part)}
    found = [name for name, own in times.items() if own is not None and own.dtype.kind == "M"]
    return found[0] if len(found) == 1 else None


def times_of_rows(data: UserData) -> Times | None:
    """The time of each row, from the labels or else from the one column of dates; or None."""
    index = row_index(data)
    if (level := time_level(index)) is not None:
        return times_in(index.get_level_values(level))
    name = _time_column(data)
    return None if name is None else times_in(entries_of(data)[name])


def index_at(index: UserColumn, rows: Rows, times: Times) -> UserColumn:
    """The labels of some rows of an index that has times, with other times in their place."""
    level = time_level(index)
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    levels = [labels_like(own, times) if k == level else own[rows] for k, own in enumerate(levels)]
    return type(index).from_arrays(levels) if index.nlevels > 1 else levels[0]


def _reordered(data: UserData, rows: Rows) -> UserData:
    """Some rows of data that may be None. They keep their labels, unless those only counted them."""
    if data is None:
        return None
    taken = take_rows(data, rows)
    return with_index(taken, None) if is_row_count(row_index(data)) else taken


def _blanked(data: UserData, is_absent: Bool[np.ndarray, " rows"]) -> UserData:
    """The data with NaN for every number in some rows."""
    if is_table(data):
        return with_entries(data, {name: _blanked(part, is_absent) for name, part in entries_of(data).items()})
    if is_text(data):
        return data
    values = typed(data).values
    values[is_absent] = np.nan
    return with_values(data, values)


@dataclass(frozen=True, eq=False)
class DataTable:
    """A problem's rows as they are fitted. The three parts have their rows in one order, in the user's containers.

    Attributes:
        observed: The data, in which every outcome is a number.
        covariates: Those of each row, or None.
        groups: Each row's group, or None.
        coding: How words and times among the outcomes became numbers.
        times: The time of each row, if the table is a series, or one for each group, in the order of time.
        positions: The place here of each row that the user gave; None if the rows are as they were given.
        notes: Warnings on how the table was read.
        remarks: What else the user may want to know of that.
    """

    observed: UserData
    covariates: UserData = None
    groups: UserColumn = None
    coding: OutcomeCoding = field(default_factory=OutcomeCoding)
    times: Times | None = None
    positions: Rows | None = None
    notes: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()

    @classmethod
    def of(cls, observed: UserData, covariates: UserData, groups: UserColumn, by_rows: bool) -> "DataTable":
        """Copies of the parts, aligned by their labels. `by_rows` says that the entries of a dict are columns."""
        index = row_index(observed)
        notes: list[str] = []
        if by_rows and not kind_of(observed) and row_count(observed):
            observed = aligned(observed, index, "data", notes)
        covariates, groups = (
            deepcopy(aligned(part, index, what, notes, strict=is_pandas(part) and is_pandas(observed)))
            for part, what in ((covariates, "covariates"), (groups, "groups"))
        )
        return cls(observed, covariates, groups, notes=tuple(dict.fromkeys(notes)))

    def coded(self, coding: OutcomeCoding) -> "DataTable":
        """The table with its outcomes as numbers."""
        return replace(self, observed=coding.encoded(self.observed, strict=True), coding=coding)

    def with_note(self, note: str, is_warning: bool = True) -> "DataTable":
        """The table with one more warning, or remark."""
        return replace(self, notes=(*self.notes, note)) if is_warning else replace(self, remarks=(*self.remarks, note))

    @cached_property
    def series(self) -> list[Rows]:
        """The rows of each group, or all of them as one."""
        count = row_count(self.observed) or data_length(self.observed)
        return [np.arange(count)] if self.groups is None else list(group_rows(self.groups, count).values())

    @property
    def group_labels(self) -> np.ndarray:
        """The label of each group, in the order of `series`."""
        return labels_in(self.groups)[[rows[0] for rows in self.series]]

    @cached_property
    def calendar(self) -> Calendar | None:
        """The regular calendar that the times follow, if any."""
        return None if self.times is None else calendar_of([self.times[rows] for rows in self.series])

    def _with_rows(self, rows: Rows, places: Rows, times: Times) -> "DataTable":
        """The table of some of these rows, among which each present row has the given place."""
        return replace(
            self,
            observed=_reordered(self.observed, rows),
            covariates=_reordered(self.covariates, rows),
            groups=_reordered(self.groups, rows),
            times=times,
            positions=places if self.positions is None else places[self.positions],
        )

    def in_time_order(self, times: Times | None = None) -> "DataTable":
        """The table with each series from its first time to its last. Groups keep their places among the rows.

        The times are those of the data, or else of the covariates. Rows that share a time are no series.
        """
        for part in (self.observed, self.covariates):
            times = times_of_rows(part) if times is None else times
        counts = {row_count(part) for part in (self.observed, self.covariates) if part is not None}
        if times is None or counts != {len(times)}:
            return self
        order = np.arange(len(times))
        for rows in self.series:
            if len(np.unique(times[rows])) < len(rows):
                return self
            order[rows] = rows[np.argsort(times[rows])]
        if np.array_equal(order, np.arange(len(times))):
            return replace(self, times=times)
        return self._with_rows(order, np.argsort(order), times[order])

    @property
    def in_given_order(self) -> "DataTable":
        """The rows that the user gave, in the user's order."""
        if self.positions is None:
            return self
        parts = (_reordered(part, self.positions) for part in (self.observed, self.covariates, self.groups))
        return DataTable(*parts, coding=self.coding)

    @property
    def has_time_covariate(self) -> bool:
        """Whether a covariate says when each row is."""
        longest = max(self.series, key=len)
        if self.times is None or self.covariates is None or len(longest) < 2:
            return False
        ticks = (self.times[longest] - self.times[longest[0]]).astype(float)
        columns = [typed_covariate(name, column[longest]) for name, column in columns_in(self.covariates).items()]
        values = [x for column in columns if column.kind != "word" for x in column.values.reshape(len(ticks), -1).T]
        return any(np.ptp(x) > 0 and abs(np.corrcoef(x, ticks)[0, 1]) > _SAME_AS_TIME for x in values)

    @property
    def is_uneven(self) -> bool:
        """Whether the table is a series whose steps in time differ, and no covariate says when each row is."""
        if self.times is None or all(len(rows) < 3 for rows in self.series):
            return False
        series = [self.times[rows] for rows in self.series]
        steps = np.concatenate(
            [np.diff(self.calendar.periods(x) if self.calendar else x).astype(float) for x in series]
        )
        return steps.max() > NEARLY_EVEN * steps.min() and not self.has_time_covariate

    def with_absent_periods(self) -> "DataTable | None":
        """The table with a row of NaN for each absent period; None if it has covariates, or no calendar."""
        if self.times is None or self.calendar is None or self.covariates is not None:
            return None
        repeats = np.ones(len(self.times), int)  # of each row: itself, and the absent periods that follow it
        for rows in self.series:
            repeats[rows[:-1]] = np.diff(self.calendar.periods(self.times[rows]))
        rows = np.repeat(np.arange(len(repeats)), repeats)
        places = np.cumsum(repeats) - repeats
        later = np.arange(len(rows)) - places[rows]
        times = self.calendar.times_of(later, self.times[rows])
        table = self._with_rows(rows, places, times)
        observed = _blanked(with_index(table.observed, None), later > 0)
        if time_level(index := row_index(self.observed)) is not None:
            observed = with_index(observed, index_at(index, rows, times))
        elif (name := _time_column(observed)) is not None:
            observed = with_entries(observed, {name: with_values(entries_of(observed)[name], times)})
        return replace(table, observed=observed, groups=with_index(table.groups, None))
