"""Sequential Monte Carlo (Toni et al., 2009): stages that narrow every tolerance by one common factor.

They start from the prior, and end at exactly the calibrated tolerances. Each proposes near the last one's draws.

Each stage's factor lets about 30% of the last population pass. The proposal is that of `posterior/mixture.py`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np
from jaxtyping import PyTree

from ..arguments import Executor, Key, whole_number
from ..errors import InputError
from ..numerics.rows import Rows, join, length, take
from ..posterior.mixture import Mixture, fit_mixture
from ..problem import Problem
from ..results.result import Result
from ..runs.context import Path, RunContext
from ..runs.method import Draws
from ..runs.run import Run
from ..simulation import streams
from ..simulation.scores import distance
from .precision import effective_draws
from .sources import MixtureSource, PriorSource, with_free
from .stage import collect
from .staged import StagedMethod
from .state import Phase, Stage, Staged

_POPULATION = 500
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
    plain: bool = False  # whether it moves in the plain coordinates of checkpoint format 1


AnnealedT = TypeVar("AnnealedT", bound=Annealed)


class SMC(StagedMethod[AnnealedT]):
    """Stages of `population` effective draws, then one of `goal` at the calibrated tolerances.

    Only that last stage uses the smooth rule; the others widen the test's region under either rule.
    """

    name = "smc"
    state_type: type = Annealed

    def __init__(self, run: RunContext, population: int | None, **settings: int) -> None:
        usual = max(_POPULATION, 50 * run.target.coordinates().dimension)
        super().__init__(
            **settings, population=usual if population is None else whole_number("population", population, 20)
        )
        self.defaults = ("population",) * (population is None)

    @property
    def goal(self) -> int:
        return self.settings["draws"]

    def first_stage(self) -> Stage:
        return Stage(streams.PILOT + 1, np.inf, 3 * self.settings["population"])

    def start(self, run: RunContext) -> AnnealedT:
        if not run.target.prior.varying:
            raise InputError(f"Every parameter is fixed, so {self.name} has nothing to move: use rejection.")
        return super().start(run)

    def after_tuning(self, state: AnnealedT, mixture: Mixture | None) -> AnnealedT:
        return replace(state, phase=Phase.STAGES, stage=Stage(streams.PILOT + 1, 1.0, self.goal), mixture=mixture)

    def effective(self, run: RunContext, stage: Stage) -> float:
        rows = join(stage.kept)
        return effective_draws(run.target.prior, rows["theta"], rows["weight"])

    def upgraded(self, version: int, stored: dict[str, PyTree]) -> dict[str, PyTree]:
        plain = {"plain": stored.get("mixture") is not None} if version == 1 else {}
        return super().upgraded(version, stored) | plain

    def steps(self, run: RunContext, state: AnnealedT) -> Iterator[AnnealedT]:
        for state in self.pilot(run, state):  # noqa: B020
            yield state
        while state.phase is Phase.STAGES:
            number, scale, cut = state.stage.number, state.stage.scale, None
            if state.mixture is None:
                source, label = PriorSource(run, number, fused=False), "prior"
            else:
                source, label = (
                    MixtureSource(run.seed, number, state.mixture, run.target.coordinates(state.plain)),
                    f"stage {number}, tolerance x{scale:.3g}",
                )
            for state in collect(run, state, source, label, partial(self._reviewed, run)):  # noqa: B020
                if isinstance(source, MixtureSource) and (cut := _given_up(run, state, source, self.goal)):
                    break
                yield state
            if scale == 1 and not cut:
                return
            state = self._next_stage(run, cut or state)
            yield state

    def _reviewed(self, run: RunContext, stage: Stage) -> Stage:
        """The last stage goes on if more draws are wanted, or if its weights alone overstated their precision."""
        stage = stage.aiming_at(self.goal) if stage.scale == 1 else stage
        if stage.scale > 1 or not stage.done or (held := self.effective(run, stage)) >= self.goal * (1 - 1e-9):
            return stage
        return stage.aiming_at(max(min(1.01 * self.goal / held, 1.5) * stage.effective, stage.goal + 1))

    def _next_stage(self, run: RunContext, state: AnnealedT) -> AnnealedT:
        stage, stages = state.stage, [*state.stages, PastStage.of(state.stage)]
        slow = len(stages) > _PATIENCE and stage.scale > 0.9 * stages[-1 - _PATIENCE].scale
        if (slow and stage.scale > 1) or len(stages) >= _MOST_STAGES:
            run.stop("stalled")
        rng = streams.generator(run.seed, stage.number, *streams.AFTER_STAGE)
        rows = with_free(run.target.coordinates(state.plain), join(stage.kept), rng)
        scale, survivors = _survivors(run, stage, rows) if stage.scale > 1 else (1.0, None)
        return replace(
            state,
            stage=Stage(stage.number + 1, scale, self.goal if scale == 1 else self.settings["population"]),
            mixture=fit_mixture(rows, rng, survivors),
            previous=replace(stage, proposals=[]),
            stages=stages,
            earlier=[*state.earlier, take(join(stage.proposals), slice(_EARLIER_PROPOSALS))],
        )

    def finish(self, run: RunContext, state: AnnealedT, complete: bool) -> Draws:
        """Those of the present stage, unless it was cut short with too few to be of use."""
        stage = state.stage
        if state.previous is not None and not (stage.kept and (stage.done or stage.effective >= 50)):
            stage = state.previous
        draws = self.weighted(run, state, stage, complete, state.earlier)
        return replace(draws, info=draws.info | {"schedule": schedule(state)})


def _survivors(run: RunContext, stage: Stage, rows: Rows) -> tuple[float, np.ndarray | None]:
    """The next scale, and which particles would pass it."""
    distances = distance(rows).astype(float)
    # Ties, as when many epidemics die out alike, must not hold the schedule still.
    nearer = distances[distances < 0.999 * stage.scale]
    if not len(nearer):
        if not np.isfinite(stage.scale):
            run.stop("stalled")
        return max(0.9 * stage.scale, 1.0), None
    scale = max(min(np.quantile(distances, _SURVIVAL, method="lower"), nearer.max()), 1.0)
    enough = np.sort(distances)[min(10 * rows["free"].shape[1] + 20, len(distances) - 1)]
    return 1.0 if scale < _LAST_STEP else float(scale), distances <= max(scale, enough)


def _given_up(run: RunContext, state: AnnealedT, source: MixtureSource, goal: int) -> AnnealedT | None:
    """The state as it was when the last stage proved to have a few huge weights, if it did.

    They mark a tail that the proposal hardly reaches. Waiting for them to even out can take for ever, whereas a
    proposal fitted to these very draws covers it. The cut is at a fixed draw, so that batches do not matter.
    """
    stage, retries = state.stage, sum(past.scale == 1 for past in state.stages)
    count = _UNEVEN * goal * 2**retries
    if stage.scale > 1 or run.target.smooth or retries >= _MOST_RETRIES or sum(map(length, stage.kept)) <= count:
        return None
    rows = take(join(stage.kept), slice(count))
    total, squares = float(rows["weight"].sum()), float(np.sum(rows["weight"] ** 2))
    if total**2 > 0.5 * goal * squares:
        return None
    used = len(source.propose(0, int(rows["index"][-1]) + 1)[0])
    cut = replace(stage, kept=[rows], total=total, squares=squares, accepted=float(count), simulations=used)
    return replace(state, stage=cut, simulations=state.simulations - (stage.simulations - used) * run.target.calls)


def schedule(state: Annealed) -> dict[str, np.ndarray]:
    """Each stage's scale, simulations, acceptance and effective draws, the present one included."""
    stages = [*state.stages, PastStage.of(state.stage)] if state.phase is Phase.STAGES else state.stages
    return {key: np.array([vars(x)[key] for x in stages]) for key in ("scale", "simulations", "acceptance", "ess")}


