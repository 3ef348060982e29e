"""Stages that narrow every tolerance by one common factor, from the prior down to exactly the calibrated ones."""

from collections.abc import Iterator

import numpy as np

from ..numerics.rows import Rows, distance, join, length, take
from ..runs.run import Run, State
from ..simulation import streams
from .free import with_free
from .mixture import MixtureSource, fit_mixture
from .stage import PILOT, PriorSource, collect, effective, new_stage

_SURVIVAL = 0.3  # the share of a population that the next tolerances would keep
_LAST_STEP = 1.25  # a scale this near 1 is not worth a stage of its own
_PATIENCE = 12  # stages that together must narrow the tolerances by a tenth
_MOST_STAGES = 300
_EARLIER_PROPOSALS = 256  # kept of each stage, to show the link function away from the posterior too
_UNEVEN, _MOST_RETRIES = 8, 3  # draws for each effective one wanted, past which a last stage starts again


def default_population(run_draws: int, dimension: int) -> int:
    """The effective draws of each stage before the last."""
    return max(min(run_draws, 1000), 300, 50 * dimension)


def stage_record(stage: State) -> dict[str, float]:
    """What a result tells of one stage."""
    rate = stage["accepted"] / max(stage["simulations"], 1)
    return {"scale": stage["scale"], "simulations": stage["simulations"], "acceptance": rate, "ess": effective(stage)}


def _survivors(run: Run, stage: State) -> tuple[float, Rows]:
    """The next scale, and the particles that would pass it."""
    rows = with_free(run.target, join(stage["kept"]))
    rows = take(rows, np.flatnonzero(np.isfinite(rows["log_prior"])))
    distances = distance(rows).astype(float)
    # Ties, as when many epidemics die out alike, must not hold the schedule still.
    nearer = distances[distances < 0.999 * stage["scale"]]
    if not len(nearer):
        if not np.isfinite(stage["scale"]):
            run.stop("stalled")
        return max(0.9 * stage["scale"], 1.0), rows
    scale = max(min(np.quantile(distances, _SURVIVAL, method="lower"), nearer.max()), 1.0)
    enough = np.sort(distances)[min(10 * run.target.prior.dimension + 20, len(distances) - 1)]
    return 1.0 if scale < _LAST_STEP else float(scale), take(rows, np.flatnonzero(distances <= max(scale, enough)))


def _next_stage(run: Run, state: State, population: int, goal: int) -> State:
    stage, stages = state["stage"], [*state["stages"], stage_record(state["stage"])]
    slow = len(stages) > _PATIENCE and stage["scale"] > 0.9 * stages[-1 - _PATIENCE]["scale"]
    if (slow and stage["scale"] > 1) or len(stages) >= _MOST_STAGES:
        run.stop("stalled")
    scale, survivors = _survivors(run, stage) if stage["scale"] > 1 else (1.0, join(stage["kept"]))
    return state | {
        "stage": new_stage(stage["number"] + 1, scale, goal if scale == 1 else population),
        "mixture": fit_mixture(survivors, streams.generator(run.seed, stage["number"], 0, 0)),
        "previous": stage | {"proposals": []},
        "stages": stages,
        "earlier": [*state["earlier"], take(join(stage["proposals"]), slice(_EARLIER_PROPOSALS))],
    }


def _given_up(run: Run, state: State, source: MixtureSource) -> State | None:
    """The state as it was when the last stage proved to have a few huge weights, if it did.

    They mark a tail that the proposal hardly reaches. Waiting for them to even out can take for ever, whereas a
    proposal fitted to these very draws covers it. The cut is at a fixed draw, so that batches do not matter.
    """
    stage, retries = state["stage"], sum(past["scale"] == 1 for past in state["stages"])
    count = _UNEVEN * stage["goal"] * 2**retries
    if stage["scale"] > 1 or run.target.smooth or retries >= _MOST_RETRIES or sum(map(length, stage["kept"])) <= count:
        return None
    rows = take(join(stage["kept"]), slice(count))
    total, squares = float(rows["weight"].sum()), float(np.sum(rows["weight"] ** 2))
    if total**2 > 0.5 * stage["goal"] * squares:
        return None
    used = len(source.propose(0, int(rows["index"][-1]) + 1)[0])
    cut = {"kept": [rows], "total": total, "squares": squares, "accepted": float(count), "simulations": used}
    return state | {"stage": stage | cut, "simulations": state["simulations"] - stage["simulations"] + used}


def anneal(run: Run, state: State, population: int, goal: int) -> Iterator[State]:
    """Run stages of `population` effective draws, then one of `goal` at the calibrated tolerances.

    Only that last stage uses the smooth rule; the others widen the test's region under either rule.
    """
    if state["stage"] is None:
        first = new_stage(PILOT + 1, np.inf, 3 * population)
        state = state | {"stage": first, "mixture": None, "previous": None, "stages": [], "earlier": []}
    while True:
        number, scale = state["stage"]["number"], state["stage"]["scale"]
        if state["mixture"] is None:
            source, label = PriorSource(run, number, fused=False), "prior"
        else:
            source, label = MixtureSource(run, number, state["mixture"]), f"stage {number}, tolerance x{scale:.3g}"
        cut = None
        for state in collect(run, state, source, label):  # noqa: B020
            if isinstance(source, MixtureSource) and (cut := _given_up(run, state, source)):
                break
            yield state
        if scale == 1 and not cut:
            return
        state = _next_stage(run, cut or state, population, goal)
        yield state


def best_stage(state: State) -> State | None:
    """The stage to report: the present one, unless it was cut short with too few draws to be of use."""
    stage, previous = state["stage"], state.get("previous")
    return stage if previous is None or stage["done"] or effective(stage) >= 50 else previous


def schedule(state: State) -> dict[str, np.ndarray]:
    """Each stage's scale, simulations, acceptance and effective draws, the present one included."""
    stages = state.get("stages", [])
    if "stages" in state and "chains" not in state:
        stages = [*stages, stage_record(state["stage"])]
    return {name: np.array([stage[name] for stage in stages]) for name in ("scale", "simulations", "acceptance", "ess")}
