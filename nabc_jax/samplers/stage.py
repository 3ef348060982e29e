"""One stage of importance sampling: simulate proposals until enough have been accepted.

Rejection is one such stage, and SMC a chain of them.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from ..numerics.rows import Rows, append, length, take
from ..runs.run import Run
from ..simulation import streams
from ..simulation.scores import distance, log_acceptance, log_kernel
from .state import Stage, StagedT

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
        return index, None if self.fused else self.run.backend.draw_prior(self.stream, index), {}

    def log_weight(self, rows: Rows) -> np.ndarray:
        return np.zeros(length(rows))


def _running(start: float, terms: np.ndarray) -> np.ndarray:
    """Partial sums in a fixed order, so that not even their rounding depends on the batches."""
    return np.cumsum(np.concatenate([[start], terms]))


def _passes(score: dict[str, np.ndarray], finite: np.ndarray, before: float) -> float:
    if "log_kernel" in score:
        return float(_running(before, np.exp(log_kernel(score)) * finite)[-1])
    return before + np.count_nonzero((score["distance"] <= 1) & finite)


def tallied(run: Run, state: StagedT, rows: Rows, chosen: np.ndarray, **changes: Any) -> StagedT:
    """The state with these simulations counted, and a bounded sample of them kept. `chosen` are positions."""
    stage, count = state.stage, length(rows)
    passed = {name: _passes(s, rows["finite"], stage.passed.get(name, 0.0)) for name, s in rows["scores"].items()}
    if (room := _PROPOSALS_KEPT - stage.simulations) > 0:
        sample = {part: rows[part] for part in ("theta", "scores", "finite")}
        changes["proposals"] = append(stage.proposals, take(sample, slice(room)))
    if "values" in rows and (room := run.backend.examples_wanted - sum(map(length, stage.examples))) > 0:
        changes["examples"] = append(stage.examples, take(rows["values"], chosen[:room]))
    stage = replace(stage, passed=passed, simulations=stage.simulations + count, **changes)
    non_finite = state.non_finite + count - int(np.count_nonzero(rows["finite"]))
    return replace(state, stage=stage, simulations=state.simulations + count, non_finite=non_finite)


def _absorb(run: Run, state: StagedT, source: Source, rows: Rows, end: int) -> StagedT:
    """Keep the accepted rows, up to the very one that meets the goal. Later rows count as never simulated."""
    stage = state.stage
    if run.target.smooth and stage.scale == 1:
        # Rejection control (Liu, Chen and Wong, 1998): thin the small weights, and raise the survivors.
        chance = np.exp(log_acceptance(rows))
        floor = _CONTROL * np.exp(sum(rule.log_peak for rule in run.target.rules.values()))
        accepted = np.flatnonzero(rows["uniform"] * floor < chance)
        weights = np.maximum(chance[accepted], floor) / floor
    else:
        chance = rows["finite"] & (distance(rows) <= stage.scale)
        accepted = np.flatnonzero(chance)
        weights = np.ones(len(accepted))
    kept = take({part: rows[part] for part in rows if part not in ("values", "uniform")}, accepted)
    if len(accepted):
        weights = weights * np.exp(source.log_weight(kept))
    total, squares = _running(stage.total, weights), _running(stage.squares, weights**2)
    met = np.flatnonzero((total[1:] ** 2 >= stage.goal * squares[1:]) & (squares[1:] > 0))
    count = met[0] + 1 if len(met) else len(accepted)
    if len(met):
        rows = take(rows, slice(accepted[met[0]] + 1))
    chance = chance[: length(rows)]
    hits = stage.accepted + count if chance.dtype == bool else _running(stage.accepted, chance)[-1]
    parts = append(stage.kept, take(kept | {"weight": weights}, slice(count))) if count else stage.kept
    sums = {"total": float(total[count]), "squares": float(squares[count]), "accepted": float(hits)}
    return tallied(run, state, rows, accepted[:count], next=end, kept=parts, done=len(met) > 0, **sums)


def _batch_size(run: Run, stage: Stage) -> int:
    missing = max(stage.goal - stage.effective, 1)
    return run.backend.batch_size((missing + 2 * np.sqrt(missing)) * (stage.next + 1) / (stage.effective + 1))


def collect(run: Run, state: StagedT, source: Source, label: str) -> Iterator[StagedT]:
    """Carry `state.stage` to its goal, yielding the state after each batch."""
    stream, references = streams.stream(run.seed, state.stage.number), state.references(run.target)
    while not (stage := state.stage).done:
        count = min(run.allowance(state), _batch_size(run, stage))
        index, theta, notes = source.propose(stage.next, count)
        rows, error = run.backend.score(stream, index, theta, references) if len(index) else (None, None)
        end = stage.next + count if error is None else int(index[0 if rows is None else length(rows)])
        if rows is None:
            state = replace(state, stage=replace(stage, next=end))
        else:
            state = _absorb(run, state, source, rows | take(notes, slice(length(rows))) if notes else rows, end)
        yield state
        stage = state.stage
        if error is not None and not stage.done:
            raise error
        if stage.next > 1000 * (stage.simulations + 1000):
            run.stop("stalled")  # next to nothing lands inside the prior's support
        run.progress.show(label, stage.effective, stage.goal, stage.acceptance, state.simulations)