def smc(
    key: Key,
    problem: Problem,
    *,
    draws: int = 4000,
    acceptance: str = "test",
    max_simulations: int | None = None,
    checkpoint: Path | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    population: int | None = None,
    workers: int | None = None,
) -> Result:
    """Narrow the tolerances stage by stage to the calibrated ones, and there gather `draws` effective draws.

    Use it when the posterior is much tighter than the prior. A run that stops early returns its last useful stage
    with `calibrated` False, and warns.

    Args:
        key: A JAX key, or a whole number.
        problem: What to fit.
        draws: The effective draws of the last stage.
        acceptance: "test" or "smooth", as for `rejection`.
        max_simulations: Where to stop and return the draws so far.
        checkpoint: A file to resume from, or with more `draws` to go on from.
        executor: An executor or a Dask client that runs a `HostSimulator`.
        progress: Whether to show a bar.
        batch_size: The proposals that a device simulates at once.
        population: The effective draws of each earlier stage: 500, or 50 for each parameter if that is more. Raise it
            if a mode with under a fiftieth of the mass would matter.
        workers: The number of local processes that run a `HostSimulator`.
    """
    run = Run(key, problem, acceptance, max_simulations, checkpoint, executor, progress, batch_size, workers)
    return run.drive(SMC(run, population, draws=whole_number("draws", draws)))
