"""Outcomes that are words, dates or durations, as numbers and back. Workers load this, so it imports no JAX."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import update_wrapper

import numpy as np
from jaxtyping import Float

from ..errors import InputError
from ..user_types import UserColumn, UserData
from .columns import Kind, TypedColumn, as_times, typed
from .containers import is_pandas, is_table, with_entries, with_values
from .named import entries_of, is_text

LONE = ""
"""The name of data that are one column."""

_SECONDS_PER_DAY = 86_400
_DIGITS = 9  # of a unit, to which a time is rounded, so that whole seconds stay whole numbers


def subject_of(name: str) -> str:
    """How a message names a column of the data."""
    return "The data" if name == LONE else f"The column {name!r}"


@dataclass(frozen=True)
class Outcome:
    """How one column becomes numbers. Files store these fields."""

    name: str
    kind: Kind
    levels: list[str]  # a word is its place among these, and any other word is their number
    origin: float  # the day from which dates count
    per_day: float  # 1 if times are in days, and 86,400 if they are in seconds

    @classmethod
    def of(cls, name: str, observed: TypedColumn, simulated: Sequence[TypedColumn] = ()) -> "Outcome":
        """The coding that suits an observed column, with room for the words of some simulated ones."""
        if observed.kind == "word":
            return cls(name, "word", sorted({x for column in (observed, *simulated) for x in column.levels}), 0.0, 1.0)
        days = observed.values[~observed.missing]
        origin = float(np.floor(days.min())) if observed.kind == "date" and days.size else 0.0
        is_short = np.abs(days - origin).max(initial=0) < 1 and np.any(days % 1)
        return cls(name, observed.kind, [], origin, float(_SECONDS_PER_DAY if is_short else 1))

    @property
    def description(self) -> str:
        """The coding in words."""
        if self.kind == "word":
            return ", ".join(f"{code} for {level!r}" for code, level in enumerate(self.levels))
        unit = "days" if self.per_day == 1 else "seconds"
        return unit if self.kind == "duration" else f"{unit} since {np.datetime64(int(self.origin), 'D')}"

    def encoded(self, column: UserColumn, strict: bool = False) -> UserColumn:
        """The column as numbers. If `strict`, a word that has no code of its own is refused."""
        found = typed(column, subject_of(self.name))
        if found.kind == "number":
            return column
        if found.kind != self.kind:
            raise InputError(f"{subject_of(self.name)} must hold {self.kind}s, and not {found.kind}s.")
        if self.kind != "word":
            return with_values(column, np.round((found.values - self.origin) * self.per_day, _DIGITS))
        if strict and (unknown := [word for word in found.levels if word not in self.levels]):
            raise InputError(f"{subject_of(self.name)} holds {unknown[0]!r}, and only {self.levels} were simulated.")
        codes = {level: code for code, level in enumerate(self.levels)} | {None: np.nan}
        values = np.array([codes.get(word, len(self.levels)) for word in found.values.flat], float)
        return with_values(column, values.reshape(found.values.shape))

    def decoded(self, values: Float[np.ndarray, "..."]) -> np.ndarray:
        """The words or the times that these numbers stand for. A word that has no code of its own is None."""
        if self.kind != "word":
            return as_times(self.kind, values / self.per_day + self.origin)
        is_known = (values >= 0) & (values < len(self.levels))
        return np.array([*self.levels, None], object)[np.where(is_known, values, -1).astype(int)]


@dataclass(frozen=True)
class OutcomeCoding:
    """The outcomes that are not numbers to begin with. Files store these fields."""

    outcomes: list[Outcome] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.outcomes)

    def _of_entries(self, table: UserData) -> dict[Hashable, tuple[Outcome, UserColumn]]:
        """The entries of a table that are coded. Data of one column match a table's only entry, whatever its name."""
        entries = entries_of(table)
        by_name = {outcome.name: outcome for outcome in self.outcomes}
        if LONE in by_name and len(entries) == 1:
            by_name = {str(*entries): by_name[LONE]}
        return {name: (by_name[str(name)], part) for name, part in entries.items() if str(name) in by_name}

    def of_lone(self, name: str) -> "OutcomeCoding":
        """The coding of one entry, as data of one column."""
        return OutcomeCoding([replace(x, name=LONE) for x in self.outcomes if x.name in (name, LONE)])

    def encoded(self, data: UserData, strict: bool = False) -> UserData:
        """One data set, or a list of them, with its outcomes as numbers."""
        if not self.outcomes or data is None:
            return data
        if is_table(data):
            entries = self._of_entries(data).items()
            return with_entries(data, {name: outcome.encoded(part, strict) for name, (outcome, part) in entries})
        if isinstance(data, list) and any(is_table(part) or np.ndim(part) for part in data):
            return [self.encoded(part, strict) for part in data]
        return self.outcomes[0].encoded(data, strict) if len(self.outcomes) == 1 else data

    def decoded(self, data: UserData) -> UserData:
        """Coded data sets with their words and times again."""
        if not self.outcomes:
            return data
        first = self.outcomes[0]
        if first.name == LONE and is_pandas(data) and data.ndim == 2:  # a row for each draw of a Series
            return type(data)(first.decoded(data.to_numpy(float)), data.index, data.columns)
        if not is_table(data):
            return with_values(data, first.decoded(np.asarray(data, float)))
        entries = self._of_entries(data).items()
        return with_entries(data, {name: with_values(x, by.decoded(np.asarray(x, float))) for name, (by, x) in entries})


def columns_without_numbers(data: UserData) -> dict[str, TypedColumn]:
    """The columns of words, dates or durations in some data, by name."""
    parts = {str(name): part for name, part in entries_of(data).items()} if is_table(data) else {LONE: data}
    found = {}
    for name, part in parts.items():
        if not is_table(part) and is_text(part) and np.ndim(part):
            try:
                found[name] = typed(part, subject_of(name))
            except InputError:
                if name == LONE:  # in a table, such a column may only label the rows
                    raise
    return {name: column for name, column in found.items() if column.kind != "number"}


class CodedSimulator:
    """A simulator whose outcomes are turned into numbers."""

    def __init__(self, function: Callable[..., UserData], coding: OutcomeCoding) -> None:
        update_wrapper(self, function, updated=())
        self.function = function
        self.coding = coding

    def __call__(self, *arguments: object, **named: object) -> UserData:
        return self.coding.encoded(self.function(*arguments, **named))
