"""The course of `indirect`: rounds of simulations and quick fits, then the final emulator, and its check."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any

import numpy as np

from ..errors import InputError
from ..estimators.interface import table_of
from ..numerics.rows import Rows, append, join, length, take
from ..problem.priors.prior import Theta
from ..problem.targets.rows import RowTarget
from ..runs.method import Draws, Method, State
from ..runs.run import Run
from ..simulation import streams
from .conclusion import Sampled, concluded, sampled
from .errors import MORE, entry_labels
from .learner import Fit, Learner, Round
from .posterior import EmulatedPosterior
from .rounds import Plan, planned
from .statistics_learner import settled

_CHECK_SHARE, _CHECKS = 16, (40, 1000)  # one simulation in so many is for the check, within these bounds
_FIRST_ROUND = 1.3  # times an even share of the budget, since only it sees the whole prior
_SMALLEST_ROUND = 20
_NARROW = (
    0.05  # of the spread of its simulations. A posterior that is narrower still is fitted again, in its own region.
)
_CHECK_POWER = 0.5  # of a costly likelihood, for the check. Wider draws tell more of a bias, and cost less to make.


class Phase(Enum):
    """What the queued simulations are for."""

    ROUNDS = "rounds"
    CHECK = "check"


@dataclass(frozen=True, kw_only=True)
class Learning(State):
    """Every simulation is kept, with its `theta`, `values` and `index`. No network is: the same key fits it again."""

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
    trained: int = 0  # the rows before the check's

    def queued(self, theta: Theta, **changes: Any) -> "Learning":
        """The state with these to simulate next."""
        index = self.issued + np.arange(length(theta))
        return replace(self, queue=theta, index=index, issued=self.issued + len(index), **changes)

    def ordered(self) -> Rows:
        """The simulations by their index, so that nothing depends on the order in which they ended."""
        rows = join(self.rows) if len(self.rows) > 1 else self.rows[0]
        return rows if np.all(np.diff(rows["index"]) > 0) else take(rows, np.argsort(rows["index"], kind="stable"))


class Indirect(Method[Learning]):
    """The budget is laid out in rounds, and a last few simulations for the check."""

    name, growing, more_simulations = "indirect", ("simulations",), MORE

    def __init__(self, learner: Learner, simulations: int, draws: int) -> None:
        super().__init__(
            simulations=simulations, **({"keeps_rows": 1} if isinstance(learner.target, RowTarget) else {})
        )
        self.learner, self.draws = learner, draws
        self.target: Any = learner.target
        self.state, self.sample = Learning(), None  # the last state and the posterior, once the run has ended
        self._final: tuple[int, Fit, Sampled | None] | None = None

    def usual_budget(self, run: Run) -> int:
        return self.settings["simulations"] - run.backend.probe_calls

    def start(self, run: Run) -> Learning:
        if not self.learner.shapes:
            raise InputError("Every parameter is fixed, so there is nothing to fit.")
        if self.settings["simulations"] < (least := self.learner.least_budget):
            what = "the rows of these data" if self.learner.costly else f"{len(self.target.observed)} statistic(s)"
            raise InputError(
                f"{self.settings['simulations']:,} simulations are too few for {self.learner.dimension} "
                f"parameter(s) and "
                f"{what}: give at least {least:,}, and ten times that for an accurate posterior."
            )
        return Learning()

    def upgraded(self, version: int, stored: dict[str, Any]) -> dict[str, Any]:
        """Format 2 held the final emulator, and no index."""
        if version > 2:
            return stored
        starts = np.cumsum([0, *map(length, stored["rows"])])
        rows = [
            part | {"index": start + np.arange(length(part))}
            for part, start in zip(stored["rows"], starts, strict=False)
        ]
        done = np.setdiff1d(np.arange(stored["issued"]), stored["index"])
        rows = [part | {"index": done[part["index"]]} for part in rows] if len(done) == starts[-1] else rows
        return {name: x for name, x in stored.items() if name != "emulator"} | {"rows": rows}

    def rng(self, run: Run, *path: int) -> np.random.Generator:
        """The generator of one step."""
        return streams.generator(run.seed, streams.INDIRECT, *path)

    def steps(self, run: Run, state: Learning) -> Iterator[Learning]:
        if run.budget > state.budget + run.backend.probe_calls:
            rounds = self.learner.rounds_for(run.budget - state.simulations)
            state = replace(state, phase=Phase.ROUNDS, budget=run.budget, rounds_left=rounds)
        while True:
            for state in self._simulated(run, state):  # noqa: B020
                yield state
            if state.phase is Phase.CHECK:
                return
            run.progress.show("fitting the emulator", state.simulations, state.budget, np.nan, state.simulations)
            yield (state := self._next(run, state))

    def _simulated(self, run: Run, state: Learning) -> Iterator[Learning]:
        """Work through the queue."""
        stream = streams.stream(run.seed, streams.INDIRECT)
        while len(state.index):
            count = min(run.backend.batch_size(len(state.index)), run.allowance(state), len(state.index))
            batch = run.backend.simulate(stream, *take((state.index, state.queue), slice(count)))
            left = np.flatnonzero(~np.isin(state.index, batch.index))
            made = {"theta": batch.theta, "values": batch.values[self.target.name][0][:, 0], "index": batch.index}
            state = state.counting(batch.theta, batch.status, batch.calls)
            yield (
                state := replace(
                    state, rows=append(state.rows, made), queue=take(state.queue, left), index=state.index[left]
                )
            )
            if batch.error is not None:
                raise batch.error
            run.progress.show("simulating", state.simulations, state.budget, np.nan, state.simulations)

    def from_prior(self, run: Run, state: Learning, count: int) -> Theta:
        """So many draws. The first of a run come in the pairs that the learner asks for."""
        index = state.issued + np.arange(count)
        index = np.where(index < 2 * min(self.learner.twins, count // 3), index // 2 * 2, index)
        return run.backend.draw_prior(streams.stream(run.seed, streams.INDIRECT), index)

    def _next(self, run: Run, state: Learning) -> Learning:
        """Queue the next round, or fit the final emulator and queue its check."""
        fewest, left = self.learner.fewest, state.budget - state.simulations
        checking = min(int(np.clip(state.budget // _CHECK_SHARE, *_CHECKS)), left)
        rounds, left = state.rounds_left, left - checking
        if (valid := state.simulations - state.non_finite) < 2 * fewest:
            if left > 0 and (valid + 3) * state.budget >= 4 * fewest * state.simulations:
                count = min(max(int(_FIRST_ROUND * left / max(rounds, 2)), 2 * fewest), left)
                return state.queued(self.from_prior(run, state, count), rounds_left=max(rounds - 1, 1))
            if valid < fewest:
                run.stop("failed")
        if rounds and left >= _SMALLEST_ROUND:
            plan = self.planned(run, state, searching=rounds > 1 and not settled(state.history))
            count, rounds = self.learner.round_size(left, rounds, history := [*state.history, plan.record])
            return state.queued(
                plan.draws(count), rounds_left=rounds, guides=plan.guides, posterior=plan.posterior, history=history
            )
        return self.finalised(run, replace(state, phase=Phase.CHECK, trained=length(join(state.rows))), checking)

    def planned(self, run: Run, state: Learning, searching: bool) -> Plan:
        """The next round."""
        return planned(
            self.learner, state.ordered(), state.guides, searching, self.rng(run, streams.FITTING, len(state.history))
        )

    def final(self, run: Run, state: Learning) -> Fit:
        """The final emulator, which is fitted once."""
        if self._final is None or self._final[0] != state.trained:
            rows, rng = take(state.ordered(), slice(state.trained)), self.rng(run, streams.FINAL, state.trained)
            self._final = state.trained, self.learner.fitted(rows, state.guides, True, rng), None
        return self._final[1]

    def _sampled(self, run: Run, state: Learning) -> Sampled:
        fit = self.final(run, state)
        if self._final is None or (sample := self._final[2]) is None:
            starts, rng = take(state.ordered()["theta"], fit.inside), self.rng(run, streams.SAMPLING, state.trained)
            self._final = state.trained, fit, (sample := sampled(fit.emulator, self.target.coordinates(), starts, rng))
        return sample

    def finalised(self, run: Run, state: Learning, checking: int, narrows: bool = True) -> Learning:
        """The state with this many draws from near the final emulator's posterior queued."""
        fit, found = self.final(run, state), self._sampled(run, state).found
        posterior = EmulatedPosterior(
            fit.emulator, self.target.coordinates(), self.rng(run, streams.CHECKING, state.trained)
        )
        draws = queue = posterior.distinct(found, max(checking, 1000), self.learner.costly)
        if self.learner.costly:
            queue = posterior.around(posterior.adapted(draws, _CHECK_POWER)["theta"], checking)
        table, simulated = (table_of(fit.emulator.shapes, x) for x in (draws, state.ordered()["theta"]))
        if (
            narrows
            and not self.learner.costly
            and np.all(table.std(axis=0) < _NARROW * simulated[fit.inside].std(axis=0))
        ):
            # Quick fits of a very wide region leave false mass far off, which keeps it wide. The final fit sees better.
            self._final = None
            return self.finalised(run, replace(state, guides=draws), checking, narrows=False)
        record = Round(state.trained, len(fit.inside), table.mean(axis=0), table.std(axis=0))
        return state.queued(take(queue, slice(checking)), posterior=draws, history=[*state.history, record])

    def concluded(self, run: Run, state: Learning) -> Draws:
        """The draws of a run that is complete."""
        rows, rng = state.ordered(), self.rng(run, streams.DRAWING, state.trained)
        parts = take(rows, slice(state.trained)), take(rows, slice(state.trained, None))
        draws, self.sample = concluded(
            self.learner, self.final(run, state), self._sampled(run, state), *parts, state.guides, self.draws, rng
        )
        return draws

    def finish(self, run: Run, state: Learning, complete: bool) -> Draws:
        self.state = state
        rounds = {
            part: np.array([vars(x)[part] for x in state.history]) for part in ("simulations", "used", "mean", "sd")
        }
        info = {"draws": self.draws, "rounds": rounds | {"labels": entry_labels(self.learner.shapes)}}
        if not complete or state.phase is not Phase.CHECK:
            count = length(state.posterior) if state.posterior else 0
            return Draws(
                state.posterior, np.ones(count) / max(count, 1), min(count, 1), tolerance_scale=np.inf, info=info
            )
        draws = self.concluded(run, state)
        checks = (replace(x, advice=self.more_simulations) if x.advice == MORE else x for x in draws.checks)
        return replace(draws, info=info | draws.info, checks=tuple(checks))
