"""The rows that `predict` is asked for: their covariates, their groups, their order and their labels."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from ...data.alignment import aligned
from ...data.calendars import Times, times_as_text
from ...data.containers import is_row_count, row_index, rows_of, take_rows
from ...data.covariates import Coding, columns_in, count_rows, typed_covariate
from ...data.groups import label_key, labels_in
from ...data.joining import conformed
from ...data.observed import data_length
from ...data.table import DataTable, Rows, times_of_rows
from ...errors import InputError
from ...user_types import UserColumn, UserData
from .labels import next_labels, next_times, rewound_times

_WHICH_GROUP = "The covariates do not show which group each row is of: give groups= too, with one for each row."
_SKIPS = (
    "The dates of the covariates are not the next ones of the series, but the forecast takes each row for one step "
    "after the last. Give a row for every period."
)
_MISDATED = (
    "With rewind={rewind}, the first row that is simulated is that of {first}, and the covariates have other dates. "
    "They were taken for the rows from there on, since ahead counts from that row."
)


@dataclass(frozen=True)
class NewRows:
    """Rows in the order in which they are simulated. Those of a forecast go group by group.

    Attributes:
        count: Their number.
        covariates: Theirs, or None.
        groups: The label of each one's group, or None.
        are_fitted: Whether they are the problem's own, though perhaps in other groups.
        positions: The place here of each row that the user is to get; None for all, in this order.
        index: The labels of the rows that the user is to get; None if they have none of their own.
        notes: Warnings.
    """

    count: int
    covariates: UserData = None
    groups: UserColumn = None
    are_fitted: bool = False
    positions: Rows | None = None
    index: UserColumn = None
    notes: tuple[str, ...] = ()


def _checked(covariates: UserData, table: DataTable) -> tuple[UserData, tuple[str, ...]]:
    """New covariates in the types of the fitted ones, and a warning for each that has a new category."""
    coding = Coding.of(table.covariates)
    columns = {name: typed_covariate(name, column) for name, column in coding.columns_of(covariates).items()}
    notes = []
    for (name, column), levels in zip(columns.items(), coding.levels, strict=True):
        if bool(levels) != (column.kind == "word"):
            raise InputError(
                f"The covariate {name!r} must hold {'words' if levels else 'no words'}, as it did in the fit."
            )
        if unknown := [level for level in column.levels if level not in levels]:
            notes.append(
                f"The covariate {name!r} is {unknown[0]!r}, which is none of the fitted {levels}. Check its spelling."
            )
    return conformed(covariates, table.covariates), tuple(notes)


def _require_labels(groups: UserColumn, count: int) -> None:
    if len(groups) != count:
        raise InputError(
            f"There are {count:,} rows to predict and {len(groups):,} labels: give groups= too, with one for each row."
        )


def _repeated(label: Hashable, count: int) -> UserColumn:
    return np.array([label] * count, object)


def _one_label_each(groups: UserColumn, count: int) -> UserColumn:
    return groups if groups is None or np.ndim(groups) else _repeated(groups, count)


def _aligned(covariates: UserData, groups: UserColumn) -> tuple[UserData, UserColumn]:
    """New covariates and groups with their rows in one order, by their labels."""
    index = row_index(covariates)
    return aligned(covariates, index, "covariates", []), aligned(groups, index, "groups", [])


def other_rows(table: DataTable, covariates: UserData, groups: UserColumn) -> NewRows:
    """The rows of whole data sets: the problem's own, unless other covariates or groups are given."""
    if covariates is None and (groups is None or not np.ndim(groups)):
        count = data_length(table.observed)
        groups = table.groups if groups is None else _repeated(groups, count)
        return NewRows(count, table.covariates, groups, True, table.positions)
    given = table.in_given_order
    notes: tuple[str, ...] = ()
    if covariates is None:
        index = row_index(given.observed) if len(groups) == data_length(given.observed) else None
        covariates = given.covariates
    else:
        index = row_index(covariates)
        covariates, groups = _aligned(covariates, groups)
        covariates, notes = _checked(covariates, table)
    count = len(groups) if covariates is None else count_rows(covariates)
    groups = given.groups if groups is None else _one_label_each(groups, count)
    if groups is not None:
        _require_labels(groups, count)
    new = DataTable(np.zeros(count), covariates, groups)
    new = new if table.times is None else new.in_time_order()
    return NewRows(count, new.covariates, new.groups, False, new.positions, index, notes)


