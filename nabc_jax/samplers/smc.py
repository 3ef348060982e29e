"""Sequential Monte Carlo (Toni et al., 2009): stages that narrow every tolerance by one common factor.

They start from the prior, and end at exactly the calibrated tolerances. Each proposes near the last one's draws.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from ..checks import whole_number
from ..errors import InputError
from ..numerics.rows import Rows, join, length, take
from ..problem import Problem
from ..results.result import Result
from ..runs.method import Draws
from ..runs.run import Path, Run
from ..simulation import streams
from ..simulation.scores import distance
from .free import with_free
from .mixture import Mixture, MixtureSource, fit_mixture
from .stage import PriorSource, collect
from .staged import StagedMethod
from .state import Phase, Stage, Staged

_SURVIVAL = 0.3  # the share of a population that the next tolerances would keep
_LAST_STEP = 1.25  # a scale this near 1 is not worth a stage of its own
_PATIENCE = 12  # stages that together must narrow the tolerances by a tenth
_MOST_STAGES = 300
_EARLIER_PROPOSALS = 256  # kept of each stage, to show the link function away from the posterior too
_UNEVEN, _MOST_RETRIES = 8, 3  # draws for each effective one wanted, past which a last stage starts again


@dataclass(frozen=True)
class PastStage:
    """What a result tells of one stage."""

    scale: float
    simulations: int
    acceptance: float
    ess: float

    @classmethod
    def of(cls, stage: Stage) -> "PastStage":
        return cls(stage.scale, stage.simulations, stage.acceptance, stage.effective)


@dataclass(frozen=True, kw_only=True)
class Annealed(Staged):
    """The state of SMC."""

    mixture: Mixture | None = None  # the present stage's proposal, if that is not the prior
    previous: Stage | None = None
    stages: list[PastStage] = field(default_factory=list)
    earlier: list[Rows] = field(default_factory=list)  # a few proposals of each past stage


AnnealedT = TypeVar("AnnealedT", bound=Annealed)


class SMC(StagedMethod[AnnealedT]):
    """Stages of `population` effective draws, then one of `goal` at the calibrated tolerances.

    Only that last stage uses the smooth rule; the others widen the test's region under either rule.
    """

    name = "smc"
    state_type: Any = Annealed

    @property
    def goal(self) -> int:
        return self.settings["draws"]

    def first_stage(self) -> Stage:
        return Stage(streams.PILOT + 1, np.inf, 3 * self.settings["population"])

    def start(self, run: Run) -> AnnealedT:
        prior = run.target.prior
        if prior.discrete:
            raise InputError(f"{self.name} cannot move the discrete parameter {prior.discrete[0]!r}: use rejection.")
        if not prior.dimension:
            raise InputError(f"Every parameter is fixed, so {self.name} has nothing to move: use rejection.")
        return super().start(run)

    def steps(self, run: Run, state: AnnealedT) -> Iterator[AnnealedT]:
        for state in self.pilot(run, state):  # noqa: B020
            yield state
        while state.phase is Phase.STAGES:
            number, scale, cut = state.stage.number, state.stage.scale, None
            if state.mixture is None:
                source, label = PriorSource(run, number, fused=False), "prior"
            else:
                source, label = MixtureSource(run, number, state.mixture), f"stage {number}, tolerance x{scale:.3g}"
            for state in collect(run, state, source, label):  # noqa: B020
                if isinstance(source, MixtureSource) and (cut := _given_up(run, state, source)):
                    break
                yield state
            if scale == 1 and not cut:
                return
            state = self._next_stage(run, cut or state)
            yield state

    def _next_stage(self, run: Run, state: AnnealedT) -> AnnealedT:
        stage, stages = state.stage, [*state.stages, PastStage.of(state.stage)]
        slow = len(stages) > _PATIENCE and stage.scale > 0.9 * stages[-1 - _PATIENCE].scale
        if (slow and stage.scale > 1) or len(stages) >= _MOST_STAGES:
            run.stop("stalled")
        scale, survivors = _survivors(run, stage) if stage.scale > 1 else (1.0, join(stage.kept))
        return replace(
            state,
            stage=Stage(stage.number + 1, scale, self.goal if scale == 1 else self.settings["population"]),
            mixture=fit_mixture(survivors, streams.generator(run.seed, stage.number, *streams.AFTER_STAGE)),
            previous=replace(stage, proposals=[]),
            stages=stages,
            earlier=[*state.earlier, take(join(stage.proposals), slice(_EARLIER_PROPOSALS))],
        )

    def finish(self, run: Run, state: AnnealedT, complete: bool) -> Draws:
        """Those of the present stage, unless it was cut short with too few to be of use."""
        stage = state.stage
        if state.previous is not None and not (stage.kept and (stage.done or stage.effective >= 50)):
            stage = state.previous
        return replace(self.weighted(run, state, stage, complete, state.earlier), info={"schedule": schedule(state)})


def _survivors(run: Run, stage: Stage) -> tuple[float, Rows]:
    """The next scale, and the particles that would pass it."""
    rows = with_free(run.target, join(stage.kept))
    rows = take(rows, np.flatnonzero(np.isfinite(rows["log_prior"])))
    distances = distance(rows).astype(float)
    # Ties, as when many epidemics die out alike, must not hold the schedule still.
    nearer = distances[distances < 0.999 * stage.scale]
    if not len(nearer):
        if not np.isfinite(stage.scale):
            run.stop("stalled")
        return max(0.9 * stage.scale, 1.0), rows
    scale = max(min(np.quantile(distances, _SURVIVAL, method="lower"), nearer.max()), 1.0)
    enough = np.sort(distances)[min(10 * run.target.prior.dimension + 20, len(distances) - 1)]
    return 1.0 if scale < _LAST_STEP else float(scale), take(rows, np.flatnonzero(distances <= max(scale, enough)))


def _given_up(run: Run, state: AnnealedT, source: MixtureSource) -> AnnealedT | None:
    """The state as it was when the last stage proved to have a few huge weights, if it did.

    They mark a tail that the proposal hardly reaches. Waiting for them to even out can take for ever, whereas a
    proposal fitted to these very draws covers it. The cut is at a fixed draw, so that batches do not matter.
    """
    stage, retries = state.stage, sum(past.scale == 1 for past in state.stages)
    count = _UNEVEN * stage.goal * 2**retries
    if stage.scale > 1 or run.target.smooth or retries >= _MOST_RETRIES or sum(map(length, stage.kept)) <= count:
        return None
    rows = take(join(stage.kept), slice(count))
    total, squares = float(rows["weight"].sum()), float(np.sum(rows["weight"] ** 2))
    if total**2 > 0.5 * stage.goal * squares:
        return None
    used = len(source.propose(0, int(rows["index"][-1]) + 1)[0])
    cut = replace(stage, kept=[rows], total=total, squares=squares, accepted=float(count), simulations=used)
    return replace(state, stage=cut, simulations=state.simulations - stage.simulations + used)


def schedule(state: Annealed) -> dict[str, np.ndarray]:
    """Each stage's scale, simulations, acceptance and effective draws, the present one included."""
    stages = [*state.stages, PastStage.of(state.stage)] if state.phase is Phase.STAGES else state.stages
    return {key: np.array([vars(x)[key] for x in stages]) for key in ("scale", "simulations", "acceptance", "ess")}


def population_of(run: Run, given: int | None, draws: int) -> int:
    """The effective draws of each stage before the last."""
    usual = max(min(draws, 1000), 300, 50 * run.target.prior.dimension)
    return usual if given is None else whole_number("population", given, 20)


def smc(
    key: Any,
    problem: Problem,
    *,
    draws: int = 4000,
    acceptance: str = "test",
    max_simulations: int | None = None,
    checkpoint: Path | None = None,
    executor: Any = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    population: int | None = None,
) -> Result:
    """Narrow the tolerances stage by stage to the calibrated ones, and there gather `draws` effective draws.

    `population` is the number of effective draws in each earlier stage: `draws`, but between 300 and 1,000.
    Raise it if the posterior may have several modes. A run that stops early returns its last useful stage with
    `calibrated` False, and warns. The other arguments are those of `rejection`.
    """
    run = Run(key, problem, acceptance, max_simulations, checkpoint, executor, progress, batch_size)
    draws = whole_number("draws", draws)
    return run.drive(SMC(draws=draws, population=population_of(run, population, draws)))
