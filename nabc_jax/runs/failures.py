"""Simulations that failed: how many, of which kind, and where among the parameters."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..numerics.rows import take
from ..problem.prior import Theta
from ..results.result import labelled_columns
from ..simulation import Status

_WORDS = {
    Status.NOT_FINITE: "gave NaN or infinite values, or nothing,",
    Status.TIMED_OUT: "timed out",
    Status.LOST: "killed their worker",
}
_SHOWN = 4  # parameters


@dataclass(frozen=True)
class Failed:
    """The failures of one kind, and the least box that holds their parameters."""

    status: Status
    count: int
    lower: dict[str, float]
    upper: dict[str, float]


def with_failures(known: list[Failed], theta: Theta, status: np.ndarray, counts: np.ndarray) -> list[Failed]:
    """The record with these simulations' failures added."""
    found = {failed.status: failed for failed in known}
    for kind in map(Status, np.unique(status[status != Status.OK]).tolist()):
        columns = labelled_columns(take(theta, np.flatnonzero(status == kind)))
        old = found.get(kind, Failed(kind, 0, {}, {}))
        lower = {label: min(float(x.min()), old.lower.get(label, np.inf)) for label, x in columns.items()}
        upper = {label: max(float(x.max()), old.upper.get(label, -np.inf)) for label, x in columns.items()}
        found[kind] = Failed(kind, old.count + int(counts[status == kind].sum()), lower, upper)
    return [found[kind] for kind in sorted(found)]


def _where(failed: Failed, tried: dict[str, np.ndarray]) -> str:
    """The parameters whose range sets the failures apart most."""

    def share(label: str) -> float:
        x = tried.get(label, np.zeros(0))
        return float(np.mean((x >= failed.lower[label]) & (x <= failed.upper[label]))) if len(x) else 1.0

    ends = {label: (f"{failed.lower[label]:.4g}", f"{failed.upper[label]:.4g}") for label in failed.lower}
    spans = {label: f"= {low}" if low == high else f"from {low} to {high}" for label, (low, high) in ends.items()}
    return ", ".join(f"{label} {spans[label]}" for label in sorted(spans, key=share)[:_SHOWN])


def failure_warnings(failures: list[Failed], total: int, simulations: int, tried: Theta) -> Iterator[str]:
    """One for each kind. `total` may count more failures, from a checkpoint that did not keep their places."""
    unplaced, kinds = total - sum(failed.count for failed in failures), {failed.status: failed for failed in failures}
    for kind, words in _WORDS.items():
        failed = kinds.get(kind)
        if count := (failed.count if failed else 0) + unplaced * (kind is Status.NOT_FINITE):
            where = f" That happened at {_where(failed, labelled_columns(tried))}." if failed else ""
            yield (
                f"{count:,} of {simulations:,} simulations {words} and were counted as failed.{where} A failed "
                "simulation never matches the data, so the posterior leaves out parameters at which they fail."
            )
