"""What the samplers that work in stages do alike: the pilot before them, and the draws after."""

import warnings
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import PyTree

from ..errors import InputError, NabcWarning
from ..numerics.rows import Rows, join, resample, take
from ..posterior.mixture import Mixture
from ..problem.targets.joint import JointTarget
from ..problem.targets.target import Values
from ..runs.context import RunContext
from ..runs.method import Draws, Method, TestRecord
from ..simulation import streams
from .sources import PriorSource
from .stage import collect
from .state import Phase, Stage, Staged, StagedT
from .tuning import budget_warning, tune, tuning_cost


class StagedMethod(Method[StagedT]):
    """A subclass gives its `state_type`, its first stage, and the steps that follow the pilot."""

    state_type: type[StagedT]
    usual_simulations = 10**7

    @abstractmethod
    def first_stage(self) -> Stage:
        """The stage that follows the pilot."""

    def effective(self, run: RunContext, stage: Stage) -> float:
        """The effective draws that a stage is reported to hold."""
        return stage.effective

    def usual_budget(self, run: RunContext) -> int:
        draws = self.settings["draws"] * self.settings.get("chains", 1) * self.settings.get("thin", 1)
        if isinstance(run.target, JointTarget):
            return max(run.affordable(5 * 10**7), 1000 * draws) + tuning_cost(run.target)
        return (
            max(run.affordable(self.usual_simulations), 200 * draws * run.target.calls)
            + run.target.pilot * run.target.calls
        )

    def start(self, run: RunContext) -> StagedT:
        if not isinstance(run.target, JointTarget):
            return self.state_type(phase=Phase.PILOT, stage=Stage(streams.PILOT, np.inf, run.target.pilot))
        if run.target.learned or run.backend.stored:
            what = "A Table" if run.backend.stored else "Learned, which is also the default for long data,"
            raise InputError(f"{what} needs nabc.indirect; {self.name} cannot use it.")
        if not run.target.prior.varying:
            raise InputError("Every parameter is fixed, so there is nothing to fit.")
        if message := budget_warning(run.target, self.settings["draws"], run.budget):
            warnings.warn(message, NabcWarning, stacklevel=5)
        return self.state_type(phase=Phase.TUNING, stage=Stage(streams.PILOT, np.inf, 0))

    def after_tuning(self, state: StagedT, mixture: Mixture | None) -> StagedT:
        """The state that follows the tuning of `Statistics`, whose last round gave this proposal."""
        return replace(state, phase=Phase.STAGES, stage=self.first_stage())

    def pilot(self, run: RunContext, state: StagedT) -> Iterator[StagedT]:
        """Tune `Statistics` or standard ABC, if there are any and it is not done. The last state is past that."""
        if isinstance(run.target, JointTarget):
            for state in tune(run, state, run.target):  # noqa: B020
                yield state
            if state.phase is Phase.TUNING and state.tuning:
                state = self.after_tuning(state, state.tuning.mixture)
        if state.phase is Phase.PILOT:
            tuned = {}
            if run.target.pilot:
                for state in collect(run, state, PriorSource(run, streams.PILOT, self.fused), "pilot"):  # noqa: B020
                    yield state
                scores, rules = join(state.stage.kept)["scores"], run.target.rules.items()
                tuned = {name: rule.tune(scores[name]["rho"].astype(float)) for name, rule in rules if rule.tune}
            state = replace(state, phase=Phase.STAGES, stage=self.first_stage(), tuned=tuned)
        yield state

    def upgraded(self, version: int, stored: dict[str, PyTree]) -> dict[str, PyTree]:
        """Format 1 named no phase, and had no stage between the pilot and the first."""
        if version > 1:
            return stored
        stage = stored["stage"] or vars(self.first_stage())
        phase = Phase.CHAINS if "chains" in stored else Phase.PILOT if stage["number"] == 0 else Phase.STAGES
        return stored | {"stage": stage, "phase": phase.value}

    def weighted(
        self, run: RunContext, state: Staged, stage: Stage, complete: bool, earlier: Sequence[Rows] = ()
    ) -> Draws:
        """The draws of one stage, with equally weighted ones picked among them."""
        if state.phase is Phase.TUNING and state.tuning and (near := state.tuning.near):
            count = len(near["weight"])
            return self.recorded(
                run, state, stage, None, Draws(near["theta"], np.full(count, 1 / count), count), earlier
            )
        if state.phase is Phase.PILOT or not stage.kept:
            return self.recorded(run, state, stage, None, Draws(None, np.zeros(0), 0.0), earlier)
        rows = join(stage.kept)
        weights, picks, ess = rows["weight"] / rows["weight"].sum(), None, self.effective(run, stage)
        if np.ptp(weights) > 0:
            count = self.settings["draws"] if complete else round(ess)
            picks = resample(weights, count, streams.generator(run.seed, streams.RESAMPLING))
        return self.recorded(run, state, stage, rows, Draws(rows["theta"], weights, ess, picks), earlier)

    def recorded(
        self, run: RunContext, state: Staged, stage: Stage, rows: Rows | None, draws: Draws, earlier: Sequence[Rows]
    ) -> Draws:
        """The draws with all that the stage knows of the tests. `rows` are the draws' own."""
        parts = [*earlier, *stage.proposals]
        examples = join(stage.examples) if stage.examples else None
        if examples is None and rows is not None:
            chosen = {part: rows[part] for part in ("index", "theta")}
            examples = self._replayed(run, state, stage, chosen if draws.picks is None else take(chosen, draws.picks))
        tests = TestRecord(
            scores=rows and rows["scores"],
            proposals=join(parts) if parts else None,
            examples=examples,
            references=state.references(run.target),
            rates={name: stage.passed.get(name, 0.0) / max(stage.simulations, 1) for name in run.target.rules},
        )
        if state.tuning and (weighting := state.tuning.weighting):
            draws = replace(
                draws, checks=tuple(state.tuning.checks), info=draws.info | {"replicates": weighting.replicates}
            )
        return replace(draws, tests=tests, acceptance_rate=stage.acceptance, tolerance_scale=stage.scale)

    def _replayed(self, run: RunContext, state: Staged, stage: Stage, chosen: Rows) -> Values | None:
        wanted, index = run.backend.examples_wanted, chosen["index"]
        moves = np.flatnonzero(np.diff(index, prepend=-1))[: 20 * wanted]
        chosen = take(chosen, moves[np.sort(np.unique(index[moves], return_index=True)[1])[:wanted]])
        stream, theta = streams.stream(run.seed, stage.number), None if self.fused else chosen["theta"]
        return run.backend.replay(stream, chosen["index"], theta, state.references(run.target))
