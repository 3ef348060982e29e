"""The manual's tables of the scoreboard, and of the studies that build on the likelihood of rows."""

import math
from typing import Any

from .comparison import Grid, Tables

_SUITES = tuple(
    (name, 10_000) for name in ("statistics", "rows", "unseen", "groups", "evidence", "wide", "unseen-wide")
)
_FIGURES = {"Means": ".2f", "Sds": ".1%", "Real over stated": ".1f", "Wrong, unflagged": ".0%", "Good, flagged": ".0%"}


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


def scoreboard(tables: Tables) -> Grid:
    """Each suite's figures, with their standard errors."""
    out = [["Suite", "Simulations", "Fits", *_FIGURES]]
    for suite, budget in _SUITES:
        rows = tables("scoreboard", f"{suite}_{budget}_figures")
        cells = [
            f"{row['value']:{form}}±{row['error']:{form}}" for row, form in zip(rows, _FIGURES.values(), strict=False)
        ]
        out.append([suite, f"{budget:,}", f"{rows[0]['fits']:.0f}", *cells])
    return out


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
