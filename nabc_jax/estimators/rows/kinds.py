"""The kinds of rows. They differ only in which other rows a row is conditioned on.

To add a kind, give it an entry in `KINDS`, and its name in `summaries/learned.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...numerics.arrays import array_namespace

Tables = Float[np.ndarray, "sets rows columns"]
Features = Float[np.ndarray, "#sets rows features"]

NEAR_LAGS = 2  # rows before it that a row of a series always sees directly
_RADIUS = 3  # of the cells that a cell of a grid sees one by one
_BLOCKS = (6, 14)  # radii of the blocks that it sees the means of


class Past(NamedTuple):
    """What the features of a row are made from. They may use only the rows before it."""

    scores: Tables  # normal scores; 0 where there is no value
    present: Tables  # 1 where there is one
    covariates: Float[np.ndarray, "#sets rows covariates"]  # standardised
    lags: tuple[int, ...]  # that were chosen for a series; 0 marks a spare one
    width: int  # of a grid


class Kind(NamedTuple):
    """One kind of rows."""

    features: Callable[[Past], list[Features]]
    conditioned_on: str  # for the user: "the law of each row, given the parameters and ..."
    has_memory: bool = False  # whether the network also keeps a running state, and lags are chosen


def shifted(x: np.ndarray, lag: int, axis: int = 1) -> np.ndarray:
    """x[t - lag] along an axis, and 0 where there is none."""
    padding = [(0, 0)] * x.ndim
    padding[axis] = max(lag, 0), max(-lag, 0)
    window = [slice(None)] * x.ndim
    window[axis] = slice(max(-lag, 0), max(-lag, 0) + x.shape[axis])
    return array_namespace(x).pad(x, padding)[tuple(window)]


def _of_series(past: Past) -> list[Features]:
    """The steps in the covariates, the rows at each lag, which of those are there, and nearness to the start."""
    scores, present, covariates, lags, _ = past
    xp = array_namespace(scores)
    numbers = np.arange(scores.shape[1])[None, :, None]
    if xp is not np or not present.all():
        # A gap takes the last value before it, which is near the truth if the series moves slowly.
        scores = xp.take_along_axis(scores, xp.maximum.accumulate(numbers * (present > 0), axis=1), 1)
    share_present = present.mean(axis=2, keepdims=True)
    return [
        covariates - shifted(covariates, 1),
        *(shifted(scores, lag) * bool(lag) for lag in lags),
        *(shifted(present, lag) for lag in lags[:NEAR_LAGS]),
        *(shifted(share_present, lag) * bool(lag) for lag in lags[NEAR_LAGS:]),
        1 / (1 + numbers),
    ]


def _window_sums(x: np.ndarray, low: int, high: int, axis: int) -> np.ndarray:
    """The sum of x[t + low], ..., x[t + high] along an axis."""
    xp = array_namespace(x)
    size = x.shape[axis]
    before = xp.cumsum(xp.pad(x, [(int(k == axis), 0) for k in range(x.ndim)]), axis)
    end, start = (xp.take(before, np.clip(np.arange(size) + shift, 0, size), axis) for shift in (high + 1, low))
    return end - start


def _block_sums(image: np.ndarray, radius: int) -> np.ndarray:
    """The sum over the cells within a radius that lie above each cell, or to its left."""
    return _window_sums(_window_sums(image, -radius, radius, 2), -radius, -1, 1) + _window_sums(image, -radius, -1, 2)


def _of_grid(past: Past) -> list[Features]:
    """The near cells above and to the left, the means of larger blocks of those, and nearness to each edge."""
    xp = array_namespace(past.scores)
    image, present = (x.reshape(len(x), -1, past.width, x.shape[2]) for x in (past.scores, past.present))
    earlier = [(up, left) for up in range(_RADIUS + 1) for left in range(-_RADIUS, _RADIUS + 1) if up or left > 0]
    near = [(up, left) for up, left in earlier if up**2 + left**2 <= _RADIUS**2 + 1]
    features = [shifted(shifted(image, up), left, axis=2) for up, left in near]
    features += [shifted(shifted(present, up), left, axis=2) for up, left in near if up**2 + left**2 <= 2]
    features += [_block_sums(image, radius) / xp.maximum(_block_sums(present, radius), 1) for radius in _BLOCKS]
    down, across = np.indices(image.shape[1:3])[:, None, ..., None]
    features += [xp.broadcast_to(1 / (1 + x), image.shape) for x in (down, across, past.width - 1 - across)]
    return [feature.reshape(past.scores.shape) for feature in features]


KINDS = {
    "independent": Kind(lambda past: [], ""),
    "series": Kind(_of_series, "the rows before it", has_memory=True),
    "grid": Kind(_of_grid, "the cells above it and to its left"),
}
