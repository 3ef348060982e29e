"""Where the normal form starts its training: with the trend in each spread, and the skew, that the rows show clearly.

On few rows, a network that must find these for itself learns much noise on the way, and stops with them half learnt.
"""

import numpy as np

from ...numerics.regression import ridge_fit, terms_of
from .vectors import MOST_SKEW, USUAL_LENGTH, Weights, components, features

_CLEAR = 3.0  # standard errors, within which a trend is taken for chance


def _log_scales(terms: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """For each column, the coefficients of its log sd on the terms, by Fisher's scoring; or 0 if it has no trend."""
    inverse, squares = np.linalg.pinv(terms, 1e-6), residuals**2
    found, count = np.zeros((terms.shape[1], squares.shape[1])), terms.shape[1] - 1
    misses = squares
    for _ in range(8):
        misses = np.minimum(squares * np.exp(-2 * np.clip(terms @ found, -5, 5)), 12.0) - 1
        found += 0.4 * inverse @ misses
    signal = 4 * len(terms) * np.var(terms @ found, axis=0) / (misses.var(axis=0) + 1e-12)
    return found * (signal > (np.sqrt(count) + _CLEAR) ** 2)


def _skews(z: np.ndarray) -> np.ndarray:
    """For each row of standardised values, the likeliest skew, shrunk towards 0 by its standard error."""
    length, skews = np.sqrt(4 + z * z), np.zeros((len(z), 1))
    shift, information = length - USUAL_LENGTH, np.ones_like(skews)
    for _ in range(4):  # Newton's steps, on a concave function
        slope = z / (length + skews * z)
        information = np.sum(shift**2 + slope**2, axis=1, keepdims=True)
        step = np.sum(slope - shift * (z + skews * shift), axis=1, keepdims=True) / information
        skews = np.clip(skews + step, -0.6, 0.6)
    return skews * (1 - 1 / np.maximum(skews**2 * information, 1.0))


def started(weights: Weights, fixed: Weights, points: np.ndarray, residuals: np.ndarray) -> Weights:
    """Fresh `weights`, given those from the rows of valid simulations."""
    terms, d = terms_of(points.astype(float), points.shape[1] + 1), residuals.shape[1]
    wanted = terms @ _log_scales(terms, residuals.astype(float))
    hidden = np.column_stack([features(weights, points, np).T, terms[:, 0]])
    found = ridge_fit(hidden, wanted, 1e-3 * len(hidden)).T
    head, bias = weights["head"].copy(), weights["head_bias"].copy()
    head[d : 2 * d], bias[d : 2 * d] = found[:, :-1], found[:, -1:]
    weights = weights | {"head": head, "head_bias": bias}
    skews = _skews(components(weights, fixed, points, residuals, np)[0][0].astype(float))
    return weights | {"skews": np.arctanh(skews / MOST_SKEW).astype(np.float32)}
