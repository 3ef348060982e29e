"""Which columns of FILE are the data, the covariates and the groups."""

from collections.abc import Collection
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from ..data.factors import as_one_column
from ..errors import InputError
from ..tables.grid import listed
from ..tables.long import covariate_in, dates_in, holds_dates, labels_in, names_in, outcome_in, require_distinct
from ..tables.numbers import is_missing
from ..tables.records import OBSERVATION, is_nonmem, rows_without_observation, without_empty_rows
from ..tables.table import Table
from ..user_types import UserData

if TYPE_CHECKING:
    from ..models.model import Model


class Observed(NamedTuple):
    """`names` are those of the data's columns, where they are known."""

    data: UserData
    names: list[str]
    covariates: dict[str, np.ndarray]
    factors: dict[str, np.ndarray]  # the columns that `--group` names
    times: np.ndarray | None = None  # of the rows, from a column of dates
    is_guessed: bool = False  # whether the data are just the columns that were left

    @property
    def groups(self) -> np.ndarray | None:
        """One label for each row."""
        return groups_of(self.factors)


def groups_of(factors: dict[str, np.ndarray]) -> np.ndarray | None:
    """One label for each row, from the columns of any number of factors."""
    return as_one_column(factors)[0] if factors else None


class ColumnOptions(Protocol):
    """The table, and the options of the command line that choose among its columns."""

    table: Table
    column: str | None
    covariates: str | None
    group: str | None
    difference: bool
    learn: str | None

    def tell(self, message: str) -> None: ...
    def latent_entries(self, model: "Model") -> list[str]: ...


def _names_of_data(table: Table, taken: list[str], words: Collection[str]) -> list[str]:
    """The columns that hold numbers, but for the `taken` ones, and those of `words`."""
    if is_nonmem(table):
        return [table.names[table.place(OBSERVATION)]]
    names = sorted([*table.numeric_names(taken), *words], key=table.place)
    if not names:
        raise InputError(f"{table.path} has no numeric column left for the data. Name one of words with --column.")
    return names


def _complete(table: Table, latent: list[str]) -> list[str]:
    """The latent columns that a file has in full, as pseudo data do. One with gaps is data, to be filled in."""
    return [name for name in latent if table.has(name) and not any(map(is_missing, table.text(name)))]


def text_columns(table: Table, taken: Collection[str]) -> list[str]:
    """The columns of words or dates, but for the `taken` ones and any names of the rows."""
    places = {*map(table.place, taken), *[0] * table.named_rows}
    names = [name for place, name in enumerate(table.names) if place not in places and table.names.count(name) == 1]
    return [name for name in names if table.holds_text(name)]


def _times(job: ColumnOptions, table: Table, taken: list[str], covariates: list[str]) -> np.ndarray | None:
    """The time of each row, if one column that is not data holds dates, and they can be read."""
    names = [name for name in (*text_columns(table, [*taken, *covariates]), *covariates) if holds_dates(table, name)]
    try:
        return dates_in(table, names[0]) if len(names) == 1 else None
    except InputError as error:  # no one asked for the column, so it is no cause for a refusal
        job.tell(f"Note: the rows keep their order, since the dates in {names[0]!r} were not read. {error}")
        return None


def _data_columns(job: ColumnOptions, table: Table, names: list[str], allow_missing: bool) -> list[np.ndarray]:
    if not names:
        return [table.numbers(allow_missing=allow_missing)]
    columns = [outcome_in(table, name, allow_missing) for name in names]
    for name, column in zip(names, columns, strict=True):
        if (
            is_nonmem(table)
            and allow_missing
            and table.place(name) == table.place(OBSERVATION)
            and column.dtype == float
        ):
            is_event = rows_without_observation(table)
            if count := np.count_nonzero(~np.isnan(column[is_event])):
                job.tell(f"Note: {name!r} is read as missing in {count:,} record(s) that are doses or other events.")
            column[is_event] = np.nan
    return columns


def observed_in(job: ColumnOptions, model: "Model", words: Collection[str] = ()) -> Observed:
    """The data of FILE. A `Likelihood` names its own columns. `words` are data, unless --column chooses."""
    table = job.table
    layout = getattr(model.simulate, "layout", None)
    given = names_in(table, job.covariates, "--covariates")
    names = names_in(table, job.column, "--column")
    coding = dict(zip(layout.coding.names, map(bool, layout.coding.levels), strict=True)) if layout else {}
    if layout and (unknown := [name for name in given if name not in coding]) and "" not in coding:
        raise InputError(f"The likelihood was learnt without the covariate {unknown[0]!r}, so it cannot allow for it.")
    given = given or list(filter(None, coding))
    group = names_in(table, job.group, "--group")
    require_distinct(table, {"a covariate": given, "the group": group, "data": names * (model.read is None)})
    if model.read is not None and (names or job.difference):
        raise InputError(f"{model.name} reads its own columns, so drop --column and --difference.")
    if job.difference and (given or group):
        raise InputError("--difference leaves a row fewer, so it cannot go with --covariates or --group.")

    grid = "grid" in (job.learn, layout and layout.kind)
    latent = job.latent_entries(model)
    is_long = bool(given or group or grid or layout or words or latent or hasattr(model.simulate, "for_rows"))
    is_guessed = False
    if not names and layout and not grid and all(map(table.has, layout.columns)):
        names = layout.columns
    elif not names and is_long and model.read is None:
        names = _names_of_data(table, [*given, *group, *_complete(table, latent)], words)
        is_guessed = True
    table = without_empty_rows(table, names, [*given, *group])
    covariates = {name: covariate_in(table, name, coding.get(name)) for name in given}
    factors = {name: labels_in(table, name) for name in group}
    if model.read is not None:
        return Observed(model.read(table), [], covariates, factors)

    columns = _data_columns(job, table, names, model.allows_missing or job.learn is not None)
    times = None if grid else _times(job, table, [*names, *group], given)
    if job.difference:
        order = slice(None) if times is None else np.argsort(times, kind="stable")
        columns = [np.diff(column[order]) for column in columns]
        times = None
    if grid:
        return Observed(np.column_stack(columns), [], covariates, factors)
    data = columns[0] if len(columns) == 1 and not set(names) & set(latent) else dict(zip(names, columns, strict=True))
    return Observed(data, names or table.numeric_names()[:1], covariates, factors, times, is_guessed)


def say_what_is_data(job: ColumnOptions, observed: Observed) -> None:
    """Name the columns that were taken for the data, and those of words that were not."""
    if not observed.is_guessed:
        return
    job.tell(f"Data: {', '.join(observed.names[:12])}{', ...' * (len(observed.names) > 12)}")
    taken = [*observed.names, *observed.covariates, *observed.factors]
    if left := [name for name in text_columns(job.table, taken) if not holds_dates(job.table, name)]:
        job.tell(f"Note: the text in {listed(left, 'column')} is left out. If it is data, name it with --column.")
