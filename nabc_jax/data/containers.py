"""Take rows of a user's container, or change its columns, and keep its type. No library of frames is imported."""

from collections.abc import Hashable, Mapping

import numpy as np
from jaxtyping import Int

from ..user_types import UserColumn, UserData
from .named import entries_of, is_polars, kind_of


def is_table(data: UserData) -> bool:
    """Whether the data have entries by name: a dict, a Dataset or a DataFrame."""
    return isinstance(data, Mapping) or kind_of(data) == "DataFrame"


def is_pandas(data: UserData) -> bool:
    """Whether the data are a pandas Series or DataFrame."""
    return hasattr(data, "iloc")


def row_index(data: UserData) -> UserColumn:
    """The pandas index that labels the rows; of a dict, the first that its entries have. None if there is none."""
    if is_pandas(data):
        return data.index
    if kind_of(data) == "DataArray":
        return data.indexes.get(data.dims[0]) if data.ndim else None
    if isinstance(data, Mapping):
        return next((index for part in data.values() if (index := row_index(part)) is not None), None)
    return None


def is_row_count(index: UserColumn) -> bool:
    """Whether an index only numbers the rows from 0, or is None."""
    return index is None or (index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index))))


def row_count(data: UserData) -> int | None:
    """The number of rows, if all the parts of the data have the same."""
    if isinstance(data, Mapping):
        counts = {row_count(part) for part in data.values()}
        return counts.pop() if len(counts) == 1 else None
    shape = getattr(data, "shape", (len(data),) if isinstance(data, list) else ())
    return shape[0] if shape else None


def _row_dimension(data: UserData) -> Hashable:
    return next(iter(data.sizes))


def take_rows(data: UserData, which: Int[np.ndarray, " rows"]) -> UserData:
    """Some rows of any container, with their labels."""
    if is_pandas(data):
        return data.iloc[which]
    if hasattr(data, "isel"):
        return data.isel({_row_dimension(data): which})
    if isinstance(data, Mapping):
        return {name: take_rows(part, which) for name, part in data.items()}
    return data[which] if kind_of(data) else np.asanyarray(data)[which]


def with_index(data: UserData, index: UserColumn) -> UserData:
    """The data with other labels for their rows; with None, numbered afresh. What has no labels stays as it is."""
    if is_pandas(data):
        return data.reset_index(drop=True) if index is None else data.set_axis(index)
    if hasattr(data, "isel"):
        dimension = _row_dimension(data)
        unlabelled = data.drop_vars([dimension, *getattr(data.indexes.get(dimension), "names", ())], errors="ignore")
        return unlabelled if index is None else unlabelled.assign_coords({dimension: index})
    return {name: with_index(part, index) for name, part in data.items()} if isinstance(data, Mapping) else data


def rows_of(data: UserData, which: Int[np.ndarray, " rows"]) -> UserData:
    """Some rows of any container, numbered afresh."""
    return with_index(take_rows(data, which), None)


def with_values(column: UserColumn, values: np.ndarray) -> UserColumn:
    """A column like this one, with its name and labels, that holds other values."""
    if is_polars(column):
        return type(column)(column.name, values.tolist() if values.dtype.kind == "O" else values)
    if kind_of(column) == "Series":
        return type(column)(values, column.index, name=column.name)
    return column.copy(data=values) if kind_of(column) == "DataArray" else values


def with_entries(table: UserData, changed: dict[Hashable, UserColumn]) -> UserData:
    """A table like this one, in which some entries are changed."""
    if is_polars(table):
        return table.with_columns(*changed.values())
    if not kind_of(table):
        return entries_of(table) | changed
    table = table.copy()
    for name, column in changed.items():
        table[name] = column
    return table