def _group_of_each(table: DataTable, covariates: UserData, groups: UserColumn) -> np.ndarray | None:
    """For each row of the covariates, its group's place among the fitted: from `groups`, an index or a column."""
    keys = list(map(label_key, table.group_labels))
    index = row_index(covariates)
    levels = [] if index is None or is_row_count(index) else [index.get_level_values(k) for k in range(index.nlevels)]
    words = {name: x for name, x in columns_in(covariates).items() if x.ndim == 1 and x.dtype.kind in "UO"}
    for labels in [*levels, *words.values()] if groups is None else [groups]:
        own = [label_key(label) for label in labels_in(labels)]
        if set(own) == set(keys):
            return np.array([keys.index(key) for key in own])
    unused = [x for name, x in words.items() if name not in columns_in(table.covariates)]
    for labels in [*(x for x in levels if x.dtype.kind not in "iuf"), *unused] if groups is None else [groups]:
        found = {label_key(label) for label in labels_in(labels)}
        if groups is not None or found & set(keys):
            odd = sorted(found - set(keys))
            fault = f"{odd[0]!r} was not fitted" if odd else f"{min(set(keys) - found)!r} is missing"
            raise InputError(
                f"With ahead, the labels must name each fitted group and no other, since a forecast continues those: "
                f"{fault}."
            )
    return None


def _in_forecast_order(
    table: DataTable, ahead: int, covariates: UserData, groups: UserColumn
) -> tuple[Rows, Times | None]:
    """The places of the covariates' rows, group by group and in the order of time; and their times, in that order."""
    count = ahead * len(table.series)
    owners = None if table.groups is None else _group_of_each(table, covariates, groups)
    if count_rows(covariates) != count:
        raise InputError(
            f"There are {count_rows(covariates):,} rows of covariates for {count:,} rows to simulate: give one for "
            "each, and for any that are rewound too."
        )
    times = None if table.times is None else times_of_rows(covariates)
    if owners is None:
        owners = np.repeat(np.arange(len(table.series)), ahead)
        labels = row_index(covariates) if times is None else times
        blocks = (
            [] if labels is None or table.groups is None else [labels[owners == k] for k in range(len(table.series))]
        )
        if any(len(set(block.tolist())) < ahead for block in blocks):
            raise InputError(_WHICH_GROUP)
    if np.any(np.bincount(owners) != ahead):
        raise InputError(f"With ahead={ahead}, the covariates must have {ahead} row(s) for each group.")
    order = np.argsort(owners, kind="stable") if times is None else np.lexsort((times, owners))
    return order, None if times is None else times[order]


def next_rows(table: DataTable, ahead: int, covariates: UserData, groups: UserColumn, rewind: int = 0) -> NewRows:
    """The rows that continue each series, from `rewind` rows before its end. Those keep their covariates by default."""
    count = ahead * len(table.series)
    labels = None if table.groups is None else np.repeat(table.group_labels, ahead)
    rows = NewRows(count, groups=labels, index=next_labels(table, ahead, rewind))
    if covariates is None:
        if groups is not None:
            raise InputError(
                "With ahead or rewind, groups only names the group of each row of the covariates. Every fitted group "
                "is continued, so leave groups out, and pick the rows that you want."
            )
        if table.covariates is None or ahead > rewind:
            return rows
        places = np.concatenate([own[-rewind:][:ahead] for own in table.series])
        return replace(rows, covariates=rows_of(table.covariates, places))
    index = row_index(covariates)
    covariates, groups = _aligned(covariates, _one_label_each(groups, count))
    if groups is not None:
        _require_labels(groups, count)
    order, times = _in_forecast_order(table, ahead, covariates, groups)
    covariates, notes = _checked(covariates, table)
    expected = next_times(table, ahead)
    is_future = times is None or table.times is None or times.min() > min(table.times[own[-1]] for own in table.series)
    skips = times is not None and expected is not None and not np.array_equal(times, expected)
    if is_future and skips and not rewind and not table.has_time_covariate:
        notes += (_SKIPS,)
    simulated = rewound_times(table, ahead, rewind) if rewind and times is not None else None
    is_misdated = simulated is not None and times is not None and not np.array_equal(times, simulated)
    if simulated is not None and is_misdated:
        notes += (_MISDATED.format(rewind=rewind, first=times_as_text(simulated)[0]),)
    positions = np.argsort(order)
    if is_row_count(index) or not is_future or is_misdated:
        index = None if rows.index is None else rows.index[positions]
    return replace(rows, covariates=take_rows(covariates, order), positions=positions, index=index, notes=notes)
