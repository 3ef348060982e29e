"""The loop: rounds of simulations and quick fits, then the final fit, its check, and the conclusion."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import PyTree

from ..checks.fitted import entry_labels
from ..errors import InputError
from ..numerics.allocator import release_freed_memory
from ..numerics.blas import one_blas_thread
from ..numerics.rows import length, take
from ..runs.context import RunContext
from ..runs.method import Draws, Method
from ..simulation import streams
from .conclusion import Conclusion, conclude
from .latent.drawing import with_latent
from .learners.base import Fit, Learner
from .posteriors.base import Plan
from .sources.base import Source
from .stages import Alternative, Stages
from .state import LoopState, Phase, Records, Round, have_converged, succeeded, upgraded_state

# A posterior whose sds are below this share of its simulations' is fitted again, in its own region.
_NARROW = 0.05


def step_rng(run: RunContext, *path: int) -> np.random.Generator:
    """The generator of one step of a run."""
    return streams.generator(run.seed, streams.INDIRECT, *path)


class LearningMethod(Method[LoopState]):
    """A method that learns a likelihood from a source, and keeps every simulation in its checkpoint."""

    growing = ("simulations",)
    optional = ("reused", "latent entries")

    def __init__(self, source: Source, learner: Learner) -> None:
        super().__init__(**source.settings, **learner.target.identity)
        self.source = source
        self.learner = learner
        self.more_simulations = source.more_simulations

    def usual_budget(self, run: RunContext) -> int:
        return self.source.budget(run)

    def start(self, run: RunContext) -> LoopState:
        if not self.learner.shapes:
            raise InputError("Every parameter is fixed, so there is nothing to fit.")
        self.source.require_enough(self.learner)
        return LoopState()

    def upgraded(self, version: int, stored: dict[str, PyTree]) -> dict[str, PyTree]:
        return upgraded_state(version, stored)


class Indirect(LearningMethod):
    """The method of `indirect`.

    Args:
        stages: The source, the learner and the posterior.
        draws: How many to return.
        state: That of an earlier run, to go on from in the place of a fresh one.
        alternative: Stages that may take over after the first round.

    Attributes:
        state: The last one, once the run has ended.
        conclusion: What it found, if it was completed.
    """

    name = "indirect"

    def __init__(
        self, stages: Stages, draws: int, state: LoopState | None = None, alternative: Alternative | None = None
    ) -> None:
        super().__init__(stages.source, stages.learner)
        self.stages = stages
        self.draws = draws
        self.state = state
        self.alternative = alternative
        self.conclusion: Conclusion | None = None

    def start(self, run: RunContext) -> LoopState:
        return self.state or super().start(run)

    def steps(self, run: RunContext, state: LoopState) -> Iterator[LoopState]:
        source = self.source
        final = None
        self._follow(state)
        state = source.start(run, state, self.learner)
        yield state
        while True:
            for state in source.simulate(run, state):  # noqa: B020
                yield state
            if not state.is_searching:
                state = state.consolidated()
                yield state
                release_freed_memory()
            if state.phase is Phase.CHECK:
                break
            with one_blas_thread():
                state, final = self._next(run, state)
            yield state
        run.progress.show("sampling the posterior", state.simulations, state.budget, np.nan, state.simulations)
        rng = step_rng(run, streams.DRAWING, state.training_size)
        with one_blas_thread():
            final = final or self._final_fit(run, state)
            self.conclusion = conclude(run.problem, self.stages, state, final, self.draws, rng)
            if run.problem.latent:
                run.progress.show("drawing latent paths", state.simulations, state.budget, np.nan, state.simulations)
                tables = source.latent_tables(state, run.problem)
                draws = with_latent(self.conclusion.draws, run.problem, tables, source.more_simulations, rng)
                self.conclusion = self.conclusion._replace(draws=draws)

    def _follow(self, state: LoopState) -> None:
        """Go over to the alternative stages, if the state has."""
        if state.uses_alternative and self.alternative is not None:
            self.stages = self.alternative.stages
            self.learner = self.stages.learner

    def _next(self, run: RunContext, state: LoopState) -> tuple[LoopState, Fit | None]:
        """The state with the next simulations queued; and the final fit, if those are to check it."""
        source, learner, _ = self.stages
        if (queued := source.search_round(run, state, learner) or source.prior_round(run, state, learner)) is not None:
            return queued, None
        run.progress.show("fitting the emulator", state.simulations, state.budget, np.nan, state.simulations)
        if succeeded(source.training(state)).sum() < learner.fewest:
            run.stop("failed")
        if self.alternative is not None and not state.history:
            state = replace(state, uses_alternative=self.alternative.is_favoured(source.training(state)))
            self._follow(state)
        return (self._round(run, state), None) if source.wants_round(state) else self._end_of_rounds(run, state)

    def _recorded(self, state: LoopState, training: Records, fit: Fit, plan: Plan) -> LoopState:
        record = Round(length(training), len(fit.inside), plan.mean, plan.sd)
        return replace(state, posterior=plan.posterior, history=[*state.history, record])

    def _round(self, run: RunContext, state: LoopState) -> LoopState:
        """Make a quick fit where the last round pointed, and queue the simulations that it asks for."""
        source, learner, posterior = self.stages
        rng = step_rng(run, streams.FITTING, len(state.history))
        training = source.training(state)
        fit = learner.fit(training, state.region_draws, False, rng)
        nearest = None
        if state.rounds_left > 1 and not have_converged(state.history):
            nearest = learner.nearest(training, fit)
        nearest_theta = None if nearest is None else take(training["theta"], nearest)
        starts = self.stages.starts(state, training, fit)
        plan = posterior.plan_round(fit.parts.assemble(), fit.observed, starts, nearest_theta, rng)
        state = replace(self._recorded(state, training, fit, plan), region_draws=plan.region_draws)
        return source.queue_round(state, plan, learner)

    def _final_fit(self, run: RunContext, state: LoopState) -> Fit:
        """It depends on the state alone, so a run that resumes finds it again."""
        rng = step_rng(run, streams.FINAL, state.training_size)
        training = self.source.training(state)
        fit = self.learner.fit(training, state.region_draws, True, rng)
        starts = self.stages.starts(state, training, fit)._replace(last=None)
        return self.learner.with_outliers_masked(fit, self.stages.rough_draws(starts, rng))

    def _end_of_rounds(self, run: RunContext, state: LoopState, may_narrow: bool = True) -> tuple[LoopState, Fit]:
        """Make the final fit, and queue the simulations that check it."""
        source, _, posterior = self.stages
        training = source.training(state)
        state = replace(state, phase=Phase.CHECK, training_size=length(training))
        fit = self._final_fit(run, state)
        rng = step_rng(run, streams.CHECKING, state.training_size)
        starts = self.stages.starts(state, training, fit)
        plan = posterior.plan_check(fit.parts.assemble(), fit.observed, starts, rng)
        if may_narrow and np.all(plan.sd < _NARROW * posterior.flatten(starts.simulated).std(axis=0)):
            # Quick fits of a very wide region leave false mass far off, which keeps it wide. The final fit sees better.
            narrower = posterior.plan_round(fit.parts.assemble(), fit.observed, starts, None, rng).region_draws
            return self._end_of_rounds(run, replace(state, region_draws=narrower), may_narrow=False)
        return source.queue_check(self._recorded(state, training, fit, plan), plan), fit

    def finish(self, run: RunContext, state: LoopState, complete: bool) -> Draws:
        self.state = state
        posterior = self.stages.posterior
        info: dict[str, PyTree] = {"draws": self.draws}
        if state.history:
            rounds = {part: np.array([vars(x)[part] for x in state.history]) for part in vars(state.history[0])}
            info["rounds"] = rounds | {"labels": entry_labels(self.learner.shapes)}
        if complete and self.conclusion is not None:
            draws = self.conclusion.draws
            return replace(draws, info=info | draws.info, remarks=self.source.remarks)
        theta = state.posterior and posterior.as_reported(state.posterior)
        count = length(theta) if theta else 0
        weights = np.ones(count) / max(count, 1)
        return Draws(theta, weights, min(count, 1), tolerance_scale=np.inf, info=info, target=posterior.reported_target)
