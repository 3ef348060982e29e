"""From weekly records to seasons, which run from week 27 of one year to week 26 of the next.

A first season that starts after week 40, or a last one that ends before week 20, is left out with a warning. So are
seasons at either end that have no attack rate. At least 24 of the weeks 40 to 20 must have a report in every season.
"""

import warnings
from collections.abc import Mapping

import numpy as np

from ...errors import InputError, NabcWarning
from ...user_types import UserColumn
from .demography import Demography
from .parameters import DEFAULTS, WEEKS
from .values import FEWEST_SEASONS

FIRST_WEEK = 27
_AUTUMN, _SPRING = 40 - FIRST_WEEK, 20 + WEEKS - FIRST_WEEK  # the places of weeks 40 and 20, between which most report
_FEWEST_WEEKS = 24  # of those 33


def season_name(year: UserColumn) -> str:
    """Such as 2003/04."""
    return f"{int(year)}/{(int(year) + 1) % 100:02}"


def _warn(message: str) -> None:
    warnings.warn(message, NabcWarning, stacklevel=4)


def _calendar(years: np.ndarray, weeks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each record's season, by the year of its start, and its place there. Week 53 shares the place of week 52."""
    for name, values, lower, upper in (("year", years, 0, 60_000), ("week", weeks, 1, 53)):
        if len(bad := values[~((values >= lower) & (values <= upper) & (values == np.floor(values)))]):
            raise InputError(f"Each {name} must be a whole number from {lower} to {upper:,}, and one is {bad[0]:g}.")
    years, weeks = years.astype(int), weeks.astype(int)
    labels, repeats = np.unique(100 * years + weeks, return_counts=True)
    if len(twice := labels[repeats > 1]):
        raise InputError(f"Week {twice[0] % 100} of {twice[0] // 100} is a duplicate: give one row for each week.")
    return years - (weeks < FIRST_WEEK), (np.minimum(weeks, WEEKS) - FIRST_WEEK) % WEEKS


def _whole_seasons(reported: np.ndarray, first: int) -> np.ndarray:
    """The rows to keep: all but a first season that starts late, and a last one that ends early."""
    rows = np.flatnonzero(reported.any(axis=1))
    starts, ends = reported[rows].argmax(axis=1), WEEKS - 1 - reported[rows, ::-1].argmax(axis=1)
    late, early = starts[0] > max(_AUTUMN, np.median(starts)), ends[-1] < min(_SPRING, np.median(ends))
    kept = np.arange(rows[0] + late, rows[-1] + 1 - early)
    if dropped := [season_name(first + row) for row in dict.fromkeys((rows[0], rows[-1])) if row not in kept]:
        _warn(f"Left out the partial season{'s' * (len(dropped) > 1)} {' and '.join(dropped)}.")
    return kept


def _with_rates(years: np.ndarray, attack_rates: Mapping[int, float]) -> np.ndarray:
    """Which of these seasons have an attack rate. Only the first and the last ones may lack it."""
    for year, rate in attack_rates.items():
        if not 0 <= rate <= 1:
            raise InputError(f"An attack rate is a share from 0 to 1, not a percentage, and {year} has {rate:g}.")
    known = np.isin(years, list(attack_rates))
    if len(gaps := years[~known & (np.cumsum(known) > 0) & (np.cumsum(known) < known.sum())]):
        raise InputError(f"The season {season_name(gaps[0])} has no attack rate, though seasons on both sides have.")
    if len(years) and not known.any():
        raise InputError(f"No season from {season_name(years[0])} to {season_name(years[-1])} has an attack rate.")
    if not known.all():
        _warn(f"Left out {np.sum(~known)} of {len(years)} seasons, which have no attack rate.")
    return known


def _require_winters(reported: np.ndarray, years: np.ndarray) -> None:
    if len(years) < FEWEST_SEASONS:
        raise InputError(f"influenza needs at least {FEWEST_SEASONS} whole seasons, and there are {len(years)}.")
    winters = reported[:, _AUTUMN : _SPRING + 1]
    if (counts := winters.sum(axis=1)).min() < _FEWEST_WEEKS:
        raise InputError(
            f"The season {season_name(years[counts.argmin()])} has reports for only {counts.min()} of the weeks 40 "
            f"to 20, where {_FEWEST_WEEKS} are needed, so fill it in or keep to the seasons on one side of it."
        )
    if (common := winters.all(axis=0).sum()) < _FEWEST_WEEKS:
        raise InputError(
            f"Only {common} of the weeks 40 to 20 are reported in every season, where {_FEWEST_WEEKS} are needed, "
            "so fill in the gaps."
        )


def _remark(cases: np.ndarray, common: np.ndarray) -> None:
    if not common.all():
        edges = np.flatnonzero(np.diff(~np.roll(common, FIRST_WEEK - 1), prepend=False, append=False)).reshape(-1, 2)
        spans = ", ".join(f"{start + 1}-{end}" if end > start + 1 else str(end) for start, end in edges)
        _warn(f"Some seasons have no report in weeks {spans}, so no season counts them, observed or simulated.")
    if np.nansum(cases[:, _AUTUMN : _SPRING + 1]) < np.nansum(cases) / 2:
        _warn("Most cases fall in weeks 21-39, where seasons are cut: for southern data, add 26 weeks to each date.")


def by_season(
    years: UserColumn,
    weeks: UserColumn,
    ili_cases: UserColumn,
    infections: UserColumn = None,
    *,
    attack_rates: Mapping[int, float] | None = None,
    demography: Demography | None = None,
) -> dict[str, np.ndarray]:
    """Weekly records, in any order, as the data of a `Problem`. NaN, or no record, means no report.

    Give weekly `infections`, or else `attack_rates` by the year in whose summer each season starts.
    """
    if (infections is None) == (attack_rates is None):
        raise InputError("influenza needs either weekly infections or yearly attack rates, and not both.")
    given = {"year": years, "week": weeks, "ili_cases": ili_cases, "infections": infections}
    counts = {name: np.asarray(values, float) for name, values in given.items() if values is not None}
    if any(values.ndim != 1 or not 0 < len(values) == len(counts["year"]) for values in counts.values()):
        raise InputError(f"{', '.join(counts)} must be vectors of one length.")
    years, weeks = counts.pop("year"), counts.pop("week")
    seasons, places = _calendar(years, weeks)
    first, data = seasons.min(), {}
    for name, values in counts.items():
        if len(bad := np.flatnonzero((values < 0) | np.isinf(values))):
            row = bad[0]
            raise InputError(
                f"{name} must not be negative or infinite, and is {values[row]:g} in week {weeks[row]:g} of "
                f"{years[row]:g}; leave a week without a report empty."
            )
        data[name], usual = np.full((np.ptp(seasons) + 1, WEEKS), np.nan), weeks < 53
        data[name][seasons[usual] - first, places[usual]] = values[usual]
        data[name][seasons[~usual] - first, places[~usual]] += values[~usual]
    if not (reported := np.isfinite(sum(data.values()))).any():
        raise InputError(f"No week has a value for {' and '.join(counts)}.")
    kept = _whole_seasons(reported, first)
    if attack_rates is not None:
        kept = kept[_with_rates(first + kept, attack_rates)]
    data, years = {name: values[kept] for name, values in data.items()}, first + kept
    _require_winters(reported[kept], years)
    _remark(data["ili_cases"], reported[kept].all(axis=0))
    if attack_rates is not None:
        data["attack_rate"] = np.array([attack_rates[year] for year in years.tolist()], float)
    scale = demography.during(years).population if demography else np.full(len(years), DEFAULTS["sink_size"])
    return data | {"year": years, "scale": np.asarray(scale, float)}
