"""Find the statistics that the model cannot match: each gets a shift that is 0 unless the data insist.

This is the mean adjustment of Frazier and Drovandi (2021). The statistics are taken to be normal about a regression on
the parameters, for this question alone. An outlier is then left out of the likelihood, whose law is learnt as usual.
"""

import numpy as np
from jaxtyping import Bool, Float

from ...numerics.regression import polynomial_terms, quadratic_count, ridge_fit
from ..parameters import Parameters

_PRIOR_PROBABILITY = 0.05  # that any one statistic is an outlier
_SHIFT = 10.0  # the sd of an outlier's shift, in sds of that statistic among the simulations
_SWEEPS = 40  # of Gibbs sampling
_WARM_UP = 10
_POINTS = 400  # simulations over whose parameters the likelihood is averaged
_POINTS_FOR_A_TERM = 10  # without which the regression is linear


def outlier_probabilities(
    whitened: Parameters,
    warped: Float[np.ndarray, "points statistics"],
    observed: Float[np.ndarray, " statistics"],
    used: Bool[np.ndarray, " statistics"],
    rng: np.random.Generator,
) -> Float[np.ndarray, " statistics"]:
    """The probability that the model did not make each observed statistic. It is 0 for those not `used`."""
    quadratic = quadratic_count(whitened.shape[1])
    terms = polynomial_terms(whitened, quadratic if len(whitened) > _POINTS_FOR_A_TERM * quadratic else 0)
    units = warped.std(axis=0)[used]
    values = warped[:, used] / units
    observed = observed[used] / units
    means = terms @ ridge_fit(terms, values, 1e-6)
    covariance = np.atleast_2d(np.cov((values - means).T)) + 1e-9 * np.eye(len(observed))
    # Far beyond the shift's own scale, a statistic would pull on the others through it.
    shift_variances = np.maximum(_SHIFT, 3 * np.abs(observed - values.mean(axis=0))) ** 2
    residuals = observed - means[:_POINTS]
    is_outlier = np.zeros(len(observed), bool)
    probabilities = np.zeros(len(observed))
    for sweep in range(_SWEEPS):
        precision = np.linalg.inv(covariance + np.diag(is_outlier * shift_variances))
        scores = residuals @ precision
        log_likelihoods = -0.5 * np.sum(scores * residuals, axis=1)
        for k in rng.permutation(len(observed)):  # each flip changes the precision by a matrix of rank one
            change = -shift_variances[k] if is_outlier[k] else shift_variances[k]
            factor = max(1 + change * precision[k, k], 1e-300)
            if_flipped = log_likelihoods + 0.5 * change / factor * scores[:, k] ** 2
            log_ratio = np.logaddexp.reduce(if_flipped) - np.logaddexp.reduce(log_likelihoods) - 0.5 * np.log(factor)
            log_odds = np.sign(change) * log_ratio + np.log(_PRIOR_PROBABILITY / (1 - _PRIOR_PROBABILITY))
            probability = 0.5 + 0.5 * np.tanh(log_odds / 2)
            if sweep >= _WARM_UP:
                probabilities[k] += probability / (_SWEEPS - _WARM_UP)
            if (rng.random() < probability) != is_outlier[k]:
                scores = scores - change / factor * np.outer(scores[:, k], precision[k])
                precision = precision - change / factor * np.outer(precision[k], precision[k])
                log_likelihoods = if_flipped
                is_outlier[k] = not is_outlier[k]
    if np.all(probabilities > 0.5):  # one must stay, or there is no likelihood
        probabilities[np.argmin(probabilities)] = 0.5
    found = np.zeros(len(used))
    found[used] = probabilities
    return found
