"""The sampler's proposal: a mixture of a few normal laws with heavy tails, fitted to particles by EM.

The kernel mixture of `mixture.py` suits the ABC samplers, which need to cover a population. An independence sampler
needs to match it, in many dimensions too, and for that a few fitted components do better than many small kernels.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .density import LogValues, Positions

# A share of each component is a wider Student t, which bounds the importance weights (Hesterberg, 1995).
_TAIL_SHARE = 0.15
_TAIL_FREEDOM = 4.0
_TAIL_SCALE = 1.2
# Two more components span the whole population. One covers the gaps between the others; the wider one finds tails that
# the particles have not reached, such as a funnel's mouth.
_OVERALL_SHARES = np.array([0.04, 0.04])
_OVERALL_SCALES = np.array([1.0, 4.0])
_INFLATION = 0.25  # variances grow by this over the root of the dimension: too narrow costs more than too wide
_COMPONENT_COUNTS = (2, 4, 8, 16)  # tried in turn
_PATIENCE = 2  # counts in a row that may fail to improve the fit: a ring gains little from its first split
_PENALTY = 1.5  # in log likelihood, for each parameter. Akaike's 1 is too lenient with mixtures.
_MAX_ITERATIONS = 25  # of EM: a proposal need not be the best fit
_TOLERANCE = 2e-3  # the gain in mean log likelihood at which EM stops
_RIDGE = 1e-6  # added to a component's correlations' diagonal, so that its covariance has a Cholesky factor
_LEAST_VARIANCE = 1e-14  # of a component, as a share of the population's, for the same purpose
_POPULATION_RIDGE = 1e-10  # the same for the whole population, whose ridges may be far thinner
_LEAST_RELATIVE_SD = 1e-15  # of the population, as a share of its mean: a few steps of float64
_LEAST_SD = 1e-150  # for a mean of zero: its square is still a normal number
_SPARE_POINTS = 4  # beyond the dimension: a component with fewer effective points has no usable covariance


@dataclass(frozen=True)
class Proposal:
    """A normalised mixture. `factors` are the Cholesky factors of the components' covariances."""

    shares: Float[np.ndarray, " components"]
    means: Float[np.ndarray, "components dimension"]
    factors: Float[np.ndarray, "components dimension dimension"]

    @cached_property
    def _inverse_factors(self) -> Float[np.ndarray, "components dimension dimension"]:
        return np.linalg.inv(self.factors)

    def draw(self, rng: np.random.Generator, count: int) -> Positions:
        """Draw independent points."""
        component = rng.choice(len(self.shares), count, p=self.shares)
        noise = rng.standard_normal((count, self.means.shape[1]))
        tail_scales = _TAIL_SCALE * np.sqrt(_TAIL_FREEDOM / rng.chisquare(_TAIL_FREEDOM, count))
        noise *= np.where(rng.random(count) < _TAIL_SHARE, tail_scales, 1.0)[:, None]
        return self.means[component] + (noise @ self.factors.mT)[component, np.arange(count)]

    def log_density(self, positions: Positions) -> LogValues:
        """The log density of the mixture."""
        return _log_sum(self.log_components(positions))

    def log_components(self, positions: Positions) -> Float[np.ndarray, "components points"]:
        """The log of each component's share times its density."""
        return np.logaddexp(*self._log_cores_and_tails(_squared_norms(self._standardized(positions))))

    def log_core_density(self, positions: Positions) -> LogValues:
        """The log density of the mixture without its Student t tails."""
        return _log_sum(self._log_cores_and_tails(_squared_norms(self._standardized(positions)))[0])

    def gradient(self, positions: Positions) -> Positions:
        """The gradient of the log density."""
        standardized = self._standardized(positions)
        distances = _squared_norms(standardized)
        cores, tails = self._log_cores_and_tails(distances)
        total = _log_sum(np.logaddexp(cores, tails))
        tail_slopes = (_TAIL_FREEDOM + positions.shape[1]) / (_TAIL_FREEDOM * _TAIL_SCALE**2 + distances)
        slopes = np.exp(cores - total) + np.exp(tails - total) * tail_slopes
        return -np.sum(slopes[..., None] * (standardized @ self._inverse_factors), axis=0)

    def mixed_with(self, other: "Proposal", share: float) -> "Proposal":
        """The mixture of this one and another, which gets the given share."""
        return Proposal(
            np.concatenate([(1 - share) * self.shares, share * other.shares]),
            np.concatenate([self.means, other.means]),
            np.concatenate([self.factors, other.factors]),
        )

    def _standardized(self, positions: Positions) -> Float[np.ndarray, "components points dimension"]:
        return (positions - self.means[:, None]) @ self._inverse_factors.mT

    def _log_cores_and_tails(
        self, distances: Float[np.ndarray, "components points"]
    ) -> tuple[Float[np.ndarray, "components points"], Float[np.ndarray, "components points"]]:
        """The log densities of the normal and the Student t parts, with their shares, at squared distances."""
        dimension = self.means.shape[1]
        offsets = (np.log(self.shares) - _log_determinants(self.factors))[:, None]
        cores = math.log(1 - _TAIL_SHARE) - dimension / 2 * math.log(2 * math.pi) - distances / 2
        exponent = (_TAIL_FREEDOM + dimension) / 2
        width = _TAIL_FREEDOM * _TAIL_SCALE**2
        peak = math.lgamma(exponent) - math.lgamma(_TAIL_FREEDOM / 2) - dimension / 2 * math.log(math.pi * width)
        tails = math.log(_TAIL_SHARE) + peak - exponent * np.log1p(distances / width)
        return offsets + cores, offsets + tails


