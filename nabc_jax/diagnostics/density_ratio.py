"""The log ratio f of two densities, by penalised logistic regression, and the mean of f under each.

f is a quadratic plus Gaussian bumps and tail terms. Errors come from the scores of consecutive blocks of draws, so
they hold for chains too. The same sandwich matrices choose the penalty, and remove the bias of fitting and averaging
on one sample.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtri

from ..errors import InputError

_BLOCKS = 100
_PENALTIES = (1e-1, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)


class Sample(NamedTuple):
    """Rows of numbers, with weights that sum to 1."""

    points: np.ndarray
    weights: np.ndarray


class Estimate(NamedTuple):
    """`unmatched` is the share of the first law that lies where less than one draw of the second is expected."""

    value: float
    error: float
    unmatched: float


def whitening(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and a factor of the covariance."""
    mean = sample.weights @ sample.points
    centred = sample.points - mean
    covariance = (centred * sample.weights[:, None]).T @ centred
    scale = np.sqrt(np.diag(covariance))
    if not np.all(scale > 0):
        raise InputError("A parameter is constant on one side only, so the two have no common density.")
    return mean, scale[:, None] * np.linalg.cholesky(covariance / np.outer(scale, scale) + 1e-10 * np.eye(len(mean)))


def _features(both: Sample, heights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The design matrix, and which of its columns are penalised."""
    mean, factor = whitening(both)
    x = np.linalg.solve(factor, (both.points - mean).T).T
    count, dimension = x.shape
    plain = [np.ones(count), *x.T, *(x[:, i] * x[:, j] for i in range(dimension) for j in range(i + 1))]
    if heights is not None:  # a known log density carries the fit into its own tails
        centred = heights - both.weights @ heights
        plain.append(centred / max(np.sqrt(both.weights @ centred**2), 1.0))
    pool = x[np.searchsorted(np.cumsum(both.weights), (np.arange(3000) + 0.5) / 3000)]
    centres = pool[np.argsort(pool[:, 0])[np.linspace(0, len(pool) - 1, min(24 * dimension, 96)).astype(int)]]
    for _ in range(8):  # k-means
        nearest = np.argmin(np.sum((pool[:, None] - centres) ** 2, axis=-1), axis=1)
        centres = np.array([pool[nearest == k].mean(axis=0) for k in np.unique(nearest)])
    gaps = np.sort(np.sum((centres[:, None] - centres) ** 2, axis=-1), axis=1)
    widths = np.maximum(gaps[:, min(3, len(centres) - 1)], 1e-12)
    bumps = np.sum(x * x, axis=1)[:, None] - 2 * x @ centres.T + np.sum(centres**2, axis=1)
    bumps = np.exp(np.maximum(bumps * (-0.5 / widths), -60))
    design = np.column_stack([*plain, bumps, *(3 * _tails(column, both.weights) for column in both.points.T)])
    return design, np.arange(design.shape[1]) >= len(plain)


def _tails(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Squared normal scores below and above the median. They follow a ratio that runs off at a bound."""
    _, position = np.unique(values, return_inverse=True)
    mass = np.bincount(position, weights)
    scores = ndtri(np.clip(np.cumsum(mass) - mass / 2, 1e-5, 1 - 1e-5))[position]
    return np.column_stack([np.minimum(scores, 0), np.maximum(scores, 0)]) ** 2


class _Regression:
    def __init__(self, first: Sample, second: Sample, heights: tuple[np.ndarray, np.ndarray] | None) -> None:
        self.weights = np.concatenate([first.weights, second.weights])
        both = Sample(np.concatenate([first.points, second.points]), self.weights / 2)
        self.design, self.bumps = _features(both, None if heights is None else np.concatenate(heights))
        self.sides = slice(len(first.weights)), slice(len(first.weights), None)
        self.sign = np.where(np.arange(len(self.weights)) < len(first.weights), 1.0, -1.0)

    def loss(self, coefficients: np.ndarray) -> float:
        return float(self.weights @ np.logaddexp(0, -self.sign * (self.design @ coefficients)))

    def fit(self, ridge: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Damped Newton steps, each of which gains. Returns the coefficients, the residuals and the loss's Hessian."""
        while True:
            miss = expit(-self.sign * (self.design @ coefficients))
            scaled = self.design * np.sqrt(self.weights * miss * (1 - miss))[:, None]
            hessian = scaled.T @ scaled
            gradient = ridge * coefficients - (self.weights * self.sign * miss) @ self.design
            step = np.linalg.solve(hessian + np.diag(ridge), gradient)
            before = self.loss(coefficients) + ridge @ coefficients**2 / 2
            while step @ gradient > 1e-7:
                moved = coefficients - step
                if self.loss(moved) + ridge @ moved**2 / 2 < before - 0.1 * step @ gradient:
                    break
                step /= 2
            else:
                return coefficients, self.sign * miss, hessian
            coefficients = moved

    def spread(self, terms: np.ndarray) -> np.ndarray:
        """The covariance of the sum of both sides' weighted means of `terms`."""
        total = np.zeros((terms.shape[1],) * 2)
        for side in self.sides:
            weights = self.weights[side]
            weighted = weights[:, None] * (terms[side] - weights @ terms[side])
            sums = np.add.reduceat(weighted, np.unique(np.arange(_BLOCKS) * len(weights) // _BLOCKS))
            total += sums.T @ sums * len(sums) / (len(sums) - 1)
        return total


def estimate(first: Sample, second: Sample, heights: tuple[np.ndarray, np.ndarray] | None) -> list[Estimate]:
    """KL(first || second) and KL(second || first). `heights` are the first law's log density at each side's points."""
    problem = _Regression(first, second, heights)
    coefficients, fits = np.zeros(len(problem.bumps)), []
    for penalty in _PENALTIES:
        ridge = np.where(problem.bumps, penalty, 1e-8)
        coefficients, residuals, hessian = problem.fit(ridge, coefficients)
        inverse = np.linalg.inv(hessian + np.diag(ridge))
        noise = inverse @ problem.spread(problem.design * residuals[:, None])
        fits.append((problem.loss(coefficients) + np.trace(noise), coefficients, residuals, hessian, inverse, noise))
    # The loss hardly sees the far tails, where a loose fit can run wild: take the stiffest that is about as good.
    best = min(fits, key=lambda fit: fit[0])
    near = best[0] + np.trace(best[-1]) / 2
    _, coefficients, residuals, hessian, inverse, noise = next(fit for fit in fits if fit[0] <= near)
    bias, ratio, found = 2 * np.trace(noise) - np.trace(inverse @ hessian @ noise), problem.design @ coefficients, []
    for side, other, sign in zip(problem.sides, problem.sides[::-1], (1, -1), strict=True):
        weights = problem.weights[side]
        influence = residuals * (problem.design @ (inverse @ (weights @ problem.design[side])))
        influence[side] += ratio[side]
        variance = problem.spread(influence[:, None]).item() + 2 * np.trace(noise @ noise)
        reach = -np.log(problem.weights[other] @ problem.weights[other])
        unmatched = weights @ (sign * ratio[side] > reach)
        found.append(Estimate(float(sign * weights @ ratio[side] - bias), float(np.sqrt(variance)), float(unmatched)))
    return found
