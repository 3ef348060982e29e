"""A quadratic approximation of each group's log likelihood, by weighted least squares. It only shapes proposals."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...numerics.regression import polynomial_terms, quadratic_count

LOG_ZERO = -1e30  # stands for -inf where differences are taken
_LEAST_WEIGHT = 1e-6  # relative to the best point's. Below it a point is dropped, since its value may be wild.
_LARGEST_DROP = 1e6  # in units of a typical one: far past the least weight, and safe to raise to a power
_LARGEST_SCORE = 30.0  # in sds, which keeps the squares of dropped points finite
_LEAST_SD = 1e-12  # for a coordinate in which all the points agree
_RIDGE = 1e-5  # on standardised terms: enough for a solution when the points are fewer than the terms


class Quadratics(NamedTuple):
    """For each group, `gradient @ (x - centre) - (x - centre) @ curvature @ (x - centre) / 2`, up to a constant."""

    centre: Float[np.ndarray, "groups dimension"]
    gradient: Float[np.ndarray, "groups dimension"]
    curvature: Float[np.ndarray, "groups dimension dimension"]

    @classmethod
    def flat(cls, groups: int, dimension: int) -> "Quadratics":
        """The quadratics of data that say nothing."""
        vectors = np.zeros((groups, dimension))
        return cls(vectors, vectors, np.zeros((groups, dimension, dimension)))

    def at(self, points: Float[np.ndarray, "chains groups dimension"]) -> Float[np.ndarray, "chains groups"]:
        """The value of each group's quadratic."""
        offsets = points - self.centre
        return np.sum(offsets * (self.gradient - np.einsum("gij,cgj->cgi", self.curvature, offsets) / 2), axis=2)


def _weights(log_density: Float[np.ndarray, "groups points"], dimension: int) -> Float[np.ndarray, "groups points"]:
    """Weights that fall as a power of the drop below the best point, so that even a poor set of points gives a fit."""
    typical_drop = dimension + 2
    drops = np.minimum((log_density.max(axis=1, keepdims=True) - log_density) / typical_drop, _LARGEST_DROP)
    weights = (1 + drops**2) ** -2.0
    return weights * (weights > _LEAST_WEIGHT) / weights.sum(axis=1, keepdims=True)


def _positive_part(matrices: Float[np.ndarray, "groups size size"]) -> Float[np.ndarray, "groups size size"]:
    """The nearest positive semi-definite matrices to symmetric ones."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(values, 0.0)[:, None]) @ vectors.mT


def fitted_quadratics(
    points: Float[np.ndarray, "groups points dimension"],
    log_likelihood: Float[np.ndarray, "groups points"],
    log_density: Float[np.ndarray, "groups points"],
) -> Quadratics:
    """Fit a concave quadratic to each group's log likelihood.

    Points count most where `log_density`, the tempered log density that is being sampled, is highest.
    """
    groups, count, dimension = points.shape
    points = np.nan_to_num(points, posinf=0.0, neginf=0.0)
    log_density = np.nan_to_num(log_density, nan=LOG_ZERO, neginf=LOG_ZERO)
    weights = _weights(log_density, dimension)[..., None]

    centre = np.sum(weights * points, axis=1, keepdims=True)
    sds = np.sqrt(np.sum(weights * (points - centre) ** 2, axis=1)) + _LEAST_SD
    scores = np.clip((points - centre) / sds[:, None], -_LARGEST_SCORE, _LARGEST_SCORE)
    term_count = quadratic_count(dimension)
    terms = polynomial_terms(scores.reshape(groups * count, dimension), term_count).reshape(groups, count, term_count)

    at_best = np.take_along_axis(log_likelihood, log_density.argmax(axis=1)[:, None], axis=1)
    values = np.where(weights[..., 0] > 0, log_likelihood - at_best, 0.0)
    weighted = (terms * weights).mT
    coefficients = np.linalg.solve(weighted @ terms + _RIDGE * np.eye(term_count), weighted @ values[..., None])[..., 0]

    gradient = coefficients[:, 1 : 1 + dimension]
    triangle = np.zeros((groups, dimension, dimension))
    triangle[:, *np.triu_indices(dimension)] = -coefficients[:, 1 + dimension :]
    curvature = _positive_part(triangle + triangle.mT)
    return Quadratics(centre[:, 0], gradient / sds, curvature / sds[:, None] / sds[..., None])
