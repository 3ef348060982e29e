"""The one rule by which simulated data are paired with the observed.

Labels that name the same things are put in the observed order: keys, columns, dimensions, rows and coordinates. What
only the simulator gives is left out. Data without labels go by position, and a plain count of rows is no label.
Where values are compared one by one, shapes and labels must then agree. UserDatathing else is refused.
"""

import math
from collections import OrderedDict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from ..errors import InputError, describe
from ..numerics.precision import is_traced
from ..user_types import Path, UserColumn, UserData
from .labels import Labels, labels_of, layout, order_of
from .named import entries_of, is_polars, is_text, kind_of, rebuilt, without_names

Entries = dict[Hashable, UserData]
"""The columns of a frame, the variables of a Dataset or the entries of a dict."""

KnownEntries = dict[Path, tuple[Entries, list[Hashable]]]
"""The entries at each place in the observed data, and the names of those that hold numbers."""

Order = Int[np.ndarray, " labels"] | None
"""Where to take each entry of an axis from, or None if they stay as they are."""

Shown = tuple[UserData, UserData, Path]
"""A simulated part, the observed one and their place, for a message."""


def _plain(data: UserData) -> UserData:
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


def _is_turned(given: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    """Whether the observed axes are there in another order, even with another number of rows."""
    if len(given) != len(wanted) or given[1:] == wanted[1:]:
        return False
    return sorted(given) == sorted(wanted) or (len(given) == 2 and given[0] == wanted[1] != wanted[0])


def _is_table(data: UserData) -> bool:
    return isinstance(data, Mapping) or kind_of(data) == "DataFrame"


def _holds(labels: Labels | None, names: list[Hashable]) -> bool:
    return labels is not None and not labels.is_count and set(names) <= set(labels.values)


def _index_labels(columns: Entries) -> Labels | None:
    """The labels of a table's rows, from the first of its columns that can have an index."""
    return next((labels_of(x)[0] for x in columns.values() if kind_of(x) and np.ndim(x) == 1), None)


def _key_labels(columns: Entries, keys: list[Hashable]) -> Labels:
    """The labels of a table's rows, each a tuple of its values in some columns."""
    return Labels(list(zip(*(np.asarray(columns[name]).tolist() for name in keys), strict=True)))


@dataclass
class Pairing:
    """A function that gives one simulation the layout of the observed data. Its arrays may be traced.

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
    known: KnownEntries = field(default_factory=dict)
    lacking: list[Path] = field(default_factory=list)

    def __call__(self, simulated: UserData, observed: UserData, path: Path = ()) -> UserData:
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
    def _keeps_container(self) -> bool:
        """Whether the result is to be in the observed data's own pandas, polars or xarray container."""
        return self.named and not self.traced

    def _observed(self, observed: UserData, path: Path) -> tuple[Entries, list[Hashable]]:
        """The entries of a table or a dict, and the names of those that hold numbers."""
        if path not in self.known:
            observed_entries = entries_of(observed)
            self.known[path] = observed_entries, [name for name, part in observed_entries.items() if not is_text(part)]
        return self.known[path]

    def _refusal(self, shown: Shown, cure: str) -> InputError:
        simulated, observed, path = shown
        what = ("statistics" if self.derived else "data") + "".join(f"[{step!r}]" for step in path)
        return InputError(f"The simulated {what} are {layout(simulated)}, and the observed {layout(observed)}. {cure}")

    def _shaped(self, values: UserData, shape: tuple[int, ...], shown: Shown) -> UserData:
        """The values in the observed shape, for which axes of length 1 may come or go."""
        if (given := getattr(values, "shape", shape)) == shape:
            return values
        if _squeezed(given) == _squeezed(shape) and (self.exact or given[1:] != shape[1:]) and math.prod(given):
            return values.reshape(shape) if self.exact or math.prod(given) > 1 else values
        if _is_turned(given, shape):
            raise self._refusal(shown, "Transpose one of them, so that their axes are in the same order.")
        if self.exact:
            cure = "Simulate data shaped like the observed, or give a function whose number of statistics is fixed."
            raise self._refusal(shown, cure)
        return values

    def _order(self, given: Labels | None, wanted: Labels | None, shown: Shown) -> Order:
        """The order that puts one simulated axis like the observed."""
        if given is None or wanted is None or given.values == wanted.values:
            return None
        if any(labels.is_count and not labels.meant for labels in (given, wanted)):
            return None
        if (order := order_of(given, wanted)) is not None:
            return order
        numbered = given.is_count or wanted.is_count or (self.derived and not (given.meant and wanted.meant))
        if self.exact and not numbered:
            cure = "Give both the same labels or, to pair them by position, drop the labels with .to_numpy()."
            raise self._refusal(shown, cure)
        return None

    def _array(self, simulated: UserData, observed: UserData, path: Path) -> UserData:
        values = simulated if isinstance(simulated, np.ndarray) else _plain(simulated)
        if not hasattr(observed, "shape"):
            return simulated
        if self.exact and isinstance(values, Mapping) and len(values) == 1:
            values = _plain(*values.values())
        if self.exact and not hasattr(values, "shape"):
            raise self._refusal((simulated, observed, path), "Give both the same form.")
        return self._shaped(values, observed.shape, (simulated, observed, path))

    def _sequence(self, simulated: UserData, observed: UserData, path: Path) -> UserData:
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
        return rebuilt(observed, [self(given, wanted, (*path, place)) for place, (given, wanted) in pairs])

    def _columns(self, simulated: UserData, observed: UserData, wanted: list[Hashable], path: Path) -> Entries:
        """The simulation's entries by name. Mere positions, and a lone column, match any names."""
        kind = kind_of(simulated)
        tabular = bool(kind_of(observed))
        if kind == "DataArray" and simulated.ndim in (1, 2):
            return self._columns(simulated.to_pandas(), observed, wanted, path)
        if hasattr(simulated, "_asdict"):
            return simulated._asdict()
        if names := getattr(getattr(simulated, "dtype", None), "names", None):
            return {name: simulated[name] for name in names}
        if kind == "Series" and _holds(labels_of(simulated)[0], wanted):
            return dict(simulated.items())
        if _is_table(simulated):
            given = entries_of(simulated)
            if not tabular or all(name in given for name in wanted):
                return given
            numeric = [name for name, x in given.items() if not is_text(x)]
            positions = list(range(len(wanted)))
            if len(numeric) == len(wanted) and (len(wanted) == 1 or positions in (numeric, wanted)):
                return given | {name: given[other] for name, other in zip(wanted, numeric, strict=True)}
            return given
        if len(wanted) == 1 and (kind == "Series" or not tabular or np.ndim(values := _plain(simulated)) != 2):
            return {wanted[0]: simulated}
        if tabular and hasattr(values := _plain(simulated), "shape"):
            values = values[None] if values.ndim == 1 and len(entries_of(observed)[wanted[0]]) == 1 else values
            if values.ndim == 2 and values.shape[1] == len(wanted) and not (kind and any(labels_of(simulated))):
                return {name: values[:, place] for place, name in enumerate(wanted)}
        raise self._refusal((simulated, observed, path), f"Return a dict of {wanted!r}.")

    def _require(self, given: Entries, wanted: list[Hashable], partial: bool, shown: Shown) -> None:
        lacking = [name for name in wanted if name not in given]
        if lacking and (not partial or lacking == wanted):
            raise self._refusal(shown, f"The simulated data lack {lacking[0]!r}.")
        self.lacking += [(*shown[-1], name) for name in lacking]

    def _entries(self, simulated: UserData, observed: UserData, path: Path) -> UserData:
        """Pair a simulation with an observed dict or Dataset."""
        observed_entries, wanted = self._observed(observed, path)
        is_dataset = kind_of(observed) == "Dataset"
        given = self._columns(simulated, observed, wanted, path)
        self._require(given, wanted, self.partial, (simulated, observed, path))
        parts = {
            name: self(given[name], part, (*path, name)) if name in wanted else given[name]
            for name, part in observed_entries.items()
            if name in given and (name in wanted or self._keeps_container)
        }
        if not (is_dataset and self._keeps_container):
            return OrderedDict(parts) if isinstance(observed, OrderedDict) else parts
        try:
            variables = {
                name: x if kind_of(x) == "DataArray" else (observed_entries[name].dims, x) for name, x in parts.items()
            }
            return type(observed)(variables, attrs=observed.attrs)
        except ValueError as error:
            raise self._refusal(
                (simulated, observed, path), f"They do not fit one Dataset: {describe(error)}"
            ) from error

    def _row_order(self, given: Entries, observed_entries: Entries, shown: Shown) -> Order:
        """The order of a frame's rows: by the index or, if `exact`, by columns of text or dates too."""
        ours = _index_labels(given)
        theirs = _index_labels(observed_entries)
        if not self.exact or (ours and theirs and not ours.is_count and not theirs.is_count):
            return self._order(ours, theirs, shown)
        if keys := [name for name in given if name not in self._observed(*shown[1:])[1] and np.ndim(given[name]) == 1]:
            first = _key_labels(given, keys)
            second = _key_labels(observed_entries, keys)
            if len(set(second.values)) == len(second.values) and (order := order_of(first, second)) is not None:
                return order
        return self._order(ours, theirs, shown)

    def _frame(self, simulated: UserData, observed: UserData, path: Path) -> UserData:
        """Pair a simulation with an observed DataFrame."""
        observed_entries, wanted = self._observed(observed, path)
        shown = (simulated, observed, path)
        if not wanted and not self._keeps_container:
            return without_names(observed)  # which says that there are no numbers
        simulated = simulated.to_pandas() if kind_of(simulated) == "DataArray" and simulated.ndim == 2 else simulated
        if kind_of(simulated) == "DataFrame" and not is_polars(simulated):
            rows, columns = labels_of(simulated)
            observed_rows = labels_of(observed)[0]
            across = _holds(rows, wanted) or (observed_rows is not None and _holds(columns, observed_rows.values))
            simulated = simulated.T if across and not set(wanted) <= set(simulated.columns) else simulated
        given = self._columns(simulated, observed, wanted, path)
        self._require(given, wanted, self.partial and self.named, shown)
        given = {name: given[name] for name in observed_entries if name in given}
        order = self._row_order(given, observed_entries, shown)
        if self._keeps_container and type(simulated) is type(observed) and set(given) <= set(simulated.columns):
            frame = simulated if list(simulated.columns) == list(given) else simulated[list(given)]
            return frame if order is None else frame[order] if is_polars(frame) else frame.take(order)
        columns = {name: _plain(given[name]) for name in wanted if name in given}
        columns = {name: x.reshape(-1) if np.size(x) == 1 or x.shape[1:] == (1,) else x for name, x in columns.items()}
        if len(shapes := {x.shape for x in columns.values()}) > 1 or any(len(shape) != 1 for shape in shapes):
            raise self._refusal(shown, f"Columns must have one length, and these have the shapes {sorted(shapes)}.")
        if self._keeps_container:
            text = {name: np.broadcast_to(np.asarray(x), *shapes) for name, x in given.items() if name not in wanted}
            columns = {name: (columns | text)[name] for name in given}
        columns = columns if order is None else {name: x[order] for name, x in columns.items()}
        if not self.named:
            matrix = (jnp if is_traced(columns) else np).stack(list(columns.values()), axis=-1)
            return self._shaped(matrix, (len(observed), len(wanted)), shown) if self.exact else matrix
        if self.traced:
            return columns
        if is_polars(observed):
            return type(observed)({name: np.asarray(x) for name, x in columns.items()})
        index = _index_for(next(iter(given.values())), observed, order)
        return type(observed)({name: np.asarray(x) for name, x in columns.items()}, index=index)

    def _labelled(self, simulated: UserData, observed: UserData, path: Path) -> UserData:
        """Pair a simulation with an observed Series or DataArray."""
        shown = (simulated, observed, path)
        wanted = labels_of(observed)
        kind = kind_of(observed)
        if _is_table(simulated) and len(wanted) == 1:
            given = entries_of(simulated)
            names = wanted[0].values if wanted[0] else list(range(len(observed)))
            if all(name in given and np.size(given[name]) == 1 for name in names):
                simulated = _plain([_plain(given[name]).reshape(()) for name in names])
            elif (name := next(iter(given)) if len(given) == 1 else observed.name) in given:
                simulated = given[name]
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
        given = labels_of(simulated) if kind_of(simulated) in ("Series", "DataFrame", "DataArray") else []
        orders = (
            [self._order(ours, theirs, shown) for ours, theirs in zip(given, wanted, strict=True)]
            if len(given) == len(wanted)
            else []
        )
        if is_text(observed):
            return simulated
        values = _plain(simulated)
        if not hasattr(values, "shape"):
            raise self._refusal(shown, "Give both the same form.")
        if self._keeps_container and type(simulated) is type(observed) and orders:
            if kind == "DataArray":
                return simulated.isel(
                    {name: x for name, x in zip(simulated.dims, orders, strict=True) if x is not None}
                )
            return simulated if orders[0] is None else simulated.take(orders[0])
        for axis, order in enumerate(orders):
            values = values if order is None else values.take(order, axis)
        values = self._shaped(values, np.shape(observed), shown)
        if not self._keeps_container or values.ndim != len(wanted):
            return values
        values = np.asarray(values)
        if kind == "DataArray":
            same = values.shape == observed.shape
            return observed.copy(deep=False, data=values) if same else type(observed)(values, dims=observed.dims)
        if is_polars(observed):
            return type(observed)(observed.name, values)
        return type(observed)(values, _index_for(values, observed, None), name=observed.name)


def _index_for(column: UserColumn, observed: UserData, order: Order) -> UserColumn:
    """The pandas index for a simulation: its own, or that of the observed rows which it stands for."""
    if order is None and kind_of(column) == "Series" and not is_polars(column):
        return column.index
    return observed.index if np.size(column) == len(observed) else None


def without(data: UserData, paths: list[Path]) -> UserData:
    """The data less the entries at these paths, as `Pairing.lacking` lists them."""
    if not paths:
        return data
    gone = {path[0] for path in paths if len(path) == 1}
    if kind_of(data):
        return data[[name for name in entries_of(data) if name not in gone]]

    def part(step: Hashable, value: UserData) -> UserData:
        return without(value, [path[1:] for path in paths if path[0] == step and len(path) > 1])

    if isinstance(data, Mapping):
        return {name: part(name, value) for name, value in data.items() if name not in gone}
    steps = getattr(data, "_fields", range(len(data)))
    return rebuilt(data, [None if step in gone else part(step, x) for step, x in zip(steps, data, strict=True)])
