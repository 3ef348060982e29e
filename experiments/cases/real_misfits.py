"""Real data that their models cannot wholly give: what the checks say of a plain fit, and what a robust
one sets aside.
"""

import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import nabc_jax as nabc

from .. import learnable, row_cases
from ..answers import Case, misses, reference_file
from ..study import Arrays, Study

PUBLISHED = {"alpha": (1.28, 1.77), "scale": (35.2, 47.3), "p0": (0.61, 0.76)}
"""The robust 95% intervals of Kelly et al. (2024), for the toads."""


def _toad_paths(rng: np.random.Generator, theta: dict[str, Any]) -> np.ndarray:
    """Marchand et al. (2017): each night a stable step, and then perhaps a return to the nearest earlier refuge."""
    alpha, turns, toads = theta["alpha"], rng.uniform(-np.pi / 2, np.pi / 2, (63, 66)), np.arange(66)
    sizes = (np.cos((1 - alpha) * turns) / rng.exponential(size=turns.shape)) ** (1 / alpha - 1)
    steps = theta["scale"] * np.sin(alpha * turns) / np.cos(turns) ** (1 / alpha) * sizes  # Chambers, Mallows and Stuck
    places, returning = np.zeros((63, 66)), rng.random((63, 66)) < theta["p0"]
    for day in range(1, 63):
        new = places[day - 1] + steps[day]
        places[day] = np.where(returning[day], places[np.abs(places[:day] - new).argmin(axis=0), toads], new)
    return places


def _toad_statistics(places: np.ndarray) -> dict[str, Any]:
    found = {}
    for lag in (1, 2, 4, 8):
        moves = np.abs(places[lag:] - places[:-lag]).ravel()
        deciles = np.quantile(moves[moves >= 10], np.linspace(0, 1, 11))
        found[f"lag {lag}"] = {
            "returns": np.sum(moves < 10),
            "median": deciles[5],
            "log gaps": np.log(np.diff(deciles) + 1e-9),
        }
    return found


def toads() -> Case:
    """66 toads on 63 days, with most positions missing."""
    places = np.genfromtxt(reference_file("toads.csv"), delimiter=",", skip_header=1)
    prior: dict[str, Any] = {
        "alpha": stats.uniform(1, 1),
        "scale": stats.uniform(20, 50),
        "p0": stats.uniform(0.4, 0.5),
    }
    return Case(
        nabc.Problem(prior, nabc.HostSimulator(_toad_paths), places, {"toads": nabc.Statistics(_toad_statistics)}), {}
    )


CASES = {
    "toads": toads,
    "blowflies": partial(row_cases.blowflies, "blowflies"),
    "person 0, with no lapses": partial(row_cases.choices, 0, 0.0),
    "exchange rates": learnable.exchange_rates,
}


def _fits(study: Study, name: str) -> Arrays:
    """The robust fit reuses the plain one's simulations."""
    case, found = CASES[name](), {}
    options = {"simulations": study.pick(2000, 10_000, 10_000), "checkpoint": study.folder / f"{name} run.npz"}
    for label, robust in (("plain", False), ("robust", True)):
        with warnings.catch_warnings(action="ignore", category=nabc.NabcWarning):
            result = nabc.indirect(study.key(name), case.problem, robust=robust, **options)
        print(result.summary())
        found[f"{label}_failed"] = ", ".join(verdict.name for verdict in nabc.diagnose(result).failed) or "none"
        found[f"{label}_off"] = np.abs(misses(result, case.exact)[0]).max() if case.exact else np.nan
        found["set_aside"] = (
            "" if result.outliers is None else f"{np.sum(result.outliers > 0.5)} of {result.outliers.size}"
        )
        found["intervals"] = [np.quantile(x, [0.025, 0.975]) for x in result.samples.values()]
    return found


def run(study: Study) -> None:
    """Write `verdicts`, in which `off` is the worst mean's distance from the reference in its sds; and `toads`."""
    found = {name: study.part(name, partial(_fits, study, name)) for name in CASES}
    study.table(
        "verdicts", [{"data": name} | {k: x for k, x in own.items() if k != "intervals"} for name, own in found.items()]
    )
    pairs = zip(PUBLISHED.items(), found["toads"]["intervals"], strict=True)
    study.table(
        "toads",
        [
            {"parameter": x, "lower": a, "upper": b, "published_lower": c, "published_upper": d}
            for (x, (c, d)), (a, b) in pairs
        ],
    )
