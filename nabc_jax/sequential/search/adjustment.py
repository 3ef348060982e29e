"""A rough posterior from a few simulations, by regression adjustment (Beaumont et al., 2002)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri

from .descriptions import Gaps
from .normal import Matrix, Points

Features = Float[np.ndarray, "points features"]
"""Numbers that describe simulations, and are 0 for the observed data."""

_NEAREST_SHARE = 0.6  # of the simulations, on which the regression is fitted
_MOST_FOR_A_TERM = 20  # simulations. So when rounds make no progress and pile up, the choice among them grows stricter.
_PENALTIES = np.geomspace(1e-5, 1e2, 15)  # of a ridge regression, as shares of the features' mean eigenvalue
_LAGS = range(1, 7)  # at which a value has its neighbour, in a table of so many columns
_SMOOTH = 0.7  # the share of their size to which differences bring residuals of which half the variance is smooth
_LEAST_SIZE = 0.3  # of the usual residual, below which one is as good as 0


class Adjusted(NamedTuple):
    """The mean and the covariance of the parameters given the observed data, and the simulations behind them."""

    mean: Float[np.ndarray, " dimension"]
    covariance: Matrix
    simulations: int


def normal_scores(gaps: Gaps) -> Features:
    """The normal scores of the gaps' ranks, less the observed data's. Columns in which all simulations tie are dropped.

    Ranks tame a simulation that explodes, and they show where the data lie on a slope that is flat elsewhere.
    """
    both = np.vstack([gaps, np.zeros(gaps.shape[1])])
    twice_the_ranks = [
        np.searchsorted(ordered, column, "left") + np.searchsorted(ordered, column, "right") + 1
        for ordered, column in zip(np.sort(both.T, axis=1), both.T, strict=True)
    ]
    scores = ndtri(np.arange(2 * len(both) + 1) / (2 * len(both) + 2))[np.transpose(twice_the_ranks)]
    return (scores[:-1] - scores[-1])[:, np.ptp(gaps, axis=0) > 0]


def by_distance(blocks: list[Gaps]) -> Int[np.ndarray, " sets"]:
    """The simulations' positions, the nearest to the data first. Each block counts alike."""
    distances = [np.sqrt(np.sum(x * x, axis=1) / max(x.shape[1], 1)) for x in map(normal_scores, blocks)]
    return np.argsort(np.sum(distances, axis=0), kind="stable")


def _ridge_regression(features: Features, targets: Points) -> tuple[Points, Float[np.ndarray, " dimension"]]:
    """Predict each simulation's centred targets from the other simulations, and the observed data's from them all.

    Each target gets the penalty that predicts it best.
    """
    count, size = features.shape
    centre = features.mean(axis=0)
    centred = features - centre
    if size > count:
        eigenvalues, axes = np.linalg.eigh(centred @ centred.T)
    else:
        axes, singular_values, _ = np.linalg.svd(centred, full_matrices=False)
        eigenvalues = singular_values**2
    inverses = 1 / (eigenvalues + _PENALTIES[:, None] * (eigenvalues.mean() + 1e-300))
    shrinkage = eigenvalues * inverses
    projected = axes.T @ targets
    leverages = shrinkage @ (axes * axes).T + 1 / count
    residuals = (targets - axes @ (shrinkage[..., None] * projected)) / np.maximum(1 - leverages, 1e-9)[..., None]
    best = np.argmin(np.mean(residuals**2, axis=1), axis=0)
    left_out = targets - residuals[best, :, np.arange(len(best))].T
    # Leaving a simulation out moves the mean against it, from which a further regression could read its targets.
    left_out += targets / (count - 1)
    return left_out, np.sum((-centre @ centred.T @ axes) * inverses[best] * projected.T, axis=1)


def _without_smooth_part(residuals: Features) -> Features:
    """The residuals; or their differences at a short lag, if the data's, which come last, are smoother than the rest.

    A shape that no simulation has yet would otherwise pass for noise, and under that noise the data would say little.
    """

    def size_in_the_data(values: Features) -> float:
        return np.abs(values[-1]).mean() / (np.abs(values[:-1]).mean() + 1e-300)

    differences = min((residuals - np.roll(residuals, lag, axis=1) for lag in _LAGS), key=size_in_the_data)
    is_smooth = len(residuals.T) > _LAGS[-1] and size_in_the_data(differences) < _SMOOTH * size_in_the_data(residuals)
    return differences if is_smooth else residuals


def _residual_sizes(values: Features, most_components: int) -> Features:
    """The log size of what each value has beyond the clear principal components. It shows a level of noise."""
    count, size = values.shape
    residuals = (np.vstack([values, np.zeros(size)]) - values.mean(axis=0)) / values.std(axis=0)
    variances, axes = np.linalg.eigh(residuals[:-1].T @ residuals[:-1] / count)
    is_clear = variances > (1 + np.sqrt(size / count)) ** 2  # the largest of pure noise (Marchenko and Pastur, 1967)
    components = axes[:, is_clear][:, -most_components:]
    residuals -= residuals @ components @ components.T
    sizes = np.abs(_without_smooth_part(residuals))
    sizes = np.log(sizes + _LEAST_SIZE * np.median(sizes[:-1], axis=0) + 1e-12)
    return sizes[:-1] - sizes[-1]


def adjust(points: Points, blocks: list[Gaps], simulated: int) -> Adjusted | None:
    """Regress the parameters on the gaps of the nearest simulations. None if those do not differ at all.

    Each block of gaps has a regression of its own, and a last one weighs their predictions (Wolpert, 1992).

    Args:
        points: The parameters of the simulations that succeeded.
        blocks: Their gaps, of which the last are in the values themselves.
        simulated: The number of simulations, with those that failed.
    """
    nearest = by_distance(blocks)[: min(int(_NEAREST_SHARE * simulated), _MOST_FOR_A_TERM * (points.shape[1] + 1))]
    centre = points[nearest].mean(axis=0)
    targets = points[nearest] - centre
    described = [scores for block in blocks if (scores := normal_scores(block[nearest])).size]
    if not described:
        return None
    described.append(_residual_sizes(described[-1], points.shape[1]))
    fits = [_ridge_regression(features / (features.std(axis=0) + 1e-6), targets) for features in described]
    stacked = np.hstack([left_out - at_the_data for left_out, at_the_data in fits])
    left_out, at_the_data = _ridge_regression(stacked, targets)
    residuals = targets - left_out
    return Adjusted(centre + at_the_data, residuals.T @ residuals / len(residuals), len(residuals))
