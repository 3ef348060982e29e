"""The evidence of a model with groups, by importance sampling squared (Tran et al., 2013).

The shared coordinates are drawn from a Student t law about their posterior. At each draw, every group's own coordinates
are integrated out by a few draws of their own. One weight for all the coordinates together would soon be useless, since
its variance grows exponentially with the number of groups.
"""

import numpy as np
from jaxtyping import Float

from ..weights import effective_sample_size, log_mean_weight
from .density import GroupDensity
from .hierarchy import Shared
from .moves import GroupMoves, fit_shared, student_t_draws

_SHARED_DRAWS = 256
_LEAST_EFFECTIVE = 10  # of those, from which their own variance can be judged
_GROUP_DRAWS = 8  # for each of those. Together they cost as much as 32 sweeps of the chains.


def _integrated(density: GroupDensity, moves: GroupMoves, shared: Shared) -> tuple[Float[np.ndarray, " chains"], float]:
    """Estimates of the log density of the shared coordinates alone, and the variance of such an estimate."""
    draws = moves.draw_groups(shared, _GROUP_DRAWS if len(moves.ties.private) else 1)
    states = [density.evaluate(shared, group_level) for group_level in draws.group_level]
    log_weights = np.array([density.group_log_densities(state) for state in states]) - draws.log_private
    of_groups = np.logaddexp.reduce(np.fmax(log_weights, -np.inf), axis=0) - np.log(len(states))
    log_density = np.fmax(states[0].prior.log_shared + of_groups.sum(axis=1) - draws.log_tied, -np.inf)  # NaN is -inf
    variances = np.var(np.exp(log_weights - of_groups[None]), axis=0).sum(axis=1) / len(states)
    return log_density, float(variances[np.argmax(log_density)])


def log_evidence(
    density: GroupDensity, moves: GroupMoves, draws: Float[np.ndarray, "draws shared"], chains: int
) -> tuple[float, float]:
    """The logarithm of the density's integral, and its standard error.

    Args:
        density: What to integrate.
        moves: Those of warm chains on the same density, or on one close to it.
        draws: Of the shared coordinates, from those chains.
        chains: How many points to evaluate at once.
    """
    mean, factor = fit_shared(draws)
    log_weights = []
    variances = []
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):  # draws outside the support
        for _ in range(-(-_SHARED_DRAWS // chains)):
            standardized, log_proposal = student_t_draws(moves.rng, (chains, len(mean)))
            log_density, variance = _integrated(density, moves, mean + standardized @ factor.T)
            log_weights += list(log_density - log_proposal + np.log(np.diag(factor)).sum())
            variances.append(variance)
        estimate = log_mean_weight(np.array(log_weights))
        # Few draws understate a large variance, which is at least that of the log-normal noise from the groups.
        variance = max(np.var(np.exp(np.array(log_weights) - estimate)), np.expm1(np.nanmedian(variances)))
    error = float(np.sqrt(np.log1p(variance / len(log_weights))))
    if (
        effective_sample_size(np.array(log_weights)) < _LEAST_EFFECTIVE
    ):  # a few weights decide, so averaging gains little
        error = max(error, float(np.std([log_mean_weight(x) for x in np.reshape(log_weights, (-1, chains))])))
    return estimate, error
