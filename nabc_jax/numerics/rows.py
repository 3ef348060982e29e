"""Trees of NumPy arrays that share a leading axis: the form in which samplers hold simulations.

A batch of simulations has `index`, `theta`, `scores` (by test) and `finite`; `uniform` under smooth acceptance;
and `values` from a host simulator.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import jax
import numpy as np

Rows = dict[str, Any]


def length(rows: Any) -> int:
    """The number of rows."""
    return len(jax.tree.leaves(rows)[0])


def take(rows: Any, which: Any) -> Any:
    """The rows at a slice or at some positions, copied so that they do not keep a whole batch alive."""
    return jax.tree.map(lambda leaf: leaf[which].copy() if isinstance(which, slice) else leaf.take(which, 0), rows)


def join(parts: list[Any]) -> Any:
    """The rows of all the parts, in order."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def append(parts: list[Any], rows: Any) -> list[Any]:
    """A new list with `rows` at its end. Parts merge as they grow, so that there are only log n of them."""
    parts = [*parts, rows]
    while len(parts) > 1 and 2 * length(parts[-1]) >= length(parts[-2]):
        parts[-2:] = [join(parts[-2:])]
    return parts


def padded(rows: Any, count: int) -> Any:
    """Exactly `count` rows, the last one repeated: padding must be as valid as the rest."""

    def pad(leaf: np.ndarray) -> np.ndarray:
        out = np.empty((count, *leaf.shape[1:]), leaf.dtype)
        out[: len(leaf)], out[len(leaf) :] = leaf, leaf[-1]
        return out

    return jax.tree.map(pad, rows)


def in_chunks(function: Callable[[Any], Any], rows: Any, chunk: int) -> Any:
    """Apply a compiled, vmapped function to any positive number of rows, at one fixed shape."""
    count = length(rows)
    rows = padded(rows, -(-count // chunk) * chunk)
    parts = [function(jax.tree.map(itemgetter(slice(at, at + chunk)), rows)) for at in range(0, count, chunk)]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def distance(rows: Rows) -> np.ndarray:
    """The factor by which every tolerance would have to widen to accept each row; inf if none would do."""
    worst = np.maximum.reduce([score["distance"] for score in rows["scores"].values()])
    return np.where(rows["finite"] & ~np.isnan(worst), worst, np.inf)


def log_kernel(score: dict[str, np.ndarray]) -> np.ndarray:
    """One test's log probability of accepting each row, under the rule that scored it."""
    if "log_kernel" in score:
        return np.where(np.isnan(score["log_kernel"]), -np.inf, score["log_kernel"]).astype(float)
    return np.where(score["distance"] <= 1, 0.0, -np.inf)


def log_acceptance(rows: Rows) -> np.ndarray:
    """The log probability that all tests accept each row, at the calibrated tolerances."""
    return np.where(rows["finite"], sum(log_kernel(score) for score in rows["scores"].values()), -np.inf)
