"""A normal approximation of the posterior of all the groups' coordinates, given the shared ones.

It multiplies each group's quadratic log likelihood by the normal approximation of its prior. The private coordinates
are integrated out group by group, which leaves one dense normal law of the tied ones.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .hierarchy import GroupLevel, PriorPoint
from .quadratics import Quadratics
from .ties import Ties

JITTER = 1e-9  # relative, on the diagonal of a precision that may be singular but for rounding

Private = Float[np.ndarray, "chains groups private"]
Tied = Float[np.ndarray, "chains tied"]
Matrices = Float[np.ndarray, "*laws size size"]


class Residuals(NamedTuple):
    """Coordinates in which the approximation is the standard normal law."""

    private: Private
    tied: Tied


def log_determinants(factors: Matrices) -> Float[np.ndarray, "*laws"]:
    """Of triangular matrices."""
    return np.log(np.diagonal(factors, axis1=-2, axis2=-1)).sum(axis=-1)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _solved(matrices: Matrices, vectors: np.ndarray) -> np.ndarray:
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]


def _with_jitter(precision: Matrices) -> Matrices:
    return precision * (1 + JITTER * np.eye(precision.shape[-1]))


def _shared_out(precision: Matrices, ties: Ties) -> Matrices:
    """The groups' prior precisions, in which each coordinate's law given those before it counts by its share."""
    if not ties.size:
        return precision
    conditionals = np.linalg.cholesky(_with_jitter(precision)[..., ::-1, ::-1]).mT[..., ::-1, ::-1]
    return conditionals.mT @ (ties.shares[..., None] * conditionals)


class Conditional:
    """The approximation at each chain's shared coordinates.

    Args:
        quadratics: Of the groups' log likelihoods, in their own coordinates and then the shared ones.
        inverse_temperature: The power of the likelihood.
        shared: The shared coordinates on which the likelihood depends.
        prior: The prior at the chains' shared coordinates.
        ties: Which groups share each coordinate.
    """

    def __init__(
        self,
        quadratics: Quadratics,
        inverse_temperature: float,
        shared: Float[np.ndarray, "chains in_likelihood"],
        prior: PriorPoint,
        ties: Ties,
    ) -> None:
        centre, gradient, curvature = quadratics
        size = prior.mean.shape[2]
        prior_precision = _shared_out(prior.precision, ties)
        score = gradient[:, :size] - _times(curvature[:, :size, size:], shared[:, None] - centre[:, size:])
        score = inverse_temperature * score + _times(prior_precision, prior.mean - centre[:, :size])
        precision = _with_jitter(inverse_temperature * curvature[:, :size, :size] + prior_precision)
        linear = score + _times(precision, centre[:, :size])  # the gradient of the log density at 0

        own = precision[..., ties.private[:, None], ties.private]
        across = precision[..., ties.private[:, None], ties.tied]
        solved = np.linalg.solve(own, np.concatenate([linear[..., ties.private, None], across], axis=-1))
        self._ties = ties
        self._intercepts = solved[..., 0]
        self._slopes = -solved[..., 1:]
        self._private_factor = np.linalg.cholesky(own)

        of_tied = precision[..., ties.tied[:, None], ties.tied] + across.mT @ self._slopes
        tied_precision = _with_jitter(ties.summed_matrices(of_tied))
        tied_linear = ties.summed_vectors(linear[..., ties.tied] - _times(across.mT, self._intercepts))
        self._tied_mean = _solved(tied_precision, tied_linear)
        self._tied_factor = np.linalg.cholesky(tied_precision)

    def _private_mean(self, group_level: GroupLevel) -> Private:
        return self._intercepts + _times(self._slopes, group_level[..., self._ties.tied])

    def residuals(self, group_level: GroupLevel) -> Residuals:
        """The residuals of some coordinates."""
        private = group_level[..., self._ties.private] - self._private_mean(group_level)
        tied = self._ties.values(group_level) - self._tied_mean
        return Residuals(_times(self._private_factor.mT, private), _times(self._tied_factor.mT, tied))

    def with_private(self, group_level: GroupLevel, residuals: Private) -> GroupLevel:
        """Coordinates with the same tied ones, whose private ones have these residuals."""
        changed = group_level.copy()
        changed[..., self._ties.private] = self._private_mean(group_level) + _solved(self._private_factor.mT, residuals)
        return changed

    def coordinates(self, residuals: Residuals) -> GroupLevel:
        """The coordinates that have these residuals."""
        blank = np.zeros((len(residuals.tied), *self._ties.shares.shape))
        tied = self._tied_mean + _solved(self._tied_factor.mT, residuals.tied)
        return self.with_private(self._ties.with_values(blank, tied), residuals.private)

    @property
    def private_log_determinants(self) -> Float[np.ndarray, "chains groups"]:
        """Of the map from each group's private coordinates to their residuals."""
        return log_determinants(self._private_factor)

    @property
    def tied_log_determinant(self) -> Float[np.ndarray, " chains"]:
        """Likewise for all the tied ones."""
        return log_determinants(self._tied_factor)

    @property
    def log_determinant(self) -> Float[np.ndarray, " chains"]:
        """Likewise for all the coordinates."""
        return self.private_log_determinants.sum(axis=1) + self.tied_log_determinant
