"""Look for mass that tempering left behind.

A narrow mode holds next to no mass at a low inverse temperature, so resampling may lose it (Woodard et al., 2009). Some
point near it has often been evaluated all the same, and gives itself away: by its importance weight, or by a valley
between it and the known mass.
"""

import numpy as np
from jaxtyping import Int

from ..numerics.rows import take
from .density import LogValues, Points, Positions, metropolis_accepts, select
from .moves import HEAVY_WEIGHT
from .proposal import Proposal, fit_proposal
from .target import Target

_WALKERS = 32  # which with their steps cost as much as one move of the particles
_STEPS = 24  # of each walker: enough to climb a few sds
_ADAPTATION = 0.7  # of the log step size at each step, which so spans decades within those few steps
_TARGET_ACCEPTANCE = 0.35  # near the best for a random walk in a few dimensions
_TRIAL_DRAWS = 256  # that weigh what the walkers found, to some tenths of itself
_LEAST_MODE_MASS = 0.005  # of a mode that matters, relative to the mass that is known: a few particles' worth
_LEAST_TAIL_MASS = 0.04  # the same for a tail. Markov chains reach a lighter one by themselves.
_MODE_EXCESS = 4.0  # in log weight beyond a heavy one, which a tail's mass seldom reaches and a lost mode's far exceeds
_LEAST_POINTS = 4  # times the dimension: the fewest distinct states to which a proposal is fitted
_TRIMMED = 0.01  # of the particles, those of least density: one on the flank of a lost mode would mask it
_SUSPECTS = 64  # points that are tested for a valley, at three evaluations each
_FRACTIONS = np.array([0.25, 0.5, 0.75])  # of the way to the known mass, at which the density is tested


def _beyond_valleys(
    target: Target, evaluated: Points, proposal: Proposal, log_evidence: float
) -> Int[np.ndarray, " leads"]:
    """Find points in the proposal's tails from which the density falls on the way to the known mass (Ursem, 1999)."""
    log_density = evaluated.log_density - log_evidence
    in_tails = np.flatnonzero(log_density - proposal.log_core_density(evaluated.positions) > np.log(HEAVY_WEIGHT))
    if not len(in_tails):
        return in_tails
    log_weights = log_density[in_tails] - proposal.log_density(evaluated.positions[in_tails])
    suspects = in_tails[np.argsort(-log_weights)[:_SUSPECTS]]
    positions = evaluated.positions[suspects]
    nearest = proposal.means[proposal.log_components(positions).argmax(axis=0)]
    between = positions + _FRACTIONS[:, None, None] * (nearest - positions)
    lowest = target.evaluate(np.concatenate(between)).log_density.reshape(len(_FRACTIONS), -1).min(axis=0)
    return suspects[lowest < evaluated.log_density[suspects]]


def _walk(target: Target, points: Points, proposal: Proposal, rng: np.random.Generator) -> list[Points]:
    """The later half of short random walks, each with a step size that adapts. They only shape a proposal."""
    count, dimension = points.positions.shape
    factor = proposal.factors[np.argmax(proposal.shares)]
    step_sizes = np.full(count, dimension**-0.5)
    states = []
    for _ in range(_STEPS):
        steps = step_sizes[:, None] * rng.standard_normal((count, dimension)) @ factor.T
        proposed = target.evaluate(points.positions + steps)._replace(extras=None)
        accepted = metropolis_accepts(proposed.log_density - points.log_density, rng)
        points = select(accepted, proposed, points)
        step_sizes *= np.exp(_ADAPTATION * (accepted - _TARGET_ACCEPTANCE))
        states.append(points)
    return states[_STEPS // 2 :]


def find_missed_mass(
    target: Target, evaluated: Points, particles: Points, log_evidence: float, rng: np.random.Generator
) -> Proposal | None:
    """Fit a mixture to mass that some particles miss, if the points evaluated so far lead to any that matters.

    Args:
        target: The density.
        evaluated: Points at which it has been evaluated, without their extras.
        particles: Draws from the mass that is known.
        log_evidence: The logarithm of that mass.
        rng: The source of all randomness.
    """
    typical = particles.log_density >= np.quantile(particles.log_density, _TRIMMED)
    proposal = fit_proposal(particles.positions[typical], rng, defensive=False)

    def log_excess(points: Points) -> LogValues:
        """Positive where the density is far above the proposal."""
        return points.log_density - log_evidence - proposal.log_density(points.positions) - np.log(HEAVY_WEIGHT)

    excess = log_excess(evaluated)
    heavy = np.argsort(-excess)[: np.sum(excess > 0)]
    beyond_valleys = _beyond_valleys(target, evaluated, proposal, log_evidence)
    leads = np.concatenate([beyond_valleys[: _WALKERS // 2], heavy])
    if not len(leads):
        return None
    states = _walk(target, take(evaluated, np.resize(leads, _WALKERS)), proposal, rng)
    missed: Positions = np.concatenate([state.positions[log_excess(state) > 0] for state in states])
    if len(np.unique(missed, axis=0)) < _LEAST_POINTS * missed.shape[1]:
        return None

    found = fit_proposal(missed, rng)
    trials = target.evaluate(found.draw(rng, _TRIAL_DRAWS))
    log_weights = trials.log_density - log_evidence - found.log_density(trials.positions)
    masses = np.exp(np.minimum(log_weights - np.log(_TRIAL_DRAWS), 0.0))  # capped at the known mass, against overflow
    excess = log_excess(trials)
    is_mode = masses[excess > _MODE_EXCESS].sum() > _LEAST_MODE_MASS
    return found if is_mode or masses[excess > 0].sum() > _LEAST_TAIL_MASS else None
