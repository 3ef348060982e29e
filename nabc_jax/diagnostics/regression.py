"""Local quadratic regression of rho on the parameters, over a run's proposals."""

from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from ..errors import InputError
from ..results.record import is_discrete, labelled_columns
from ..results.result import Result
from .components import components_of

_LEAST_RADIUS = 2.5  # in posterior standard deviations
_PER_TERM = 30  # the fewest neighbours for each coefficient
_MOST_QUADRATIC = 6  # with more parameters, the fit is linear


class Local(NamedTuple):
    """The fit about one point, in whitened coordinates."""

    value: np.ndarray  # (components,)
    slope: np.ndarray  # (components, coordinates)
    radius: float


def _skewness(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    x = x - weights @ x
    x = x / np.maximum(np.abs(x).max(axis=0), 1e-300)
    return (weights @ (x * x * x)) / np.maximum(weights @ (x * x), 1e-30) ** 1.5


class Regression:
    """Works in coordinates in which the posterior has mean 0 and unit covariance, so that "near" has a meaning.

    A positive parameter with a skewed posterior enters as its logarithm. With too few draws to give a shape,
    the proposals stand in for the posterior, and `has_posterior` is False.
    """

    def __init__(self, result: Result) -> None:
        fixed = result.info.get("fixed", ())
        proposed = labelled_columns({name: x for name, x in result.proposals.items() if name not in fixed})
        constant = result.info.get("constant", ())
        self.labels = [label for label, x in proposed.items() if len(x) and np.any(x != x[0]) and label not in constant]
        self.components = components_of(result) if self.labels else []
        if not self.components:
            raise InputError("The result holds no varying proposals from which to rebuild the link function.")
        theta = np.stack([proposed[label] for label in self.labels], axis=-1).astype(float)
        rho = np.stack([part.proposed for part in self.components], axis=-1)
        sound = np.isfinite(rho).all(axis=1) & np.isfinite(theta).all(axis=1)
        self.theta, self.rho = theta[sound], rho[sound]
        if len(self.theta) < 20 * (len(self.labels) + 1):
            raise InputError(f"{len(self.theta)} finite proposals are too few to rebuild the link function.")
        self.discrete = np.array([is_discrete(proposed[label]) for label in self.labels])
        self.has_posterior = bool(result.ess >= 10 * (len(self.labels) + 1))
        self.draws, self.weights = self.theta, np.full(len(self.theta), 1 / len(self.theta))
        if self.has_posterior:
            particles = labelled_columns({name: x for name, x in result.particles.items() if name not in fixed})
            self.draws = np.stack([particles[label] for label in self.labels], axis=-1).astype(float)
            self.weights = result.weights / result.weights.sum()
        self._set_coordinates()
        self.points = self.whiten(self.theta)
        dim = self.points.shape[1]
        quadratic = dim <= _MOST_QUADRATIC and len(self.points) >= 10 * (dim + 1) * (dim + 2)
        self._pairs = np.triu_indices(dim if quadratic else 0)
        self._neighbours = min(_PER_TERM * (1 + dim + len(self._pairs[0])), len(self.points) - 1)
        self._columns = np.ascontiguousarray(self.points.T)

    def _set_coordinates(self) -> None:
        positive = (self.theta > 0).all(axis=0) & (self.draws > 0).all(axis=0) & ~self.discrete
        plain = _skewness(self.draws, self.weights)
        logged = _skewness(np.log(np.where(positive, self.draws, 1.0)), self.weights)
        self.is_log = positive & (plain > np.maximum(0.3, np.abs(logged)))
        draws, proposed = self._warp(self.draws, np), self._warp(self.theta, np)
        self.centre = self.weights @ draws
        sd = np.sqrt(self.weights @ (draws - self.centre) ** 2)
        self.sd = np.maximum(sd, np.where(self.discrete, 0.3, 1e-9 * proposed.std(axis=0) + 1e-300))
        scaled = (draws - self.centre) / self.sd
        correlation = (scaled.T * self.weights) @ scaled
        np.fill_diagonal(correlation, 1.0)
        variances, axes = np.linalg.eigh(correlation)
        free = variances > 1e-9  # the components of a simplex, say, have one direction fewer
        self.whitening = axes[:, free] / np.sqrt(variances[free]) / self.sd[:, None]
        self.colouring = (axes[:, free] * np.sqrt(variances[free])).T * self.sd

    def _warp(self, theta: PyTree, xp: ModuleType) -> PyTree:
        return xp.where(self.is_log, xp.log(xp.where(self.is_log, theta, 1.0)), theta)

    def whiten(self, theta: PyTree, xp: ModuleType = np) -> PyTree:
        """Parameters, along the last axis, in the regression's coordinates."""
        return (self._warp(theta, xp) - self.centre) @ self.whitening

    def unwhiten(self, points: np.ndarray) -> np.ndarray:
        """The inverse of `whiten`."""
        warped = self.centre + points @ self.colouring
        return np.where(self.is_log, np.exp(np.where(self.is_log, warped, 0.0)), warped)

    def typical(self, count: int) -> np.ndarray:
        """Positions of draws that stand for the posterior: evenly spaced by weight along its main axis."""
        order = np.argsort(self.whiten(self.draws)[:, -1])
        at = np.searchsorted(np.cumsum(self.weights[order]), (np.arange(count) + 0.5) / count)
        return order[np.minimum(at, len(order) - 1)]

    def squared_distances(self, at: np.ndarray) -> np.ndarray:
        """From a point to every proposal."""
        return np.sum((self._columns - at[:, None]) ** 2, axis=0)

    def farthest(self, squares: np.ndarray) -> int:
        """The position of the proposal that ends the least neighbourhood."""
        return int(np.argpartition(squares, self._neighbours)[self._neighbours])

    def basis(self, offsets: PyTree, xp: ModuleType = np) -> PyTree:
        """The terms of the polynomial, a row each, at offsets that are a column each."""
        return xp.concatenate([xp.ones_like(offsets[:1]), offsets, offsets[self._pairs[0]] * offsets[self._pairs[1]]])

    def solve(self, offsets: PyTree, rho: PyTree, xp: ModuleType = np) -> PyTree:
        """The coefficients, by triweight least squares, for offsets in units of the radius. Serves JAX too."""
        room = xp.maximum(1 - xp.sum(offsets * offsets, axis=0), 0.0)
        terms = self.basis(offsets, xp)
        weighted = terms * (room * room * room)[None]
        gram = weighted @ terms.T
        # A discrete parameter can make terms collinear. The constant then takes what they share.
        ridge = 1e-9 * gram[0, 0] * (np.arange(len(gram)) > 0)
        return xp.linalg.solve(gram + xp.diag(ridge), weighted @ rho)

    @staticmethod
    def radius(squared_distance: PyTree, xp: ModuleType = np) -> PyTree:
        """Of the neighbourhood whose farthest proposal lies at this squared distance."""
        return xp.sqrt(xp.maximum(1.1 * squared_distance, _LEAST_RADIUS**2))

    def fit(self, at: np.ndarray) -> Local:
        """The local fit at one point."""
        squares = self.squared_distances(at)
        radius = float(self.radius(squares[self.farthest(squares)]))
        near = np.flatnonzero(squares < radius**2)
        coefficients = self.solve((self._columns[:, near] - at[:, None]) / radius, self.rho[near])
        return Local(coefficients[0], coefficients[1 : 1 + len(at)].T / radius, radius)

    @cached_property
    def anchors(self) -> tuple[np.ndarray, list[Local]]:
        """Two dozen typical draws, and the fits there."""
        points = self.whiten(self.draws[self.typical(24)])
        return points, [self.fit(point) for point in points]

    @property
    def resolved(self) -> bool:
        """Whether enough proposals lie near the posterior to show the link function on its scale."""
        reach = 6 + 2 * np.sqrt(self.points.shape[1])
        return self.has_posterior and bool(np.median([fit.radius for fit in self.anchors[1]]) < reach)

    @cached_property
    def noise(self) -> np.ndarray:
        """Draws of the noise in the estimates of rho, a row each, from the proposals nearest to the posterior.

        They are differences between the residuals of close neighbours, in which any misfit cancels.
        """
        squares = np.min([self.squared_distances(point) for point in self.anchors[0][::3]], axis=0)
        near = np.argsort(squares)[: max(min(np.count_nonzero(squares < 4), 600), self._neighbours)]
        points = self.points[near] - self.points[near].mean(axis=0)
        terms = self.basis(points.T / (np.abs(points).max() or 1.0)).T
        residuals = self.rho[near] - terms @ np.linalg.lstsq(terms, self.rho[near])[0]
        gaps = np.sum(points**2, axis=1) - 2 * points @ points.T
        np.fill_diagonal(gaps, np.inf)
        return (residuals - residuals[np.argmin(gaps, axis=1)]) / np.sqrt(2)

    @cached_property
    def widths(self) -> np.ndarray:
        """The sd of each component's power function: the noise, and the spread of the estimates that pass."""
        variances = np.mean(self.noise**2, axis=0)
        if self.has_posterior:
            accepted = np.nan_to_num(np.stack([part.accepted for part in self.components], axis=-1), posinf=0, neginf=0)
            variances = variances + self.weights @ (accepted - self.weights @ accepted) ** 2
        return np.maximum(np.sqrt(variances), 1e-6 * np.abs(self.rho - self.rho[0]).mean(axis=0) + 1e-150)
