"""The type of a column, whichever library holds it. Workers load this, so it imports no JAX."""

import datetime
import numbers
from decimal import Decimal
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..errors import InputError
from ..user_types import UserColumn

Kind = Literal["number", "word", "date", "duration"]
"""Yes and no are the numbers 1 and 0. A period is the date of its start, and a time of day is a duration."""

MOST_LEVELS = 64
"""The words of one column. More are nearly always names of rows, of which nothing can be learnt."""

MICROSECONDS_PER_DAY = 86_400_000_000
_DAY = datetime.timedelta(days=1)
_EPOCH = datetime.datetime(1970, 1, 1)


class TypedColumn(NamedTuple):
    """A column's values: words, with None where one is missing; or else floats, with NaN.

    Durations are in days, and dates in days since 1970. A date with a time zone counts in UTC.
    """

    kind: Kind
    values: np.ndarray

    @property
    def missing(self) -> Bool[np.ndarray, "..."]:
        """Marks the cells that have no value."""
        return np.equal(self.values, np.array(None)) if self.kind == "word" else np.isnan(self.values)

    @property
    def levels(self) -> list[str]:
        """The distinct words, in alphabetical order."""
        return sorted(set(self.values.flat) - {None}) if self.kind == "word" else []


def array_of(column: UserColumn) -> np.ndarray:
    """A column as an array of its own type. A masked cell becomes None, so that the value under it is never read."""
    if np.ma.is_masked(column):
        values = np.ma.getdata(column)
        if values.dtype.kind in "Mm":
            return np.where(np.ma.getmaskarray(column), np.array("NaT", values.dtype), values)
        return np.where(np.ma.getmaskarray(column), np.array(None), values)
    if isinstance(column, list | tuple) and any(isinstance(cell, str) for cell in column):
        # NumPy would turn a NaN among words into the word "nan".
        return np.array(column, None if all(isinstance(cell, str) for cell in column) else object)
    return np.asarray(column)


def _days_in(array: np.ndarray) -> Float[np.ndarray, "..."]:
    """NumPy's dates or durations as days."""
    in_days = array.astype("datetime64[us]") - np.datetime64(_EPOCH) if array.dtype.kind == "M" else array
    return np.asarray(in_days / np.timedelta64(1, "D"))


def _typed_cell(cell: UserColumn) -> tuple[Kind | None, str | float | None]:
    """The kind and the value of one Python object; twice None if it marks a missing value."""
    if cell is None or type(cell).__name__ == "NAType" or cell != cell:  # NaN and NaT are unlike themselves
        return None, None
    if isinstance(cell, str | bytes):
        return "word", cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return "date" if isinstance(cell, np.datetime64) else "duration", float(_days_in(np.asarray(cell)))
    if isinstance(cell, numbers.Real | np.bool_ | Decimal):
        return "number", float(cell)
    cell = getattr(cell, "start_time", cell)
    if isinstance(cell, datetime.datetime):
        return "date", (cell - _EPOCH.replace(tzinfo=cell.tzinfo and datetime.UTC)) / _DAY
    if isinstance(cell, datetime.date):
        return "date", float((cell - _EPOCH.date()).days)
    if isinstance(cell, datetime.time):
        return "duration", (datetime.datetime.combine(_EPOCH, cell, None) - _EPOCH) / _DAY
    if isinstance(cell, datetime.timedelta):
        return "duration", cell / _DAY
    return "number", float(cell)


def typed(column: UserColumn, subject: str = "The column") -> TypedColumn:
    """Read the type and the values of an array, a list, a Series or a DataArray. Errors start with the `subject`."""
    try:
        array = array_of(column)
        if array.dtype.kind in "biuf":
            return TypedColumn("number", array.astype(float))
        if array.dtype.kind in "Mm":
            return TypedColumn("date" if array.dtype.kind == "M" else "duration", _days_in(array))
        cells = [_typed_cell(cell) for cell in array.ravel().tolist()]
    except (TypeError, ValueError):
        raise InputError(f"{subject} must hold numbers, words, dates or durations in every row.") from None
    kinds: list[Kind] = sorted({kind for kind, _ in cells if kind is not None}) or ["number"]
    if len(kinds) > 1:
        raise InputError(f"{subject} mixes {kinds[0]}s and {kinds[1]}s: give all its rows one type.")
    values = np.array([value for _, value in cells], object if kinds[0] == "word" else float)
    return TypedColumn(kinds[0], values.reshape(array.shape))


def as_times(kind: Kind, days: Float[np.ndarray, "..."]) -> np.ndarray:
    """Days as NumPy's dates or durations, to the microsecond."""
    durations = np.round(days * MICROSECONDS_PER_DAY).astype("timedelta64[us]")
    return np.datetime64(_EPOCH, "us") + durations if kind == "date" else durations


def with_numpy_times(array: np.ndarray) -> np.ndarray:
    """An array in which any dates, periods or durations are NumPy's, and not Python objects."""
    if array.dtype.kind != "O" or (found := typed(array)).kind not in ("date", "duration"):
        return array
    return as_times(found.kind, found.values)


def value_text(kind: str, value: float) -> str:
    """One value of a column that holds no words, for a message."""
    if kind == "date":
        return str(np.datetime_as_string(as_times("date", np.array(value)).astype("datetime64[s]"), "auto"))
    return f"{value:.10g}" if abs(value) >= 1e4 else f"{value:.4g}"
