"""Methods that spend their whole budget in one round: those of `learn` and `simulate`."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Int

from ..numerics.blas import one_blas_thread
from ..problem.priors.prior import Theta
from ..problem.simulators.likelihood import Likelihood
from ..runs.context import RunContext
from ..runs.method import Draws, Method
from ..simulation import streams
from .latent.learning import for_any_data
from .loop import LearningMethod, step_rng
from .packaging import likelihood_of
from .sources.simulator import SimulatorSource
from .state import LoopState

_NO_DRAWS = Draws(None, np.zeros(0), 0.0, tolerance_scale=np.inf)
_FOR_THE_WHOLE_PRIOR = 4  # times the valid simulations that any fit needs


class Learn(LearningMethod):
    """Simulates from the prior. Once the run is complete, `likelihood` holds what it learnt."""

    name = "learn"
    likelihood: Likelihood | None = None

    def steps(self, run: RunContext, state: LoopState) -> Iterator[LoopState]:
        source = self.source
        learner = self.learner
        state = replace(source.start(run, state, learner), search=None)  # it needs the whole prior
        yield state
        for state in source.simulate(run, state):  # noqa: B020
            yield state
        state = source.spend_on_prior(run, state, learner.pairs)
        for state in source.simulate(run, state):  # noqa: B020
            yield state
        if state.simulations - state.non_finite < _FOR_THE_WHOLE_PRIOR * learner.fewest:
            return
        run.progress.show("learning the likelihood", state.simulations, state.budget, np.nan, state.simulations)
        records = source.records(state)
        with one_blas_thread():
            parts, error = learner.fit_for_any_data(records, step_rng(run, streams.FINAL))
        likelihood = likelihood_of(
            run.problem, learner.target, learner.shapes, parts, learner.simulations(records), error
        )
        if run.problem.latent and (tables := source.latent_tables(state, run.problem)):
            with one_blas_thread():
                likelihood = for_any_data(likelihood, run.problem, tables, step_rng(run, streams.DRAWING))
        self.likelihood = replace(likelihood, simulations=state.simulations)

    def finish(self, run: RunContext, state: LoopState, complete: bool) -> Draws:
        return _NO_DRAWS


class Simulate(Method[LoopState]):
    """Simulates at given parameters, and learns nothing.

    Args:
        source: It must keep the simulator's outputs.
        parameters: From the run and the simulations' indices, to their parameters.
        settings: What decides those, for a checkpoint to share.
    """

    name = "simulate"
    growing = ("simulations",)
    state = LoopState()  # the last one, once the run has ended

    def __init__(
        self,
        source: SimulatorSource,
        parameters: Callable[[RunContext, Int[np.ndarray, " simulations"]], Theta],
        settings: dict[str, int],
    ) -> None:
        super().__init__(**source.settings, **settings)
        self.source = source
        self._parameters = parameters

    def usual_budget(self, run: RunContext) -> int:
        return self.source.simulations

    def start(self, run: RunContext) -> LoopState:
        return LoopState()

    def steps(self, run: RunContext, state: LoopState) -> Iterator[LoopState]:
        state = replace(state, budget=run.budget)
        for state in self.source.simulate(run, state):  # noqa: B020
            yield state
        if state.issued < run.budget:
            yield from self.source.simulate(
                run, state.queued(self._parameters(run, np.arange(state.issued, run.budget)))
            )

    def finish(self, run: RunContext, state: LoopState, complete: bool) -> Draws:
        self.state = state
        return _NO_DRAWS
