"""The labels along one axis of some data, and the order that puts them like another's."""

from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..user_types import UserColumn, UserData
from .named import is_polars, kind_of

_SHOWN = 4  # labels, in a message
_SAME = 1e-4  # of the least gap between labels that are floats, within which two are one label


class Labels(NamedTuple):
    """The labels along one axis."""

    values: list[UserData]
    meant: bool = True  # false for whole numbers without a name, which may be left over from a count of the rows

    @property
    def is_count(self) -> bool:
        """Whether the labels only number the rows from 0: in order or, unless they are meant, after sorting."""
        return (self.values if self.meant else sorted(self.values)) == list(range(len(self.values)))


def _of_index(index: UserColumn, tally: bool = False) -> Labels | None:
    meant = tally or index.name is not None or index.dtype.kind not in "iu"
    if not meant and type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1):
        return None
    return Labels(index.tolist(), meant)


def labels_of(data: UserData) -> list[Labels | None]:
    """The labels, or None, of each axis of an array, a Series, a DataFrame or a DataArray."""
    kind = kind_of(data)
    if kind == "DataArray":
        return [Labels(data.indexes[name].tolist()) if name in data.indexes else None for name in data.dims]
    if kind == "Series":
        # What `value_counts` gives is labelled by the values that it counted.
        return [None if is_polars(data) else _of_index(data.index, str(data.name) in ("count", "proportion"))]
    if kind == "DataFrame":
        return [None, Labels(data.columns)] if is_polars(data) else [_of_index(data.index), _of_index(data.columns)]
    return [None] * np.ndim(data)


def _numbered(values: list[Hashable]) -> list[tuple[Hashable, int]]:
    """Each label with how often it came before, so that rows which share one keep their order."""
    seen: Counter[Hashable] = Counter()
    numbered = []
    for value in values:
        label = value if value == value else None  # NaN is unlike itself
        numbered.append((label, seen[label]))
        seen[label] += 1
    return numbered


def order_of(own: Labels, wanted: Labels) -> Int[np.ndarray, " labels"] | None:
    """The positions in `own` of the `wanted` labels, or None if the two do not name the same things."""
    if len(own.values) != len(wanted.values):
        return None
    if own.values == wanted.values:
        return np.arange(len(own.values))
    places = {label: place for place, label in enumerate(_numbered(own.values))}
    order = [places.get(label) for label in _numbered(wanted.values)]
    if None not in order:
        return np.array(order)
    ours = np.asarray(own.values, object)
    theirs = np.asarray(wanted.values, object)
    if len(ours) > 1 and all(isinstance(label, float) for label in (*ours, *theirs)):
        first = np.sort(ours.astype(float))
        second = np.sort(theirs.astype(float))
        if np.all(np.abs(first - second) <= _SAME * np.diff(second).min()):
            return np.argsort(ours.astype(float))[np.argsort(np.argsort(theirs.astype(float)))]
    return None


def _some(values: list[Hashable]) -> str:
    more = ", ..." if len(values) > _SHOWN else ""
    return f"[{', '.join(map(repr, values[:_SHOWN]))}{more}]"


def layout(data: UserData) -> str:
    """A description of some data, with their shape and first labels, for a message."""
    kind = kind_of(data)
    if kind == "Dataset" or isinstance(data, dict):
        return f"a {kind or 'dict'} of {_some(list(data))}"
    if isinstance(data, list | tuple):
        return f"a {type(data).__name__} of {len(data)}"
    names = data.dims if kind == "DataArray" else ("rows", "columns")
    axes = [f"{name} {_some(x.values)}" for name, x in zip(names, labels_of(data), strict=False) if x]
    dims = f" over {data.dims}" if kind == "DataArray" else ""
    container = f"a {kind}" if kind else "an array"
    labelled = f" with {', '.join(axes)}" if axes else ""
    return f"{container} of shape {np.shape(data)}{dims}{labelled}"
