"""The rows that `nabc predict` is asked for, and the long table that it makes of them."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..data.calendars import times_as_text
from ..data.table import DataTable
from ..errors import InputError
from ..inference.predicted.labels import rewound_times
from ..models.model import as_columns, count_rows
from ..tables.long import covariates_like, labels_in
from ..tables.table import read_table
from .job import Job
from .reading import groups_of

if TYPE_CHECKING:
    from jaxtyping import PyTree


class Wanted(NamedTuple):
    """`arguments` are those of `predict`. `columns` describe each row, and `numbers` are those of a forecast's rows."""

    arguments: dict[str, "PyTree"]
    columns: dict[str, np.ndarray]
    numbers: np.ndarray | None = None


def _new_rows(job: Job, path: Path) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The covariates and the factors of the rows in a file."""
    if not job.observed.covariates and not job.observed.factors:
        raise InputError("--new gives covariates or groups, and the fit had neither.")
    table = read_table(path)
    try:
        factors = {name: labels_in(table, name) for name in job.observed.factors}
        return covariates_like(table, job.observed.covariates), factors
    finally:
        for note in table.notes:
            job.tell(f"Warning: {note}")


def _labels(factors: dict[str, np.ndarray], count: int) -> np.ndarray:
    """The group of each of so many rows, as text. With no factors they are one group."""
    groups = groups_of(factors)
    return np.zeros(count) if groups is None else groups.astype(str)


def _rewound_numbers(table: DataTable, ahead: int, rewind: int) -> np.ndarray:
    """Each row's number among those of its series in the file, which later rows continue. An absent period has none."""
    in_file = np.full(sum(map(len, table.series)), -1)
    given = np.arange(len(in_file)) if table.positions is None else table.positions
    in_file[given] = np.arange(len(given))
    numbers = []
    for rows in table.series:
        present = np.sort(in_file[rows][in_file[rows] >= 0])
        past = [int(np.searchsorted(present, place)) + 1 if place >= 0 else None for place in in_file[rows[-rewind:]]]
        numbers += [*past, *range(len(present) + 1, len(present) + ahead + 1)][:ahead]
    return np.array(numbers, object)


def rows_to_predict(job: Job, table: DataTable, new: Path | None, ahead: int, rewind: int = 0) -> Wanted:
    """Those of the file `new`, or the next ones, or else the observed."""
    seen, arguments, numbers = job.observed, {}, None
    covariates, factors = (seen.covariates, seen.factors) if new is None else _new_rows(job, new)
    if ahead:
        if covariates and new is None and ahead > rewind:
            raise InputError("A forecast needs the covariates of the next rows: give them with --new FILE.")
        fitted = _labels(seen.factors, count_rows(seen.data))
        labels = list(dict.fromkeys(fitted.tolist()))
        if new is not None:
            own = _labels(factors, count_rows(covariates or factors))
            places = [np.flatnonzero(own == label) for label in labels]
            if len(own) != ahead * len(labels) or any(len(x) != ahead for x in places):
                each = " for each fitted group, and no others" * bool(factors)
                raise InputError(f"With --ahead {ahead}, {new} must have {ahead} row(s){each}.")
            covariates = {name: x[np.concatenate(places)] for name, x in covariates.items()}
        else:  # rows of the past keep their covariates
            order = np.arange(len(fitted)) if seen.times is None else np.argsort(seen.times, kind="stable")
            past = np.concatenate([order[fitted[order] == label][-rewind:][:ahead] for label in labels])
            covariates = {name: x[past] for name, x in covariates.items()}
        firsts = [np.argmax(fitted == label) for label in labels]
        factors = {name: np.repeat(x[firsts], ahead) for name, x in seen.factors.items()}
        numbers = np.concatenate([np.sum(fitted == label) + np.arange(1, ahead + 1) for label in labels])
    if new is not None:
        arguments = {"covariates": covariates or None, "groups": None if ahead else factors or None}
    columns = factors | covariates
    if rewind:
        numbers = _rewound_numbers(table, ahead, rewind)
        if (times := rewound_times(table, ahead, rewind)) is not None:
            columns = {"time" + "'" * ("time" in (*columns, *seen.names)): np.array(times_as_text(times))} | columns
    return Wanted(arguments, columns, numbers)


def long_table(data: Any, job: Job, rows: Wanted) -> dict[str, np.ndarray]:
    """A row for each draw and row of data. Of the same name as one of the user's, `draw` or `row` gains a prime."""
    names = job.observed.names
    parts = dict(data) if isinstance(data, Mapping) else {names[0] if len(names) == 1 else "value": data}
    longest = max((np.shape(x)[1] for x in parts.values() if np.ndim(x) > 1), default=1)
    parts = {name: np.repeat(x[:, None], longest, 1) if np.ndim(x) == 1 else np.asarray(x) for name, x in parts.items()}
    values = as_columns({name: x.reshape(-1, *x.shape[2:]) for name, x in parts.items()})
    draws, count = next(iter(parts.values())).shape[:2]
    if any(len(x) != count for x in rows.columns.values()):
        raise InputError(f"The model gave {count:,} rows, which is not the number of rows that were asked for.")
    columns = {name: np.tile(x, draws) for name, x in rows.columns.items()}
    columns |= {name: values.pop(name) for name in names if name in values} | values
    numbers = np.arange(1, count + 1) if rows.numbers is None else rows.numbers
    for name, x in (("row", np.tile(numbers, draws)), ("draw", np.repeat(np.arange(1, draws + 1), count))):
        columns = {name + "'" * (name in columns): x} | columns
    return columns
