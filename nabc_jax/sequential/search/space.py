"""The coordinates in which the search works: those in which the prior is roughly the standard normal law."""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from ...numerics.rows import join, length, take
from ...problem.priors.coordinates import Coordinates
from ...problem.priors.prior import Theta
from .normal import Normal, Points, normal_of

_EDGE = 1e-12  # the share of an interval by which a prior draw keeps clear of its ends
_SMALL = 0.05  # the quantile of its prior at which a positive parameter counts as small
_MOST_TRIES = 50  # batches of draws in which to find enough within the prior's support


class SearchSpace:
    """Each bounded coordinate becomes a normal score, each with one bound a logarithm, and all are then whitened.

    Args:
        coordinates: The prior's own.
        prior_draws: Some thousands, which show its mean and covariance.

    Attributes:
        modest_point: Where positive parameters are small, and others in their middle. A prior is mostly made vague by
            widening it about such a point.
    """

    def __init__(self, coordinates: Coordinates, prior_draws: Theta) -> None:
        self._coordinates = coordinates
        self.dimension = coordinates.dimension
        lower, upper = coordinates.bounds
        self._has_lower = np.isfinite(lower)
        self._is_interval = self._has_lower & np.isfinite(upper)
        self._origins = np.where(self._has_lower, lower, 0.0)
        self._units = np.where(self._is_interval, upper - self._origins, 1.0)
        free = coordinates.to_free(prior_draws, np.random.default_rng(0))
        is_finite = np.flatnonzero(np.isfinite(free).all(axis=1))
        unbounded = self._to_unbounded(free[is_finite])
        self._prior = normal_of(unbounded)
        self._prior_draws = self._prior.whiten(unbounded), take(prior_draws, is_finite)
        modest = np.where(lower >= 0, np.quantile(unbounded, _SMALL, axis=0), self._prior.mean)
        self.modest_point = self._prior.whiten(modest[None])[0]

    def _to_unbounded(self, free: Float[np.ndarray, "points dimension"]) -> Points:
        scaled = (free - self._origins) / self._units
        of_half_line = np.where(self._has_lower, np.log(np.maximum(scaled, _EDGE)), scaled)
        return np.where(self._is_interval, ndtri(np.clip(scaled, _EDGE, 1 - _EDGE)), of_half_line)

    def _from_unbounded(self, unbounded: Points) -> Float[np.ndarray, "points dimension"]:
        with np.errstate(over="ignore"):
            of_half_line = np.where(self._has_lower, np.exp(unbounded), unbounded)
        return self._origins + self._units * np.where(self._is_interval, ndtr(unbounded), of_half_line)

    def _allowed(self, points: Points) -> tuple[Points, Theta]:
        """Those of some points that the prior allows, and their parameters."""
        theta, log_prior = self._coordinates.from_free(self._from_unbounded(self._prior.colour(points)))
        return take((points, theta), np.flatnonzero(np.isfinite(log_prior)))

    def from_prior(self, count: int, rng: np.random.Generator) -> tuple[Points, Theta]:
        """Points from the prior itself, and their parameters."""
        return take(self._prior_draws, np.resize(rng.permutation(length(self._prior_draws)), count))

    def draw(self, laws: list[Normal], count: int, rng: np.random.Generator) -> tuple[Points, Theta]:
        """Points from an even mixture, cut to the prior's support, and their parameters.

        If the support holds too few, the prior makes up the rest.
        """
        parts = []
        for _ in range(_MOST_TRIES):
            parts.append(self._allowed(rng.permutation(np.concatenate([law.draw(count, rng) for law in laws]))))
            if sum(map(length, parts)) >= count:
                break
        return take(join([*parts, self.from_prior(count, rng)]), slice(count))
