"""One stage of importance sampling: simulate proposals until enough have been accepted.

Rejection is one such stage, and SMC a chain of them.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import PyTree

from ..errors import Interrupted
from ..numerics.rows import Rows, append, length, take
from ..runs.context import RunContext
from ..simulation import streams
from ..simulation.scores import distance, log_acceptance, log_kernel
from .sources import Source
from .state import Stage, StagedT

Review = Callable[[Stage], Stage]

_PROPOSALS_KEPT = 8192
_CONTROL = 0.05  # smooth weights below this share of the typical peak are thinned, at under 1% of the ESS


def _running(start: float, terms: np.ndarray) -> np.ndarray:
    """Partial sums in a fixed order, so that not even their rounding depends on the batches."""
    return np.cumsum(np.concatenate([[start], terms]))


def _passes(score: dict[str, np.ndarray], finite: np.ndarray, before: float) -> float:
    if "log_kernel" in score:
        return float(_running(before, np.exp(np.minimum(log_kernel(score), 0)) * finite)[-1])
    return before + np.count_nonzero((score["distance"] <= 1) & finite)


def tallied(run: RunContext, state: StagedT, rows: Rows, chosen: np.ndarray, **changes: PyTree) -> StagedT:
    """The state with these simulations counted, and a bounded sample of them kept. `chosen` are positions."""
    stage, count = state.stage, length(rows)
    passed = {name: _passes(s, rows["finite"], stage.passed.get(name, 0.0)) for name, s in rows["scores"].items()}
    if (room := _PROPOSALS_KEPT - stage.simulations) > 0:
        sample = {part: rows[part] for part in ("theta", "scores", "finite")}
        changes["proposals"] = append(stage.proposals, take(sample, slice(room)))
    if "values" in rows and (room := run.backend.examples_wanted - sum(map(length, stage.examples))) > 0:
        changes["examples"] = append(stage.examples, take(rows["values"], chosen[:room]))
    stage = replace(stage, passed=passed, simulations=stage.simulations + count, **changes)
    status = np.maximum(rows.get("status", 0), rows["failed"] > 0 if "failed" in rows else ~rows["finite"])
    calls = rows["calls"] if "calls" in rows else np.broadcast_to(run.target.calls, count)
    return replace(state.counting(rows["theta"], status, calls, rows.get("failed")), stage=stage)


def _absorb(run: RunContext, state: StagedT, source: Source, rows: Rows, end: int) -> StagedT:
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
    kept = take(
        {part: rows[part] for part in rows if part not in ("values", "uniform", "status", "calls", "failed")}, accepted
    )
    if len(accepted):
        weights = weights * np.exp(source.log_weight(kept))
    total, squares = _running(stage.total, weights), _running(stage.squares, weights**2)
    met = np.flatnonzero((total[1:] ** 2 >= stage.goal * squares[1:]) & (squares[1:] > 0))
    count = met[0] + 1 if len(met) else len(accepted)
    if len(met):
        rows = take(rows, slice(accepted[met[0]] + 1))
    chance = chance[: length(rows)]
    hits = stage.accepted + count if chance.dtype == bool else _running(stage.accepted, np.minimum(chance, 1))[-1]
    parts = append(stage.kept, take(kept | {"weight": weights}, slice(count))) if count else stage.kept
    sums = {"total": float(total[count]), "squares": float(squares[count]), "accepted": float(hits)}
    return tallied(run, state, rows, accepted[:count], next=end, kept=parts, done=len(met) > 0, **sums)


def _reviewed(run: RunContext, state: StagedT, source: Source, rows: Rows, end: int, review: Review) -> StagedT:
    """Absorb the rows. If the goal is met and then raised, those that follow count after all."""
    while (state := _absorb(run, state, source, rows, end)).stage.done:
        state = replace(state, stage=review(state.stage))
        rows = take(rows, np.flatnonzero(rows["index"] >= state.stage.next))
        if state.stage.done or not length(rows):
            break
    return state


def _batch_size(run: RunContext, stage: Stage) -> int:
    """Nearly always enough to meet the goal; or only some of that, where a spare simulation is dear."""
    missing = max(stage.goal - stage.effective, 1)
    ample = (missing + 2 * np.sqrt(missing)) * (stage.next + 1) / (stage.effective + 1)
    return run.backend.batch_size(ample * run.backend.share_of_need)


def collect(
    run: RunContext, state: StagedT, source: Source, label: str, review: Review = lambda stage: stage
) -> Iterator[StagedT]:
    """Carry `state.stage` to its goal, yielding the state after each batch. `review` may then raise that goal."""
    stream, references = streams.stream(run.seed, state.stage.number), state.references(run.target)
    state = replace(state, stage=review(state.stage))
    while not (stage := state.stage).done:
        count = min(run.allowance(state, run.target.calls) // run.target.calls, _batch_size(run, stage))
        index, theta, notes = source.propose(stage.next, count)
        rows, error = run.backend.score(stream, index, theta, references) if len(index) else (None, None)
        made = np.isin(index, rows["index"] if rows else []) if error else np.ones(len(index), bool)
        rows = rows | take(notes, np.flatnonzero(made)) if rows and notes else rows
        in_turn = len(index) if made.all() else int(np.argmin(made))  # those before the first gap
        end = stage.next + count if made.all() else int(index[in_turn]) if in_turn else stage.next
        if rows is None or not in_turn:
            state = replace(state, stage=replace(stage, next=end))
        else:
            state = _reviewed(run, state, source, rows if made.all() else take(rows, slice(in_turn)), end, review)
        yield state
        stage = state.stage
        if isinstance(error, Interrupted) and rows and length(rows) > in_turn and not stage.done:
            error.state = _absorb(run, state, source, take(rows, slice(in_turn, None)), end)
        if error is not None and (isinstance(error, Interrupted) or not stage.done):
            raise error
        if stage.next > 1000 * (stage.simulations + 1000):
            run.stop("stalled")  # next to nothing lands inside the prior's support
        run.progress.show(label, stage.effective, stage.goal, stage.acceptance, state.simulations)
