"""Read what `predict` gave, in any container: one column, one group's rows, and their labels."""

from collections.abc import Mapping

import jax
import numpy as np

from ..data.groups import label_text
from ..data.named import kind_of
from ..errors import InputError
from ..user_types import UserColumn, UserData
from .observed import time_axis

Label = tuple[str, ...]
"""A row's label in each level of an index."""


def column_of(predicted: UserData, columns: list[str], column: int) -> tuple[np.ndarray, list[Label] | None]:
    """By (draws, rows), from any container that `predict` gives; and the rows' labels, if it has any."""
    name, kind = columns[column], kind_of(predicted)
    if kind == "Dataset" or isinstance(predicted, Mapping):
        parts = {str(key): predicted[key] for key in predicted}
        return (
            column_of(parts[name], [name], 0) if name in parts else column_of(jax.tree.leaves(parts), columns, column)
        )
    if kind == "DataFrame":
        names, index = [str(x) for x in predicted.columns], getattr(predicted, "index", None)
        if index is not None and index.nlevels == 1:  # of a Series: a row for each draw
            return column_of(np.asarray(predicted), columns, column)[0], _levels(predicted.columns)
        if index is None and "draw" not in names or name not in names:
            raise InputError(f"predicted must be what nabc.predict gave, with its draws of {name!r}.")
        draws = len(np.unique(predicted["draw"] if index is None else index.get_level_values(0)))
        values = np.asarray(predicted[predicted.columns[names.index(name)]], float).reshape(draws, -1)
        return values, None if index is None else _levels(index.droplevel(0)[: values.shape[1]])
    index = predicted.indexes.get(predicted.dims[1]) if kind == "DataArray" and predicted.ndim > 1 else None
    leaves = [np.asarray(x, float) for x in (predicted if isinstance(predicted, list | tuple) else [predicted])]
    if any(x.ndim < 2 or not x.size for x in leaves) or sum(x[0, 0].size for x in leaves) != len(columns):
        shapes = ", ".join(str(x.shape) for x in leaves[:3])
        raise InputError(f"predicted must be by (draws, rows), with {len(columns)} column(s), not of shape {shapes}.")
    table = np.concatenate([x.reshape(*x.shape[:2], -1) for x in leaves], axis=2)
    return table[..., column], None if index is None else _levels(index)


def of_group(
    groups: list[str], group: int, made: np.ndarray, labels: list[Label] | None
) -> tuple[np.ndarray, list[str] | None]:
    """One group's part of a forecast, in the order of its dates, and those rows' labels without the group's name."""
    count, spare = divmod(made.shape[1], max(len(groups), 1))
    if spare:
        raise InputError(f"predicted has {made.shape[1]} rows, and must have as many for each of the groups.")
    places = _places_of(groups[group], labels, count) if groups and labels else None
    places = places or list(range(group * count, (group + 1) * count))
    if not labels:
        return made[:, places], None
    name = groups[group : group + 1]
    times = [next((level for level in labels[k] if level not in name), "") for k in places]
    order = _time_order(times) or list(range(count))
    return made[:, places][:, order], [times[k] for k in order]


def _places_of(group: str, labels: list[Label], count: int) -> list[int] | None:
    """The rows whose labels name a group, if one level of the labels does so for `count` of them."""
    for level in zip(*labels, strict=True):
        if len(set(level)) * count == len(level) and level.count(group) == count:
            return [place for place, label in enumerate(level) if label == group]
    return None


def _time_order(labels: list[str]) -> list[int] | None:
    """The order in which labels that are dates rise."""
    order = sorted(range(len(labels)), key=labels.__getitem__)
    axis = time_axis([labels[k] for k in order])
    return order if axis and axis.dates else None


def _levels(index: UserColumn) -> list[Label]:
    return [tuple(map(label_text, label if isinstance(label, tuple) else (label,))) for label in index]
