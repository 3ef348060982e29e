"""The course of `indirect`: rounds of simulations and quick fits, then the final emulator, and its check."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ..emulation.emulator import Emulator, table_of
from ..emulation.fitting import Simulations
from ..emulation.reducer import Reducer
from ..errors import InputError
from ..numerics.rows import Rows, append, join, length, take
from ..problem.joint import JointTarget
from ..problem.prior import Theta
from ..results.result import labelled_columns
from ..runs.method import Draws, Method, State, TestRecord
from ..runs.run import Run
from ..simulation import streams
from .emulated import EmulatedPosterior, Weighted, effective
from .emulator_checks import MORE, emulator_checks, own_error
from .feature_checks import with_feature_checks
from .mixture import Mixture
from .rounds import Round, fewest_rows, final_emulator, planned, shapes_of

_WEIGHTED = 4000  # effective draws from which the evidence and the errors are estimated
_MOST_WEIGHTED = 50_000


class Phase(Enum):
    """What the queued simulations are for."""

    ROUNDS = "rounds"
    CHECK = "check"


@dataclass(frozen=True, kw_only=True)
class Emulating(State):
    """Every simulation is kept, with its `theta` and `values`. A simulation's index is its place among all."""

    phase: Phase = Phase.ROUNDS
    budget: int = 0  # that the rounds were laid out for
    rounds_left: int = 0
    rows: list[Rows] = field(default_factory=list)
    queue: Theta | None = None  # what is still to simulate in this round
    index: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # of those
    issued: int = 0  # indices, in all
    guides: Theta | None = None
    posterior: Theta | None = None  # draws under the last emulator
    history: list[Round] = field(default_factory=list)
    emulator: Emulator | None = None  # the final one
    trained: int = 0  # the rows before the check's

    def queued(self, theta: Theta, **changes: Any) -> "Emulating":
        """The state with these to simulate next."""
        index = self.issued + np.arange(length(theta))
        return replace(self, queue=theta, index=index, issued=self.issued + len(index), **changes)


def least_budget(target: JointTarget) -> int:
    """Below this, the rounds are too small to fit anything."""
    return 5 * fewest_rows(target) + 50 + 5 * int(target.raw.sum())


def settled(history: list[Round]) -> bool:
    """Whether the last two fits agree."""
    if len(history) < 2:
        return False
    old, new = history[-2:]
    return bool(np.all((np.abs(new.mean - old.mean) <= 0.5 * new.sd) & (np.abs(new.sd - old.sd) <= 0.25 * new.sd)))


