"""Measure, and correct, how a learnt likelihood errs on held-out simulations.

Each data set is weighed at its own parameters and at those of a few other simulations: its *atoms*. Under the true
likelihood, the probability that an atom is the one that made the data is in proportion to its likelihood, whatever law
the parameters came from. A regression on that choice finds any bias in the score, and any overconfidence. It needs no
smoothness, and it weighs two likelihoods against each other.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...data.data_sets import DataSets
from ...estimators.combined import Correction
from ...estimators.contrastive import Choices, Coefficients, Hessian
from ...estimators.interface import LearntLikelihood, Simulations
from ...estimators.parameters import Parameters

AtomLogProbs = Float[np.ndarray, "members sets atoms"]

FEWEST_HELD_OUT = 20  # simulations, without which nothing is measured
_ATOMS = 12  # for each data set. More add little, unless the parameters are very many.
_MOST_CELLS = 400_000  # in the data sets that are weighed, each at all its atoms
_FEWEST_WEIGHED = 150  # data sets, however long they are
_MOST_LEAD = 8.0  # of another atom, in log likelihood, so that a few outlying simulations do not flatten it
_LARGEST_GAP = 200.0  # between two atoms, which keeps the products finite in float32
_LARGEST_DISAGREEMENT = 3.0  # of two members about one atom, that counts
_RIDGE = 0.5  # a penalty on each coefficient, for when every choice is certain and so says nothing
_NEWTON_STEPS = 10
_MOST_POWER_STEP = 0.4  # as a share of the power, so that it stays above 0
_REACH = 2.0  # times as far as any held-out simulation lies: how far a pull is taken to hold
_SLIGHT = 0.05  # the share of a measured bias that is not worth correcting
# The prior of the coefficients, as sds and their probabilities. Most fits err slightly, and a few grossly. So a noisy
# measurement changes next to nothing, and a clear one is applied whole.
_PRIOR_SDS = np.array([0.04, 0.2, 1.0])
_PRIOR_WEIGHTS = np.array([0.9, 0.08, 0.02])


class Contrast(NamedTuple):
    """Held-out data sets, each with its atoms. Atoms come from failed simulations too, or success would not count."""

    parameters: Parameters  # of all the held-out simulations
    units: Float[np.ndarray, " parameters"]  # their sds within a stratum; infinite where one does not vary
    data: DataSets  # of those that can be weighed
    atoms: Int[np.ndarray, "sets atoms"]  # positions among the parameters. The first is each data set's own.
    offered: Bool[np.ndarray, "sets atoms"]  # False where a small stratum has no further atom

    def log_probs(self, likelihood: LearntLikelihood, rng: np.random.Generator) -> AtomLogProbs:
        """Each member's log likelihood of each data set at each of its atoms."""
        which = np.nonzero(self.offered)[0]
        found = likelihood.member_log_probs(
            self.parameters[self.atoms[self.offered]], likelihood.encode(self.data, rng), which
        )
        log_probs = np.zeros((len(found), *self.atoms.shape))
        log_probs[:, self.offered] = found
        return log_probs

    @property
    def standardized(self) -> Float[np.ndarray, "sets atoms parameters"]:
        """The atoms, as differences from the true one in `units`."""
        return (self.parameters[self.atoms] - self.parameters[self.atoms[:, :1]]) / self.units


