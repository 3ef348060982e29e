"""Polynomial terms and least squares. `xp` is NumPy or `jax.numpy`."""

from typing import Any

import numpy as np


def quadratic_count(p: int) -> int:
    """The terms of a full quadratic in p variables."""
    return (p + 1) * (p + 2) // 2


def terms_of(points: Any, count: int, xp: Any = np) -> Any:
    """A constant and the points' entries, and then their products if `count` terms leave room for those."""
    parts = [xp.ones_like(points[:, :1]), points]
    if count > 1 + points.shape[1]:
        first, second = np.triu_indices(points.shape[1])
        parts.append(points[:, first] * points[:, second])
    return xp.concatenate(parts, axis=1)


def ridge_fit(terms: np.ndarray, values: np.ndarray, ridge: float) -> np.ndarray:
    """The coefficients of the values on the terms, by least squares with this penalty on their squares."""
    return np.linalg.solve(terms.T @ terms + ridge * np.eye(terms.shape[1]), terms.T @ values)
