"""Metropolis-Hastings chains with a frozen Gaussian proposal, all simulated in one vmapped batch.

Most proposals are rejected, and a chain then proposes again from the same point. So each round simulates several
of a chain's next proposals at once and drops those after the first accepted. Every step has random numbers of
its own, so the chain is the very one that single steps would give.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial

import jax
import numpy as np

from ..numerics.rows import Rows, append, join, log_acceptance, take
from ..runs.run import Run, State
from ..simulation import streams
from ..simulation.device import DeviceRunner, device_runner
from .annealing import stage_record
from .free import from_free, mean_and_factor
from .stage import new_stage, resample, tallied

_STEPS = 256  # whose random numbers are drawn together
_SHORT, _SHORT_SHARE = 0.35, 0.3  # some steps are short, for a posterior that bends or has separate modes
_KEPT = ("index", "theta", "scores")


def _far_apart(points: np.ndarray, count: int) -> list[int]:
    """Positions of points that lie as far from each other as may be: overdispersed starts."""
    chosen = [int(np.argmax(np.sum(points**2, axis=1)))]
    gaps = np.full(len(points), np.inf)
    while len(chosen) < count:
        gaps = np.minimum(gaps, np.sum((points - points[chosen[-1]]) ** 2, axis=1))
        chosen.append(int(np.argmax(gaps)) if gaps.max() > 0 else len(chosen) % len(points))
    return chosen


def _start(run: Run, state: State) -> State:
    """Take the proposal's covariance, and the starting points, from the last pilot stage."""
    stage, count = state["stage"], run.settings["chains"]
    pilot = join(stage["kept"])
    mean, factor = mean_and_factor(pilot["free"], pilot["weight"])
    likely = np.unique(resample(pilot["weight"], stage["goal"], streams.generator(run.seed, stage["number"], 0, 0)))
    starts = take(pilot, likely[_far_apart(np.linalg.solve(factor, (pilot["free"][likely] - mean).T).T, count)])
    # Looking further ahead fills a device's lanes, but wastes the simulations of a host simulator.
    wait = 2 * stage["simulations"] / stage["accepted"]
    chains = {
        "factor": factor * 2.38 / math.sqrt(len(mean)),
        "lookahead": int(np.clip(wait * (0.25 if run.target.host else 2), 1, 64)),
        "free": starts["free"],
        "log_target": starts["log_prior"] + log_acceptance(starts),
        "step": np.zeros(count, int),
        "moves": [{part: starts[part] for part in _KEPT} | {"chain": np.arange(count), "step": np.full(count, -1)}],
    }
    tally = new_stage(stage["number"] + 1, 1.0, 0) | {"done": True}
    past = {"previous": stage | {"proposals": []}, "stages": [*state["stages"], stage_record(stage)]}
    return state | past | {"chains": chains, "stage": tally}


def _noise(run: Run, number: int, block: int) -> np.ndarray:
    """For a block of steps and each chain: a standardised move, then the log of a uniform."""
    rng, shape = streams.generator(run.seed, number, block), (_STEPS, run.settings["chains"])
    moves = rng.standard_normal((*shape, run.target.prior.dimension))
    moves *= np.where(rng.random((*shape, 1)) < _SHORT_SHARE, _SHORT, 1.0)
    return np.concatenate([moves, -rng.standard_exponential((*shape, 1))], axis=-1)


def _round(run: Run, state: State, total: int, noise_of: Callable[[int], np.ndarray]) -> State:
    """Advance each chain to its next move, or by `lookahead` steps if it makes none."""
    chains, count = state["chains"], run.settings["chains"]
    ahead = chains["step"][:, None] + np.arange(chains["lookahead"])
    chain, step = np.nonzero(ahead < total)[0], ahead[ahead < total]
    noise = np.empty((len(step), chains["free"].shape[1] + 1))
    for block in np.unique(step // _STEPS).tolist():
        inside = step // _STEPS == block
        noise[inside] = noise_of(block)[step[inside] % _STEPS, chain[inside]]
    free = chains["free"][chain] + (chains["factor"] * noise[:, None, :-1]).sum(axis=-1)
    theta, log_prior = from_free(run.target, free)
    bar = chains["log_target"][chain] + noise[:, -1]
    hopeful = np.flatnonzero(log_prior > bar)  # no simulation could save the others
    moved = chains | {"step": np.minimum(chains["step"] + chains["lookahead"], total)}
    if not len(hopeful):
        return state | {"chains": moved}
    run.allowance(state, len(hopeful))
    stream = streams.stream(run.seed, state["stage"]["number"])
    rows, error = run.runner.run(stream, (step * count + chain)[hopeful], take(theta, hopeful), run.references(state))
    if error is not None or rows is None:
        raise error or RuntimeError("A batch came back with neither rows nor an error.")
    log_target = log_prior[hopeful] + log_acceptance(rows)
    accepted = np.flatnonzero(log_target > bar[hopeful])
    movers, first = np.unique(chain[hopeful[accepted]], return_index=True)
    accepted = accepted[first]
    if len(movers):
        at = hopeful[accepted]
        for name, values in (("free", free[at]), ("log_target", log_target[accepted]), ("step", step[at] + 1)):
            moved[name] = moved[name].copy()
            moved[name][movers] = values
        record = take({part: rows[part] for part in _KEPT}, accepted) | {"chain": movers, "step": step[at]}
        moved["moves"] = append(chains["moves"], record)
    return tallied(run, state, rows, accepted) | {"chains": moved}


def walk(run: Run, state: State) -> Iterator[State]:
    """Start the chains if they have not started, and run them through warm-up to their full length."""
    if "chains" not in state:
        state = _start(run, state)
        yield state
    settings = run.settings
    total = settings["warmup"] + settings["draws"] * settings["thin"]
    if isinstance(run.runner, DeviceRunner):
        lanes = -(-settings["chains"] * state["chains"]["lookahead"] // jax.device_count())
        if (block := 1 << (lanes - 1).bit_length()) < run.runner.block:
            run.runner = device_runner(run.target, block, block)
    noise_of = lru_cache(maxsize=32)(partial(_noise, run, state["stage"]["number"]))
    while state["chains"]["step"].min() < total:
        state = _round(run, state, total, noise_of)
        yield state
        steps, moves = state["chains"]["step"], sum(len(part["step"]) for part in state["chains"]["moves"])
        run.progress.show("chains", steps.min(), total, (moves - len(steps)) / steps.sum(), state["simulations"])


def draws_of(run: Run, chains: State) -> tuple[Rows, np.ndarray]:
    """The chains after warm-up, end to end and cut to the shortest; and each one's acceptance rate there."""
    warmup, thin = run.settings["warmup"], run.settings["thin"]
    moves, count = join(chains["moves"]), max(chains["step"].min() - warmup, 0) // thin
    steps = warmup + thin * np.arange(1, count + 1) - 1
    positions, rates = [], []
    for chain in range(run.settings["chains"]):
        own = np.flatnonzero(moves["chain"] == chain)
        when = moves["step"][own]
        positions.append(own[np.searchsorted(when, steps, side="right") - 1])
        rates.append(np.count_nonzero((when >= warmup) & (when < warmup + count * thin)) / max(count * thin, 1))
    return take(moves, np.concatenate(positions)), np.array(rates)
