"""One stage of importance sampling: simulate proposals until enough have been accepted.

Rejection is one such stage, and SMC a chain of them. A run's state is a tree of plain values that is replaced,
never changed, so the last one yielded is whole whenever the run is interrupted.
"""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from ..numerics.rows import Rows, append, distance, join, length, log_acceptance, log_kernel, take
from ..runs.run import Run, State
from ..simulation import streams

PILOT = 0
"""The number of the stage that tunes standard ABC. The samplers' own stages follow it."""

_PROPOSALS_KEPT = 8192
_CONTROL = 0.05  # smooth weights below this share of the typical peak are thinned, at under 1% of the ESS


class Source(Protocol):
    """Where a stage's proposals come from."""

    def propose(self, start: int, count: int) -> tuple[np.ndarray, Any, Rows]:
        """The indices and parameters of those of `count` proposals that lie in the prior's support, and notes."""
        ...

    def log_weight(self, rows: Rows) -> np.ndarray:
        """log(prior / proposal), up to a constant."""
        ...


class PriorSource:
    """Proposals from the prior. Unless `fused`, they are drawn apart from the simulation, which is then shared."""

    def __init__(self, run: Run, number: int, fused: bool) -> None:
        self.run, self.stream, self.fused = run, streams.stream(run.seed, number), fused

    def propose(self, start: int, count: int) -> tuple[np.ndarray, Any, Rows]:
        index = np.arange(start, start + count)
        return index, None if self.fused else self.run.runner.draw_prior(self.stream, index), {}

    def log_weight(self, rows: Rows) -> np.ndarray:
        return np.zeros(length(rows))


def new_stage(number: int, scale: float, goal: int) -> State:
    """A stage that wants `goal` effective draws, with every tolerance widened by `scale`."""
    progress = {"next": 0, "kept": [], "total": 0.0, "squares": 0.0, "done": False}
    tally = {"simulations": 0, "accepted": 0.0, "passed": {}, "proposals": [], "examples": []}
    return {"number": number, "scale": scale, "goal": goal} | progress | tally


def effective(stage: State) -> float:
    """The effective number of draws that a stage holds."""
    return stage["total"] ** 2 / stage["squares"] if stage["squares"] else 0.0


def _running(start: float, terms: np.ndarray) -> np.ndarray:
    """Partial sums in a fixed order, so that not even their rounding depends on the batches."""
    return np.cumsum(np.concatenate([[start], terms]))


def _passes(score: dict[str, np.ndarray], finite: np.ndarray, before: float) -> float:
    if "log_kernel" in score:
        return float(_running(before, np.exp(log_kernel(score)) * finite)[-1])
    return before + np.count_nonzero((score["distance"] <= 1) & finite)


def tallied(run: Run, state: State, rows: Rows, accepted: np.ndarray) -> State:
    """The state with these simulations counted, and a bounded sample of them kept. `accepted` are positions."""
    stage, count = dict(state["stage"]), length(rows)
    passed = stage["passed"]
    stage["passed"] = {name: _passes(s, rows["finite"], passed.get(name, 0.0)) for name, s in rows["scores"].items()}
    if (room := _PROPOSALS_KEPT - stage["simulations"]) > 0:
        sample = {part: rows[part] for part in ("theta", "scores", "finite")}
        stage["proposals"] = append(stage["proposals"], take(sample, slice(room)))
    if "values" in rows and (room := run.runner.examples_wanted - sum(map(length, stage["examples"]))) > 0:
        stage["examples"] = append(stage["examples"], take(rows["values"], accepted[:room]))
    stage["simulations"] += count
    non_finite = state["non_finite"] + count - int(np.count_nonzero(rows["finite"]))
    return state | {"stage": stage, "simulations": state["simulations"] + count, "non_finite": non_finite}


