"""Metropolis-Hastings chains with a frozen proposal, all simulated in one vmapped batch.

Half the proposals are Gaussian steps. The others come afresh from a mixture over the whole posterior, so that a chain
passes between modes.

Most proposals are rejected, and a chain then proposes again from the same point. So each round simulates several
of a chain's next proposals at once and drops those after the first accepted. Every step has random numbers of
its own, so the chain is the very one that single steps would give.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..numerics.rows import Rows, append, join, resample, take
from ..posterior.mixture import Mixture, fit_mixture
from ..problem.priors.coordinates import Coordinates
from ..problem.priors.prior import Theta
from ..problem.targets.joint import JointTarget
from ..runs.context import RunContext
from ..simulation import streams
from ..simulation.scores import log_acceptance
from .state import Stage

_STEPS = 256  # whose random numbers are drawn together
_SHORT, _SHORT_SHARE = 0.35, 0.3  # some steps are short, for a posterior that bends or has separate modes
_JUMP_SHARE = 0.5
_KEPT = ("index", "theta", "scores")


@dataclass(frozen=True)
class Chains:
    """Arrays have a row for each chain."""

    factor: np.ndarray  # of the proposal's covariance
    lookahead: int  # the steps that each chain tries in a round
    free: np.ndarray
    log_target: np.ndarray
    step: np.ndarray  # the next to take
    moves: list[Rows]  # every point reached, with its `chain` and `step`
    mixture: Mixture | None = None  # chains from checkpoint format 1 have none, and only step
    ceiling: float = 0.0  # of a simulation's log weight


class Trials(NamedTuple):
    """A round's proposals that a simulation might lead a chain to."""

    chain: np.ndarray
    step: np.ndarray
    free: np.ndarray
    theta: Theta
    log_prior: np.ndarray
    bar: np.ndarray  # which the log target must pass


def _far_apart(points: np.ndarray, count: int) -> list[int]:
    """Positions of points that lie as far from each other as may be: overdispersed starts."""
    chosen = [int(np.argmax(np.sum(points**2, axis=1)))]
    gaps = np.full(len(points), np.inf)
    while len(chosen) < count:
        gaps = np.minimum(gaps, np.sum((points - points[chosen[-1]]) ** 2, axis=1))
        chosen.append(int(np.argmax(gaps)) if gaps.max() > 0 else len(chosen) % len(points))
    return chosen


def start_chains(run: RunContext, stage: Stage, count: int) -> Chains:
    """Take the proposal's covariance, and the starting points, from the last pilot stage."""
    pilot, rng = join(stage.kept), streams.generator(run.seed, stage.number, *streams.AFTER_STAGE)
    likely, mixture = np.unique(resample(pilot["weight"], int(stage.goal), rng)), fit_mixture(pilot, rng)
    starts = take(pilot, likely[_far_apart(mixture.whitened(pilot["free"][likely]), count)])
    wait = 2 * stage.simulations / stage.accepted
    return Chains(
        mixture=mixture,
        ceiling=math.inf if isinstance(run.target, JointTarget) else 0.0,
        factor=mixture.factor * 2.38 / math.sqrt(len(mixture.origin)),
        lookahead=int(np.clip(wait * (run.backend.eagerness if run.target.calls == 1 else 0.25), 1, 64)),
        free=starts["free"],
        log_target=starts["log_prior"] + log_acceptance(starts),
        step=np.zeros(count, int),
        moves=[{part: starts[part] for part in _KEPT} | {"chain": np.arange(count), "step": np.full(count, -1)}],
    )


def noise(seed: list[int], number: int, chains: Chains, block: int) -> np.ndarray:
    """For a block of steps and each chain: a move or a new point, that point's log density, and the log of a uniform.

    The density is NaN beside a move.
    """
    rng, shape, dimension = streams.generator(seed, number, block), (_STEPS, len(chains.free)), chains.free.shape[1]
    moves = rng.standard_normal((*shape, dimension))
    moves *= np.where(rng.random((*shape, 1)) < _SHORT_SHARE, _SHORT, 1.0)
    numbers = np.dstack([moves @ chains.factor.T, np.full(shape, np.nan), -rng.standard_exponential(shape)])
    if chains.mixture is not None:
        jumps = rng.random(shape) < _JUMP_SHARE
        fresh = chains.mixture.draw(rng, int(jumps.sum()))
        numbers[jumps, :-1] = np.column_stack([fresh["free"], chains.mixture.log_density(fresh["point"])])
    return numbers


def trials_of(coordinates: Coordinates, chains: Chains, total: int, noise_of: Callable[[int], np.ndarray]) -> Trials:
    """Each chain's next `lookahead` proposals, short of step `total`."""
    ahead = chains.step[:, None] + np.arange(chains.lookahead)
    chain, step = np.nonzero(ahead < total)[0], ahead[ahead < total]
    numbers = np.empty((len(step), chains.free.shape[1] + 2))
    for block in np.unique(step // _STEPS).tolist():
        inside = step // _STEPS == block
        numbers[inside] = noise_of(block)[step[inside] % _STEPS, chain[inside]]
    jumps, bar = ~np.isnan(numbers[:, -2]), chains.log_target[chain] + numbers[:, -1]
    free = numbers[:, :-2] + np.where(jumps[:, None], 0.0, chains.free[chain])
    if chains.mixture is not None:
        here = chains.mixture.log_density(chains.mixture.whitened(chains.free), len(chains.free))
        bar += np.where(jumps, numbers[:, -2] - here[chain], 0.0)
    trials = Trials(chain, step, free, *coordinates.from_free(free), bar)
    return take(trials, np.flatnonzero(trials.log_prior > bar - chains.ceiling))  # no simulation could save the others


def advanced(chains: Chains, total: int, trials: Trials, rows: Rows | None) -> tuple[Chains, np.ndarray]:
    """Each chain at its next move, or `lookahead` steps on if it made none; and the positions of those moves."""
    step = np.minimum(chains.step + chains.lookahead, total)
    log_target = trials.log_prior + (0.0 if rows is None else log_acceptance(rows))
    accepted = np.flatnonzero(log_target > trials.bar)
    movers, first = np.unique(trials.chain[accepted], return_index=True)
    at = accepted[first]
    if rows is None or not len(at):
        return replace(chains, step=step), at
    free, heights = chains.free.copy(), chains.log_target.copy()
    free[movers], heights[movers], step[movers] = trials.free[at], log_target[at], trials.step[at] + 1
    record = take({part: rows[part] for part in _KEPT}, at) | {"chain": movers, "step": trials.step[at]}
    return replace(chains, free=free, log_target=heights, step=step, moves=append(chains.moves, record)), at


def draws_of(chains: Chains, warmup: int, thin: int) -> tuple[Rows, np.ndarray]:
    """The chains after warm-up, end to end and cut to the shortest; and each one's acceptance rate there."""
    moves, count = join(chains.moves), max(chains.step.min() - warmup, 0) // thin
    steps = warmup + thin * np.arange(1, count + 1) - 1
    positions, rates = [], []
    for chain in range(len(chains.step)):
        own = np.flatnonzero(moves["chain"] == chain)
        when = moves["step"][own]
        positions.append(own[np.searchsorted(when, steps, side="right") - 1])
        rates.append(np.count_nonzero((when >= warmup) & (when < warmup + count * thin)) / max(count * thin, 1))
    return take(moves, np.concatenate(positions)), np.array(rates)
