"""pandas, polars and xarray data: what they are, and the numbers in them. None of these libraries is imported."""

import datetime
from collections.abc import Hashable, Mapping
from functools import lru_cache

import numpy as np

from ..errors import InputError
from ..user_types import UserColumn, UserData

_KINDS = ("DataFrame", "Series", "Dataset", "DataArray")


@lru_cache(maxsize=64)
def _origin(kind: type) -> tuple[str, str]:
    """The library and the container that a type comes from, if any."""
    bases = ((base.__module__.partition(".")[0], base.__name__) for base in kind.__mro__)
    return next((pair for pair in bases if pair[0] in ("pandas", "polars", "xarray") and pair[1] in _KINDS), ("", ""))


def kind_of(data: UserData) -> str:
    """The kind of container: "DataFrame" or "Series", of pandas or polars; "Dataset" or "DataArray"; or else ""."""
    return _origin(type(data))[1]


def is_polars(data: UserData) -> bool:
    """Whether the data are of polars, and so have no labels for their rows."""
    return _origin(type(data))[0] == "polars"


def _is_word_or_time(cell: object) -> bool:
    times = np.datetime64 | np.timedelta64 | datetime.timedelta | datetime.time
    return isinstance(cell, str | times) or (not kind_of(cell) and hasattr(cell, "year"))


def numbers_in(column: UserColumn) -> np.ndarray | None:
    """A column's numbers, or None for text and dates. A library's own missing values become NaN."""
    array = np.asarray(column)
    if array.dtype.kind != "O":
        return array if array.dtype.kind in "biuf" else None
    if any(map(_is_word_or_time, array.flat)):
        return None
    try:
        in_pandas = kind_of(column) == "Series" and not is_polars(column)
        return column.to_numpy(float, na_value=np.nan) if in_pandas else array.astype(float)
    except (TypeError, ValueError):
        return None


def entries_of(table: UserData) -> dict[Hashable, UserData]:
    """All the columns of a DataFrame, variables of a Dataset or entries of a dict, as they are."""
    if kind_of(table) != "DataFrame":
        return dict(table.items())
    if is_polars(table):
        return table.to_dict()
    if not table.columns.is_unique:
        raise InputError(f"Two columns have the name {table.columns[table.columns.duplicated()][0]!r}: rename one.")
    return dict(table.items())


def columns_of(table: UserData) -> dict[UserData, np.ndarray]:
    """The numeric columns of a DataFrame, or variables of a Dataset."""
    return {name: x for name, column in entries_of(table).items() if (x := numbers_in(column)) is not None}


def rebuilt(like: UserData, parts: list[UserData]) -> UserData:
    """A list, tuple or named tuple of the same type, with these parts."""
    return type(like)(*parts) if hasattr(like, "_fields") else type(like)(parts)


def without_names(data: UserData) -> UserData:
    """The numbers alone: a matrix of a DataFrame, a dict of a Dataset, and of a dict what is not text or dates."""
    if (kind := kind_of(data)) in ("DataFrame", "Dataset"):
        if not (columns := columns_of(data)):
            raise InputError("Data must be arrays of numbers, and these have only text or dates.")
        return columns if kind == "Dataset" else np.stack(list(columns.values()), axis=-1)
    if kind:
        return np.asarray(data) if (numbers := numbers_in(data)) is None else numbers
    if isinstance(data, list | tuple) and has_names(data):
        return rebuilt(data, [without_names(part) for part in data])
    if type(data) is not dict:
        return data
    parts = {name: without_names(part) for name, part in data.items()}
    return {name: part for name, part in parts.items() if not is_text(part)} or parts


def is_text(part: UserData) -> bool:
    """Whether one part of some data is text, a date or a duration, or a column of them."""
    if kind_of(part) in ("Series", "DataArray"):
        return numbers_in(part) is None
    if type(part).__module__.startswith("pandas") and hasattr(part, "dtype"):  # an index, or a Categorical
        part = np.asarray(part)
    if isinstance(part, list | tuple | np.ndarray):
        cells = part.flat if isinstance(part, np.ndarray) else part
        part = next((cell for cell in cells if cell is not None and not (type(cell) is float and cell != cell)), 0)
    return _is_word_or_time(part)


def has_names(data: UserData) -> bool:
    """Whether the data are, or as a dict, list or tuple hold, an object of one of these libraries."""
    if isinstance(data, Mapping) and not kind_of(data):
        return any(map(has_names, data.values()))
    if isinstance(data, list | tuple):
        return any(has_names(part) for part in data if not isinstance(part, float | int))
    return bool(kind_of(data))
