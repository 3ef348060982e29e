"""Groups that combine several *factors*, such as a site and a person. A factor's labels are its *levels*."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, PyTree

from ..errors import InputError
from ..user_types import UserColumn, UserData
from .alignment import aligned
from .containers import is_table, row_index
from .groups import group_rows, label_key, label_text, labels_in
from .named import entries_of

_SEPARATOR = "/"


def _joined(texts: Sequence[str]) -> str:
    """Several labels as one, which no other labels would give."""
    return _SEPARATOR.join(repr(text) if _SEPARATOR in text or "'" in text else text for text in texts)


class Combination(str):
    """A group's label, which knows the level of each factor."""

    levels: dict[str, Hashable]

    @classmethod
    def of(cls, levels: Mapping[str, Hashable]) -> "Combination":
        """The label of the group with these levels."""
        label = cls(_joined([label_text(level) for level in levels.values()]))
        label.levels = dict(levels)
        return label


def _combined(columns: Mapping[str, UserColumn], index: UserColumn) -> UserColumn:
    """Several columns as one of combinations. A column may be one label, for all the rows."""
    count = max((len(column) for column in columns.values() if np.ndim(column)), default=1)
    arrays = {name: labels_in(column if np.ndim(column) else [column] * count) for name, column in columns.items()}
    for name, array in arrays.items():
        try:
            group_rows(array, count)
        except InputError as error:
            raise InputError(f"The column {name!r} of groups: {error}") from None
    labels = np.empty(count, object)
    labels[:] = [Combination.of(dict(zip(arrays, row, strict=True))) for row in zip(*arrays.values(), strict=True)]
    if index is None:
        return labels if any(map(np.ndim, columns.values())) else labels[0]
    import pandas

    return pandas.Series(labels, index, dtype=object)


def as_one_column(groups: UserData) -> tuple[UserColumn, list[str]]:
    """A user's `groups` as one label for each row; and the names of its factors, if it has any."""
    if not is_table(groups):
        if groups is not None and np.ndim(groups) == 1 and (factors := factors_of(labels_in(groups))):
            return groups, factors
        name = getattr(groups, "name", None)
        return groups, [] if name in (None, "") else [str(name)]
    index = row_index(groups)
    columns = {str(name): aligned(x, index, "groups", [], strict=True) for name, x in entries_of(groups).items()}
    if not columns:
        raise InputError("groups must have a column for each factor, and has none.")
    return (next(iter(columns.values())) if len(columns) == 1 else _combined(columns, index)), list(columns)


def factors_of(labels: Sequence[Hashable] | np.ndarray) -> list[str]:
    """The names of the factors, if these labels are combinations of several; else none."""
    return list(first.levels) if isinstance(first := next(iter(labels), None), Combination) else []


def like_the_fitted(groups: UserData, fitted: Sequence[Hashable] | np.ndarray) -> UserColumn:
    """The groups of rows to predict, labelled as the fitted are.

    A tuple is one label for each factor. A lone label that is new is so in every factor.
    """
    factors = factors_of(fitted)
    if isinstance(groups, tuple) and factors and len(groups) == len(factors):
        groups = dict(zip(factors, groups, strict=True))
    if is_table(groups):
        columns = {str(name): column for name, column in entries_of(groups).items()}
        if len(columns) != max(len(factors), 1) or not set(factors) <= set(columns):
            wanted = f"the columns {factors}" if factors else "one column"
            raise InputError(f"groups must have {wanted}, as in the fit, and not {list(columns)}.")
        return (
            _combined({name: columns[name] for name in factors}, row_index(groups)) if factors else columns.popitem()[1]
        )
    if not factors:
        return groups
    known = {str(label): label.levels for label in fitted if isinstance(label, Combination)}
    given = [label_text(label) for label in labels_in(groups if np.ndim(groups) else [groups])]
    if odd := [text for text in given if text not in known and _SEPARATOR in text]:
        raise InputError(f"The group {odd[0]!r} was not fitted. Give groups as a column for each of {factors}.")
    columns = {name: [known[text][name] if text in known else text for text in given] for name in factors}
    return _combined(columns if np.ndim(groups) else {name: x[0] for name, x in columns.items()}, row_index(groups))


class Levels(NamedTuple):
    """The labels for which a parameter differs. A result's `info["groups"]["levels"]` holds these fields."""

    factor: str  # the name of one, or of several together
    labels: list[str]  # in order of first appearance
    of_groups: Int[np.ndarray, " groups"]  # the place among those of each group's own

    @classmethod
    def of(cls, groups: Sequence[Hashable], by: Sequence[str] | None) -> "Levels":
        """The levels of some factors, among these groups. By default each group is its own."""
        factors = [name for name in factors_of(groups) if by is None or name in by]
        if len(factors) == len(factors_of(groups)):
            return cls("group", [label_text(label) for label in groups], np.arange(len(groups)))
        parts = [[label_text(x.levels[name]) for name in factors] for x in groups if isinstance(x, Combination)]
        labels = [part[0] if len(factors) == 1 else _joined(part) for part in parts]
        places = {label: place for place, label in enumerate(dict.fromkeys(labels))}
        return cls("_".join(factors), list(places), np.array([places[label] for label in labels]))

    @property
    def firsts(self) -> Int[np.ndarray, " levels"]:
        """The first group of each level."""
        return np.unique(self.of_groups, return_index=True)[1]

    def is_within(self, other: "Levels") -> bool:
        """Whether the groups of each of these levels all have one level of the other."""
        return np.array_equal(other.of_groups, other.of_groups[self.firsts][self.of_groups])

    def places_among(self, fitted: "Levels") -> Int[np.ndarray, " levels"]:
        """The place of each of these levels among the fitted ones, or -1 if it is new."""
        known = {label_key(label): place for place, label in enumerate(fitted.labels)}
        return np.array([known.get(label_key(label), -1) for label in self.labels])


def levels_in(record: Mapping[str, PyTree] | None, name: str) -> Levels | None:
    """The levels of a parameter, from a result's `info["groups"]`; None if all groups share it."""
    if not record or name not in record["own"]:
        return None
    if name in record.get("levels", {}):
        return Levels(**record["levels"][name])
    return Levels(record.get("dimension", "group"), list(record["labels"]), np.arange(len(record["labels"])))


def for_each_group(record: Mapping[str, PyTree] | None, theta: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Draws as a result holds them, with an axis of all the groups after that of the draws. With none, it has one."""
    count = len(record["labels"]) if record else 1

    def expanded(name: str, draws: np.ndarray) -> np.ndarray:
        if (levels := levels_in(record, name)) is None:
            return np.broadcast_to(draws[:, None], (len(draws), count, *draws.shape[1:]))
        return draws if len(levels.labels) == count else draws[:, levels.of_groups]

    return {name: expanded(name, np.asarray(draws)) for name, draws in theta.items()}
