"""Whether Markov chains have mixed: rank-normalised split R-hat and effective sample size (Vehtari et al., 2021)."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri


@dataclass(frozen=True)
class Diagnostics:
    """How well the chains mixed.

    Attributes:
        effective_sample_size: The least over the monitored quantities, and at most the number of draws.
        r_hat: The greatest over those quantities.
        chains: How many chains gave the draws.
        sweeps: The length of each.
        evaluations: Of the density, in all. A gradient counts as three.
        trusted: Whether R-hat and the effective sample size pass the thresholds of the settings.
    """

    effective_sample_size: float
    r_hat: float
    chains: int
    sweeps: int
    evaluations: int
    trusted: bool


def normal_scores(values: Float[np.ndarray, "draws columns"]) -> Float[np.ndarray, "draws columns"]:
    """Replace each value by the normal quantile of its rank in its column (Blom, 1958). Ties share their mean rank."""
    scores = np.empty(values.shape)
    for column, entries in enumerate(values.T):
        _, place, counts = np.unique(entries, return_inverse=True, return_counts=True)
        ranks = np.cumsum(counts) - (counts - 1) / 2
        scores[:, column] = ndtri((ranks - 3 / 8) / (len(values) + 1 / 4))[place]
    return scores


def ess_and_r_hat(
    trace: Float[np.ndarray, "sweeps chains columns"],
) -> tuple[Float[np.ndarray, " columns"], Float[np.ndarray, " columns"]]:
    """The effective sample size and the split R-hat of each column, from at least four sweeps.

    A column that is the same throughout, such as the log density of a uniform law, has nothing to mix and passes,
    unless all the columns are so. One that varies only between the chains fails.
    """
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    sweeps, chains, columns = trace.shape
    scores = normal_scores(trace.reshape(-1, columns)).reshape(trace.shape).swapaxes(0, 1)
    halves = np.concatenate([scores[:, : sweeps // 2], scores[:, -(sweeps // 2) :]])
    moves = np.ptp(halves, axis=1).any(axis=0)
    passes = ~np.ptp(scores, axis=(0, 1)).astype(bool) & moves.any()
    sizes = np.where(passes, float(sweeps * chains), 1.0)
    r_hats = np.where(passes, 1.0, np.inf)
    if moves.any():
        with np.errstate(invalid="ignore", divide="ignore"):
            estimates = effective_sample_size(halves[..., moves])
        # Chains that alternate give a negative or a huge estimate.
        sizes[moves] = np.minimum(np.abs(np.nan_to_num(estimates, nan=1.0)), sweeps * chains)
        r_hats[moves] = gelman_rubin(halves[..., moves])
    return sizes, r_hats
