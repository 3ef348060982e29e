"""The labels that sort rows into groups."""

import datetime
from collections.abc import Hashable
from contextlib import suppress

import numpy as np
from jaxtyping import Int

from ..errors import InputError
from ..user_types import UserColumn
from .columns import array_of

_MISSING_LABELS = ("nan", "<NA>", "NaT", "")  # how NumPy and pandas print a missing value


def labels_in(labels: UserColumn) -> np.ndarray:
    """Each row's label as a Python object."""
    array = array_of(labels)
    if array.dtype.kind in "Mm" and np.datetime_data(array.dtype)[0] == "ns":  # which would become whole numbers
        return array.astype(f"{array.dtype.kind}8[us]").astype(object)
    return np.asarray(array if np.ma.is_masked(labels) else labels, object)


def group_rows(labels: UserColumn, count: int) -> dict[Hashable, Int[np.ndarray, " rows"]]:
    """The rows that bear each label, in order of first appearance."""
    column = labels_in(labels)
    if column.ndim != 1 or len(column) != count:
        raise InputError(
            f"groups must hold one label for each of the {count:,} rows of the data, not the shape {column.shape}."
        )
    rows: dict[Hashable, list[int]] = {}
    for row, label in enumerate(column):
        if label is None or str(label) in _MISSING_LABELS:
            raise InputError(f"Row {row} has no group: fill in its label, or drop the row.")
        rows.setdefault(label, []).append(row)
    return {label: np.array(numbers) for label, numbers in rows.items()}


def label_text(label: Hashable) -> str:
    """A group's name in a result."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def label_key(label: Hashable) -> str:
    """What is the same for every way of writing one group's label, as for a day with or without its time."""
    text = label_text(label)
    with suppress(ValueError):
        if text[4:5] == "-":
            return datetime.datetime.fromisoformat(text).isoformat()
    return text
