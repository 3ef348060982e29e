"""From fits to the scoreboard's figures. Standard errors come from drawing the fits again, with replacement."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .fits import Fit

# A fit is wrong if it crashed or was refused, or if it is further off than one of these.
WRONG_MEAN = 0.6  # in exact sds
WRONG_SD = 0.4  # as a share of the exact sd
WRONG_PROBABILITY = 0.1  # of a model
_RESAMPLES = 1000

Figure = Callable[[list[Fit]], float]


def _root_mean_square(fits: list[Fit], part: str) -> float:
    """Over the fits that gave an answer. Each counts alike, however many parameters it has."""
    squares = [np.nanmean(np.square(fit[part])) for fit in fits if part in fit]
    return float(np.sqrt(np.mean(squares))) if squares else np.nan


def is_wrong(fit: Fit) -> bool:
    """Whether a user would be misled by a fit, or left with no answer."""
    if "error" in fit:
        return True
    if "probability" in fit:
        return abs(fit["probability"]) > WRONG_PROBABILITY
    return bool(np.abs(fit["means"]).max() > WRONG_MEAN or np.abs(fit["sds"]).max() > WRONG_SD)


def _real_over_stated(fits: list[Fit], part: str) -> float:
    return _root_mean_square(fits, part) / _root_mean_square(fits, "stated")


def _false_alarms(fits: list[Fit]) -> float:
    flagged = [bool(fit["failed"]) for fit in fits if not is_wrong(fit)]
    return sum(flagged) / max(len(flagged), 1)


_OF_ANY_FIT: dict[str, Figure] = {
    "share of fits wrong with no check failed": lambda fits: (
        sum(is_wrong(x) and not x["failed"] for x in fits) / len(fits)
    ),
    "share of good fits that fail a check": _false_alarms,
    "share of fits wrong": lambda fits: sum(map(is_wrong, fits)) / len(fits),
    "share of fits that crashed or were refused": lambda fits: sum("error" in fit for fit in fits) / len(fits),
    "median seconds": lambda fits: float(np.median([fit["seconds"] for fit in fits])),
    "median CPU seconds": lambda fits: float(np.median([fit["cpu_seconds"] for fit in fits])),
}
_OF_POSTERIORS: dict[str, Figure] = {
    "error of the means, in exact sds": partial(_root_mean_square, part="means"),
    "error of the sds, as a share": partial(_root_mean_square, part="sds"),
    "real error over stated error": partial(_real_over_stated, part="means"),
}
_OF_EVIDENCE: dict[str, Figure] = {
    "error of the log Bayes factor": partial(_root_mean_square, part="log_bayes_factor"),
    "error of the probability": partial(_root_mean_square, part="probability"),
    "real error over stated error": partial(_real_over_stated, part="log_bayes_factor"),
}


def _is_of_evidence(fits: list[Fit]) -> bool:
    return any("log_bayes_factor" in fit for fit in fits)


def figures(fits: list[Fit], others: list[Fit] | None = None) -> list[dict[str, Any]]:
    """Each figure of a suite, with its standard error.

    With `others`, only the problems and keys that both tried count, and their fits are drawn in pairs.
    """
    if others is not None:
        theirs = {(fit["case"], fit["key"]): fit for fit in others}
        fits = [fit for fit in fits if (fit["case"], fit["key"]) in theirs]
        others = [theirs[fit["case"], fit["key"]] for fit in fits]
    resamples = np.random.default_rng(0).integers(len(fits), size=(_RESAMPLES, len(fits)))
    rows = []
    for name, figure in ((_OF_EVIDENCE if _is_of_evidence(fits) else _OF_POSTERIORS) | _OF_ANY_FIT).items():
        ours = np.array([figure([fits[k] for k in picks]) for picks in resamples])
        row = {"figure": name, "fits": len(fits), "value": figure(fits), "error": _spread(ours)}
        if others is not None:
            change = ours - [figure([others[k] for k in picks]) for picks in resamples]
            row |= {"other": figure(others), "change": figure(fits) - figure(others), "its_error": _spread(change)}
        rows.append(row)
    return rows


def _spread(values: np.ndarray) -> float:
    """The sd of the resamples that held a fit with an answer."""
    finite = values[np.isfinite(values)]
    return float(finite.std()) if len(finite) else np.nan


def by_case(fits: list[Fit]) -> list[dict[str, Any]]:
    """A row for each problem."""
    parts = ("log_bayes_factor", "probability", "stated") if _is_of_evidence(fits) else ("means", "sds", "stated")
    rows = []
    for name in dict.fromkeys(fit["case"] for fit in fits):
        own = [fit for fit in fits if fit["case"] == name]
        row = {
            "case": name,
            "fits": len(own),
            "learnt": " and ".join(sorted({x.get("learnt", "nothing") for x in own})),
        }
        row |= {part: _root_mean_square(own, part) for part in parts}
        row |= {"wrong": sum(map(is_wrong, own)), "flagged": sum(bool(fit["failed"]) for fit in own)}
        rows.append(row | {"seconds": np.median([fit["seconds"] for fit in own])})
    return rows
