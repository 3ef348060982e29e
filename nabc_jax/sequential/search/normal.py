"""Multivariate normal laws, as the search's proposals are."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

Points = Float[np.ndarray, "points dimension"]
Matrix = Float[np.ndarray, "dimension dimension"]

_RIDGE = 1e-9  # added to the diagonal of a correlation matrix, so that it has a Cholesky factor
_LEAST_SD = 1e-150


@dataclass(frozen=True)
class Normal:
    """The law of `mean + factor @ z`, for a standard normal z."""

    mean: Float[np.ndarray, " dimension"]
    factor: Matrix

    @property
    def log_volume(self) -> float:
        """The sum of the logarithms of the sds along its axes."""
        return float(np.linalg.slogdet(self.factor)[1])

    @property
    def divergence(self) -> float:
        """The Kullback-Leibler divergence from the standard law: about minus the log of that law's mass within it."""
        return float((np.sum(self.factor**2) + self.mean @ self.mean - len(self.mean)) / 2 - self.log_volume)

    def widened(self, times: float) -> "Normal":
        """The law with each sd multiplied, though to no more than the standard law's."""
        axes, sds, _ = np.linalg.svd(self.factor)
        return Normal(self.mean, axes * np.minimum(times * sds, 1.0))

    def distance(self, other: "Normal") -> float:
        """How far apart the two means lie, in sds of their difference, as a root mean square over the dimensions."""
        factor = np.linalg.qr(np.hstack([self.factor, other.factor]).T).R.T
        return float(np.sqrt(np.mean(np.linalg.solve(factor, self.mean - other.mean) ** 2)))

    def marginal_distances(self, other: "Normal") -> Float[np.ndarray, " dimension"]:
        """How far apart the two means lie in each coordinate, in sds of their difference."""
        return np.abs(self.mean - other.mean) / np.linalg.norm(np.hstack([self.factor, other.factor]), axis=1)

    def whiten(self, points: Points) -> Points:
        """The points in coordinates in which this law is the standard one."""
        return np.linalg.solve(self.factor, (points - self.mean).T).T

    def colour(self, whitened: Points) -> Points:
        """The inverse of `whiten`."""
        return self.mean + whitened @ self.factor.T

    def draw(self, count: int, rng: np.random.Generator) -> Points:
        """So many draws."""
        return self.colour(rng.standard_normal((count, len(self.mean))))


def normal_of(points: Points) -> Normal:
    """The normal law with the mean and covariance of some points."""
    mean = points.mean(axis=0)
    sds = np.maximum(points.std(axis=0), _LEAST_SD)
    standardized = (points - mean) / sds
    correlation = standardized.T @ standardized / len(points)
    np.fill_diagonal(correlation, 1 + _RIDGE)
    return Normal(mean, sds[:, None] * np.linalg.cholesky(correlation))
