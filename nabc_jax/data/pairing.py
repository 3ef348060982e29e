"""The one rule by which simulated data are paired with the observed.

Labels that name the same things are put in the observed order: keys, columns, dimensions, rows and coordinates. What
only the simulator gives is left out. Data without labels go by position, and a plain count of rows is no label.
Where values are compared one by one, shapes and labels must then agree. Anything else is refused.
"""

import math
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..errors import InputError, describe
from ..numerics.precision import is_traced
from .labels import Labels, labels_of, layout, order_of
from .named import entries_of, is_polars, is_text, kind_of, rebuilt, without_names

Path = tuple[Any, ...]
Shown = tuple[Any, Any, Path]
"""A simulated part, the observed one and their place, for a message."""


def _plain(data: Any) -> Any:
    """An array of NumPy or JAX, or else the data as they are: ragged lists, and objects that only a function reads."""
    if kind_of(data):
        return without_names(data)
    if isinstance(data, list | tuple):
        try:
            return jnp.asarray(data) if is_traced(data) else _floats(np.asarray(without_names(data)))
        except (TypeError, ValueError):
            return data
    return np.asarray(data) if isinstance(data, int | float | np.generic) else data


def _floats(array: np.ndarray) -> np.ndarray:
    return array.astype(float) if array.dtype.kind == "O" else array


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


