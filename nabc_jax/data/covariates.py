"""Covariates: what is known of each row beforehand, such as a dose or a time. Text columns are categories."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..numerics.precision import is_traced
from .named import kind_of

_MOST_LEVELS = 64  # of one text column. More are nearly always names of rows, which the simulator cannot use.


def columns_in(covariates: Any) -> dict[str, Any]:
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


def is_category(column: Any) -> bool:
    """Whether it holds text."""
    return column.dtype.kind in "USO" and any(isinstance(x, str | bytes) for x in column.flat)


def _numbers(name: str, column: Any) -> Any:
    """Dates and durations count in days."""
    if column.dtype.kind in "Mm":
        return (column - np.zeros((), column.dtype)) / np.timedelta64(1, "D")
    try:
        if column.dtype.kind == "O" and hasattr(column.flat[0], "toordinal"):
            return np.array([x.timestamp() / 86_400 if hasattr(x, "timestamp") else x.toordinal() for x in column])
        return column.astype(float)
    except (TypeError, ValueError, AttributeError):
        raise InputError(f"The covariate {name!r} must hold numbers, dates or text in every row.") from None


@dataclass(frozen=True)
class Coding:
    """How covariates become numbers: each category has a column of its own."""

    names: list[str]
    levels: list[list[str]]  # of each; none if it holds numbers
    widths: list[int]  # the columns of numbers that each has

    @classmethod
    def of(cls, covariates: Any) -> "Coding":
        """The coding that suits these, which may be None."""
        columns = {} if covariates is None else columns_in(covariates)
        levels = [
            sorted({x for x in column.flat if isinstance(x, str)}) if is_category(column) else []
            for column in columns.values()
        ]
        for name, own in zip(columns, levels, strict=True):
            if len(own) > _MOST_LEVELS:
                raise InputError(
                    f"The covariate {name!r} has {len(own):,} categories, and at most {_MOST_LEVELS} can be "
                    f"learnt. If it "
                    "names the subjects, give it as groups; if it holds numbers or dates, convert it."
                )
        return cls(
            list(columns), levels, [len(own) or x[:1].size for own, x in zip(levels, columns.values(), strict=True)]
        )

    @property
    def labels(self) -> list[str]:
        """Of the columns of numbers."""
        return [
            f"{name or 'covariate'}" + (f" = {own[k]}" if own else f"[{k}]" * (width > 1))
            for name, own, width in zip(self.names, self.levels, self.widths, strict=True)
            for k in range(width)
        ]

    def require_names(self, covariates: Any) -> None:
        """Refuse covariates that lack a column."""
        given = [] if covariates is None else list(columns_in(covariates))
        if (lacking := [name for name in self.names if name not in given]) and not (
            len(given) == len(self.names) == 1 and "" in given + lacking
        ):
            raise InputError(
                f"The covariate {lacking[0]!r} is missing. These are needed: {', '.join(map(repr, self.names))}."
            )

    def matrix(self, covariates: Any, rows: int, xp: Any = np) -> Any:
        """By (rows, columns of numbers). Columns that it does not know are ignored."""
        columns, parts = {} if covariates is None else columns_in(covariates), [xp.zeros((rows, 0))]
        self.require_names(covariates)
        if len(columns) == len(self.names) == 1:
            columns = dict(zip(self.names, columns.values(), strict=True))
        for name, levels, width in zip(self.names, self.levels, self.widths, strict=True):
            if len(column := columns[name]) != rows:
                raise InputError(
                    f"There are {len(column):,} rows of covariates for {rows:,} rows of data: give one for each."
                )
            if levels:
                part = np.array(
                    [[isinstance(x, str) and x == level for level in levels] for x in column], float
                ).reshape(rows, width)
                if not (known := part.any(axis=1)).all():
                    at = int(np.argmin(known))
                    raise InputError(
                        f"The covariate {name!r} is {column[at]!r} in row {at}, which is none of {levels}."
                    )
            elif (part := _numbers(name, column)).size != rows * width:
                raise InputError(f"The covariate {name!r} must have {width} column(s), not the shape {part.shape}.")
            elif not is_traced(part) and not np.isfinite(part).all():
                at = np.argwhere(~np.isfinite(part))[0, 0]
                raise InputError(
                    f"The covariate {name or 'array'!r} has no value in row {at}: fill it in, or drop the row."
                )
            parts.append(part.reshape(rows, width))
        return xp.concatenate(parts, axis=1)


def rows_of(data: Any, which: np.ndarray) -> Any:
    """These rows of any container, numbered afresh."""
    if not kind_of(data) and hasattr(data, "items"):
        return {name: rows_of(part, which) for name, part in data.items()}
    if hasattr(data, "iloc"):
        return data.iloc[which].reset_index(drop=True)
    if hasattr(data, "isel"):
        return data.isel({(first := next(iter(data.sizes))): which}).drop_vars(first, errors="ignore")
    return data[which] if kind_of(data) else np.asarray(data)[which]


def in_order_of(column: Any, observed: Any, what: str) -> Any:
    """Covariates or groups in the order of the observed rows, if both carry the same labels in another order."""
    ours, theirs = (x.index if hasattr(x, "iloc") else None for x in (observed, column))
    if ours is None or theirs is None or len(ours) != len(theirs) or ours.equals(theirs):
        return column
    if ours.is_unique and theirs.is_unique and set(ours) == set(theirs):
        return column.loc[ours]
    if any(list(x) == list(range(len(x))) for x in (ours, theirs)):  # a plain row count is no label
        return column
    raise InputError(
        f"The rows of the {what} are labelled {list(theirs[:3])}..., and the observed {list(ours[:3])}...: "
        f"they must match."
    )
