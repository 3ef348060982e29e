"""Trees of NumPy arrays that share a leading axis."""

import zlib
from collections.abc import Callable
from operator import itemgetter

import jax
import numpy as np
from jaxtyping import PyTree

Rows = dict[str, PyTree]


def length(rows: PyTree) -> int:
    """The number of rows."""
    return len(jax.tree.leaves(rows)[0])


def checksum(rows: PyTree) -> int:
    """A CRC-32 of the values, by which a checkpoint tells them from others."""
    return zlib.crc32(b"".join(leaf.tobytes() for leaf in jax.tree.leaves(rows)))


def take(rows: PyTree, which: PyTree) -> PyTree:
    """The rows at a slice or at some positions, copied so that they do not keep a whole batch alive."""
    return jax.tree.map(lambda leaf: leaf[which].copy() if isinstance(which, slice) else leaf.take(which, 0), rows)


def join(parts: list[PyTree]) -> PyTree:
    """The rows of all the parts, in order."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def append(parts: list[PyTree], rows: PyTree) -> list[PyTree]:
    """A new list with `rows` at its end. Parts merge as they grow, so that there are only log n of them."""
    parts = [*parts, rows]
    while len(parts) > 1 and 2 * length(parts[-1]) >= length(parts[-2]):
        parts[-2:] = [join(parts[-2:])]
    return parts


def padded(rows: PyTree, count: int) -> PyTree:
    """Exactly `count` rows, the last one repeated: padding must be as valid as the rest."""

    def pad(leaf: np.ndarray) -> np.ndarray:
        out = np.empty((count, *leaf.shape[1:]), leaf.dtype)
        out[: len(leaf)], out[len(leaf) :] = leaf, leaf[-1]
        return out

    return jax.tree.map(pad, rows)


def in_chunks(function: Callable[[PyTree], PyTree], rows: PyTree, chunk: int) -> PyTree:
    """Apply a compiled, vmapped function to any positive number of rows, at one fixed shape."""
    count = length(rows)
    rows = padded(rows, -(-count // chunk) * chunk)
    parts = [function(jax.tree.map(itemgetter(slice(at, at + chunk)), rows)) for at in range(0, count, chunk)]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Positions of `count` equally weighted draws, by systematic resampling, in random order."""
    edges = np.cumsum(weights)
    picks = np.searchsorted(edges, (np.arange(count) + rng.random()) / max(count, 1) * weights.sum())
    return rng.permutation(np.minimum(picks, len(weights) - 1))
