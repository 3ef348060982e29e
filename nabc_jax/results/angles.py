"""Angles whose posterior runs across the end of their prior, and so comes back at its other end."""

import numpy as np

_TURNS = (2 * np.pi, 360.0)
_AT_END = 0.02  # of a turn: draws must come this near to both ends
_NARROWER = 0.9  # the sd about the circular mean, as a share of the plain one


def unwrapped(values: np.ndarray, weights: np.ndarray, lower: float, upper: float) -> np.ndarray:
    """The values, moved by whole turns to lie within half a turn of their circular mean."""
    turn, values = upper - lower, values.astype(float)
    share = np.angle(weights @ np.exp(2j * np.pi * (values - lower) / turn)) / (2 * np.pi) % 1
    return nearest(values, float(lower + share * turn), turn)


def nearest(values: np.ndarray, centre: float, turn: float) -> np.ndarray:
    """The same angles, within half a turn of `centre`."""
    return values - turn * np.round((values - centre) / turn)


def wraps(values: np.ndarray, weights: np.ndarray, lower: float, upper: float) -> bool:
    """Whether the prior spans one turn, in radians or degrees, and the draws gather about the place where it closes."""
    turn, held = upper - lower, values[weights > 0]
    if not np.isclose(turn, _TURNS, rtol=1e-3).any() or len(held) < 2:
        return False
    if max(held.min() - lower, upper - held.max()) > _AT_END * turn:
        return False
    plain, about_mean = (
        np.cov(x, aweights=weights, ddof=0) for x in (values, unwrapped(values, weights, lower, upper))
    )
    return bool(about_mean < _NARROWER**2 * plain)
