"""Tell a posterior that is too wide, by paired replicates: two held-out simulations at the same parameters.

A network that cannot follow how the data depend on the parameters takes the rest for noise. Its posterior is then too
wide, and yet covers rightly. But noise differs between two replicates, and what the network missed does not. So the
correlation between their estimates is the share of the posterior's variance that a better network would remove.
"""

import numpy as np
from jaxtyping import Float, Int

from ...estimators.interface import LearntLikelihood, Simulations
from ...estimators.parameters import Parameters

_STEP = 0.004  # in posterior sds, of a central difference
_MOST_CELLS = 100_000  # in the data sets that are weighed
_PAIRS = 15, 40  # the fewest from which anything is told; and that are weighed, however long they are
_MOST_PAIRS = 300
_FAR = 4.0  # times the usual deviation, at which an estimate is cut, so that no one pair decides
_SURE = 2.5  # standard errors, by which a correlation is lessened
_MOST_SHARE = 0.99


def _pairs(likelihood: LearntLikelihood, held_out: Simulations) -> Int[np.ndarray, "pairs 2"]:
    parameters, data = held_out
    usable = likelihood.usable(data) & likelihood.region.contains(parameters)
    pairs = np.arange(len(parameters) // 2 * 2).reshape(-1, 2)
    pairs = pairs[usable[pairs].all(axis=1) & np.equal(*parameters[pairs.T]).all(axis=1)]
    return pairs[: np.clip(_MOST_CELLS // max(2 * data.rows[:1].size, 1), _PAIRS[1], _MOST_PAIRS)]


def _shifts(
    likelihood: LearntLikelihood, simulations: Simulations, draws: Parameters, rng: np.random.Generator
) -> Float[np.ndarray, "parameters sets"]:
    """How far each data set pulls each posterior mean from its own parameters, in the sds of these draws.

    That is the score times their covariance. A whole number has no score, and so no pull.
    """
    parameters, data = simulations
    encoded = likelihood.encode(data, rng)
    which = np.arange(len(parameters))
    centred = (draws - draws.mean(axis=0)) * np.any(draws % 1 != 0, axis=0)
    directions = centred.T @ centred / len(draws) / np.maximum(draws.std(axis=0), 1e-150)[:, None]

    def log_probs(step: Float[np.ndarray, " parameters"]) -> Float[np.ndarray, " sets"]:
        return likelihood.member_log_probs(parameters + step, encoded, which).mean(axis=0, dtype=float)

    return np.array([(log_probs(step) - log_probs(-step)) / (2 * _STEP) for step in _STEP * directions])


def excess_variance(
    likelihood: LearntLikelihood, held_out: Simulations, draws: Parameters, rng: np.random.Generator
) -> Float[np.ndarray, " parameters"]:
    """The share of each parameter's variance among the posterior `draws` that is surely due to the networks."""
    pairs = _pairs(likelihood, held_out)
    if len(pairs) < _PAIRS[0]:
        return np.zeros(draws.shape[1])
    shifts = _shifts(likelihood, held_out.take(pairs.T.ravel()), draws, rng)
    shifts -= np.median(shifts, axis=1, keepdims=True)
    bound = _FAR * np.quantile(np.abs(shifts), 0.68, axis=1, keepdims=True)
    shifts = np.clip(shifts, -bound, bound)
    first, second = np.split(shifts - shifts.mean(axis=1, keepdims=True), 2, axis=1)
    variances = shifts.var(axis=1)
    correlations = np.clip(np.mean(first * second, axis=1) / np.maximum(variances, 1e-150), 0.0, 1 - 1e-9)
    at_least = np.tanh(np.arctanh(correlations) - _SURE / np.sqrt(len(pairs) - 3))  # Fisher's transformation
    # Where the prior sets most of a posterior's width, the likelihood's error counts for little.
    return np.clip(at_least * np.minimum(variances, 1.0), 0.0, _MOST_SHARE)
