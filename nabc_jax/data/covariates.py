"""Covariates: what is known of each row beforehand, such as a dose or a time. Text columns are categories."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import overload

import numpy as np
from jaxtyping import Float, Int

from ..errors import InputError
from ..numerics.arrays import AnyArray
from ..numerics.precision import is_traced
from ..user_types import UserColumn, UserData
from .named import kind_of

_MOST_LEVELS = 64  # of one text column. More are nearly always names of rows, which the simulator cannot use.
_SECONDS_PER_DAY = 86_400


def columns_in(covariates: UserData) -> dict[str, AnyArray]:
    """A frame, a dict of arrays or an array, as arrays by name. An array's name is ""."""
    if kind_of(covariates) == "DataFrame":
        covariates = {name: covariates[name] for name in covariates.columns}
    named = covariates if isinstance(covariates, Mapping) else {"": covariates}
    columns = {str(name): x if is_traced(x) else np.asarray(x) for name, x in named.items()}
    if not columns or any(x.ndim not in (1, 2) for x in columns.values()) or len(set(map(len, columns.values()))) > 1:
        shapes = {name: x.shape for name, x in columns.items()}
        raise InputError(
            f"covariates must be columns of one length, in a frame, a dict or an array, not of shapes {shapes}."
        )
    return columns


def is_category(column: UserColumn) -> bool:
    """Whether an array holds text."""
    return column.dtype.kind in "USO" and any(isinstance(x, str | bytes) for x in column.flat)


def _numbers(name: str, column: UserColumn) -> AnyArray:
    """A covariate as floats. Dates and durations count in days."""
    if column.dtype.kind in "Mm":
        return (column - np.zeros((), column.dtype)) / np.timedelta64(1, "D")
    try:
        if column.dtype.kind == "O" and hasattr(column.flat[0], "toordinal"):
            return np.array(
                [x.timestamp() / _SECONDS_PER_DAY if hasattr(x, "timestamp") else x.toordinal() for x in column]
            )
        return column.astype(float)
    except (TypeError, ValueError, AttributeError):
        raise InputError(f"The covariate {name!r} must hold numbers, dates or text in every row.") from None


def _levels(name: str, column: UserColumn) -> list[str]:
    """The categories of a covariate, in order; none if it holds numbers."""
    levels = sorted({x for x in column.flat if isinstance(x, str)}) if is_category(column) else []
    if len(levels) > _MOST_LEVELS:
        raise InputError(
            f"The covariate {name!r} has {len(levels):,} categories, and at most {_MOST_LEVELS} can be learnt. If it "
            "names the subjects, give it as groups; if it holds numbers or dates, convert it."
        )
    return levels


def _one_hot(name: str, column: UserColumn, levels: list[str]) -> Float[np.ndarray, "rows levels"]:
    """An indicator of each category. A value that is none of them is refused."""
    matches = [[isinstance(x, str) and x == level for level in levels] for x in column]
    indicators = np.array(matches, float).reshape(len(column), len(levels))
    known = indicators.any(axis=1)
    if not known.all():
        row = int(np.argmin(known))
        raise InputError(f"The covariate {name!r} is {column[row]!r} in row {row}, which is none of {levels}.")
    return indicators


def _finite_numbers(name: str, column: UserColumn, width: int) -> Float[AnyArray, "rows width"]:
    """A covariate that holds no text, as so many columns of floats. A missing value is refused."""
    numbers = _numbers(name, column)
    if numbers.size != len(column) * width:
        raise InputError(f"The covariate {name!r} must have {width} column(s), not the shape {numbers.shape}.")
    if not is_traced(numbers) and not np.isfinite(numbers).all():
        row = np.argwhere(~np.isfinite(numbers))[0, 0]
        raise InputError(f"The covariate {name or 'array'!r} has no value in row {row}: fill it in, or drop the row.")
    return numbers.reshape(len(column), width)


