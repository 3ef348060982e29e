"""The sink's size and birth rate, year by year, from a user's table."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...arguments import whole_number
from ...errors import InputError
from ...user_types import UserColumn
from ..model import Columns
from .parameters import LARGEST_POPULATION

FROM_TABLE = ("sink_size", "sink_birth_rate")
"""The parameters that a table replaces."""


@dataclass(frozen=True)
class Demography:
    """A row for each of consecutive years. A season takes the row of the year in whose summer it starts."""

    first_year: int
    population: tuple[int, ...]
    birth_rate: tuple[float, ...]  # for each person and year

    def __post_init__(self) -> None:
        people, rates = np.asarray(self.population, float), np.asarray(self.birth_rate, float)
        if people.ndim != 1 or people.shape != rates.shape or not len(people):
            raise InputError("The demography needs one population and one birth rate for each year.")
        if not np.all((people >= 1) & (people <= LARGEST_POPULATION)):
            raise InputError(f"The demography's population must lie between 1 and {LARGEST_POPULATION:,.0f}.")
        if not np.all((rates >= 0) & (rates < 1)):
            raise InputError("The demography's births must lie between 0 and one a year for each person.")
        # Compiled programs are looked up by the table, so it must be hashable.
        object.__setattr__(self, "first_year", whole_number("The demography's first year", self.first_year, 0))
        object.__setattr__(self, "population", tuple(map(round, people.tolist())))
        object.__setattr__(self, "birth_rate", tuple(rates.tolist()))

    @classmethod
    def read(cls, table: Columns) -> "Demography":
        """From the columns `year`, `population`, and `births_per_1000` or `birth_rate`."""
        years, people = table.numbers("year"), table.numbers("population")
        rates = table.numbers("birth_rate") if table.has("birth_rate") else table.numbers("births_per_1000") / 1000
        order = np.argsort(years)
        if years.max() > 9999 or np.any(np.diff(years[order]) != 1):
            raise InputError("The demography table needs exactly one row for each year from its first to its last.")
        return cls(years.min(), tuple(people[order]), tuple(rates[order]))

    def during(self, years: UserColumn) -> "Demography":
        """The rows from the first of these years to the last, which the table must hold."""
        rows = np.asarray(years, int) - self.first_year
        if len(absent := rows[(rows < 0) | (rows >= len(self.population))] + self.first_year):
            raise InputError(f"The demography table has no row for {absent[0]}, in which a season starts.")
        span = slice(rows.min(), rows.max() + 1)
        return Demography(self.first_year + span.start, self.population[span], self.birth_rate[span])


def sink_by_season(theta: Mapping[str, Array], table: Demography | None, seasons: np.ndarray) -> tuple[Array, Array]:
    """The sink's size and birth rate in these seasons, counted from the first that is kept.

    Tests need more seasons than were observed, so a simulation goes through the table forwards and backwards in
    turn, with no jump at its ends. The burn-in takes the first row.
    """
    if table is None:
        size = jnp.round(theta["sink_size"]).astype(jnp.int32)
        return jnp.full(len(seasons), size), jnp.full(len(seasons), theta["sink_birth_rate"])
    forwards = np.arange(len(table.population))
    rows = np.concatenate([forwards, forwards[::-1]]).take(np.maximum(seasons, 0), mode="wrap")
    return jnp.asarray(np.take(table.population, rows), jnp.int32), jnp.asarray(np.take(table.birth_rate, rows), "f")