class Indirect(Method[Emulating]):
    """The budget is laid out in rounds of about equal size, and a last few simulations for the check."""

    name, growing, more_simulations = "indirect", ("simulations",), MORE

    def __init__(self, target: JointTarget, simulations: int, draws: int, reducer: Reducer | None = None) -> None:
        super().__init__(simulations=simulations)
        self.target, self.draws, self.reducer = target, draws, reducer
        self.state = Emulating()  # the last, once the run has ended
        self._sampled: tuple[Emulator, Mixture, Weighted] | None = None

    def usual_budget(self, run: Run) -> int:
        return self.settings["simulations"] - run.backend.probe_calls

    def start(self, run: Run) -> Emulating:
        if not self.target.prior.varying:
            raise InputError("Every parameter is fixed, so there is nothing to fit.")
        if self.settings["simulations"] < (least := least_budget(self.target)):
            raise InputError(
                f"{self.settings['simulations']:,} simulations are too few for {self.target.coordinates().dimension} "
                f"parameter(s) and {len(self.target.observed)} statistic(s): give at least {least:,}, and ten "
                f"times that "
                "for an accurate posterior."
            )
        return Emulating()

    def rng(self, run: Run, state: Emulating) -> np.random.Generator:
        """The generator of the next fit."""
        return streams.generator(run.seed, streams.INDIRECT, streams.FITTING, len(state.history))

    def steps(self, run: Run, state: Emulating) -> Iterator[Emulating]:
        if run.budget > state.budget + run.backend.probe_calls:
            rounds = max(round(2 * math.log((run.budget - state.simulations) / 80)), 1)
            state = replace(state, phase=Phase.ROUNDS, budget=run.budget, rounds_left=rounds, emulator=None)
        while True:
            for state in self._simulated(run, state):  # noqa: B020
                yield state
            if state.phase is Phase.CHECK:
                return
            run.progress.show("fitting the emulator", state.simulations, state.budget, np.nan, state.simulations)
            yield (state := self._next(run, state))

    def _simulated(self, run: Run, state: Emulating) -> Iterator[Emulating]:
        """Work through the queue."""
        stream = streams.stream(run.seed, streams.INDIRECT)
        while len(state.index):
            count = min(run.backend.batch_size(len(state.index)), run.allowance(state), len(state.index))
            batch = run.backend.simulate(stream, *take((state.index, state.queue), slice(count)))
            left = np.flatnonzero(~np.isin(state.index, batch.index))
            made = {"theta": batch.theta, "values": batch.values[self.target.name][0][:, 0]}
            state = state.counting(batch.theta, batch.status, batch.calls)
            yield (
                state := replace(
                    state, rows=append(state.rows, made), queue=take(state.queue, left), index=state.index[left]
                )
            )
            if batch.error is not None:
                raise batch.error
            run.progress.show("simulating", state.simulations, state.budget, np.nan, state.simulations)

    def _next(self, run: Run, state: Emulating) -> Emulating:
        """Queue the next round, or fit the final emulator and queue its check."""
        target, rng, left = self.target, self.rng(run, state), state.budget - state.simulations
        checking = min(int(np.clip(state.budget // 16, 40, 1000)), left)
        rounds, left = state.rounds_left, left - checking
        if (sound := state.simulations - state.non_finite) < 2 * fewest_rows(target):
            if left > 0 and (sound + 3) * state.budget >= 4 * fewest_rows(target) * state.simulations:
                count = min(max(int(1.3 * left / max(rounds, 2)), 2 * fewest_rows(target)), left)
                index = state.issued + np.arange(count)
                theta = run.backend.draw_prior(streams.stream(run.seed, streams.INDIRECT), index)
                return state.queued(theta, rounds_left=max(rounds - 1, 1))
            if sound < fewest_rows(target):
                run.stop("failed")
        rows = join(state.rows)
        if rounds and left >= 20:
            # Once fits agree, more of them would only cost time.
            rounds = max(rounds - 2, 1) if settled(state.history) else rounds
            searching = rounds > 1 and not settled(state.history)
            plan = planned(target, rows, state.guides, left // rounds, searching, rng, self.reducer)
            changes = {"guides": plan.guides, "posterior": plan.posterior, "history": [*state.history, plan.record]}
            return state.queued(plan.theta, rounds_left=rounds - 1, **changes)
        return self.finalised(run, state, checking)

    def finalised(self, run: Run, state: Emulating, checking: int) -> Emulating:
        """The state with the final emulator, and this many draws from its posterior queued."""
        rows = join(state.rows)
        emulator, inside = final_emulator(self.target, rows, state.guides, self.rng(run, state), self.reducer)
        state = replace(state, phase=Phase.CHECK, emulator=emulator, trained=length(rows))
        posterior, _, found = self.sampled(run, state)
        draws = posterior.distinct(found, max(checking, 1000))
        table = table_of(emulator.shapes, draws)
        record = Round(length(rows), length(inside), table.mean(axis=0), table.std(axis=0))
        return state.queued(take(draws, slice(checking)), posterior=draws, history=[*state.history, record])

    def sampled(self, run: Run, state: Emulating) -> tuple[EmulatedPosterior, Mixture, Weighted]:
        """The final emulator's posterior, a proposal for it, and weighted draws. They are worked out once."""
        emulator: Any = state.emulator
        rng = streams.generator(run.seed, streams.INDIRECT, streams.SAMPLING, state.trained)
        posterior = EmulatedPosterior(emulator, self.target.coordinates(), rng)
        if self._sampled is None or self._sampled[0] is not emulator:
            theta = take(join(state.rows)["theta"], slice(state.trained))
            inside = np.flatnonzero(
                emulator.region.radii(table_of(emulator.shapes, theta)) <= emulator.region.radius * (1 + 1e-9)
            )
            guide = EmulatedPosterior(replace(emulator, members=emulator.members[:2]), posterior.coordinates, rng)
            mixture = posterior.proposal(guide.annealed(take(theta, inside[-8192:]), 0.9, 3072))
            self._sampled = emulator, mixture, posterior.gathered(mixture, _WEIGHTED)
        posterior.rng = streams.generator(run.seed, streams.INDIRECT, streams.DRAWING, state.trained)
        return posterior, *self._sampled[1:]

    def finish(self, run: Run, state: Emulating, complete: bool) -> Draws:
        target, emulator, self.state = self.target, state.emulator, state
        labels = list(labelled_columns({name: np.zeros((1, *shape)) for name, shape in shapes_of(target).items()}))
        rounds = {
            part: np.array([vars(x)[part] for x in state.history]) for part in ("simulations", "used", "mean", "sd")
        }
        info: dict[str, Any] = {"draws": self.draws, "rounds": rounds | {"labels": labels}}
        if not complete or emulator is None:
            count = length(state.posterior) if state.posterior else 0
            return Draws(
                state.posterior, np.ones(count) / max(count, 1), min(count, 1), tolerance_scale=np.inf, info=info
            )
        posterior, mixture, found = self.sampled(run, state)
        constant = np.concatenate([target.prior.constant[name].ravel() for name in emulator.shapes])
        table = np.where(constant, 0.0, table_of(emulator.shapes, found.rows["theta"]))
        error = own_error(found, table, emulator, state.history[-1].used)
        log_evidence = float(logsumexp(found.log_weights()) - np.log(found.tried))
        # With many more effective proposals than draws, resampling seldom repeats one.
        found = posterior.gathered(mixture, min(3 * self.draws, max(self.draws, _MOST_WEIGHTED)), found)
        theta, fresh = (
            posterior.distinct(found, self.draws),
            take(join(state.rows), slice(state.trained, None)),
        )
        simulations = Simulations(table_of(emulator.shapes, fresh["theta"]), emulator.reduced(fresh["values"]))
        checks = emulator_checks(emulator, labels, simulations, table_of(emulator.shapes, theta), error, posterior.rng)
        if emulator.reducer is not None:
            checks = with_feature_checks(checks, target, emulator, labels, join(state.rows), fresh["values"])
        checks = [replace(check, advice=self.more_simulations) if check.advice == MORE else check for check in checks]
        # `ess` independent draws would leave a mean and an sd as uncertain as all the errors together do.
        doubt = max(np.max(error.mean**2), 2 * np.max(error.sd**2))
        ess = 1 / (1 / self.draws + 1 / effective(found.log_weights()) + doubt)
        errors = {
            part: dict(zip(labels, x.tolist(), strict=True)) for part, x in (("mean", error.mean), ("sd", error.sd))
        }
        return Draws(
            theta,
            np.full(self.draws, 1 / self.draws),
            max(ess, 1.0),
            tests=TestRecord(examples={target.name: [fresh["values"][:200]]}),
            info=info | {"error": errors},
            checks=tuple(checks),
            log_evidence=(log_evidence, error.log_evidence),
            emulator=emulator,
            proposals=state.guides,
        )