@dataclass(frozen=True)
class Coding:
    """How covariates become numbers: each category has a column of its own. Files store these fields."""

    names: list[str]
    levels: list[list[str]]  # the categories of each covariate; none if it holds numbers
    widths: list[int]  # the columns of numbers that each has

    @classmethod
    def of(cls, covariates: UserData) -> "Coding":
        """The coding that suits some covariates, which may be None."""
        columns = {} if covariates is None else columns_in(covariates)
        levels = {name: _levels(name, column) for name, column in columns.items()}
        widths = [len(levels[name]) or column[:1].size for name, column in columns.items()]
        return cls(list(columns), list(levels.values()), widths)

    @property
    def labels(self) -> list[str]:
        """The names of the columns of numbers."""
        labels = []
        for name, levels, width in zip(self.names, self.levels, self.widths, strict=True):
            stem = name or "covariate"
            if levels:
                labels += [f"{stem} = {level}" for level in levels]
            else:
                labels += [stem] if width == 1 else [f"{stem}[{k}]" for k in range(width)]
        return labels

    def require_names(self, covariates: UserData) -> None:
        """Refuse covariates that lack a column. A lone column matches another if either has no name."""
        given = [] if covariates is None else list(columns_in(covariates))
        lacking = [name for name in self.names if name not in given]
        lone_and_unnamed = len(given) == len(self.names) == 1 and "" in given + lacking
        if lacking and not lone_and_unnamed:
            raise InputError(
                f"The covariate {lacking[0]!r} is missing. These are needed: {', '.join(map(repr, self.names))}."
            )

    @overload
    def matrix(self, covariates: UserData, rows: int) -> Float[np.ndarray, "rows columns"]: ...
    @overload
    def matrix(self, covariates: UserData, rows: int, xp: ModuleType) -> Float[AnyArray, "rows columns"]: ...
    def matrix(self, covariates: UserData, rows: int, xp: ModuleType = np) -> Float[AnyArray, "rows columns"]:
        """The design matrix of some covariates. Columns that the coding does not know are ignored."""
        columns = {} if covariates is None else columns_in(covariates)
        self.require_names(covariates)
        if len(columns) == len(self.names) == 1:
            columns = dict(zip(self.names, columns.values(), strict=True))
        parts = [xp.zeros((rows, 0))]
        for name, levels, width in zip(self.names, self.levels, self.widths, strict=True):
            column = columns[name]
            if len(column) != rows:
                raise InputError(
                    f"There are {len(column):,} rows of covariates for {rows:,} rows of data: give one for each."
                )
            parts.append(_one_hot(name, column, levels) if levels else _finite_numbers(name, column, width))
        return xp.concatenate(parts, axis=1)


def rows_of(data: UserData, which: Int[np.ndarray, " rows"]) -> UserData:
    """Some rows of any container, numbered afresh."""
    if not kind_of(data) and hasattr(data, "items"):
        return {name: rows_of(part, which) for name, part in data.items()}
    if hasattr(data, "iloc"):
        return data.iloc[which].reset_index(drop=True)
    if hasattr(data, "isel"):
        first = next(iter(data.sizes))
        return data.isel({first: which}).drop_vars(first, errors="ignore")
    return data[which] if kind_of(data) else np.asarray(data)[which]


def in_order_of(column: UserData, observed: UserData, what: str) -> UserData:
    """Covariates or groups in the order of the observed rows, if both carry the same labels in another order."""
    if not hasattr(observed, "iloc") or not hasattr(column, "iloc"):
        return column
    ours = observed.index
    theirs = column.index
    if len(ours) != len(theirs) or ours.equals(theirs):
        return column
    if ours.is_unique and theirs.is_unique and set(ours) == set(theirs):
        return column.loc[ours]
    if any(list(x) == list(range(len(x))) for x in (ours, theirs)):  # a plain row count is no label
        return column
    raise InputError(
        f"The rows of the {what} are labelled {list(theirs[:3])}..., and the observed {list(ours[:3])}...: "
        f"they must match."
    )
