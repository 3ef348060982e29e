"""The normalising constant of a density, by bridge sampling."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from .weights import log_mean_weight

_MAX_ITERATIONS = 100  # of the fixed point, which takes under ten unless the proposal and the density hardly overlap
_TOLERANCE = 1e-6  # in the log evidence, far below its Monte Carlo error


class LogEvidence(NamedTuple):
    """An estimate of the log evidence. One of a model with groups also says how well the others predict each."""

    value: float
    error: float
    left_out: Float[np.ndarray, " groups"] | None = None  # the log density of each group's data, given the others'
    effective_draws: Float[np.ndarray, " groups"] | None = None  # behind each of those


def bridge_sampling(
    of_proposals: Float[np.ndarray, " proposals"], of_draws: Float[np.ndarray, " draws"], effective_draws: float
) -> tuple[float, float]:
    """Estimate the log evidence with the optimal bridge of Meng and Wong (1996), and its standard error.

    Args:
        of_proposals: The log of the density over a normalised proposal, at independent draws from the proposal.
        of_draws: The same at draws from the density.
        effective_draws: The effective number of those.

    The draws may be some of the very proposals. So the standard errors of the ratio's two sides (Fruhwirth-Schnatter,
    2004) are added, not their squares, which holds whatever their correlation.
    """
    log_evidence = log_mean_weight(of_proposals)
    if not np.isfinite(log_evidence):
        return np.nan, np.inf
    log_odds = np.log(effective_draws / len(of_proposals))
    error = np.inf
    for _ in range(_MAX_ITERATIONS):
        above = expit(of_proposals - log_evidence + log_odds)
        below = expit(log_evidence - of_draws - log_odds)
        if not (above.mean() > 0 and below.mean() > 0):
            return log_evidence, np.inf
        change = float(np.log(above.mean()) - np.log(below.mean()) - log_odds)
        log_evidence += change
        error = np.std(above / above.mean()) / np.sqrt(len(above))
        error += np.std(below / below.mean()) / np.sqrt(effective_draws)
        if abs(change) < _TOLERANCE:
            break
    return log_evidence, float(error)
