"""Measure, and correct, how a learnt likelihood errs on simulations that it never saw.

Each data set is weighed at its own parameters and at those of a few other simulations: its atoms. Under the true
likelihood, the chance that an atom is the one that made the data is in proportion to its likelihood, whatever law the
parameters came from. A regression on that choice finds any pull on the parameters, and any overconfidence. It needs no
smoothness, and it weighs two likelihoods against each other.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .contrastive import Choices

_ATOMS = 12  # for each data set. More add little, unless the parameters are very many.
_WORST = 8.0  # by which another atom may lead in log likelihood, so that a few wild simulations do not flatten it
_LEAST_ODDS = -200.0  # keeps the products finite in float32
_WEAK = 0.5  # a penalty on each coefficient, for when every choice is certain and so says nothing
_NEWTON_STEPS = 10
# The prior of the coefficients, as sizes and their chances. Most fits err slightly, and a few grossly. So a noisy
# measurement changes next to nothing, and a clear one is applied whole.
_ERRORS = (0.04, 0.9), (0.2, 0.08), (1.0, 0.02)


@dataclass(frozen=True)
class Correction:
    """log likelihood -> power * log likelihood + (table - centre) @ pull + offset."""

    power: float
    centre: np.ndarray
    pull: np.ndarray
    offset: float = 0.0

    def __call__(self, logs: Any, table: Any) -> Any:
        return self.power * logs + (table - self.centre[None]) @ self.pull + self.offset


class Calibration(NamedTuple):
    """The coefficients are the excess of the power over 1, and then the pull on each standardised parameter."""

    correction: Correction
    coefficients: np.ndarray  # as they were measured
    covariance: np.ndarray  # of those
    kept: np.ndarray  # the share of each that the correction applies
    units: np.ndarray  # of the parameters
    losses: np.ndarray  # of each data set's choice, under the correction
    disagreement: float  # between the members: the variance that it gives one parameter's mean, in squared sds


def atoms_for(count: int, rng: np.random.Generator) -> np.ndarray:
    """By (data sets, atoms), positions among the simulations. The first is each one's own."""
    shifts = np.r_[0, rng.choice(np.arange(1, count), min(_ATOMS, count) - 1, replace=False)]
    return (np.arange(count)[:, None] + shifts) % count


def _trusted(measured: np.ndarray, covariance: np.ndarray) -> float:
    """The share of some measured coefficients that is real: their posterior mean, as a share of them."""
    noise, axes = np.linalg.eigh(covariance)
    logs, shares = [], []
    for size, chance in _ERRORS:
        logs.append(np.log(chance) - 0.5 * np.sum((measured @ axes) ** 2 / (noise + size**2) + np.log(noise + size**2)))
        shares.append(size**2 / (np.median(noise) + size**2))
    return float(np.exp(logs - np.logaddexp.reduce(logs)) @ shares)


def _relative(member_logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each atom's lead over the true one: by member, and their mean."""
    relative = np.clip(member_logs - member_logs[..., :1], _LEAST_ODDS, -_LEAST_ODDS)
    return relative, np.minimum(relative.mean(axis=0), _WORST)


def _standardised(table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    centre, units = table.mean(axis=0), np.where(table.std(axis=0) > 0, table.std(axis=0), np.inf)
    return (table - centre) / units, centre, units


def _regressed(logs: np.ndarray, terms: np.ndarray) -> tuple[Choices, np.ndarray, np.ndarray]:
    """The coefficients of `logs`, in excess of 1, and of further terms; and their covariance."""
    terms = np.concatenate([logs[..., None], terms], axis=2)
    choices, vector = Choices(terms.astype(np.float32), logs.astype(np.float32)), np.zeros(terms.shape[2])
    curvature = np.eye(len(vector))
    for _ in range(_NEWTON_STEPS):
        gradient, curvature = choices.derivatives(vector)
        curvature = curvature + _WEAK * np.eye(len(vector))
        step = np.linalg.solve(curvature, gradient + _WEAK * vector)
        vector -= step * min(1.0, 0.4 * (1 + vector[0]) / (abs(step[0]) + 1e-12))  # so the power stays above 0
    return choices, vector, np.linalg.inv(curvature)


def share_of(other_logs: np.ndarray, member_logs: np.ndarray, table: np.ndarray, atoms: np.ndarray) -> float:
    """The share of another log likelihood in the weighted mean of the two that picks the true atoms best.

    Two likelihoods that err in different ways are better together than either is alone. The share is cut by its
    standard error, so one that adds nothing is seldom let in.
    """
    ours, theirs = _relative(member_logs)[1], _relative(other_logs)[1]
    gaps = np.clip(theirs - ours, -3 * _WORST, 3 * _WORST)
    _, vector, covariance = _regressed(ours, np.concatenate([gaps[..., None], _standardised(table)[0][atoms]], axis=2))
    share = np.clip(vector[1] / (1 + vector[0]), 0.0, 1.0)
    return float(share * max(1 - covariance[1, 1] / (vector[1] ** 2 + 1e-300), 0.0))


def calibrated(member_logs: np.ndarray, table: np.ndarray, atoms: np.ndarray) -> Calibration:
    """`member_logs` are by (members, data sets, atoms)."""
    (standard, centre, units), (relative, logs) = _standardised(table), _relative(member_logs)
    choices, vector, covariance = _regressed(logs, standard[atoms])
    # The power's standard error is in proportion to it, so one below 1 is judged by its logarithm.
    low = min(1 + vector[0], 1.0)
    of_power = _trusted(vector[:1] if low == 1 else np.log([low]), covariance[:1, :1] / low**2)
    of_pull = _trusted(vector[1:], covariance[1:, 1:])
    kept = np.r_[of_power, np.full(len(centre), of_pull)]
    losses, shares = choices.chances(kept * vector)
    apart = relative - relative.mean(axis=0)
    apart = np.clip(apart - np.sum(shares * apart, axis=2, keepdims=True), -3, 3)
    spread = np.sum(shares * apart**2, axis=2).mean() / max(len(relative) - 1, 1)
    # Where the own atom stands out, the others show little of a difference between the members.
    room = np.mean(1 - np.sum(shares**2, axis=1)) * np.count_nonzero(np.isfinite(units))
    correction = Correction(float(1 + kept[0] * vector[0]), centre, (kept * vector)[1:] / units)
    return Calibration(correction, vector, covariance, kept, units, losses, float(spread / max(room, 0.1)))
