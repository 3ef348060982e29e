"""Covariates: what is known of each row beforehand, such as a dose or a time. Text columns are categories."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import overload

import numpy as np
from jaxtyping import Float

from ..errors import InputError, PrecisionError
from ..numerics.arrays import AnyArray
from ..numerics.precision import is_traced
from ..user_types import UserColumn, UserData
from .columns import MOST_LEVELS, TypedColumn, array_of, typed
from .named import kind_of

ORDINAL = "ordinal"
"""In an older file, the kind of a covariate whose dates count from the year 1."""

_ORDINAL_OF_1970 = 719_163
_ORDINALS = 600_000, 800_000  # the years 1643 to 2191
_FAR_FROM_ZERO = 100  # sds, beyond which a covariate is centred in float64, since float32 would lose its last digits
_ROUNDING_PER_SPREAD = 0.01  # the share of a covariate's sd that rounding may take


def columns_in(covariates: UserData) -> dict[str, AnyArray]:
    """A frame, a dict of arrays or an array, as arrays by name. An array's name is ""."""
    if kind_of(covariates) == "DataFrame":
        covariates = {name: covariates[name] for name in covariates.columns}
    named = covariates if isinstance(covariates, Mapping) else {"": covariates}
    columns = {str(name): x if is_traced(x) else array_of(x) for name, x in named.items()}
    if not columns or any(x.ndim not in (1, 2) for x in columns.values()) or len(set(map(len, columns.values()))) > 1:
        shapes = {name: x.shape for name, x in columns.items()}
        raise InputError(
            f"covariates must be columns of one length, in a frame, a dict or an array, not of shapes {shapes}."
        )
    return columns


def is_category(column: UserColumn) -> bool:
    """Whether an array holds text."""
    return column.dtype.kind in "USO" and any(isinstance(x, str | bytes) for x in column.flat)


def count_rows(covariates: UserData) -> int:
    """The number of rows of some covariates."""
    return len(next(iter(columns_in(covariates).values())))


def typed_covariate(name: str, column: AnyArray) -> TypedColumn:
    """One covariate with its type. A missing value is refused."""
    found = typed(column, f"The covariate {name or 'array'!r}")
    is_missing = found.missing if found.kind == "word" else ~np.isfinite(found.values)
    if is_missing.any():
        row = np.argwhere(is_missing)[0, 0]
        raise InputError(f"The covariate {name or 'array'!r} has no value in row {row}: fill it in, or drop the row.")
    return found


def _one_hot(name: str, column: TypedColumn, levels: list[str]) -> Float[np.ndarray, "rows levels"]:
    """An indicator of each category. A value that is none of them is refused."""
    indicators = column.values.astype(object).reshape(-1, 1) == np.array(levels, object)[None]
    known = indicators.any(axis=1)
    if not known.all():
        row = int(np.argmin(known))
        raise InputError(
            f"The covariate {name!r} is {column.values.item(row)!r} in row {row}, which is none of {levels}."
        )
    return indicators.astype(float)


def _numbers(name: str, column: TypedColumn, kind: str) -> Float[np.ndarray, "rows ..."]:
    """A covariate that the coding takes for one of this kind. Numbers may stand for times, and times for numbers."""
    if column.kind == "word" or {column.kind, kind} == {"date", "duration"}:
        wanted = kind if kind in ("date", "duration") else "number"
        raise InputError(f"The covariate {name or 'array'!r} must hold {wanted}s, and not {column.kind}s.")
    return column.values + (_ORDINAL_OF_1970 if (kind, column.kind) == (ORDINAL, "date") else 0)


