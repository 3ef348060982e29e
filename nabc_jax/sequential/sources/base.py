"""What the loop asks of a source of simulations."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax

from ...checks.accuracy.errors import Evidence
from ...checks.fitted import SearchRecord
from ...numerics.rows import take
from ...problem.priors.prior import Theta
from ...problem.problem import Problem
from ...problem.simulators.likelihood import Likelihood
from ...problem.simulators.table import Table
from ...runs.context import RunContext
from ..learners.base import Fit, Learner
from ..posteriors.base import Plan
from ..state import LoopState, Records, have_converged

_MOST_ROUNDS_WITHOUT_SIMULATING = 5


class HeldOut(NamedTuple):
    """The simulations that the final fit did not see."""

    check: Records  # made near its posterior
    reserve: Records  # from anywhere, of which those nearby serve too


def can_narrow_further(state: LoopState) -> bool:
    """Whether a further round is worth its fit, even though it brings no new simulation."""
    return len(state.history) < _MOST_ROUNDS_WITHOUT_SIMULATING and not have_converged(state.history)


class Source(ABC):
    """The defaults are those of a source that can make no new simulation.

    Attributes:
        more_simulations: Tells the user how to get more.
        settings: What decides the simulations, which a checkpoint must share.
        is_stored: Whether it is a `Table`.
        pretrained: The `Likelihood` that it stands for, if any.
        remarks: What the user may like to know.
    """

    more_simulations: str
    settings: dict[str, int | str]
    is_stored: bool = False
    pretrained: Likelihood | None = None
    remarks: tuple[str, ...] = ()

    @abstractmethod
    def budget(self, run: RunContext) -> int:
        """The simulations that the run may count."""

    @abstractmethod
    def require_enough(self, learner: Learner) -> None:
        """Refuse a budget that is too small, before any of it is spent."""

    @abstractmethod
    def start(self, run: RunContext, state: LoopState, learner: Learner) -> LoopState:
        """The state from which to go on, given a fresh one or a checkpoint's."""

    def simulate(self, run: RunContext, state: LoopState) -> Iterator[LoopState]:
        """Work through the queue, and yield the state after each batch."""
        return iter(())

    def search_round(self, run: RunContext, state: LoopState, learner: Learner) -> LoopState | None:
        """The state with the search's next round queued, or the first round after it; None if there is no search."""
        return None

    def search_record(self, state: LoopState) -> SearchRecord | None:
        """What a result tells of the search, if the networks began where that ended."""
        return None

    def budget_to_raise(self) -> int | None:
        """The budget, if a larger one would bring more simulations near the posterior."""
        return None

    def prior_round(self, run: RunContext, state: LoopState, learner: Learner) -> LoopState | None:
        """The state with draws from the prior queued, if more are needed before anything is fitted."""
        return None

    def spend_on_prior(self, run: RunContext, state: LoopState, pairs: int) -> LoopState:
        """The state with all that is left of the budget queued, at draws from the prior."""
        return state

    def wants_round(self, state: LoopState) -> bool:
        """Whether another round is to come before the final fit."""
        return can_narrow_further(state)

    def queue_round(self, state: LoopState, plan: Plan, learner: Learner) -> LoopState:
        """The state with the next round queued. Its history already holds the plan's fit."""
        return state

    def queue_check(self, state: LoopState, plan: Plan) -> LoopState:
        """The state with the check's simulations queued."""
        return state

    def records(self, state: LoopState) -> Records:
        """All the simulations, in order."""
        return state.records()

    def training(self, state: LoopState) -> Records:
        """The simulations to fit."""
        return jax.tree.map(lambda x: x[: state.training_size or None], self.records(state))  # which copies nothing

    @abstractmethod
    def held_out(self, state: LoopState) -> HeldOut | None:
        """The other simulations; None if the source has none at all."""

    def latent_tables(self, state: LoopState, problem: Problem) -> list[Table] | None:
        """The simulations with their latent entries; None if the source has none at all."""
        return [problem.simulate] if isinstance(problem.simulate, Table) else None

    def starts(self, training: Records, fit: Fit) -> Theta:
        """The parameters from which to seek the posterior."""
        return take(training["theta"], fit.inside)

    def proposals(self, state: LoopState, plan_round: Callable[[], Plan]) -> Theta | None:
        """Where further simulations would help most."""
        return state.region_draws

    def evidence(self, fit: Fit) -> Evidence:
        """What is known of a fit's error, before any held-out simulation is looked at."""
        if self.pretrained is None:
            return Evidence(fit.parts, len(fit.inside), fit.measured_bias)
        error = self.pretrained.error_for(float(fit.observed.lengths.mean()))
        return Evidence(fit.parts, self.pretrained.simulations, fit.measured_bias, measured_error=error)

    def likelihood(self, fit: Fit, learnt: Callable[[], Likelihood]) -> Likelihood:
        """The `Likelihood` that a result holds: the one that was `learnt` from the simulations."""
        return learnt()
