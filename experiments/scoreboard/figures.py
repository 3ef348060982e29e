"""From fits to the scoreboard's figures. Standard errors come from drawing the fits again, with replacement."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .fits import Fit

WRONG_MEAN, WRONG_SD = 0.6, 0.4  # a fit is wrong if any mean is off by more sds, or any sd by a greater share
_RESAMPLES = 1000


def _square(fit: Fit, part: str) -> float:
    return float(np.nanmean(np.square(fit[part])))


def _rms(fits: list[Fit], part: str) -> float:
    """Each fit counts alike, however many parameters it has."""
    return float(np.sqrt(np.mean([_square(fit, part) for fit in fits])))


def is_wrong(fit: Fit) -> bool:
    """Whether a user would be misled by it."""
    return bool(np.abs(fit["means"]).max() > WRONG_MEAN or np.abs(fit["sds"]).max() > WRONG_SD)


def _false_alarms(fits: list[Fit]) -> float:
    good = [bool(fit["failed"]) for fit in fits if not is_wrong(fit)]
    return sum(good) / max(len(good), 1)


FIGURES: dict[str, Callable[[list[Fit]], float]] = {
    "error of the means, in exact sds": lambda fits: _rms(fits, "means"),
    "error of the sds, as a share": lambda fits: _rms(fits, "sds"),
    "real error over stated error": lambda fits: _rms(fits, "means") / _rms(fits, "stated"),
    "share of fits wrong with no check failed": lambda fits: float(
        np.mean([is_wrong(x) and not x["failed"] for x in fits])
    ),
    "share of good fits that fail a check": _false_alarms,
    "median seconds": lambda fits: float(np.median([fit["seconds"] for fit in fits])),
    "median CPU seconds": lambda fits: float(np.median([fit["cpu_seconds"] for fit in fits])),
}


def figures(fits: list[Fit], others: list[Fit] | None = None) -> list[dict[str, Any]]:
    """Each figure with its standard error.

    With `others`, only the fits that both made count, and are drawn in pairs.
    """
    if others is not None:
        theirs = {(fit["case"], fit["key"]): fit for fit in others}
        fits = [fit for fit in fits if (fit["case"], fit["key"]) in theirs]
        others = [theirs[fit["case"], fit["key"]] for fit in fits]
    picks, rows = np.random.default_rng(0).integers(len(fits), size=(_RESAMPLES, len(fits))), []
    for name, figure in FIGURES.items():
        ours = np.array([figure([fits[k] for k in row]) for row in picks])
        rows.append({"figure": name, "fits": len(fits), "value": figure(fits), "error": ours.std()})
        if others is not None:
            change = ours - [figure([others[k] for k in row]) for row in picks]
            rows[-1] |= {"other": figure(others), "change": figure(fits) - figure(others), "its_error": change.std()}
    return rows


def by_case(fits: list[Fit]) -> list[dict[str, Any]]:
    """A row for each problem."""
    cases = {fit["case"]: [x for x in fits if x["case"] == fit["case"]] for fit in fits}
    return [
        {"case": name, "fits": len(own), "learnt": " and ".join(sorted({fit["learnt"] for fit in own}))}
        | {part: _rms(own, part) for part in ("means", "sds", "stated")}
        | {"flagged": sum(bool(fit["failed"]) for fit in own), "seconds": np.median([fit["seconds"] for fit in own])}
        for name, own in cases.items()
    ]