def _squared_norms(vectors: Float[np.ndarray, "components points dimension"]) -> Float[np.ndarray, "components points"]:
    return np.einsum("kni,kni->kn", vectors, vectors)


def _log_determinants(factors: Float[np.ndarray, "components dimension dimension"]) -> Float[np.ndarray, " components"]:
    return np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)


def _log_sum(terms: Float[np.ndarray, "components points"]) -> LogValues:
    largest = terms.max(axis=0)
    return largest + np.log(np.exp(terms - largest).sum(axis=0))


class _Fit(NamedTuple):
    """A normal mixture in coordinates that whiten the population, and its penalised log likelihood per point."""

    mixture: Proposal
    score: float


def _initial_responsibilities(
    points: Positions, weights: Float[np.ndarray, " points"], count: int, rng: np.random.Generator
) -> Float[np.ndarray, "components points"]:
    """Give each point to the nearest of some seeds, as in k-means++ (Arthur and Vassilvitskii, 2007).

    Seeds are drawn by distance, not its square, which would spend them on the outliers of a heavy tail.
    """
    distances = []
    chances = weights
    for _ in range(count):
        seed = points[rng.choice(len(points), p=chances / chances.sum())]
        distances.append(np.linalg.norm(points - seed, axis=1))
        chances = weights * np.min(distances, axis=0) + np.finfo(float).tiny
    return 1.0 * (np.argmin(distances, axis=0) == np.arange(count)[:, None])


def _expectation_maximization(
    points: Positions, weights: Float[np.ndarray, " points"], responsibilities: Float[np.ndarray, "components points"]
) -> _Fit | None:
    """Fit a normal mixture (Dempster et al., 1977), dropping components with too few points. None if all go."""
    dimension = points.shape[1]
    fit = None
    previous = -np.inf
    for _ in range(_MAX_ITERATIONS):
        masses = responsibilities * weights
        sizes = masses.sum(axis=1) ** 2 / (masses @ weights + np.finfo(float).tiny)
        masses = masses[sizes >= dimension + _SPARE_POINTS]
        if not len(masses):
            return None
        shares = masses.sum(axis=1)
        masses /= shares[:, None]
        means = masses @ points
        centred = points - means[:, None]
        covariances = (centred * masses[..., None]).mT @ centred
        factors = np.linalg.cholesky(covariances + np.eye(dimension) * (_RIDGE * covariances + _LEAST_VARIANCE))

        shares /= shares.sum()
        distances = _squared_norms(centred @ np.linalg.inv(factors).mT)
        log_components = (np.log(shares) - _log_determinants(factors))[:, None] - distances / 2
        log_mixture = _log_sum(log_components)
        responsibilities = np.exp(log_components - log_mixture)

        log_likelihood = float(weights @ log_mixture)
        parameters = len(shares) * (dimension + 1) * (dimension + 2) / 2
        fit = _Fit(Proposal(shares, means, factors), log_likelihood - _PENALTY * parameters * float(weights @ weights))
        if abs(log_likelihood - previous) < _TOLERANCE:
            break
        previous = log_likelihood
    return fit


def _best_mixture(
    points: Positions, weights: Float[np.ndarray, " points"], rng: np.random.Generator
) -> Proposal | None:
    """The normal mixture of the best penalised likelihood, or None if one component does as well."""
    single = _expectation_maximization(points, weights, np.ones((1, len(points))))
    if single is None:
        return None
    best = single
    failures = 0
    for count in _COMPONENT_COUNTS:
        fit = _expectation_maximization(points, weights, _initial_responsibilities(points, weights, count, rng))
        failures += 1
        if fit is not None and len(fit.mixture.shares) > 1 and fit.score > best.score:
            best = fit
            failures = 0
        if failures == _PATIENCE:
            break
    return None if best is single else best.mixture


def _mean_and_factor(
    positions: Positions, weights: Float[np.ndarray, " points"]
) -> tuple[Float[np.ndarray, " dimension"], Float[np.ndarray, "dimension dimension"]]:
    """The weighted mean, and a Cholesky factor of the covariance that exists even if the points have collapsed."""
    mean = weights @ positions
    centred = positions - mean
    sds = np.maximum(np.sqrt(weights @ centred**2), _LEAST_RELATIVE_SD * np.abs(mean) + _LEAST_SD)
    correlation = (centred / sds).T @ (weights[:, None] * centred / sds)
    np.fill_diagonal(correlation, 1 + _POPULATION_RIDGE)
    return mean, sds[:, None] * np.linalg.cholesky(correlation)


def fit_proposal(
    positions: Positions,
    rng: np.random.Generator,
    weights: Float[np.ndarray, " points"] | None = None,
    defensive: bool = True,
) -> Proposal:
    """Fit a proposal to particles, which may repeat. By default they weigh the same.

    If `defensive`, a mixture of several components gets two more, which span the whole population.
    """
    positions, copy_of = np.unique(positions, axis=0, return_inverse=True)
    masses = np.bincount(copy_of.ravel(), weights).astype(float)
    masses /= masses.sum()
    origin, factor = _mean_and_factor(positions, masses)
    mixture = _best_mixture((positions - origin) @ np.linalg.inv(factor).T, masses, rng)
    inflation = math.sqrt(1 + _INFLATION / math.sqrt(len(origin)))
    if mixture is None:
        return Proposal(np.ones(1), origin[None], inflation * factor[None])
    fitted = Proposal(mixture.shares, origin + mixture.means @ factor.T, inflation * factor @ mixture.factors)
    share = float(_OVERALL_SHARES.sum())
    overall = Proposal(_OVERALL_SHARES / share, np.stack([origin, origin]), np.multiply.outer(_OVERALL_SCALES, factor))
    return fitted.mixed_with(overall, share) if defensive else fitted
