"""Tests of what the equivalence tests assume of summary values, in NumPy.

Each takes sets of values along the last axis, and gives a p-value for each set: NaN if the set is constant.
"""

import math
from functools import lru_cache
from statistics import NormalDist

import numpy as np
from jaxtyping import ArrayLike

from ..arguments import whole_number
from ..errors import InputError

FEWEST = 5
"""The least number of values in a set."""
_MOST = 5000  # the end of the range of Royston's approximation


def _sets(values: ArrayLike, fewest: int = FEWEST) -> np.ndarray:
    try:
        sets = np.atleast_1d(np.asarray(values, float))
    except (TypeError, ValueError):
        raise InputError("The values must be an array of numbers.") from None
    if sets.shape[-1] < fewest:
        raise InputError(f"This test needs at least {fewest} values along the last axis, not {sets.shape[-1]}.")
    if not np.all(np.isfinite(sets)):
        raise InputError("The values must be finite.")
    return sets


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.nan)


def _unit_length(sets: np.ndarray) -> np.ndarray:
    sets = sets - sets[..., :1]
    sets = _ratio(sets, np.max(np.abs(sets), axis=-1, keepdims=True))  # so that no square overflows
    sets -= sets.mean(axis=-1, keepdims=True)
    return sets / np.linalg.norm(sets, axis=-1, keepdims=True)


def normal_tail(z: ArrayLike) -> np.ndarray:
    """P(Z > z) for a standard normal Z."""
    z = np.asarray(z, float)
    return np.reshape([math.erfc(x / math.sqrt(2)) / 2 for x in z.ravel().tolist()], z.shape)[()]


@lru_cache(maxsize=16)
def normal_scores(n: int) -> np.ndarray:
    """Blom's approximation to the expected order statistics of n standard normal values."""
    quantile = NormalDist().inv_cdf
    return np.array([quantile((i + 0.625) / (n + 0.25)) for i in range(n)])


def unit_ranks(sets: np.ndarray) -> np.ndarray:
    """Ranks along the last axis, ties averaged, centred and scaled to length 1."""
    order, position = np.argsort(sets, axis=-1), np.arange(sets.shape[-1])
    ordered = np.take_along_axis(sets, order, -1)
    new = np.concatenate([np.ones_like(ordered[..., :1], bool), ordered[..., 1:] != ordered[..., :-1]], axis=-1)
    first = np.maximum.accumulate(np.where(new, position, 0), axis=-1)
    last = np.minimum.accumulate(np.where(np.roll(new, -1, -1), position, len(position))[..., ::-1], axis=-1)
    ranks = np.empty(sets.shape)
    np.put_along_axis(ranks, order, first + last[..., ::-1] - position[-1], -1)
    return _ratio(ranks, np.linalg.norm(ranks, axis=-1, keepdims=True))


