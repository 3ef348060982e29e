"""Simulations that failed: how many, of which kind, and where among the parameters."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from ..numerics.density import weighted_quantile
from ..numerics.rows import take
from ..problem.priors.prior import Theta
from ..results.record import labelled_columns
from ..simulation import Status

Corners = Mapping[str, float | np.ndarray]

_WORDS = {
    Status.NOT_FINITE: "gave NaN or infinite values, or nothing,",
    Status.TIMED_OUT: "timed out",
    Status.LOST: "killed their worker",
}
_HARMFUL = "A failed simulation never matches the data, so the posterior leaves out parameters at which they fail."
_HARMLESS = "They lie far from the posterior, and do it no harm."
_SHOWN = 4  # parameters
_KEPT = 500  # failures whose own places are kept
_FEW = 0.1  # of the simulations


@dataclass(frozen=True)
class Failed:
    """The failures of one kind, and the least box that holds their parameters."""

    status: Status
    count: int
    lower: dict[str, float]
    upper: dict[str, float]
    places: dict[str, np.ndarray] = field(default_factory=dict)  # of every one, or empty if they are too many


def with_failures(known: list[Failed], theta: Theta, status: np.ndarray, counts: np.ndarray) -> list[Failed]:
    """The record with these simulations' failures added."""
    found = {failed.status: failed for failed in known}
    for kind in map(Status, np.unique(status[status != Status.OK]).tolist()):
        columns = labelled_columns(take(theta, np.flatnonzero(status == kind)))
        old = found.get(kind, Failed(kind, 0, {}, {}))
        lower = {label: min(float(x.min()), old.lower.get(label, np.inf)) for label, x in columns.items()}
        upper = {label: max(float(x.max()), old.upper.get(label, -np.inf)) for label, x in columns.items()}
        places = {label: np.append(old.places.get(label, []), x) for label, x in columns.items()}
        whole = (old.places or not old.lower) and all(len(x) <= _KEPT for x in places.values())
        found[kind] = Failed(kind, old.count + int(counts[status == kind].sum()), lower, upper, places if whole else {})
    return [found[kind] for kind in sorted(found)]


def _where(failed: Failed, tried: dict[str, np.ndarray]) -> str:
    """The parameters whose range sets the failures apart most."""

    def share(label: str) -> float:
        x = tried.get(label, np.zeros(0))
        return float(np.mean((x >= failed.lower[label]) & (x <= failed.upper[label]))) if len(x) else 1.0

    ends = {label: (f"{failed.lower[label]:.4g}", f"{failed.upper[label]:.4g}") for label in failed.lower}
    spans = {label: f"= {low}" if low == high else f"from {low} to {high}" for label, (low, high) in ends.items()}
    return ", ".join(f"{label} {spans[label]}" for label in sorted(spans, key=share)[:_SHOWN])


def lie_far(lower: Corners, upper: Corners, particles: Theta, weights: np.ndarray) -> bool:
    """Whether each of some boxes, or points, lies well beyond the posterior's range in some parameter.

    A posterior that failures have cut off ends where they begin, so a margin is needed: a quarter of that range.
    """
    beyond = []
    for label, x in labelled_columns(particles).items():
        if label in lower:
            low, high = weighted_quantile(x.astype(float), weights, [0.001, 0.999])
            beyond.append((lower[label] > high + (high - low) / 4) | (upper[label] < low - (high - low) / 4))
    return bool(np.all(np.any(beyond, axis=0)))


def are_harmless(failures: list[Failed], total: int, simulations: int, particles: Theta, weights: np.ndarray) -> bool:
    """Whether the failures are few, and all lie far from the posterior."""
    if not 0 < total == sum(failed.count for failed in failures) <= _FEW * simulations:
        return False
    return all(lie_far(x.places or x.lower, x.places or x.upper, particles, weights) for x in failures)


def failure_warnings(
    failures: list[Failed], total: int, simulations: int, tried: Theta, harmless: bool = False
) -> Iterator[str]:
    """One for each kind. `total` may count more failures, from a checkpoint that did not keep their places."""
    unplaced, kinds = total - sum(failed.count for failed in failures), {failed.status: failed for failed in failures}
    for kind, words in _WORDS.items():
        failed = kinds.get(kind)
        if count := (failed.count if failed else 0) + unplaced * (kind is Status.NOT_FINITE):
            where = f" That happened at {_where(failed, labelled_columns(tried))}." if failed else ""
            effect = _HARMLESS if harmless else _HARMFUL
            yield f"{count:,} of {simulations:,} simulations {words} and were counted as failed.{where} {effect}"
