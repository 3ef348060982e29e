"""New covariates in the container and the types of the fitted ones, which a simulator was written for."""

from collections.abc import Hashable, Mapping

import numpy as np

from ..user_types import UserColumn, UserData
from .calendars import labels_like, times_in
from .columns import array_of, typed, with_numpy_times
from .containers import is_pandas, is_row_count, is_table, row_index, with_index
from .named import entries_of, is_polars, kind_of


def _in_pandas(column: UserColumn, fitted: UserColumn) -> UserColumn:
    """A column as a Series like a fitted one. Its categories keep their codes, and its dates their type."""
    import pandas

    values = array_of(column)
    if isinstance(fitted.dtype, pandas.CategoricalDtype):
        known = list(fitted.cat.categories)
        levels = [*known, *(level for level in pandas.unique(values) if level not in known)]
        values = pandas.Categorical(values, levels, fitted.cat.ordered)
    elif getattr(column, "dtype", None) == fitted.dtype:
        values = getattr(column, "array", values)
    elif fitted.dtype.kind in "MmO" and times_in(fitted) is not None and (times := times_in(values)) is not None:
        like = pandas.Index(fitted)
        is_zoned = getattr(like, "tz", None) is not None
        values = pandas.DatetimeIndex(times, tz="UTC").tz_convert(like.tz) if is_zoned else labels_like(like, times)  # pyright: ignore[reportAttributeAccessIssue]
    return pandas.Series(values, name=fitted.name)


def _column_like(column: UserColumn, fitted: UserColumn) -> UserColumn:
    if is_pandas(fitted):
        return _in_pandas(column, fitted)
    values = with_numpy_times(array_of(column))
    if is_polars(fitted):
        series = type(fitted)(fitted.name, values.tolist() if values.dtype.kind == "O" else values)
        return series.cast(fitted.dtype) if fitted.dtype.is_temporal() and series.dtype.is_temporal() else series
    known = array_of(fitted)
    if values.dtype.kind in "Mm" and typed(known[:1]).kind == typed(values[:1]).kind:
        is_days = known.dtype.kind == "O" and type(known[0]).__name__ == "date"
        values = values.astype("datetime64[D]" if is_days else values.dtype).astype(known.dtype)
    return type(fitted)(values, dims=fitted.dims, name=fitted.name) if kind_of(fitted) else values


def conformed(new: UserData, fitted: UserData) -> UserData:
    """New covariates like the fitted ones, with their own labels. Any further columns stay."""
    known: dict[Hashable, UserColumn] = entries_of(fitted) if is_table(fitted) else {"": fitted}
    given = entries_of(new) if is_table(new) else {"": new}
    if len(known) == len(given) == 1:
        given = dict(zip(known, given.values(), strict=True))
    if not known.keys() <= given.keys():
        return new
    columns = {name: _column_like(column, known[name]) for name, column in given.items() if name in known}
    if len(columns) < len(given) and kind_of(fitted) != "Dataset":
        columns = {name: columns.get(name, array_of(column)) for name, column in given.items()}
    like = columns[""] if not is_table(fitted) else type(fitted)(columns) if kind_of(fitted) else columns
    index = row_index(new)
    return like if is_row_count(index) else with_index(like, index)


def joined(fitted: UserData, new: UserData) -> UserData:
    """The fitted rows, and then the new ones, which are `conformed` to them. They keep labels that both have."""
    if is_pandas(fitted):
        import pandas

        new = new[fitted.columns] if fitted.ndim == 2 else new
        return pandas.concat([fitted, new], ignore_index=is_row_count(fitted.index) or is_row_count(new.index))
    if is_polars(fitted):
        import polars

        return (
            polars.concat([fitted, new[fitted.columns]], how="vertical_relaxed")
            if is_table(fitted)
            else fitted.clone().append(new.cast(fitted.dtype))
        )
    if kind_of(fitted):
        import xarray

        return xarray.concat([with_index(fitted, None), with_index(new, None)], next(iter(fitted.sizes)))
    if isinstance(fitted, Mapping):
        return {name: joined(column, new[name]) for name, column in fitted.items()}
    return np.concatenate([fitted, new])
