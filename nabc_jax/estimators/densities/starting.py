"""A warm start for the normal form of `VectorNetwork`: the trend in each spread, and the skew, that show clearly.

On few simulations, a network that must find these for itself learns much noise on the way, and stops with them half
learnt.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from ...numerics.regression import polynomial_terms, ridge_fit
from .vectors import MOST_SKEW, USUAL_LENGTH, VectorNetwork

_CLEAR = 3.0  # standard errors, within which a trend is taken for chance
_SCORING_STEPS = 8
_DAMPING = 0.4  # of each of them. A full step of Fisher's scoring would be 0.5.
_LARGEST_SQUARE = 12.0  # of a standardised residual, so that one far value does not set a trend
_NEWTON_STEPS = 4  # for a skew, whose log likelihood is concave
_MOST_FIRST_SKEW = 0.6


def _log_scale_trends(
    terms: Float[np.ndarray, "points terms"], residuals: Float[np.ndarray, "points statistics"]
) -> Float[np.ndarray, "terms statistics"]:
    """The coefficients of each statistic's log sd, by Fisher's scoring; or 0 if it has no clear trend."""
    inverse = np.linalg.pinv(terms, 1e-6)
    squares = residuals**2
    coefficients = np.zeros((terms.shape[1], squares.shape[1]))
    scores = squares
    for _ in range(_SCORING_STEPS):
        scores = np.minimum(squares * np.exp(-2 * np.clip(terms @ coefficients, -5, 5)), _LARGEST_SQUARE) - 1
        coefficients += _DAMPING * inverse @ scores
    chi_square = 4 * len(terms) * np.var(terms @ coefficients, axis=0) / (scores.var(axis=0) + 1e-12)
    return coefficients * (chi_square > (np.sqrt(terms.shape[1] - 1) + _CLEAR) ** 2)


def _skews(z: Float[np.ndarray, "statistics points"]) -> Float[np.ndarray, "statistics 1"]:
    """The likeliest skew of each statistic's standardised values, shrunk towards 0 by its standard error."""
    length = np.sqrt(4 + z * z)
    shift = length - USUAL_LENGTH
    skews = np.zeros((len(z), 1))
    information = np.ones_like(skews)
    for _ in range(_NEWTON_STEPS):
        slope = z / (length + skews * z)
        information = np.sum(shift**2 + slope**2, axis=1, keepdims=True)
        step = np.sum(slope - shift * (z + skews * shift), axis=1, keepdims=True) / information
        skews = np.clip(skews + step, -_MOST_FIRST_SKEW, _MOST_FIRST_SKEW)
    return skews * (1 - 1 / np.maximum(skews**2 * information, 1.0))


def warm_start(
    network: VectorNetwork,
    residuals: Float[np.ndarray, "points statistics"],
    whitened: Float[np.ndarray, "points parameters"],
) -> VectorNetwork:
    """An untrained network, with the scales and skews of these simulations."""
    terms = polynomial_terms(whitened.astype(float))
    size = residuals.shape[1]
    log_scales = terms @ _log_scale_trends(terms, residuals.astype(float))
    hidden = np.column_stack([network.hidden_units(whitened).T, np.ones(len(terms))])
    coefficients = ridge_fit(hidden, log_scales, 1e-3 * len(hidden)).T
    weights = {name: x.copy() for name, x in network.weights.items()}
    weights["head"][size : 2 * size] = coefficients[:, :-1]
    weights["head_bias"][size : 2 * size] = coefficients[:, -1:]
    skews = _skews(replace(network, weights=weights).components(residuals, whitened).standardized[0].astype(float))
    return replace(network, weights=weights | {"skews": np.arctanh(skews / MOST_SKEW).astype(np.float32)})