def contrast_of(
    held_out: Simulations, usable: Bool[np.ndarray, " sets"], strata: Int[np.ndarray, " sets"], rng: np.random.Generator
) -> Contrast | None:
    """The contrast of the `usable` simulations, or None if they are too few.

    Atoms come from a data set's own stratum, within which all parameters were drawn from one law.
    """
    parameters, data = held_out
    kept = np.flatnonzero(usable)[: max(_MOST_CELLS // max(data.rows[:1].size, 1), _FEWEST_WEIGHED)]
    if len(kept) < FEWEST_HELD_OUT + parameters.shape[1]:
        return None
    atoms = np.tile(np.arange(len(parameters))[:, None], _ATOMS)
    offered = np.zeros(atoms.shape, bool)
    deviations = np.zeros(parameters.shape)
    for stratum in np.unique(strata):
        members = np.flatnonzero(strata == stratum)
        count = min(_ATOMS, len(members))
        shifts = np.r_[0, rng.choice(np.arange(1, len(members)), count - 1, replace=False)]
        atoms[members, :count] = members[(np.arange(len(members))[:, None] + shifts) % len(members)]
        offered[members, :count] = True
        deviations[members] = parameters[members] - parameters[members].mean(axis=0)
    sds = np.sqrt(np.mean(deviations**2, axis=0))
    units = np.where(sds > 1e-12 * np.abs(parameters).max(axis=0), sds, np.inf)
    return Contrast(parameters, units, data.take(kept), atoms[kept], offered[kept])


class MeasuredBias(NamedTuple):
    """What a contrast showed. The coefficients are the excess of the power over 1, and then each parameter's pull."""

    correction: Correction | None  # None if it would be too slight to matter
    coefficients: Coefficients  # as they were measured, for standardised parameters
    covariance: Hessian  # of those
    shrinkage: Coefficients  # the share of each that the correction applies
    units: Float[np.ndarray, " parameters"]
    simulations: int  # that it rests on
    disagreement: float  # between the members: the variance that it gives one parameter's mean, in squared sds


def _shrinkage(measured: Coefficients, covariance: Hessian, scale: float = 1.0) -> float:
    """The posterior mean of some coefficients, as a share of what was measured. `scale` multiplies the prior's sds."""
    noise, axes = np.linalg.eigh(covariance)
    variances = noise + (scale * _PRIOR_SDS[:, None]) ** 2
    log_weights = np.log(_PRIOR_WEIGHTS) - 0.5 * np.sum((measured @ axes) ** 2 / variances + np.log(variances), axis=1)
    shares = (scale * _PRIOR_SDS) ** 2 / (np.median(noise) + (scale * _PRIOR_SDS) ** 2)
    return float(np.exp(log_weights - np.logaddexp.reduce(log_weights)) @ shares)


def _leads(log_probs: AtomLogProbs) -> AtomLogProbs:
    """Each atom's lead over the true one."""
    return np.clip(log_probs - log_probs[..., :1], -_LARGEST_GAP, _LARGEST_GAP)


def _mean_leads(log_probs: AtomLogProbs) -> Float[np.ndarray, "sets atoms"]:
    return np.minimum(_leads(log_probs).mean(axis=0), _MOST_LEAD)


def _regress(
    contrast: Contrast, leads: Float[np.ndarray, "sets atoms"], terms: Float[np.ndarray, "sets atoms terms"]
) -> tuple[Choices, Coefficients, Hessian]:
    """The coefficient of the `leads`, in excess of 1, and those of further terms; and their covariance."""
    terms = np.concatenate([leads[..., None], terms], axis=2)
    choices = Choices(terms.astype(np.float32), np.where(contrast.offered, leads, -_LARGEST_GAP).astype(np.float32))
    coefficients = np.zeros(terms.shape[2])
    hessian = np.eye(len(coefficients))
    for _ in range(_NEWTON_STEPS):
        gradient, hessian = choices.derivatives(coefficients)
        hessian = hessian + _RIDGE * np.eye(len(coefficients))
        step = np.linalg.solve(hessian, gradient + _RIDGE * coefficients)
        coefficients -= step * min(1.0, _MOST_POWER_STEP * (1 + coefficients[0]) / (abs(step[0]) + 1e-12))
    return choices, coefficients, np.linalg.inv(hessian)


def best_share(contrast: Contrast, log_probs: AtomLogProbs, of_alternative: AtomLogProbs) -> float:
    """The weight of an alternative log likelihood, in the weighted mean of the two that picks the true atoms best.

    Two likelihoods that err in different ways are better together than either is alone. The share is cut by its
    standard error, so one that adds nothing is seldom let in.
    """
    leads = _mean_leads(log_probs)
    gaps = np.clip(_mean_leads(of_alternative) - leads, -3 * _MOST_LEAD, 3 * _MOST_LEAD)
    _, coefficients, covariance = _regress(contrast, leads, np.concatenate([gaps[..., None], contrast.standardized], 2))
    share = np.clip(coefficients[1] / (1 + coefficients[0]), 0.0, 1.0)
    return float(share * max(1 - covariance[1, 1] / (coefficients[1] ** 2 + 1e-300), 0.0))


def _disagreement(log_probs: AtomLogProbs, probabilities: Float[np.ndarray, "sets atoms"], parameters: int) -> float:
    leads = _leads(log_probs)
    deviations = leads - leads.mean(axis=0)
    deviations -= np.sum(probabilities * deviations, axis=2, keepdims=True)
    deviations = np.clip(deviations, -_LARGEST_DISAGREEMENT, _LARGEST_DISAGREEMENT)
    variance = np.sum(probabilities * deviations**2, axis=2).mean() / max(len(leads) - 1, 1)
    # Where the true atom stands out, the others show little of a difference between the members.
    visible = np.mean(1 - np.sum(probabilities**2, axis=1)) * parameters
    return float(variance / max(visible, 0.1))


def measure_bias(contrast: Contrast, log_probs: AtomLogProbs, data_sets: int = 1) -> MeasuredBias:
    """Measure the bias of the likelihood that gave these `log_probs`, and find its correction.

    A pull adds up over the observed `data_sets` that share a parameter, so with more it must be clearer to be applied.
    """
    choices, coefficients, covariance = _regress(contrast, _mean_leads(log_probs), contrast.standardized)
    # The power's standard error is in proportion to it, so one below 1 is judged by its logarithm.
    low = min(1 + coefficients[0], 1.0)
    of_power = _shrinkage(coefficients[:1] if low == 1 else np.log([low]), covariance[:1, :1] / low**2)
    of_pull = _shrinkage(coefficients[1:], covariance[1:, 1:], data_sets**-0.5)
    shrinkage = np.r_[of_power, np.full(len(contrast.units), of_pull)]
    applied = shrinkage * coefficients
    centre = contrast.parameters.mean(axis=0)
    pull = applied[1:] / contrast.units
    limit = _REACH * float(np.abs((contrast.parameters - centre) @ pull).max())
    correction = Correction(float(1 + applied[0]), centre, pull, limit=limit)
    return MeasuredBias(
        correction if shrinkage.max() >= _SLIGHT else None,
        coefficients,
        covariance,
        shrinkage,
        contrast.units,
        len(contrast.atoms),
        _disagreement(log_probs, choices.probabilities(applied), int(np.isfinite(contrast.units).sum())),
    )
