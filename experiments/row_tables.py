"""The manual's tables of the scoreboard, and of the studies that build on the likelihood of rows."""

import math
from typing import Any

import numpy as np

from .comparison import Grid, Tables

_SUITES = ("statistics", "rows", "unseen", "groups", "evidence", "wide", "unseen-wide")
_HEADLINES = {
    "rows": "26 series, trials and images",
    "statistics": "13 with given statistics",
    "wide": "16 under vague priors",
    "unseen-wide": "5 new ones, with 10 to 25 parameters",
}
_ERRORS = {"Means": ".2f", "Sds": ".1%", "Real over stated": ".1f"}


def _grid(rows: list[dict[str, Any]], **columns: tuple[str, str]) -> Grid:
    """Each column is named by its key in the rows, and has a heading and a format."""
    cells = [
        [
            "" if row[x] in (None, "nan") or row[x] != row[x] else format(row[x], form)
            for x, (_, form) in columns.items()
        ]
        for row in rows
    ]
    return [[heading for heading, _ in columns.values()], *cells]


def scoreboard(tables: Tables, budget: str) -> Grid:
    """Each suite's errors at this budget, with their standard errors; and how often the checks were mistaken."""
    out = [["Suite", *_ERRORS, "Wrong, unflagged", "Good, flagged"]]
    totals = np.zeros(4)
    for suite in _SUITES:
        rows = tables("scoreboard", f"{suite}_{budget}_figures")
        errors = [f"{x['value']:{form}}±{x['error']:{form}}" for x, form in zip(rows, _ERRORS.values(), strict=False)]
        unflagged, flagged, wrong = (row["value"] for row in rows[len(_ERRORS) :][:3])
        counts = rows[0]["fits"] * np.array([unflagged, 1, flagged * (1 - wrong), 1 - wrong])
        totals += counts
        out.append([suite, *errors, *_as_fractions(counts)])
    return [*out, ["**All**", *[""] * len(_ERRORS), *_as_fractions(totals)]]


def headlines(tables: Tables) -> Grid:
    """The errors of the main suites, at both budgets."""

    def errors(suite: str, budget: int) -> str:
        means, sds = (row["value"] for row in tables("scoreboard", f"{suite}_{budget}_figures")[:2])
        return f"{means:.2f}, {sds:.0%}" if means < 1 else "some far off"

    rows = [[label, errors(suite, 2000), errors(suite, 10_000)] for suite, label in _HEADLINES.items()]
    return [["Problems", "2,000 simulations", "10,000"], *rows]


def _as_fractions(counts: np.ndarray) -> list[str]:
    return [f"{part:.0f}/{whole:.0f}" for part, whole in counts.reshape(-1, 2)]


def stray_rows(tables: Tables) -> Grid:
    """Robust fits against the exact posterior of the clean rows."""
    named = {"far_named": ("Far rows named", ".0%"), "others_named": ("Clean rows named", ".1%")}
    rows, errors = tables("stray_rows", "errors"), {"means": ("Means", ".2f"), "sds": ("Sds", ".0%")}
    return _grid(rows, model=("Model", ""), **errors, **named, clean_width=("Width on clean data", ".2f"))


def stray_statistics(tables: Tables) -> Grid:
    """Robust fits of a moving average."""
    rows = tables("stray_statistics", "coverage")
    return _grid(
        rows, model=("Model", ""), data_sets=("Data sets", ".0f"), coverage=("Coverage", ".0%"), width=("Width", ".2f")
    )


def real_misfits(tables: Tables) -> Grid:
    """Plain and robust fits of real data."""
    plain = {"plain_failed": ("Failed checks", ""), "plain_off": ("Worst mean", ".1f")}
    robust = {"set_aside": ("Robust: set aside", ""), "robust_failed": ("Failed checks", "")}
    return _grid(tables("real_misfits", "verdicts"), data=("Data", ""), **plain, **robust)


def toads(tables: Tables) -> Grid:
    """Our robust intervals, and the published ones."""
    rows = tables("real_misfits", "toads")
    pairs = [[f"{x[f'{own}lower']:.3g}–{x[f'{own}upper']:.3g}" for x in rows] for own in ("", "published_")]
    return [["Toads", *(row["parameter"] for row in rows)], ["Ours", *pairs[0]], ["Kelly et al. (2024)", *pairs[1]]]


def forecasts(tables: Tables) -> Grid:
    """Against the exact ones."""
    return _grid(
        tables("forecasts", "errors"),
        model=("Model", ""),
        steps=("Steps", ".0f"),
        mean=("Mean", "+.2f"),
        sd=("Sd", "+.0%"),
    )


def many_data_sets(tables: Tables) -> Grid:
    """Coverage and cost after one training."""
    costs = {"one_more": ("One more, in fits", ".2f"), "all_at_once": ("All at once", ".1f")}
    return _grid(tables("many_data_sets", "coverage"), model=("Model", ""), coverage=("Coverage", ".0%"), **costs)


def ricker_forecasts(tables: Tables) -> Grid:
    """How often the next count lies within its forecast."""
    return _grid(
        tables("forecasts", "ricker"), series=("Ricker series", ".0f"), coverage=("90% intervals cover", ".1%")
    )


def latent_paths(tables: Tables) -> Grid:
    """Latent paths against their exact answers, and the root mean square over the models."""
    rows = tables("latent_paths", "paths")
    errors = {"means": ("Means", ".2f"), "sds": ("Sds", ".0%"), "stated": ("Stated", ".2f")}
    errors |= {"parameters": ("Parameters' means", ".2f")}
    others = {"coverage": ("Coverage", ".0%"), "flagged": ("Flagged", ".0f"), "added": ("CPU time added", ".0%")}
    overall = {name: math.sqrt(sum(row[name] ** 2 for row in rows) / len(rows)) for name in errors}
    return _grid(
        [*rows, {"model": "**All**"} | overall | dict.fromkeys(others)], model=("Model", ""), **errors, **others
    )


def hierarchies(tables: Tables) -> Grid:
    """Fits of hierarchies against NUTS on the exact likelihood."""
    population = {"means": ("Worst mean", ".2f"), "sds": ("Worst sd", ".0%"), "stated": ("Stated", ".2f")}
    others = {"own": ("Groups' means", ".2f"), "evidence": ("Log evidence", ".2f"), "failed": ("Failed checks", "")}
    return _grid(tables("hierarchies", "errors"), model=("Model", ""), **population, **others)


def latent_scenarios(tables: Tables) -> Grid:
    """Forecasts and scenarios against those from the exact states."""
    errors = {"means": ("Means", ".2f"), "sds": ("Sds", ".0%")}
    return _grid(tables("latent_paths", "scenarios"), model=("Model", ""), scenario=("Scenario", ""), **errors)
