"""The evidence of a model with groups, by importance sampling squared (Tran et al., 2013).

The shared coordinates are drawn from a Student t law about their posterior. At each draw, every group's own coordinates
are integrated out by a few draws of their own. One weight for all the coordinates together would soon be useless, since
its variance grows exponentially with the number of groups.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...numerics.rows import join
from ..evidence import LogEvidence
from ..weights import effective_sample_size, log_mean_weight
from .conditional import log_determinants
from .density import GroupDensity
from .hierarchy import Shared
from .moves import GroupMoves, fit_shared, student_t_draws

_SHARED_DRAWS = 256
_MOST_SHARED_DRAWS = 1024  # if the posterior without some group lies far from that with it
_ENOUGH_EFFECTIVE = 25  # draws without each group, which give its prediction to about a fifth
_LEAST_EFFECTIVE = 10  # draws, from which their own variance can be judged
_GROUP_DRAWS = 8  # for each of those. Together they cost as much as 32 sweeps of the chains.


class _Weighed(NamedTuple):
    """Draws of the shared and the tied coordinates."""

    log_weights: Float[np.ndarray, " draws"]
    of_groups: Float[np.ndarray, "draws groups"]  # the part of those that each group's data add
    noise: Float[np.ndarray, " draws"]  # the variance of each log weight, from the draws of private coordinates


def _weighed(density: GroupDensity, moves: GroupMoves, shared: Shared, log_proposal: np.ndarray) -> _Weighed:
    draws = moves.draw_groups(shared, _GROUP_DRAWS if len(moves.ties.private) else 1)
    states = [density.evaluate(shared, group_level) for group_level in draws.group_level]
    prior = states[0].prior
    of_draws = np.array([density.group_log_densities(state) for state in states]) - prior.log_tied - draws.log_private
    of_groups = np.logaddexp.reduce(np.fmax(of_draws, -np.inf), axis=0) - np.log(len(states))  # NaN counts as -inf
    log_density = prior.log_shared + np.sum(prior.log_tied + of_groups, axis=1)
    noise = np.var(np.exp(of_draws - of_groups[None]), axis=0).sum(axis=1) / len(states)
    return _Weighed(np.fmax(log_density - log_proposal - draws.log_tied, -np.inf), of_groups, noise)


def _without_each_group(weighed: _Weighed) -> Float[np.ndarray, "groups draws"]:
    """The log weights of the draws, had each group's data been left out."""
    return np.fmax(weighed.log_weights - weighed.of_groups.T, -np.inf)


def _are_enough(weighed: _Weighed) -> bool:
    """Whether to stop drawing. More draws are for a group that lags, and not for weights that are noisy throughout."""
    count = len(weighed.log_weights)
    if count < _SHARED_DRAWS or count >= _MOST_SHARED_DRAWS:
        return count >= _SHARED_DRAWS
    least = min(map(effective_sample_size, _without_each_group(weighed)))
    return not least < _ENOUGH_EFFECTIVE <= effective_sample_size(weighed.log_weights)


def _error(weighed: _Weighed, batches: int) -> float:
    """The standard error of the log of the mean weight."""
    log_weights = weighed.log_weights
    # Few draws understate a large variance, which is at least that of the log-normal noise from the groups.
    variance = np.var(np.exp(log_weights - log_mean_weight(log_weights)))
    variance = max(variance, np.expm1(np.median(weighed.noise[np.isfinite(log_weights)])))
    error = float(np.sqrt(np.log1p(variance / len(log_weights))))
    if effective_sample_size(log_weights) >= _LEAST_EFFECTIVE:
        return error
    # A few weights decide, so all the draws are hardly better than one batch.
    return max(error, float(np.std([log_mean_weight(part) for part in np.split(log_weights, batches)])))


def log_evidence(
    density: GroupDensity, moves: GroupMoves, draws: Float[np.ndarray, "draws shared"], chains: int
) -> LogEvidence:
    """The logarithm of the density's integral. The same draws give that without each group, and so its prediction.

    Args:
        density: What to integrate.
        moves: Those of warm chains on the same density, or on one close to it.
        draws: Of the shared coordinates, from those chains.
        chains: How many points to evaluate at once.
    """
    mean, factor = fit_shared(draws)
    batches = []
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):  # draws outside the support
        while not batches or not _are_enough(join(batches)):
            standardized, log_proposal = student_t_draws(moves.rng, (chains, len(mean)))
            batches.append(
                _weighed(density, moves, mean + standardized @ factor.T, log_proposal - log_determinants(factor))
            )
        weighed: _Weighed = join(batches)
        value = log_mean_weight(weighed.log_weights)
        if not np.isfinite(value):
            return LogEvidence(np.nan, np.inf)
        without = _without_each_group(weighed)
        left_out = value - np.array([log_mean_weight(own) for own in without])
        effective = np.array([effective_sample_size(own) for own in without])
        return LogEvidence(value, _error(weighed, len(batches)), left_out, effective)
