"""A long table: a row for each observation, with its covariates and the label of its group or simulation."""

import datetime
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .numbers import is_blank, is_missing, is_number, is_value, is_yes_or_no
from .records import is_nonmem
from .table import Table

Arrays = dict[str, np.ndarray]

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_MILLISECONDS_PER_DAY = 86_400_000


def names_in(table: Table, text: str | None, option: str) -> list[str]:
    """The names in `A,B`. One that a column has whole may hold a comma."""
    if text is None:
        return []
    names = [text] if table.has(text) else [name.strip() for name in text.split(",")]
    if not all(names):
        raise InputError(f"{option} must name columns, as in A,B, not {text!r}.")
    return names


def require_distinct(table: Table, roles: Mapping[str, Sequence[str]]) -> None:
    """Refuse a name that no column has, and a column that is named twice."""
    taken: dict[int, str] = {}
    for role, names in roles.items():
        for name in names:
            if (place := table.place(name)) in taken:
                raise InputError(f"{table.path}: the column {name!r} is named as {taken[place]} and again as {role}.")
            taken[place] = role


def labels_in(table: Table, name: str) -> np.ndarray:
    """A label for each row, as text. None may be missing."""
    cells = table.text(name)
    for row, cell in enumerate(cells):
        if is_blank(cell) and cell != ".":
            raise InputError(f"{table.at(row)}: the column {name!r} has no label, so fill it in or remove the row.")
    if all(cell.endswith(".0") and is_number(cell) for cell in cells):  # whole numbers that were stored as floats
        cells = [cell.removesuffix(".0") for cell in cells]
    spellings: dict[str, str] = {}
    for cell in dict.fromkeys(cells):
        if (other := spellings.setdefault(unicodedata.normalize("NFKC", cell).casefold().rstrip("."), cell)) != cell:
            table.notes.append(f"{table.path}: {other!r} and {cell!r} in the column {name!r} count as different.")
            break
    return np.array(cells)


def _days(table: Table, name: str) -> np.ndarray:
    """Since 1970, with any time of day."""
    cells = table.text(name)
    if not any(":" in cell for cell in cells):
        return np.array([(date - _EPOCH.date()).days for date in table.dates(name)], float)
    days = np.zeros(len(cells))
    for row, cell in enumerate(cells):
        try:
            time = datetime.datetime.fromisoformat(cell)
        except ValueError:
            raise InputError(f"{table.at(row)}: write {cell!r} as a number, or like 2024-01-31 14:30.") from None
        days[row] = (time.replace(tzinfo=time.tzinfo or datetime.UTC) - _EPOCH) / datetime.timedelta(days=1)
    return days


def holds_dates(table: Table, name: str) -> bool:
    """Whether a column holds dates."""
    return table.holds_text(name) and any(map(is_value, table.text(name)[:100]))


def holds_yes_or_no(table: Table, name: str) -> bool:
    """Whether a column holds only TRUE and FALSE, which count as 1 and 0."""
    return table.holds_text(name) and all(is_yes_or_no(cell) or is_missing(cell) for cell in set(table.text(name)))


def outcome_in(table: Table, name: str, allow_missing: bool) -> np.ndarray:
    """Numbers, with NaN where one is missing; NumPy's dates; or words, with None."""
    if not table.holds_text(name) or holds_yes_or_no(table, name):
        return table.numbers(name, allow_missing=allow_missing)
    is_gap = np.array([is_blank(cell) for cell in table.text(name)])
    if not holds_dates(table, name):
        return np.where(is_gap, np.array(None), np.array(table.text(name), object))
    dates = np.full(len(table), np.datetime64("NaT", "us"))
    dates[~is_gap] = dates_in(replace(table, notes=[]).without_rows(is_gap, "with no date"), name)
    return dates


def dates_in(table: Table, name: str) -> np.ndarray:
    """A column as NumPy's dates, to the millisecond."""
    return np.round(_days(table, name) * _MILLISECONDS_PER_DAY).astype("datetime64[ms]").astype("datetime64[us]")


def covariate_in(table: Table, name: str, category: bool | None = None) -> np.ndarray:
    """Numbers, dates as days, or text. `category` says whether it is text, if another table has settled that."""
    if category:
        return labels_in(table, name)
    if holds_dates(table, name):
        return _days(table, name)
    if table.holds_text(name) and category is None and not holds_yes_or_no(table, name):
        return labels_in(table, name)
    values = table.numbers(name, allow_missing=True)
    if np.isnan(values).any() and is_nonmem(table) and "." in (cells := table.text(name)):
        values[np.array(cells) == "."] = 0.0  # as NONMEM itself reads it
    if len(rows := np.flatnonzero(np.isnan(values))):
        raise InputError(f"{table.at(rows[0])}: the covariate {name!r} has no value, so fill it in or remove the row.")
    return values


def covariates_like(table: Table, known: Arrays) -> Arrays:
    """The same covariates from another table."""
    return {name: covariate_in(table, name, x.dtype.kind == "U") for name, x in known.items()}


class StoredRows(NamedTuple):
    """The simulations lie along the first axis. Data are padded with NaN, and covariates with their last row."""

    theta: Arrays
    data: Arrays
    covariates: Arrays
    sizes: np.ndarray


def stored_rows(
    tables: Sequence[Table], number: str, parameters: Sequence[str], data: Sequence[str], covariates: Arrays
) -> StoredRows:
    """The column `number` tells one simulation from another within each table. `covariates` are the observed ones."""
    parts, owners, count = [], [], 0
    for table in tables:
        if not table.has(number):
            raise InputError(
                f"{table.path} has no column {number!r} that numbers the simulations: name it with --simulation-column."
            )
        roles = {"a parameter": parameters, "data": data, "a covariate": list(covariates), "the number": [number]}
        require_distinct(table, roles)
        labels = labels_in(table, number)
        _, first, owner = np.unique(labels, return_index=True, return_inverse=True)
        columns = table.several([*parameters, *data], [*parameters, *data]) | covariates_like(table, covariates)
        for name in parameters:
            if len(rows := np.flatnonzero(np.isnan(columns[name]))):
                raise InputError(f"{table.at(rows[0])}: the parameter {name!r} has no value.")
            if len(rows := np.flatnonzero(columns[name] != columns[name][first][owner])):
                raise InputError(
                    f"{table.at(rows[0])}: the parameter {name!r} changes within simulation {str(labels[rows[0]])!r}. "
                    "Give each simulation a number of its own."
                )
        parts.append(columns)
        owners.append(count + np.argsort(np.argsort(first))[owner])
        count += len(first)
    owner = np.concatenate(owners)
    order, sizes = np.argsort(owner, kind="stable"), np.bincount(owner)
    steps = np.arange(sizes.max())[None]
    places = order[(np.cumsum(sizes) - sizes)[:, None] + np.minimum(steps, sizes[:, None] - 1)]
    whole = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return StoredRows(
        {name: whole[name][places[:, 0]] for name in parameters},
        {name: np.where(steps < sizes[:, None], whole[name][places], np.nan) for name in data},
        {name: whole[name][places] for name in covariates},
        sizes,
    )
