"""The labels along one axis of some data, and the order that puts them like another's."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from .named import is_polars, kind_of

_SHOWN = 4  # labels, in a message
_SAME = 1e-4  # of the least gap between labels that are floats, within which two are one label


class Labels(NamedTuple):
    """`meant` is false for whole numbers without a name, which may be left over from a count of the rows."""

    values: list[Any]
    meant: bool = True

    @property
    def is_count(self) -> bool:
        """Whether they only number the rows from 0: in order or, unless they are meant, after sorting the rows."""
        return (self.values if self.meant else sorted(self.values)) == list(range(len(self.values)))


def _of_index(index: Any, tally: bool = False) -> Labels | None:
    meant = tally or index.name is not None or index.dtype.kind not in "iu"
    if not meant and type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1):
        return None
    return Labels(index.tolist(), meant)


def labels_of(data: Any) -> list[Labels | None]:
    """For each axis of an array, a Series, a DataFrame or a DataArray."""
    kind = kind_of(data)
    if kind == "DataArray":
        return [Labels(data.indexes[name].tolist()) if name in data.indexes else None for name in data.dims]
    if kind == "Series":
        # What `value_counts` gives is labelled by the values that it counted.
        return [None if is_polars(data) else _of_index(data.index, str(data.name) in ("count", "proportion"))]
    if kind == "DataFrame":
        return [None, Labels(data.columns)] if is_polars(data) else [_of_index(data.index), _of_index(data.columns)]
    return [None] * np.ndim(data)


def _numbered(values: list[Any]) -> list[tuple[Any, int]]:
    """Each label with how often it came before, so that rows which share one keep their order."""
    seen: Counter[Any] = Counter()
    numbered = []
    for value in values:
        label = value if value == value else None  # NaN is unlike itself
        numbered.append((label, seen[label]))
        seen[label] += 1
    return numbered


def order_of(own: Labels, wanted: Labels) -> np.ndarray | None:
    """The positions in `own` of the `wanted` labels, or None if the two do not name the same things."""
    if len(own.values) != len(wanted.values):
        return None
    if own.values == wanted.values:
        return np.arange(len(own.values))
    places = {label: place for place, label in enumerate(_numbered(own.values))}
    order = [places.get(label) for label in _numbered(wanted.values)]
    if None not in order:
        return np.array(order)
    ours, theirs = np.asarray(own.values, object), np.asarray(wanted.values, object)
    if len(ours) > 1 and all(isinstance(label, float) for label in (*ours, *theirs)):
        first, second = np.sort(ours.astype(float)), np.sort(theirs.astype(float))
        if np.all(np.abs(first - second) <= _SAME * np.diff(second).min()):
            return np.argsort(ours.astype(float))[np.argsort(np.argsort(theirs.astype(float)))]
    return None


def _some(values: list[Any]) -> str:
    return f"[{', '.join(map(repr, values[:_SHOWN]))}{', ...' * (len(values) > _SHOWN)}]"


def layout(data: Any) -> str:
    """What some data are, with their shape and first labels, for a message."""
    kind = kind_of(data)
    if kind == "Dataset" or isinstance(data, dict):
        return f"a {kind or 'dict'} of {_some(list(data))}"
    if isinstance(data, list | tuple):
        return f"a {type(data).__name__} of {len(data)}"
    names = data.dims if kind == "DataArray" else ("rows", "columns")
    axes = [f"{name} {_some(x.values)}" for name, x in zip(names, labels_of(data), strict=False) if x]
    dims = f" over {data.dims}" if kind == "DataArray" else ""
    return (
        f"{f'a {kind}' if kind else 'an array'} of shape {np.shape(data)}{dims}"
        + " with " * bool(axes)
        + ", ".join(axes)
    )