@dataclass(frozen=True)
class Coding:
    """How covariates become numbers: each category has a column of its own. Files store these fields.

    Older files lack the last three, and their numbers count from 0.
    """

    names: list[str]
    levels: list[list[str]]  # the categories of each covariate; none if it holds numbers
    widths: list[int]  # the columns of numbers that each has
    kinds: list[str] = field(default_factory=list)  # of each covariate
    origins: list[float] = field(default_factory=list)  # from which each column of numbers counts
    spreads: list[float] = field(default_factory=list)  # the sd of each column of numbers

    @classmethod
    def of(cls, covariates: UserData) -> "Coding":
        """The coding that suits some covariates, which may be None."""
        if covariates is None:
            return cls([], [], [])
        columns = {name: typed_covariate(name, column) for name, column in columns_in(covariates).items()}
        levels = [column.levels for column in columns.values()]
        for name, own in zip(columns, levels, strict=True):
            if len(own) > MOST_LEVELS:
                raise InputError(
                    f"The covariate {name!r} has {len(own):,} categories, and at most {MOST_LEVELS} can be learnt. If "
                    "it names the subjects, give it as groups; if it holds numbers or dates, convert it."
                )
        widths = [len(own) or x.values[:1].size for own, x in zip(levels, columns.values(), strict=True)]
        coding = cls(list(columns), levels, widths, [column.kind for column in columns.values()])
        matrix = coding.matrix(covariates, count_rows(covariates))
        if not len(matrix):
            return coding
        spreads = matrix.std(axis=0)
        is_far = (np.abs(matrix.mean(axis=0)) > _FAR_FROM_ZERO * spreads) & (np.ptp(matrix, axis=0) > 0)
        return replace(coding, origins=np.where(is_far, matrix.min(axis=0), 0.0).tolist(), spreads=spreads.tolist())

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

    @property
    def column_kinds(self) -> list[str]:
        """The kind of covariate that each column of numbers comes from."""
        kinds = self.kinds or ["word" if levels else "number" for levels in self.levels]
        return [kind for kind, width in zip(kinds, self.widths, strict=True) for _ in range(width)]

    def uncentred(self, matrix: Float[np.ndarray, "... columns"]) -> Float[np.ndarray, "... columns"]:
        """A design matrix in the covariates' own units."""
        return matrix + np.array(self.origins or 0.0)

    def require_names(self, covariates: UserData) -> None:
        """Refuse covariates that lack a column. A lone column matches another if either has no name."""
        given = [] if covariates is None else list(columns_in(covariates))
        lacking = [name for name in self.names if name not in given]
        lone_and_unnamed = len(given) == len(self.names) == 1 and "" in given + lacking
        if lacking and not lone_and_unnamed:
            raise InputError(
                f"The covariate {lacking[0]!r} is missing. These are needed: {', '.join(map(repr, self.names))}."
            )

    def columns_of(self, covariates: UserData) -> dict[str, AnyArray]:
        """The covariates that the coding knows, under its names."""
        self.require_names(covariates)
        columns = {} if covariates is None else columns_in(covariates)
        if len(columns) == len(self.names) == 1:
            return dict(zip(self.names, columns.values(), strict=True))
        return {name: columns[name] for name in self.names}

    def _centred(self, name: str, numbers: AnyArray, start: int, width: int) -> Float[AnyArray, "rows width"]:
        """One covariate's numbers less their origins. Its columns are those from `start`."""
        if numbers.size != len(numbers) * width:
            raise InputError(f"The covariate {name!r} must have {width} column(s), not the shape {numbers.shape}.")
        numbers = numbers.reshape(len(numbers), width)
        origins = np.array(self.origins[start : start + width])
        if not origins.any():
            return numbers
        rounding = np.finfo(numbers.dtype).eps * np.abs(origins)
        if np.any(rounding > _ROUNDING_PER_SPREAD * np.array(self.spreads[start : start + width])):
            raise PrecisionError(
                f"{numbers.dtype} cannot tell the values of the covariate {name!r} apart. Keep it outside the traced "
                "arguments, as a NumPy array, or turn on x64."
            )
        return numbers - origins[None]

    @overload
    def matrix(self, covariates: UserData, rows: int) -> Float[np.ndarray, "rows columns"]: ...
    @overload
    def matrix(self, covariates: UserData, rows: int, xp: ModuleType) -> Float[AnyArray, "rows columns"]: ...
    def matrix(self, covariates: UserData, rows: int, xp: ModuleType = np) -> Float[AnyArray, "rows columns"]:
        """The design matrix of some covariates. Columns that the coding does not know are ignored."""
        parts = [xp.zeros((rows, 0))]
        start = 0
        for (name, column), levels, width in zip(
            self.columns_of(covariates).items(), self.levels, self.widths, strict=True
        ):
            if len(column) != rows:
                raise InputError(
                    f"There are {len(column):,} rows of covariates for {rows:,} rows of data: give one for each."
                )
            if levels:
                parts.append(_one_hot(name, typed_covariate(name, column), levels))
            elif is_traced(column):
                parts.append(self._centred(name, column.astype(float), start, width))
            else:
                numbers = _numbers(name, typed_covariate(name, column), self.column_kinds[start] if width else "")
                parts.append(self._centred(name, numbers, start, width))
            start += width
        return xp.concatenate(parts, axis=1)

    def with_ordinals(self, bounds: Float[np.ndarray, "2 columns"]) -> "Coding":
        """The coding of an older file, given its covariates' bounds. It counted `datetime.date` from the year 1."""
        if self.kinds or bounds.shape[1] != sum(self.widths):
            return self
        starts = np.cumsum([0, *self.widths])[:-1]
        is_ordinal = (bounds[0] > _ORDINALS[0]) & (bounds[1] < _ORDINALS[1])
        return replace(self, kinds=[ORDINAL if is_ordinal[start] else self.column_kinds[start] for start in starts])
