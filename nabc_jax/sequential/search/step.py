"""One step of the search: from the latest simulations to the next proposal, within a trust region."""

import numpy as np
from jaxtyping import Bool, Float

from .adjustment import adjust
from .descriptions import Gaps
from .normal import Matrix, Normal, Points, normal_of

_REACH = 2.0  # the longest move of the mean, in the simulations' sds, as a root mean square over the dimensions
# These are tried in turn, to keep a move within reach (Levenberg and Marquardt).
_DAMPINGS = np.r_[0.0, np.geomspace(0.02, 1e7, 64)]
_STRETCH = 0.3  # the share of a move's square that joins the covariance, so that a proposal lengthens as it travels
_SCALINGS = 0.3, 1.5  # the least and the greatest factor by which a step changes any sd
_FURTHEST = 6.0  # of the mean, in the prior's sds. A simulator need not work where the prior has next to no mass.
_LEAST_VARIANCE = 1e-6  # that a regression may leave, as a share
_LEAST_SD = 1e-12  # as a share of the prior's: a few thousand steps of float64
_SPARE = 10  # successful simulations, besides two for each parameter, without which no step is taken


def _damped_move(precision: Matrix, gradient: Float[np.ndarray, " dimension"]) -> Float[np.ndarray, " dimension"]:
    """Newton's step, with the least damping that keeps it within reach."""
    curvatures, axes = np.linalg.eigh(precision)
    moves = (gradient @ axes / (curvatures + _DAMPINGS[:, None])) @ axes.T
    return moves[np.argmax(np.r_[np.mean(moves[:-1] ** 2, axis=1) <= _REACH**2, True])]


def _within_bounds(mean: Float[np.ndarray, " dimension"], relative_covariance: Matrix, last: Normal) -> Normal:
    """The proposal whose covariance, in the whitened coordinates of the `last`, is as near this one as is allowed."""
    variances, axes = np.linalg.eigh(relative_covariance)
    axes, sds, _ = np.linalg.svd(last.factor @ (axes * np.clip(np.sqrt(np.abs(variances)), *_SCALINGS)))
    return Normal(np.clip(mean, -_FURTHEST, _FURTHEST), axes * np.clip(sds, _LEAST_SD, 1.0))


def next_proposal(
    points: Points, valid: Bool[np.ndarray, " points"], blocks: list[Gaps], last: Normal, power: float
) -> Normal:
    """Move towards the posterior that some simulations show, with the likelihood raised to a power.

    The regression gives a posterior whose prior is the simulations' own law. That is divided out, and the real prior,
    which is standard normal here, is multiplied in (Papamakarios and Murray, 2016). If the simulations show nothing,
    the proposal only grows.
    """
    dimension = points.shape[1]
    simulated = normal_of(points)
    found = None
    if valid.sum() >= 2 * dimension + _SPARE:
        found = adjust(simulated.whiten(points[valid]), [block[valid] for block in blocks], len(points))
    if found is None:
        return last.widened(_SCALINGS[1])
    variances, axes = np.linalg.eigh(found.covariance)
    precisions = 1 / np.clip(variances, _LEAST_VARIANCE, 1.0)
    of_prior = simulated.factor.T @ simulated.factor

    def posterior_precision(of_likelihood: Float[np.ndarray, " dimension"]) -> Matrix:
        return of_prior + power * (axes * of_likelihood) @ axes.T

    gradient = power * (axes * precisions) @ axes.T @ found.mean - simulated.factor.T @ simulated.mean
    # Chance alone gives any direction about this much precision. It must neither move the mean far nor narrow the law.
    by_chance = np.sqrt(dimension / found.simulations)
    move = _damped_move(posterior_precision(precisions - 1 + by_chance), gradient)
    clear = np.maximum(precisions - 1 - by_chance, 0.0)
    curvatures, directions = np.linalg.eigh(posterior_precision(clear))
    covariance = (directions / np.maximum(curvatures, _LEAST_VARIANCE)) @ directions.T + _STRETCH * np.outer(move, move)
    to_last = np.linalg.solve(last.factor, simulated.factor)
    return _within_bounds(simulated.colour(move), to_last @ covariance @ to_last.T, last)
