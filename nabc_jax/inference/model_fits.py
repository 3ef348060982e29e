"""Fit several models so that their evidences can be compared: all must learn the law of the same values."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

from ..arguments import Executor
from ..errors import InputError, NabcWarning
from ..estimators.statistics.reducer import Reducer
from ..problem import Problem
from ..problem.targets.joint import JointTarget
from ..results.result import Result
from ..runs.run import Run
from ..sequential.learners.base import LearnerOptions
from ..sequential.learners.statistics import StatisticsLearner
from ..sequential.loop import Indirect
from ..sequential.stages import Stages
from ..sequential.state import LoopState
from ..simulation import streams
from .choices import learner_for, shapes_of, source_for, stages_of
from .model_choice import Model, shared_statistics, shared_steps

_LEARNING_SHARE = 0.4  # of each model's budget, where statistics are learnt
_OWN_STATISTICS, _SHARED_STATISTICS = range(2)  # the streams of the two turns


@dataclass(frozen=True)
class ModelFitter:
    """The arguments of `compare`, with each problem's target."""

    seed: list[int]
    problems: Mapping[str, Problem]
    targets: dict[str, JointTarget]
    draws: int
    executor: Executor | None
    workers: int | None
    progress: bool | None

    def _fit(self, name: str, turn: int, stages: Stages, state: LoopState | None = None) -> tuple[Model, Result]:
        target = self.targets[name]
        key = streams.stream(self.seed, streams.INDIRECT, turn, list(self.problems).index(name))
        needs_workers = not target.simulator.traced and state is None
        executor, workers = (self.executor, self.workers) if needs_workers else (None, None)
        run = Run(key, self.problems[name], executor=executor, workers=workers, progress=self.progress, target=target)
        method = Indirect(stages, self.draws, state)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NabcWarning)  # `compare` gives them, with the model's name
            result = run.drive(method)
        if result.stop_reason == "interrupted" or run.late_sigterm:
            raise KeyboardInterrupt
        if method.state is None or method.conclusion is None:
            raise InputError(f"The model {name!r} could not be fitted. {' '.join(result.warnings)}")
        return Model(stages, method.state, method.conclusion), result

    def _fit_all(self, turn: int, simulations: int, reducer: Reducer | None) -> list[tuple[Model, Result]]:
        fits = []
        for name, target in self.targets.items():
            learner = learner_for(target, LearnerOptions())
            if reducer is not None:
                learner = StatisticsLearner(target, shapes_of(target), LearnerOptions(), reducer)
            fits.append(self._fit(name, turn, stages_of(source_for(self.problems[name], target, simulations), learner)))
        return fits

    def comparable_fits(self, simulations: int) -> tuple[list[Model], list[Result]]:
        """Each model's fit within its budget. Learnt statistics are shared, and so are the steps of lumpy ones."""
        reducer = None
        first = learner_for(next(iter(self.targets.values())), LearnerOptions())
        if isinstance(first, StatisticsLearner) and first.raw.any():
            spent = int(_LEARNING_SHARE * simulations)
            reducer = shared_statistics([model for model, _ in self._fit_all(_OWN_STATISTICS, spent, None)])
            simulations -= spent
        fits = self._fit_all(_SHARED_STATISTICS, simulations, reducer)
        if (steps := shared_steps([model for model, _ in fits])) is not None:
            for place, (name, target) in enumerate(self.targets.items()):
                model = fits[place][0]
                learner = StatisticsLearner(target, shapes_of(target), LearnerOptions(), reducer, steps[place])
                fits[place] = self._fit(name, _SHARED_STATISTICS, model.stages._replace(learner=learner), model.state)
        return [model for model, _ in fits], [result for _, result in fits]
