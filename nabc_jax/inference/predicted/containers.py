"""Many data sets in the container of the observed one, with its labels."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...data.named import columns_of, is_polars, kind_of
from ...user_types import UserColumn, UserData


class Bare(NamedTuple):
    """Values that a function made of the data, which their container would not suit."""

    values: np.ndarray


def _index(own: UserColumn, count: int, index: UserColumn, changed: bool) -> UserColumn:
    import pandas

    if not changed and count == len(own):
        return own
    return index if index is not None and len(index) == count else pandas.RangeIndex(count)


def contained(data: UserData, observed: UserData, index: UserColumn, changed: bool) -> UserData:
    """Arrays with the draws first, in the observed container. If the rows are `changed`, they take the `index`."""
    if isinstance(data, Bare):
        return data.values
    if isinstance(data, Mapping):
        parts = {name: contained(data[name], observed[name], index, changed) for name in observed if name in data}
        return type(observed)(parts) if kind_of(observed) == "Dataset" else parts
    if isinstance(data, list | tuple):
        return type(data)(contained(*pair, index, changed) for pair in zip(data, observed, strict=True))
    kind = kind_of(observed)
    if kind == "DataArray":
        first = observed.dims[0] if observed.ndim and (changed or data.shape[1:] != observed.shape) else None
        coords = {name: x for name, x in observed.coords.items() if first not in x.dims}
        if first in observed.indexes:
            coords[first] = _index(observed.indexes[first], data.shape[1], index, changed)
        return type(observed)(data, coords, ("draw", *observed.dims), observed.name)
    if kind == "DataFrame" and is_polars(observed):
        columns = dict(zip(columns_of(observed), data.reshape(-1, data.shape[2]).T, strict=True))
        return type(observed)({"draw": np.repeat(np.arange(len(data)), data.shape[1])} | columns)
    if not kind or is_polars(observed):
        return data
    import pandas

    rows = _index(observed.index, data.shape[1], index, changed)
    draws = pandas.RangeIndex(len(data), name="draw")
    if kind == "Series":
        return pandas.DataFrame(data, draws, rows)
    levels = [rows.get_level_values(k)[np.tile(np.arange(len(rows)), len(data))] for k in range(rows.nlevels)]
    labels = pandas.MultiIndex.from_arrays([draws.repeat(len(rows)), *levels], names=["draw", *rows.names])
    return pandas.DataFrame(data.reshape(len(labels), -1), labels, list(columns_of(observed)))


def with_latent(
    predicted: UserData,
    latent: dict[str, np.ndarray],
    lone: str | None,
    observed: UserData,
    index: UserColumn,
    changed: bool,
) -> UserData:
    """What `contained` gave, with these entries too. Data of one column become the entry `lone` of a dict."""
    if kind_of(observed) == "DataFrame":
        draws = len(next(iter(latent.values()), [0]))
        columns = {}
        for name, values in latent.items():
            table = values.reshape(draws, -1, *(values.shape[2:] or (1,)))
            table = np.broadcast_to(table, (draws, len(predicted) // draws, *table.shape[2:])).reshape(
                len(predicted), -1
            )
            columns |= {name if values.ndim < 3 else f"{name}[{k}]": column for k, column in enumerate(table.T)}
        return predicted.with_columns(**columns) if is_polars(observed) else predicted.assign(**columns)
    column = observed if lone is not None else next(iter(observed.values()))

    def like_the_data(name: str, values: np.ndarray) -> UserData:
        if values.ndim == 2 and np.ndim(column) == 1:
            found = contained(values, column, index, changed)
            return found.rename(name) if kind_of(found) == "DataArray" else found
        return (("draw", *(f"{name}_{k}" for k in range(values.ndim - 1))), values) if is_dataset else values

    is_dataset = kind_of(observed) == "Dataset"
    entries = {name: like_the_data(name, values) for name, values in latent.items()}
    return predicted.assign(entries) if is_dataset else (predicted if lone is None else {lone: predicted}) | entries
