"""A `Table` as the source. The rounds can narrow their region, but not simulate more within it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...numerics.rows import take
from ...problem.priors.prior import Theta
from ...problem.targets.joint import JointTarget
from ...runs.context import RunContext
from ...simulation import Backend, Batch, streams
from ...simulation.backend import prior_sample
from ..learners.base import Learner
from ..posteriors.base import Plan
from ..state import LoopState, Records
from .base import HeldOut, Source

_HELD_OUT_ONE_IN = 8
_PROPOSALS = 20_000  # parameters at which to extend a table


def stored_batch(backend: Backend, rng: np.random.Generator) -> Batch:
    """All of a table's simulations, in random order."""
    return backend.simulate(np.zeros(2, np.uint32), rng.permutation(backend.stored or 0)).whole()


def stored_records(target: JointTarget, batch: Batch) -> Records:
    """Those simulations as records. A table need hold no parameter of a population, so those come from the prior."""
    theta = batch.theta
    if target.groups is not None:
        lacking = [name for name in target.groups.population if not theta[name].any()]
        theta = theta | {name: x for name, x in prior_sample(target, len(batch.index)).items() if name in lacking}
    values = batch.values[target.name][0][:, 0]
    return {"theta": theta, "values": values, "index": np.arange(len(values)), "stored": batch.index}


class TableSource(Source):
    """Some of the table's simulations are held out at random, and those of them nearest the posterior check the fit."""

    more_simulations = (
        "Simulate more rows near the posterior and fit again with all of them: `nabc propose` writes their parameters."
    )
    is_stored = True

    def __init__(self, target: JointTarget, size: int, simulations: int) -> None:
        self.target = target
        self.size = size
        self.settings = {"simulations": simulations}

    def budget(self, run: RunContext) -> int:
        return self.size

    def require_enough(self, learner: Learner) -> None:
        if self.size < learner.least_budget:
            raise InputError(
                f"The table has {self.size} rows, and this problem needs at least {learner.least_budget:,}."
            )

    def start(self, run: RunContext, state: LoopState, learner: Learner) -> LoopState:
        if state.batches:
            return state
        batch = stored_batch(run.backend, streams.generator(run.seed, streams.INDIRECT))
        state = replace(state, batches=[stored_records(self.target, batch)], budget=self.size)
        state = replace(state, training_size=self.size - self.size // _HELD_OUT_ONE_IN)
        return state.counting(batch.theta, batch.status, batch.calls)

    def proposals(self, state: LoopState, plan_round: Callable[[], Plan]) -> Theta:
        return plan_round().draw(_PROPOSALS)

    def held_out(self, state: LoopState) -> HeldOut:
        reserve = take(state.records(), slice(state.training_size, None))
        return HeldOut(take(reserve, slice(0)), reserve)
