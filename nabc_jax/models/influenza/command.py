"""The model as `nabc fit` and `nabc simulate` see it: its columns and its side tables."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Array, PyTree

from ...errors import InputError
from ...user_types import UserColumn
from ..model import Columns, Model
from .demography import FROM_TABLE, Demography
from .parameters import DEFAULTS, RANGES, THETA0, WEEKS, prior
from .seasons import FIRST_WEEK, by_season, season_name
from .stochastic import simulate
from .values import Data, summaries

_CASES = ("ili_cases", "ili_visits", "ilitotal", "cases")
_DATES = ("date", "week_ending", "week_end", "week_starting", "week_start", "week")


def _calendar(table: Columns) -> tuple[np.ndarray, np.ndarray]:
    """Each row's year and week. A date stands for its ISO week."""
    if table.has("year") and table.has("week"):
        return table.numbers("year"), table.numbers("week")
    for name in filter(table.has, _DATES):
        if name == "week" and all(len(cell) <= 2 for cell in table.text(name)):
            break
        years, weeks, _ = np.array([date.isocalendar() for date in table.dates(name)]).T
        return years, weeks
    raise InputError("influenza needs the columns 'year' and 'week', or a column 'date'.")


def _by_year(years: UserColumn, rates: np.ndarray) -> dict[int, float]:
    found: dict[int, float] = {}
    for year, rate in zip(years, rates.tolist(), strict=True):
        if not np.isnan(rate) and found.setdefault(int(year), rate) != rate:
            raise InputError(
                f"The season {season_name(year)}, from week {FIRST_WEEK} to week {FIRST_WEEK - 1}, has two attack "
                f"rates, {found[int(year)]:g} and {rate:g}."
            )
    return found


def _attack_rates(table: Columns) -> dict[int, float]:
    cells = table.text("season" if table.has("season") else "year")
    matches = [re.fullmatch(r"(\d{1,5})(?:\.0+| ?[-/\N{EN DASH}] ?\d{2,4})?", cell) for cell in cells]
    if None in matches:
        raise InputError(f"Write each attack rate's season as 2003 or 2003/04, not {cells[matches.index(None)]!r}.")
    return _by_year([match[1] for match in matches if match], table.numbers("attack_rate", allow_missing=True))


@dataclass(frozen=True)
class _Setting:
    """The side tables. Calling it simulates."""

    demography: Demography | None = None
    attack_rates: dict[int, float] | None = None

    def __call__(self, key: Array, theta: Mapping[str, PyTree], size: int) -> Data:
        return simulate(key, theta, size, demography=self.demography)

    def for_data(self, observed: Data) -> "_Setting":
        """The simulator that keeps to the demography of the observed seasons."""
        return _Setting(self.demography and self.demography.during(observed["year"]))

    def read(self, table: Columns) -> Data:
        years, weeks = _calendar(table)
        cases = table.numbers(next(filter(table.has, _CASES), _CASES[0]), allow_missing=True)
        if table.has("total_patients"):  # ILINet writes zeros for a week without reports
            cases = np.where((table.numbers("total_patients", allow_missing=True) == 0) & (cases == 0), np.nan, cases)
        rates, infections = self.attack_rates, None
        if rates is None and table.has("infections"):
            infections = table.numbers("infections", allow_missing=True)
        elif rates is None and table.has("attack_rate"):
            rates = _by_year(years - (weeks < FIRST_WEEK), table.numbers("attack_rate", allow_missing=True))
        elif rates is None:
            raise InputError(
                "Reported cases alone do not identify influenza's parameters, so add a column 'infections' or "
                "'attack_rate', or give --table attack_rates=FILE."
            )
        return by_season(years, weeks, cases, infections, attack_rates=rates, demography=self.demography)

    def write(self, data: Data) -> dict[str, np.ndarray]:
        years, places = np.asarray(data["year"]), FIRST_WEEK - 1 + np.arange(WEEKS)
        if self.demography:
            self.demography.during(years)  # or `fit` could not read them back
        calendar = {"year": (years[:, None] + places // WEEKS).ravel(), "week": np.tile(places % WEEKS + 1, len(years))}
        return calendar | {name: np.asarray(data[name]).ravel() for name in ("ili_cases", "infections")}


def _model(tables: Mapping[str, Columns]) -> Model:
    if unknown := [name for name in tables if name not in ("demography", "attack_rates")]:
        raise InputError(f"influenza takes the tables demography and attack_rates, not {unknown[0]!r}.")
    setting = _Setting(
        Demography.read(tables["demography"]) if "demography" in tables else None,
        _attack_rates(tables["attack_rates"]) if "attack_rates" in tables else None,
    )
    names = [name for name in RANGES if not (setting.demography and name in FROM_TABLE)]
    return Model(
        name="influenza",
        parameters={name: RANGES[name] for name in names},
        simulate=setting,
        prior=lambda _: prior(),
        summaries=summaries,
        read=setting.read,
        write=setting.write,
        count=lambda observed: len(observed["ili_cases"]),
        defaults={name: (THETA0 | DEFAULTS)[name] for name in names},
        closed=True,
        sampler="indirect",
        draws=1000,
        configure=_model,
    )


MODEL = _model({})