def _is_turned(own: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    """Whether the observed axes are there in another order, even with another number of rows."""
    if len(own) != len(wanted) or own[1:] == wanted[1:]:
        return False
    return sorted(own) == sorted(wanted) or (len(own) == 2 and own[0] == wanted[1] != wanted[0])


def _is_table(data: Any) -> bool:
    return isinstance(data, Mapping) or kind_of(data) == "DataFrame"


def _holds(labels: Labels | None, names: list[Any]) -> bool:
    return labels is not None and not labels.is_count and set(names) <= set(labels.values)


@dataclass
class Pairing:
    """Gives one simulation the layout of the observed data. Its arrays may be traced.

    Attributes:
        exact: Whether values are compared one by one. If not, a simulation may have other rows than the data.
        named: Whether to give containers like the observed. If not, a DataFrame becomes a matrix, and others arrays.
        traced: Whether JAX reads the data, so that a DataFrame with names is a dict of arrays.
        partial: Whether a simulation may lack some observed entries, which are then noted in `lacking`.
        derived: Whether these are a function's values, whose unnamed row numbers may be left from sorting.
        known: What was found out about the observed data, which pairings with the same data may share.
    """

    exact: bool
    named: bool = False
    traced: bool = False
    partial: bool = False
    derived: bool = False
    known: dict[Path, tuple[dict[Any, Any], list[Any]]] = field(default_factory=dict)
    lacking: list[Path] = field(default_factory=list)

    def __call__(self, simulated: Any, observed: Any, path: Path = ()) -> Any:
        if isinstance(observed, np.ndarray):
            same = isinstance(simulated, np.ndarray) and simulated.shape == observed.shape
            return simulated if same else self._array(simulated, observed, path)
        if (kind := kind_of(observed)) == "DataFrame":
            return self._frame(simulated, observed, path)
        if isinstance(observed, Mapping):
            return self._entries(simulated, observed, path)
        if kind:
            return self._labelled(simulated, observed, path)
        if isinstance(observed, list | tuple) and not all(np.isscalar(part) or part is None for part in observed):
            return self._sequence(simulated, observed, path)
        return self._array(simulated, _plain(observed), path)

    @property
    def _boxed(self) -> bool:
        return self.named and not self.traced

    def _observed(self, observed: Any, path: Path) -> tuple[dict[Any, Any], list[Any]]:
        """The entries of a table or a dict, and the names of those that hold numbers."""
        if path not in self.known:
            seen = entries_of(observed)
            self.known[path] = seen, [name for name, part in seen.items() if not is_text(part)]
        return self.known[path]

    def _refusal(self, shown: Shown, cure: str) -> InputError:
        simulated, observed, path = shown
        what = ("statistics" if self.derived else "data") + "".join(f"[{step!r}]" for step in path)
        return InputError(f"The simulated {what} are {layout(simulated)}, and the observed {layout(observed)}. {cure}")

    def _shaped(self, values: Any, shape: tuple[int, ...], shown: Shown) -> Any:
        """Axes of length 1 may come or go."""
        if (own := getattr(values, "shape", shape)) == shape:
            return values
        if _squeezed(own) == _squeezed(shape) and (self.exact or own[1:] != shape[1:]) and math.prod(own):
            return values.reshape(shape) if self.exact or math.prod(own) > 1 else values
        if _is_turned(own, shape):
            raise self._refusal(shown, "Transpose one of them, so that their axes are in the same order.")
        if self.exact:
            cure = "Simulate data shaped like the observed, or give a function whose number of statistics is fixed."
            raise self._refusal(shown, cure)
        return values

    def _order(self, own: Labels | None, wanted: Labels | None, shown: Shown) -> np.ndarray | None:
        """Where to take each entry of an axis from, or None if they stay as they are."""
        if own is None or wanted is None or own.values == wanted.values:
            return None
        if any(labels.is_count and not labels.meant for labels in (own, wanted)):
            return None
        if (order := order_of(own, wanted)) is not None:
            return order
        numbered = own.is_count or wanted.is_count or (self.derived and not (own.meant and wanted.meant))
        if self.exact and not numbered:
            cure = "Give both the same labels or, to pair them by position, drop the labels with .to_numpy()."
            raise self._refusal(shown, cure)
        return None

    def _array(self, simulated: Any, observed: Any, path: Path) -> Any:
        values = simulated if isinstance(simulated, np.ndarray) else _plain(simulated)
        if not hasattr(observed, "shape"):
            return simulated
        if self.exact and isinstance(values, Mapping) and len(values) == 1:
            values = _plain(*values.values())
        if self.exact and not hasattr(values, "shape"):
            raise self._refusal((simulated, observed, path), "Give both the same form.")
        return self._shaped(values, observed.shape, (simulated, observed, path))

    def _sequence(self, simulated: Any, observed: Any, path: Path) -> Any:
        if (names := getattr(observed, "_fields", ())) and (hasattr(simulated, "_fields") or _is_table(simulated)):
            parts = self._entries(simulated, observed._asdict(), path)
            return rebuilt(observed, [parts.get(name) for name in names])
        if not isinstance(simulated, list | tuple) and not kind_of(simulated) and np.ndim(simulated):
            stacked = len(simulated) == len(observed)
            simulated = list(simulated) if stacked else simulated
        if not isinstance(simulated, list | tuple) or len(simulated) != len(observed):
            if self.exact:
                raise self._refusal((simulated, observed, path), "Give both the same parts.")
            return simulated
        pairs = enumerate(zip(simulated, observed, strict=True))
        return rebuilt(observed, [self(own, wanted, (*path, place)) for place, (own, wanted) in pairs])

    def _columns(self, simulated: Any, observed: Any, wanted: list[Any], path: Path) -> dict[Any, Any]:
        """The simulation's entries by name. Mere positions, and a lone column, match any names."""
        kind, tabular = kind_of(simulated), bool(kind_of(observed))
        if kind == "DataArray" and simulated.ndim in (1, 2):
            return self._columns(simulated.to_pandas(), observed, wanted, path)
        if hasattr(simulated, "_asdict"):
            return simulated._asdict()
        if names := getattr(getattr(simulated, "dtype", None), "names", None):
            return {name: simulated[name] for name in names}
        if kind == "Series" and _holds(labels_of(simulated)[0], wanted):
            return dict(simulated.items())
        if _is_table(simulated):
            own = entries_of(simulated)
            if not tabular or all(name in own for name in wanted):
                return own
            numeric, positions = [name for name, x in own.items() if not is_text(x)], list(range(len(wanted)))
            if len(numeric) == len(wanted) and (len(wanted) == 1 or positions in (numeric, wanted)):
                return own | {name: own[other] for name, other in zip(wanted, numeric, strict=True)}
            return own
        if len(wanted) == 1 and (kind == "Series" or not tabular or np.ndim(values := _plain(simulated)) != 2):
            return {wanted[0]: simulated}
        if tabular and hasattr(values := _plain(simulated), "shape"):
            values = values[None] if values.ndim == 1 and len(entries_of(observed)[wanted[0]]) == 1 else values
            if values.ndim == 2 and values.shape[1] == len(wanted) and not (kind and any(labels_of(simulated))):
                return {name: values[:, place] for place, name in enumerate(wanted)}
        raise self._refusal((simulated, observed, path), f"Return a dict of {wanted!r}.")

    def _require(self, own: dict[Any, Any], wanted: list[Any], partial: bool, shown: Shown) -> None:
        lacking = [name for name in wanted if name not in own]
        if lacking and (not partial or lacking == wanted):
            raise self._refusal(shown, f"The simulated data lack {lacking[0]!r}.")
        self.lacking += [(*shown[-1], name) for name in lacking]

    def _entries(self, simulated: Any, observed: Any, path: Path) -> Any:
        """For a dict or a Dataset."""
        (seen, wanted), is_dataset = self._observed(observed, path), kind_of(observed) == "Dataset"
        own = self._columns(simulated, observed, wanted, path)
        self._require(own, wanted, self.partial, (simulated, observed, path))
        parts = {
            name: self(own[name], part, (*path, name)) if name in wanted else own[name]
            for name, part in seen.items()
            if name in own and (name in wanted or self._boxed)
        }
        if not (is_dataset and self._boxed):
            return OrderedDict(parts) if isinstance(observed, OrderedDict) else parts
        try:
            variables = {name: x if kind_of(x) == "DataArray" else (seen[name].dims, x) for name, x in parts.items()}
            return type(observed)(variables, attrs=observed.attrs)
        except ValueError as error:
            raise self._refusal(
                (simulated, observed, path), f"They do not fit one Dataset: {describe(error)}"
            ) from error

    def _row_order(self, own: dict[Any, Any], seen: dict[Any, Any], shown: Shown) -> np.ndarray | None:
        """By the index. Where values are compared one by one, columns of text or dates label the rows too."""
        ours, theirs = (
            next((labels_of(x)[0] for x in columns.values() if kind_of(x) and np.ndim(x) == 1), None)
            for columns in (own, seen)
        )
        if ours and theirs and not (ours.is_count or theirs.is_count) or not self.exact:
            return self._order(ours, theirs, shown)
        if keys := [name for name in own if name not in self._observed(*shown[1:])[1] and np.ndim(own[name]) == 1]:
            first, second = (
                Labels(list(zip(*(np.asarray(x[name]).tolist() for name in keys), strict=True))) for x in (own, seen)
            )
            if len(set(second.values)) == len(second.values) and (order := order_of(first, second)) is not None:
                return order
        return self._order(ours, theirs, shown)

    def _frame(self, simulated: Any, observed: Any, path: Path) -> Any:
        (seen, wanted), shown = self._observed(observed, path), (simulated, observed, path)
        if not wanted and not self._boxed:
            return without_names(observed)  # which says that there are no numbers
        simulated = simulated.to_pandas() if kind_of(simulated) == "DataArray" and simulated.ndim == 2 else simulated
        if kind_of(simulated) == "DataFrame" and not is_polars(simulated):
            (rows, columns), observed_rows = labels_of(simulated), labels_of(observed)[0]
            across = _holds(rows, wanted) or (observed_rows is not None and _holds(columns, observed_rows.values))
            simulated = simulated.T if across and not set(wanted) <= set(simulated.columns) else simulated
        own = self._columns(simulated, observed, wanted, path)
        self._require(own, wanted, self.partial and self.named, shown)
        own = {name: own[name] for name in seen if name in own}
        order = self._row_order(own, seen, shown)
        if self._boxed and type(simulated) is type(observed) and set(own) <= set(simulated.columns):
            frame = simulated if list(simulated.columns) == list(own) else simulated[list(own)]
            return frame if order is None else frame[order] if is_polars(frame) else frame.take(order)
        columns = {name: _plain(own[name]) for name in wanted if name in own}
        columns = {name: x.reshape(-1) if np.size(x) == 1 or x.shape[1:] == (1,) else x for name, x in columns.items()}
        if len(shapes := {x.shape for x in columns.values()}) > 1 or any(len(shape) != 1 for shape in shapes):
            raise self._refusal(shown, f"Columns must have one length, and these have the shapes {sorted(shapes)}.")
        if self._boxed:
            text = {name: np.broadcast_to(np.asarray(x), *shapes) for name, x in own.items() if name not in wanted}
            columns = {name: (columns | text)[name] for name in own}
        columns = columns if order is None else {name: x[order] for name, x in columns.items()}
        if not self.named:
            matrix = (jnp if is_traced(columns) else np).stack(list(columns.values()), axis=-1)
            return self._shaped(matrix, (len(observed), len(wanted)), shown) if self.exact else matrix
        if self.traced:
            return columns
        if is_polars(observed):
            return type(observed)({name: np.asarray(x) for name, x in columns.items()})
        index = _index_for(next(iter(own.values())), observed, order)
        return type(observed)({name: np.asarray(x) for name, x in columns.items()}, index=index)

    def _labelled(self, simulated: Any, observed: Any, path: Path) -> Any:
        """For a Series or a DataArray."""
        shown, wanted, kind = (simulated, observed, path), labels_of(observed), kind_of(observed)
        if _is_table(simulated) and len(wanted) == 1:
            own, names = entries_of(simulated), wanted[0].values if wanted[0] else list(range(len(observed)))
            if all(name in own and np.size(own[name]) == 1 for name in names):
                simulated = _plain([_plain(own[name]).reshape(()) for name in names])
            elif (name := next(iter(own)) if len(own) == 1 else observed.name) in own:
                simulated = own[name]
            else:
                raise self._refusal(shown, "Give both the same labels.")
        if kind_of(simulated) == kind == "DataArray" and simulated.ndim == observed.ndim:
            others = iter(name for name in simulated.dims if name not in observed.dims)
            simulated = simulated.transpose(
                *(name if name in simulated.dims else next(others) for name in observed.dims)
            )
        elif kind_of(simulated) == "DataFrame" and len(wanted) == 2 and wanted[1] and not is_polars(simulated):
            rows, columns = labels_of(simulated)
            across = _holds(rows, wanted[1].values) and not _holds(columns, wanted[1].values)
            simulated = simulated.T if across else simulated
        own = labels_of(simulated) if kind_of(simulated) in ("Series", "DataFrame", "DataArray") else []
        orders = (
            [self._order(ours, theirs, shown) for ours, theirs in zip(own, wanted, strict=True)]
            if len(own) == len(wanted)
            else []
        )
        if is_text(observed):
            return simulated
        values = _plain(simulated)
        if not hasattr(values, "shape"):
            raise self._refusal(shown, "Give both the same form.")
        if self._boxed and type(simulated) is type(observed) and orders:
            if kind == "DataArray":
                return simulated.isel(
                    {name: x for name, x in zip(simulated.dims, orders, strict=True) if x is not None}
                )
            return simulated if orders[0] is None else simulated.take(orders[0])
        for axis, order in enumerate(orders):
            values = values if order is None else values.take(order, axis)
        values = self._shaped(values, np.shape(observed), shown)
        if not self._boxed or values.ndim != len(wanted):
            return values
        values = np.asarray(values)
        if kind == "DataArray":
            same = values.shape == observed.shape
            return observed.copy(deep=False, data=values) if same else type(observed)(values, dims=observed.dims)
        if is_polars(observed):
            return type(observed)(observed.name, values)
        return type(observed)(values, _index_for(values, observed, None), name=observed.name)


def _index_for(column: Any, observed: Any, order: np.ndarray | None) -> Any:
    """The pandas index for a simulation: its own, or that of the observed rows which it stands for."""
    if order is None and kind_of(column) == "Series" and not is_polars(column):
        return column.index
    return observed.index if np.size(column) == len(observed) else None


def without(data: Any, paths: list[Path]) -> Any:
    """The data less the entries at these paths, as `Pairing.lacking` lists them."""
    if not paths:
        return data
    gone = {path[0] for path in paths if len(path) == 1}
    if kind_of(data):
        return data[[name for name in entries_of(data) if name not in gone]]

    def part(step: Any, value: Any) -> Any:
        return without(value, [path[1:] for path in paths if path[0] == step and len(path) > 1])

    if isinstance(data, Mapping):
        return {name: part(name, value) for name, value in data.items() if name not in gone}
    steps = getattr(data, "_fields", range(len(data)))
    return rebuilt(data, [None if step in gone else part(step, x) for step, x in zip(steps, data, strict=True)])
