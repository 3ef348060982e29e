"""Many data sets in the container of the observed one, with its labels."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...data.named import columns_of, is_polars, kind_of
from ...user_types import UserColumn, UserData


class Bare(NamedTuple):
    """Values that a function made of the data, which their container would not suit."""

    values: np.ndarray


def _continued(index: UserColumn, ahead: int) -> UserData:
    """The next labels of evenly spaced dates or numbers; else the next row numbers."""
    import pandas

    if isinstance(index, pandas.DatetimeIndex) and len(index) > 2 and (step := index.freq or pandas.infer_freq(index)):
        return pandas.date_range(index[-1], periods=ahead + 1, freq=step, name=index.name)[1:]
    if isinstance(index, pandas.PeriodIndex):
        return pandas.period_range(index[-1] + 1, periods=ahead, name=index.name)
    if index.dtype.kind in "iuf" and len(index) > 1 and np.allclose(steps := np.diff(index), steps[0]):
        return pandas.Index(index[-1] + steps[0] * np.arange(1, ahead + 1), name=index.name)
    return pandas.RangeIndex(len(index), len(index) + ahead)


def _index(own: UserColumn, count: int, covariates: UserData, changed: bool, ahead: int) -> UserData:
    import pandas

    if not changed and count == len(own):
        return own
    given = covariates.index if hasattr(covariates, "iloc") and len(covariates) == count else pandas.RangeIndex(count)
    return _continued(own, ahead) if ahead and given.equals(pandas.RangeIndex(count)) else given


def contained(data: UserData, observed: UserData, covariates: UserData, changed: bool, ahead: int) -> UserData:
    """`data` are arrays with the draws first.

    If the rows are `changed`, they take the covariates' labels or the next ones.
    """
    if isinstance(data, Bare):
        return data.values
    if isinstance(data, Mapping):
        parts = {
            name: contained(data[name], observed[name], covariates, changed, ahead) for name in observed if name in data
        }
        return type(observed)(parts) if kind_of(observed) == "Dataset" else parts
    if isinstance(data, list | tuple):
        return type(data)(contained(*pair, covariates, changed, ahead) for pair in zip(data, observed, strict=True))
    kind = kind_of(observed)
    if kind == "DataArray":
        first = observed.dims[0] if observed.ndim and (changed or data.shape[1:] != observed.shape) else None
        coords = {name: x for name, x in observed.coords.items() if first not in x.dims}
        if first in observed.indexes:
            coords[first] = _index(observed.indexes[first], data.shape[1], covariates, changed, ahead)
        return type(observed)(data, coords, ("draw", *observed.dims), observed.name)
    if kind == "DataFrame" and is_polars(observed):
        columns = dict(zip(columns_of(observed), data.reshape(-1, data.shape[2]).T, strict=True))
        return type(observed)({"draw": np.repeat(np.arange(len(data)), data.shape[1])} | columns)
    if not kind or is_polars(observed):
        return data
    import pandas

    rows, draws = (
        _index(observed.index, data.shape[1], covariates, changed, ahead),
        pandas.RangeIndex(len(data), name="draw"),
    )
    if kind == "Series":
        return pandas.DataFrame(data, draws, rows)
    levels = [np.tile(rows.get_level_values(k), len(data)) for k in range(rows.nlevels)]
    index = pandas.MultiIndex.from_arrays([draws.repeat(len(rows)), *levels], names=["draw", *rows.names])
    return pandas.DataFrame(data.reshape(len(index), -1), index, list(columns_of(observed)))