def normality_p_value(values: ArrayLike) -> np.ndarray:
    """The Shapiro-Francia test, by Royston's (1993) approximation. Of over 5,000 values it takes an even 5,000.

    Args:
        values: Sets of values, along the last axis.
    """
    sets = _sets(values)
    n = min(sets.shape[-1], _MOST)
    sets = np.sort(sets[..., np.arange(n) * sets.shape[-1] // n], axis=-1)
    statistic = (_unit_length(sets) @ _unit_length(normal_scores(n))) ** 2
    u, v = math.log(n), math.log(math.log(n))
    mean, sd = -1.2725 + 1.0521 * (v - u), 1.0308 - 0.26758 * (v + 2 / u)
    return normal_tail((np.log(np.maximum(1 - statistic, 1e-300)) - mean) / sd)


def exponentiality_p_value(values: ArrayLike) -> np.ndarray:
    """The two-sided Gini test: for exponential values, Gini's index is the mean of n - 1 uniform ones.

    A set with a negative value gets 0.

    Args:
        values: Sets of values, along the last axis.
    """
    sets = np.sort(_sets(values), axis=-1)
    n = sets.shape[-1]
    shares = _ratio(sets, np.where(sets[..., -1:] > sets[..., :1], np.abs(sets).max(axis=-1, keepdims=True), 0))
    gini = _ratio(shares @ (2.0 * np.arange(n) - n + 1), (n - 1) * shares.sum(axis=-1))
    return np.where(sets[..., 0] < 0, 0.0, 2 * normal_tail(np.abs(gini - 0.5) * math.sqrt(12 * (n - 1))))[()]


def partial_autocorrelations(sets: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Those of the ranks, by Durbin's recursion, and their p-values. Lags 1 to `lags` lie on a new last axis."""
    n, ranks, k = sets.shape[-1], unit_ranks(sets), np.arange(1.0, lags + 1)
    plain = np.stack([np.sum(ranks[..., lag:] * ranks[..., :-lag], axis=-1) for lag in range(1, lags + 1)], axis=-1)
    plain += (n - k) / (n * (n - 1))  # less their mean over all orderings
    partial, fitted = np.empty_like(plain), plain[..., :0]
    for lag in range(lags):
        earlier = plain[..., :lag]
        left = plain[..., lag] - np.sum(fitted * earlier[..., ::-1], axis=-1)
        partial[..., lag] = _ratio(left, 1 - np.sum(fitted * earlier, axis=-1))
        newest = partial[..., lag : lag + 1]
        fitted = np.concatenate([fitted - newest * fitted[..., ::-1], newest], axis=-1)
    # The variance of a rank autocorrelation over all orderings.
    variance = 5.0 * n**4 - (5 * k + 9) * n**3 + 9 * (k - 2) * n**2 + 2 * k * (5 * k + 8) * n + 16 * k**2
    variance /= 5.0 * (n - 1) ** 2 * n**2 * (n + 1)
    return partial, 2 * normal_tail(np.abs(partial) / np.sqrt(variance))


def partial_autocorrelation_p_value(values: ArrayLike, lag: int = 1) -> np.ndarray:
    """A two-sided test that the partial autocorrelation at `lag` is zero. It uses ranks, so any law will do.

    Args:
        values: Sets of values, along the last axis.
        lag: The distance between the values that are compared.
    """
    lag = whole_number("lag", lag)
    return partial_autocorrelations(_sets(values, FEWEST * lag), lag)[1][..., -1][()]


def trend_p_value(values: ArrayLike) -> np.ndarray:
    """A two-sided test of Spearman's correlation between the values and their positions.

    Args:
        values: Sets of values, along the last axis.
    """
    sets = _sets(values)
    n = sets.shape[-1]
    return 2 * normal_tail(np.abs(unit_ranks(sets) @ _unit_length(np.arange(float(n)))) * math.sqrt(n - 1))


def excess_of_small(p_values: np.ndarray) -> np.ndarray:
    """The most by which the share of p-values below any level exceeds that level."""
    n = p_values.shape[-1]
    return np.max(np.arange(1, n + 1) / n - np.sort(p_values, axis=-1), axis=-1)


def uniformity_p_value(p_values: ArrayLike) -> np.ndarray:
    """The Kolmogorov-Smirnov test that values are uniform on [0, 1], with Stephens' correction for their number.

    Args:
        p_values: Sets of p-values, along the last axis.
    """
    sets = _sets(p_values)
    if np.any((sets < 0) | (sets > 1)):
        raise InputError("p-values must lie between 0 and 1.")
    root, terms = math.sqrt(sets.shape[-1]), np.arange(1, 41)
    x = np.maximum(excess_of_small(sets), excess_of_small(1 - sets)) * (root + 0.12 + 0.11 / root)
    series = np.exp(-2 * (np.maximum(x, 0.15)[..., None] * terms) ** 2) @ (-1.0) ** (terms - 1)
    return np.clip(2 * series, 0, 1)
