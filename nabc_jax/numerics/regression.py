"""Polynomial terms and least squares."""

import numpy as np
from jaxtyping import Float

from .arrays import AnyArray, array_namespace


def quadratic_count(variables: int) -> int:
    """The number of terms in a full quadratic."""
    return (variables + 1) * (variables + 2) // 2


def polynomial_terms(points: Float[AnyArray, "points variables"], count: int = 0) -> Float[np.ndarray, "points terms"]:
    """A constant and the points' entries, and then their products if `count` terms leave room for those."""
    xp = array_namespace(points)
    parts = [xp.ones_like(points[:, :1]), points]
    if count > 1 + points.shape[1]:
        first, second = np.triu_indices(points.shape[1])
        parts.append(points[:, first] * points[:, second])
    return xp.concatenate(parts, axis=1)


def ridge_fit(
    terms: Float[np.ndarray, "points terms"], values: Float[np.ndarray, "points *outcomes"], ridge: float
) -> Float[np.ndarray, "terms *outcomes"]:
    """The coefficients of the values on the terms, by least squares with this penalty on their squares."""
    return np.linalg.solve(terms.T @ terms + ridge * np.eye(terms.shape[1]), terms.T @ values)
