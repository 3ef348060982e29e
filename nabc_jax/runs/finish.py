"""From a run's last state to its `Result`."""

import warnings
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..errors import NabcWarning
from ..numerics.rows import Rows, join, length, take
from ..problem.target import Target
from ..results.result import Result, SummaryRecord
from ..samplers.stage import PILOT, effective, new_stage, resample
from ..simulation import streams
from .advice import advice
from .run import Run, State

_RESAMPLING = 2**31  # a stream that no stage reaches


def _no_rows(target: Target) -> Rows:
    theta = {name: np.zeros((0, *x.shape), x.dtype) for name, x in target.prior.example.items()}
    scores = {name: {part: np.zeros(0) for part in ("statistic", "distance", "rho")} for name in target.rules}
    return {"index": np.zeros(0, int), "theta": theta, "scores": scores, "finite": np.zeros(0, bool)}


def weighted_result(
    run: Run, state: State, reason: str, stage: State | None, info: dict[str, Any] | None = None
) -> Result:
    """The result whose particles are those of one importance-sampling stage."""
    if stage is None or (stage["number"] == PILOT or not stage["kept"]):
        rows, weights, ess = _no_rows(run.target), np.zeros(0), 0.0
    else:
        rows, ess = join(stage["kept"]), effective(stage)
        weights = rows["weight"] / rows["weight"].sum()
    picks = np.arange(len(weights))
    if len(weights) and np.ptp(weights) > 0:
        count = run.settings["draws"] if reason == "completed" else round(ess)
        picks = resample(weights, count, streams.generator(run.seed, _RESAMPLING))
    return assemble(run, state, reason, stage, rows, weights, picks, ess, info or {})


def _examples(run: Run, state: State, stage: State, chosen: Rows) -> dict[str, Any]:
    values = join(stage["examples"]) if stage["examples"] else None
    if values is None and length(chosen):
        wanted, index = run.runner.examples_wanted, chosen["index"]
        moves = np.flatnonzero(np.diff(index, prepend=-1))[: 20 * wanted]
        chosen = take(chosen, moves[np.sort(np.unique(index[moves], return_index=True)[1])[:wanted]])
        theta = None if run.sampler == "rejection" else chosen["theta"]
        stream = streams.stream(run.seed, stage["number"])
        values = run.runner.replay(stream, chosen["index"], theta, run.references(state))
    rules = run.target.rules
    if values is None:
        return {name: jax.tree.map(lambda x: np.zeros((0, *x.shape)), rule.observed) for name, rule in rules.items()}
    return {name: run.target.tree(name, values[name]) for name in rules}


def assemble(
    run: Run,
    state: State,
    reason: str,
    stage: State | None,
    rows: Rows,
    weights: np.ndarray,
    picks: np.ndarray,
    ess: float,
    info: dict[str, Any],
    notes: tuple[str, ...] = (),
) -> Result:
    """Build the result, and issue its warnings. `picks` are the positions in `rows` of the equal-weight draws."""
    target, stage = run.target, stage or new_stage(PILOT, np.inf, 0)
    parts = [*state.get("earlier", []), *stage["proposals"]]
    proposals = join(parts) if parts else _no_rows(target)
    chosen = take({"index": rows["index"], "theta": rows["theta"]}, picks)
    examples, tried = _examples(run, state, stage, chosen), max(stage["simulations"], 1)
    tests = {
        name: SummaryRecord(
            kind=target.summaries[name].kind,
            observed=rule.observed,
            calibration=rule.calibration,
            reference=run.references(state)[name],
            acceptance_rate=stage["passed"].get(name, 0.0) / tried,
            scores=rows["scores"][name],
            proposal_scores=proposals["scores"][name],
            examples=examples[name],
        )
        for name, rule in target.rules.items()
    }

    covering = join([proposals["theta"], rows["theta"]])
    ends = {name: target.prior.bounds(name, covering) for name in target.prior.entries}
    fixed = [name for name in target.prior.entries if name not in (*target.prior.moving, *target.prior.discrete)]
    info = info | {"fixed": fixed} if fixed else info
    result = Result(
        sampler=run.sampler,
        acceptance=target.acceptance,
        stop_reason=reason,
        calibrated=stage["scale"] == 1,
        samples=target.prior.in_order(chosen["theta"]),
        particles=target.prior.in_order(rows["theta"]),
        weights=weights,
        ess=float(ess),
        simulations=state["simulations"],
        non_finite=state["non_finite"],
        acceptance_rate=stage["accepted"] / tried,
        tests=tests,
        proposals=target.prior.in_order(proposals["theta"]),
        bounds={name: _hull(*pair) for name, pair in ends.items()},
        info={"size": target.size, "key": run.seed, "tolerance_scale": float(stage["scale"])} | run.settings | info,
    )
    edges = {name: take(pair, slice(length(proposals), None)) for name, pair in ends.items()}
    result = replace(result, warnings=(*advice(result, target, edges), *notes))
    for message in result.warnings:
        warnings.warn(message, NabcWarning, stacklevel=4)
    return result


def _hull(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not len(lower):
        return np.full(lower.shape[1:], -np.inf), np.full(lower.shape[1:], np.inf)
    return np.asarray(lower.min(axis=0)), np.asarray(upper.max(axis=0))
