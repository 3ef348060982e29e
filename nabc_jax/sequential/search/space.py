"""The coordinates in which the search works: those in which the prior is roughly the standard normal law."""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from ...numerics.rows import join, length, take
from ...problem.priors.coordinates import Coordinates
from ...problem.priors.prior import Theta
from .normal import Normal, Points, normal_of

_EDGE = 1e-12  # the share of an interval by which a prior draw keeps clear of its ends
_MOST_TRIES = 50  # batches of draws in which to find enough within the prior's support


class SearchSpace:
    """Each bounded coordinate becomes a normal score, each with one bound a logarithm, and all are then whitened.

    Args:
        coordinates: The prior's own.
        searched: The names of the parameters to search. Any others are always drawn from the prior.
        prior_draws: Some thousands, which show its mean and covariance.
    """

    def __init__(self, coordinates: Coordinates, searched: list[str], prior_draws: Theta) -> None:
        self._coordinates = coordinates
        self._is_searched = np.repeat([name in searched for name in coordinates.sizes], [*coordinates.sizes.values()])
        self.dimension = int(self._is_searched.sum())
        lower, upper = (bound[self._is_searched] for bound in coordinates.bounds)
        self._has_lower = np.isfinite(lower)
        self._is_interval = self._has_lower & np.isfinite(upper)
        self._origins = np.where(self._has_lower, lower, 0.0)
        self._units = np.where(self._is_interval, upper - self._origins, 1.0)
        free = coordinates.to_free(prior_draws, np.random.default_rng(0))
        is_finite = np.flatnonzero(np.isfinite(free).all(axis=1))
        self._prior_free = free[is_finite]
        unbounded = self._to_unbounded(self._prior_free[:, self._is_searched])
        self._prior = normal_of(unbounded)
        self._prior_draws = self._prior.whiten(unbounded), take(prior_draws, is_finite)

    def _to_unbounded(self, free: Float[np.ndarray, "points dimension"]) -> Points:
        scaled = (free - self._origins) / self._units
        of_half_line = np.where(self._has_lower, np.log(np.maximum(scaled, _EDGE)), scaled)
        return np.where(self._is_interval, ndtri(np.clip(scaled, _EDGE, 1 - _EDGE)), of_half_line)

    def _from_unbounded(self, unbounded: Points) -> Float[np.ndarray, "points dimension"]:
        with np.errstate(over="ignore"):
            of_half_line = np.where(self._has_lower, np.exp(unbounded), unbounded)
        return self._origins + self._units * np.where(self._is_interval, ndtr(unbounded), of_half_line)

    def _allowed(self, points: Points, rng: np.random.Generator) -> tuple[Points, Theta]:
        """Those of some points that the prior allows, and their parameters."""
        free = rng.choice(self._prior_free, len(points))
        free[:, self._is_searched] = self._from_unbounded(self._prior.colour(points))
        theta, log_prior = self._coordinates.from_free(free)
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
            parts.append(self._allowed(rng.permutation(np.concatenate([law.draw(count, rng) for law in laws])), rng))
            if sum(map(length, parts)) >= count:
                break
        return take(join([*parts, self.from_prior(count, rng)]), slice(count))
