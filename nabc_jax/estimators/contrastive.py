"""The contrastive loss: a conditional logistic regression that picks the parameters which made a data set.

Each data set is offered a few sets of parameters, its *atoms* (Greenberg et al., 2019). The first is the true one.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Coefficients = Float[np.ndarray, " terms"]
Hessian = Float[np.ndarray, "terms terms"]

_MOST_STEPS = 12  # of Newton's method, and of the updates of the penalties. Both settle in about half as many.
_FIRST_PENALTY = 20.0  # where those updates start
_PENALTIES = 1.0, 1e7  # their bounds
_CONVERGED = 4.0  # Newton's decrement, below which a further step is within the noise
_STEP_LENGTHS = (0.0, 0.05, 0.25, 1.0, 1.6)  # that a line search tries


class Choices(NamedTuple):
    """The regression's data, in float32."""

    terms: Float[np.ndarray, "sets atoms terms"]
    offsets: Float[np.ndarray, "sets atoms"]  # the part of each atom's log odds that is not fitted

    def _losses_and_probabilities(
        self, coefficients: Coefficients
    ) -> tuple[Float[np.ndarray, " sets"], Float[np.ndarray, "sets atoms"]]:
        fitted = self.terms.reshape(-1, len(coefficients)) @ coefficients.astype(np.float32)
        log_odds = fitted.reshape(self.offsets.shape) + self.offsets
        log_odds -= log_odds.max(axis=1, keepdims=True)
        odds = np.exp(log_odds)
        totals = odds.sum(axis=1)
        return (np.log(totals) - log_odds[:, 0]).astype(float), odds / totals[:, None]

    def losses(self, coefficients: Coefficients) -> Float[np.ndarray, " sets"]:
        """Minus the log probability of each data set's true atom."""
        return self._losses_and_probabilities(coefficients)[0]

    def probabilities(self, coefficients: Coefficients) -> Float[np.ndarray, "sets atoms"]:
        """The probability that each atom is the true one."""
        return self._losses_and_probabilities(coefficients)[1]

    def derivatives(self, coefficients: Coefficients) -> tuple[Coefficients, Hessian]:
        """The gradient and the Hessian of the total loss."""
        probabilities = self.probabilities(coefficients)
        means = (probabilities[:, None] @ self.terms)[:, 0]
        spread = ((self.terms - means[:, None]) * np.sqrt(probabilities)[..., None]).reshape(-1, len(coefficients))
        return (means - self.terms[:, 0]).sum(axis=0, dtype=float), (spread.T @ spread).astype(float)


def _penalties(score: Coefficients, hessian: Hessian, blocks: Int[np.ndarray, " terms"]) -> Coefficients:
    """The ridge penalties that give a quadratic loss, with this score at 0, the most evidence (MacKay, 1992)."""
    penalties = np.full(len(blocks), _FIRST_PENALTY)
    for _ in range(_MOST_STEPS):
        covariance = np.linalg.inv(hessian + np.diag(penalties))
        well_determined = np.bincount(blocks, 1 - penalties * np.diag(covariance))
        squares = np.bincount(blocks, (covariance @ score) ** 2)
        penalties = np.clip(well_determined / (squares + 1e-12), *_PENALTIES)[blocks]
    return penalties


def _penalized_loss(folds: list[Choices], penalties: Coefficients, coefficients: Coefficients) -> float:
    return float(sum(fold.losses(coefficients).sum() for fold in folds) + 0.5 * penalties @ coefficients**2)


def cross_fitted_coefficients(
    folds: list[Choices], blocks: Int[np.ndarray, " terms"], least_gain: float
) -> list[Coefficients] | None:
    """For each fold, the coefficients that the other folds give; or None, unless they clearly beat 0 out of sample.

    Each block of terms is shrunk towards 0 as far as the data call for, so one that says nothing costs next to nothing.

    Args:
        folds: The data.
        blocks: The number of each term's block.
        least_gain: In log probability for each data set.
    """
    coefficients = np.zeros(len(blocks))
    count = sum(len(fold.offsets) for fold in folds)
    steps_taken = 0
    while True:
        by_fold = [fold.derivatives(coefficients) for fold in folds]
        gradient, hessian = (np.sum(parts, axis=0) for parts in zip(*by_fold, strict=True))
        penalties = _penalties(hessian @ coefficients - gradient, hessian, blocks)
        gradient += penalties * coefficients
        hessian += np.diag(penalties)
        step = np.linalg.solve(hessian, gradient)
        if not steps_taken and gradient @ step < least_gain * count:
            return None
        if gradient @ step < _CONVERGED or steps_taken == _MOST_STEPS - 1:
            break
        trials = [coefficients - length * step for length in _STEP_LENGTHS]
        coefficients = trials[np.argmin([_penalized_loss(folds, penalties, trial) for trial in trials])]
        steps_taken += 1
    # One Newton step from the fit to all the folds takes a fold's part out.
    fits = [coefficients - np.linalg.solve(hessian - second, gradient - first) for first, second in by_fold]
    gains = np.concatenate([fold.losses(0 * fit) - fold.losses(fit) for fold, fit in zip(folds, fits, strict=True)])
    return fits if gains.mean() > least_gain + 2 * gains.std() / math.sqrt(count) else None
