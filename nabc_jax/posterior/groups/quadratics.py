"""A quadratic for each group's log likelihood, fitted to the points at which it was evaluated.

It only shapes proposals.
"""

from typing import NamedTuple

import numpy as np

from ...numerics.regression import quadratic_count, terms_of


class Quadratics(NamedTuple):
    """By group: log likelihood = gradient @ (x - centre) - (x - centre) @ curvature @ (x - centre) / 2,
    and a constant.
    """

    centre: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray

    @classmethod
    def flat(cls, groups: int, d: int) -> "Quadratics":
        """Those of data that say nothing."""
        return cls(np.zeros((groups, d)), np.zeros((groups, d)), np.zeros((groups, d, d)))


def fitted_quadratics(points: np.ndarray, logs: np.ndarray, heights: np.ndarray) -> Quadratics:
    """`points` are by (groups, points, coordinates).

    Those of great `heights`, the log density being sampled, count most.
    """
    groups, _, d = points.shape
    heights = np.nan_to_num(heights, nan=-1e30, neginf=-1e30)
    weights = (1 + np.minimum((heights.max(axis=1, keepdims=True) - heights) / (d + 2), 1e6) ** 2) ** -2.0
    points = np.nan_to_num(points, posinf=0.0, neginf=0.0)
    weights = (weights * (weights > 1e-6) / weights.sum(axis=1, keepdims=True))[..., None]
    centre = np.sum(weights * points, axis=1, keepdims=True)
    units = np.sqrt(np.sum(weights * (points - centre) ** 2, axis=1)) + 1e-12
    standard = np.clip((points - centre) / units[:, None], -30, 30)
    terms = terms_of(standard.reshape(-1, d), quadratic_count(d)).reshape(groups, -1, quadratic_count(d))
    logs = np.where(weights[..., 0] > 0, logs - np.take_along_axis(logs, heights.argmax(axis=1)[:, None], 1), 0.0)
    weighted = np.swapaxes(terms * weights, 1, 2)
    found = np.linalg.solve(weighted @ terms + 1e-5 * np.eye(terms.shape[2]), weighted @ logs[..., None])[..., 0]
    curvature = np.zeros((groups, d, d))
    curvature[:, *np.triu_indices(d)] = -found[:, 1 + d :]
    values, axes = np.linalg.eigh(curvature + np.swapaxes(curvature, 1, 2))
    curvature = (axes * np.maximum(values, 0.0)[:, None]) @ np.swapaxes(axes, 1, 2)
    return Quadratics(centre[:, 0], found[:, 1 : 1 + d] / units, curvature / units[:, None] / units[..., None])
