"""Which statistics can the model not match? Each gets a shift that is 0 unless the data insist (Frazier and Drovandi,
2021).

The statistics are taken to be normal about a regression on the parameters, for this question alone. A stray one is then
left out of the likelihood, whose law is learnt as usual.
"""

import numpy as np

from ...numerics.regression import quadratic_count, ridge_fit, terms_of

_PRIOR_CHANCE = 0.05  # that any one statistic is stray
_SHIFT = 10.0  # the sd of a stray one's shift, in sds of that statistic among the simulations
_SWEEPS, _WARM_UP = 40, 10  # of Gibbs sampling
_POINTS = 400  # simulations over whose parameters the likelihood is averaged


def stray_statistics(
    points: np.ndarray, warped: np.ndarray, seen: np.ndarray, used: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each statistic, the chance that the model did not make the observed value. It is 0 for those not `used`."""
    count = quadratic_count(points.shape[1])
    terms, units = terms_of(points, count if len(points) > 10 * count else 0), warped.std(axis=0)[used]
    values, seen = warped[:, used] / units, seen[used] / units
    means = terms @ ridge_fit(terms, values, 1e-6)
    covariance = np.atleast_2d(np.cov((values - means).T)) + 1e-9 * np.eye(len(seen))
    # Far beyond the shift's own scale, a statistic would pull on the others through it.
    shifts = np.maximum(_SHIFT, 3 * np.abs(seen - values.mean(axis=0))) ** 2
    gaps, stray, chances = seen - means[:_POINTS], np.zeros(len(seen), bool), np.zeros(len(seen))
    for sweep in range(_SWEEPS):
        precision = np.linalg.inv(covariance + np.diag(stray * shifts))
        pulls = gaps @ precision
        logs = -0.5 * np.sum(pulls * gaps, axis=1)
        for k in rng.permutation(len(seen)):  # each flip changes the precision by a matrix of rank one
            change = -shifts[k] if stray[k] else shifts[k]
            factor = max(1 + change * precision[k, k], 1e-300)
            flipped = logs + 0.5 * change / factor * pulls[:, k] ** 2
            log_odds = np.logaddexp.reduce(flipped) - np.logaddexp.reduce(logs) - 0.5 * np.log(factor)
            log_odds = np.sign(change) * log_odds + np.log(_PRIOR_CHANCE / (1 - _PRIOR_CHANCE))
            chance = 0.5 + 0.5 * np.tanh(log_odds / 2)
            chances[k] += chance * (sweep >= _WARM_UP) / (_SWEEPS - _WARM_UP)
            if (rng.random() < chance) != stray[k]:
                pulls = pulls - change / factor * np.outer(pulls[:, k], precision[k])
                precision = precision - change / factor * np.outer(precision[k], precision[k])
                stray[k], logs = not stray[k], flipped
    found = np.zeros(len(used))
    found[used] = chances
    if np.all(chances > 0.5):  # one must stay, or there is no likelihood
        found[np.flatnonzero(used)[np.argmin(chances)]] = 0.5
    return found