def _absorb(run: Run, state: State, source: Source, rows: Rows, end: int) -> State:
    """Keep the accepted rows, up to the very one that meets the goal. Later rows count as never simulated."""
    stage = state["stage"]
    if run.target.smooth and stage["scale"] == 1:
        # Rejection control (Liu, Chen and Wong, 1998): thin the small weights, and raise the survivors.
        chance = np.exp(log_acceptance(rows))
        floor = _CONTROL * np.exp(sum(rule.log_peak for rule in run.target.rules.values()))
        accepted = np.flatnonzero(rows["uniform"] * floor < chance)
        weights = np.maximum(chance[accepted], floor) / floor
    else:
        chance = rows["finite"] & (distance(rows) <= stage["scale"])
        accepted = np.flatnonzero(chance)
        weights = np.ones(len(accepted))
    kept = take({part: rows[part] for part in rows if part not in ("values", "uniform")}, accepted)
    if len(accepted):
        weights = weights * np.exp(source.log_weight(kept))
    total, squares = _running(stage["total"], weights), _running(stage["squares"], weights**2)
    met = np.flatnonzero((total[1:] ** 2 >= stage["goal"] * squares[1:]) & (squares[1:] > 0))
    count = met[0] + 1 if len(met) else len(accepted)
    if len(met):
        rows = take(rows, slice(accepted[met[0]] + 1))
    state = tallied(run, state, rows, accepted[:count])
    chance = chance[: length(rows)]
    hits = stage["accepted"] + count if chance.dtype == bool else _running(stage["accepted"], chance)[-1]
    change = {
        "next": end,
        "total": float(total[count]),
        "squares": float(squares[count]),
        "accepted": float(hits),
    }
    if count:
        change["kept"] = append(stage["kept"], take(kept | {"weight": weights}, slice(count)))
    return state | {"stage": state["stage"] | change | {"done": len(met) > 0}}


def collect(run: Run, state: State, source: Source, label: str) -> Iterator[State]:
    """Carry `state["stage"]` to its goal, yielding the state after each batch."""
    stream = streams.stream(run.seed, state["stage"]["number"])
    while not (stage := state["stage"])["done"]:
        allowed, have = run.allowance(state), effective(stage)
        missing = max(stage["goal"] - have, 1)
        wanted = (missing + 2 * np.sqrt(missing)) * (stage["next"] + 1) / (have + 1)
        count = min(run.runner.batch_size(wanted), allowed)
        index, theta, notes = source.propose(stage["next"], count)
        rows, error = run.runner.run(stream, index, theta, run.references(state)) if len(index) else (None, None)
        end = stage["next"] + count if error is None else int(index[0 if rows is None else length(rows)])
        if rows is None:
            state = state | {"stage": stage | {"next": end}}
        else:
            state = _absorb(run, state, source, rows | take(notes, slice(length(rows))) if notes else rows, end)
        yield state
        stage = state["stage"]
        if error is not None and not stage["done"]:
            raise error
        if stage["next"] > 1000 * (stage["simulations"] + 1000):
            run.stop("stalled")  # next to nothing lands inside the prior's support
        rate = stage["accepted"] / max(stage["simulations"], 1)
        run.progress.show(label, effective(stage), stage["goal"], rate, state["simulations"])


def tune(run: Run, state: State, fused: bool) -> Iterator[State]:
    """Run the pilot from which standard ABC takes its scales and its tolerance, if any entry needs one."""
    rules = {name: rule for name, rule in run.target.rules.items() if rule.tune is not None}
    if not rules or state["tuned"]:
        return
    if state["stage"] is None:
        state = state | {"stage": new_stage(PILOT, np.inf, max(rule.pilot for rule in rules.values()))}
    for state in collect(run, state, PriorSource(run, PILOT, fused), "pilot"):  # noqa: B020
        yield state
    scores = join(state["stage"]["kept"])["scores"]
    tuned = {name: rule.tune(scores[name]["rho"].astype(float)) for name, rule in rules.items() if rule.tune}
    yield state | {"stage": None, "tuned": tuned}


def resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Positions of `count` equally weighted draws, by systematic resampling, in random order."""
    edges = np.cumsum(weights)
    picks = np.searchsorted(edges, (np.arange(count) + rng.random()) / max(count, 1) * weights.sum())
    return rng.permutation(np.minimum(picks, len(weights) - 1))
