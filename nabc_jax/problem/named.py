"""pandas and xarray data, whose columns and dimensions are matched by name. Neither library is imported."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError


def kind_of(data: Any) -> str:
    """ "DataFrame", "Series", "Dataset" or "DataArray"; else ""."""
    if isinstance(data, np.ndarray):
        return ""
    names = (kind.__name__ for kind in type(data).__mro__ if kind.__module__.startswith(("pandas", "xarray")))
    return next((name for name in names if name in ("DataFrame", "Series", "Dataset", "DataArray")), "")


def _numbers(column: Any) -> np.ndarray | None:
    """None for text and dates. pandas' own missing values become NaN."""
    array = np.asarray(column)
    if array.dtype.kind != "O":
        return array if array.dtype.kind in "biuf" else None
    if any(isinstance(cell, str) or hasattr(cell, "year") for cell in array.flat):
        return None
    try:
        return column.to_numpy(float, na_value=np.nan) if kind_of(column) == "Series" else array.astype(float)
    except (TypeError, ValueError):
        return None


def columns_of(table: Any) -> dict[Any, np.ndarray]:
    """The numeric columns of a DataFrame, or variables of a Dataset."""
    if kind_of(table) == "DataFrame" and not table.columns.is_unique:
        raise InputError(f"Two columns have the name {table.columns[table.columns.duplicated()][0]!r}: rename one.")
    return {name: x for name, column in table.items() if (x := _numbers(column)) is not None}


def without_names(data: Any) -> Any:
    """The numbers alone: a matrix of a DataFrame, a dict of a Dataset, and of a dict what is not text or dates."""
    if (kind := kind_of(data)) in ("DataFrame", "Dataset"):
        if not (columns := columns_of(data)):
            raise InputError("Data must be arrays of numbers, and these have only text or dates.")
        return columns if kind == "Dataset" else np.stack(list(columns.values()), axis=-1)
    if kind:
        return np.asarray(data) if (numbers := _numbers(data)) is None else numbers
    if type(data) is not dict:
        return data
    parts = {name: without_names(part) for name, part in data.items()}
    return {name: part for name, part in parts.items() if not _is_text(part)} or parts


def _is_text(part: Any) -> bool:
    first = next(iter(part.flat if isinstance(part, np.ndarray) else part), 0) if _is_column(part) else part
    return isinstance(first, str | np.datetime64) or hasattr(first, "year")


def _is_column(part: Any) -> bool:
    return isinstance(part, list | tuple | np.ndarray)


def _in_order(own: list[Any], wanted: list[Any]) -> list[Any]:
    """Those of `own` that stand for `wanted`. Mere positions, and a lone column, match any names."""
    if missing := [name for name in wanted if name not in own]:
        positions = list(range(len(own)))
        if len(own) == len(wanted) and (len(own) == 1 or positions in (own, wanted)):
            return own
        raise InputError(f"The simulated data lack {missing[0]!r}, which the observed have. They have {own!r}.")
    return wanted


def _labelled(labels: Any) -> bool:
    return all(isinstance(label, str) for label in labels) and labels.is_unique


def _aligned(simulated: Any, observed: Any) -> Any:
    """Dimensions, and entries labelled by text, in the observed order."""
    kinds = kind_of(simulated), kind_of(observed)
    if kinds == ("Series", "Series") and _labelled(simulated.index) and _labelled(observed.index):
        return simulated.loc[observed.index] if set(simulated.index) == set(observed.index) else simulated
    if kinds == ("Dataset", "Dataset"):
        return simulated.assign(
            {name: _aligned(simulated[name], observed[name]) for name in observed if name in simulated}
        )
    if kinds == ("DataArray", "DataArray") and set(simulated.dims) == set(observed.dims):
        shared = {name: x for name, x in observed.indexes.items() if name in simulated.indexes and _labelled(x)}
        same = {name: list(x) for name, x in shared.items() if set(x) == set(simulated.indexes[name])}
        return simulated.transpose(*observed.dims).sel(same)
    return simulated


def like_observed(simulated: Any, observed: Any) -> Any:
    """Simulated data in the form of `without_names(observed)`, matched by name. The arrays may be traced."""
    simulated, kind = _aligned(simulated, observed), kind_of(observed)
    tabular = isinstance(simulated, Mapping) or kind_of(simulated) == "DataFrame"
    if tabular and kind in ("DataFrame", "Dataset"):
        wanted = list(columns_of(observed))
        own = columns_of(simulated) if kind_of(simulated) else simulated
        columns = [
            _aligned(simulated[name], observed.get(name)) if kind == "Dataset" else own[name]
            for name in _in_order(list(own), wanted)
        ]
        columns = [x if hasattr(x, "__array_namespace__") else np.asarray(x) for x in columns]
        if kind == "Dataset":
            return dict(zip(wanted, columns, strict=True))
        return columns[0].__array_namespace__().stack(columns, axis=-1)
    if tabular and type(observed) is dict:
        return without_names({name: like_observed(part, observed.get(name)) for name, part in simulated.items()})
    if kind == "DataFrame" and getattr(simulated, "ndim", 0) == 1 and not kind_of(simulated):
        return simulated[:, None]
    return without_names(simulated)


def with_names(data: Any, observed: Any, traced: bool) -> Any:
    """Data as an extractor that uses names sees them: of the observed kind, or if `traced` a dict of arrays."""
    data, kind = _aligned(data, observed), kind_of(observed)
    if type(observed) is dict and type(data) is dict:
        return {name: with_names(part, observed.get(name), traced) for name, part in data.items()}
    if kind not in ("DataFrame", "Dataset"):
        return without_names(data) if traced else data
    if kind_of(data) == kind and not traced:
        shared = [name for name in observed if name in data]
        return data[[*shared, *(name for name in data if name not in shared)]]
    if not isinstance(data, Mapping) and kind_of(data) != "DataFrame":  # one array, whose columns go by position
        names, data = list(columns_of(observed)), data[:, None] if data.ndim == 1 else data
        if data.shape[1] != len(names):
            raise InputError(f"The simulator gives one array of {data.shape[1]} column(s): return a dict of {names!r}.")
        data = {name: data[:, place] for place, name in enumerate(names)}
    if traced:
        return columns_of(data) if kind_of(data) else dict(data)
    if kind == "Dataset":
        return type(observed)(
            {name: (observed[name].dims, np.asarray(data[name])) for name in observed if name in data}
        )
    return type(observed)({name: np.asarray(data[name]) for name in dict.fromkeys([*observed, *data]) if name in data})


def has_names(data: Any) -> bool:
    """Whether the data are, or as a dict hold, a pandas or xarray object."""
    return any(map(has_names, data.values())) if type(data) is dict else bool(kind_of(data))
