"""The contrastive loss: a conditional logistic regression, whose score picks the true one among a data set's atoms.

Terms come in blocks. Each block is shrunk towards 0 as far as the data call for (MacKay, 1992), so one that says
nothing costs next to nothing.
"""

import math
from typing import NamedTuple

import numpy as np

_MOST_STEPS = 12  # of Newton's method, and of the updates of the penalties. Both settle in about half as many.
_FIRST_PENALTY = 20.0  # where those updates start


class Choices(NamedTuple):
    """By data set and atom, in float32. The first atom is the true one."""

    terms: np.ndarray  # with the terms along a last axis
    known: np.ndarray  # the part of the score that is not fitted

    def chances(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each data set's loss, and each atom's chance."""
        odds = (self.terms.reshape(-1, len(vector)) @ vector.astype(np.float32)).reshape(self.known.shape) + self.known
        odds -= odds.max(axis=1, keepdims=True)
        totals = (chances := np.exp(odds)).sum(axis=1)
        return (np.log(totals) - odds[:, 0]).astype(float), chances / totals[:, None]

    def derivatives(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and second of the total loss."""
        chances = self.chances(vector)[1]
        means = (chances[:, None] @ self.terms)[:, 0]
        spread = ((self.terms - means[:, None]) * np.sqrt(chances)[..., None]).reshape(-1, len(vector))
        return (means - self.terms[:, 0]).sum(axis=0, dtype=float), (spread.T @ spread).astype(float)


def _penalties(pull: np.ndarray, curvature: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Those under which a quadratic loss, with this gradient at 0, has the most evidence."""
    penalties = np.full(len(blocks), _FIRST_PENALTY)
    for _ in range(_MOST_STEPS):
        covariance = np.linalg.inv(curvature + np.diag(penalties))
        settled, squares = (
            np.bincount(blocks, x) for x in (1 - penalties * np.diag(covariance), (covariance @ pull) ** 2)
        )
        penalties = np.clip(settled / (squares + 1e-12), 1.0, 1e7)[blocks]
    return penalties


def left_out_fits(folds: list[Choices], blocks: np.ndarray, least_gain: float) -> list[np.ndarray] | None:
    """For each fold, the coefficients that the others give; or None, unless they clearly beat 0 on the folds left out.

    `blocks` numbers each term's block. `least_gain` is in log chance for each data set.
    """
    vector, count = np.zeros(len(blocks)), sum(len(fold.known) for fold in folds)
    turn = 0
    while True:
        parts = [fold.derivatives(vector) for fold in folds]
        gradient, curvature = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        penalties = _penalties(curvature @ vector - gradient, curvature, blocks)
        gradient, curvature = gradient + penalties * vector, curvature + np.diag(penalties)
        step = np.linalg.solve(curvature, gradient)
        if not turn and gradient @ step < least_gain * count:
            return None
        if gradient @ step < 4 or turn == _MOST_STEPS - 1:
            break

        def loss(vector: np.ndarray, penalties: np.ndarray = penalties) -> float:
            return float(sum(fold.chances(vector)[0].sum() for fold in folds) + 0.5 * penalties @ vector**2)

        vector = min((vector - share * step for share in (0.0, 0.05, 0.25, 1.0, 1.6)), key=loss)
        turn += 1
    # One Newton step from the fit to all the folds takes a fold's part out.
    vectors = [vector - np.linalg.solve(curvature - second, gradient - first) for first, second in parts]
    gains = np.concatenate([x.chances(0 * own)[0] - x.chances(own)[0] for x, own in zip(folds, vectors, strict=True)])
    return vectors if gains.mean() > least_gain + 2 * gains.std() / math.sqrt(count) else None
