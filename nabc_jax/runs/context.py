"""What a method may ask of the run that drives it."""

from os import PathLike
from typing import NoReturn

from jaxtyping import ArrayLike

from ..arguments import whole_number
from ..problem.problem import Problem, target_of
from ..problem.targets.target import Target
from ..simulation import Backend, Status, streams
from .progress import Progress
from .state import State

Path = str | PathLike[str]

_MOST_VALUES = 3 * 10**9  # simulated under the default budget: under a minute for a plain simulator on a laptop
_SLOW_FAILURES = 20  # timeouts and crashes, before a run may be given up
_NEARLY_ALL_SLOW = 0.95  # the share of failures at which it then is
_NEARLY_ALL = 0.98  # the share of failures from which a run is given up if its budget cannot yield the draws
_UNSEEN_SUCCESSES = 3  # the rule of three: a 95% upper bound on a count that was seen to be 0
_SUCCESSES_PER_DRAW = 10  # the fewest that could do


class Stopped(Exception):
    """The early end of a run. Its argument is the stop reason."""


class RunContext:
    """One call of a sampler. Methods simulate through `backend`, and name their streams by `seed`.

    A `target` is used in the place of the problem's own.
    """

    # These are settled as a method is driven.
    backend: Backend
    budget: int
    _draws: int

    def __init__(
        self,
        key: ArrayLike,
        problem: Problem,
        acceptance: str = "test",
        max_simulations: int | None = None,
        checkpoint: Path | None = None,
        executor: object = None,
        progress: bool | None = None,
        batch_size: int | None = None,
        workers: int | None = None,
        joint: bool = False,
        target: Target | None = None,
    ) -> None:
        self.seed = streams.seed_of(key)
        self.problem = problem
        self.target = target_of(problem, acceptance, joint) if target is None else target
        self._batch_size = None if batch_size is None else whole_number("batch_size", batch_size)
        self.limit = None if max_simulations is None else whole_number("max_simulations", max_simulations)
        self._path = checkpoint
        self._executor = executor
        self._workers = workers
        self.progress = Progress(progress)

    def use(self, target: Target) -> None:
        """Go on with another form of the same problem, such as one with more replicates."""
        if target is not self.target:
            self.backend = self.backend.for_target(target, self._batch_size)
            self.target = target

    def affordable(self, simulations: int) -> int:
        """The number of simulations to allow: as many as were asked for, or fewer if they are slow or long."""
        return int(min(simulations, self.backend.most_simulations, _MOST_VALUES // self.target.footprint))

    def _hopeless(self, state: State) -> bool:
        """Whether nearly every call fails: slowly, or so often that the budget cannot yield the draws."""
        tried = state.simulations
        slow = sum(failed.count for failed in state.failures if failed.status is not Status.NOT_FINITE)
        if slow >= _SLOW_FAILURES and state.non_finite > _NEARLY_ALL_SLOW * tried:
            return True
        if state.simulations < self.backend.patience or state.non_finite < _NEARLY_ALL * tried:
            return False
        return (tried - state.non_finite + _UNSEEN_SUCCESSES) / tried * self.budget < _SUCCESSES_PER_DRAW * self._draws

    def allowance(self, state: State, needed: int = 1) -> int:
        """The simulations left in the budget. Ends the run if there are fewer than `needed`."""
        if self._hopeless(state):
            self.stop("failed")
        left = self.budget - state.simulations
        if left < needed:
            self.stop("max_simulations")
        return left

    def stop(self, reason: str) -> NoReturn:
        """End the run at the last state that it yielded."""
        raise Stopped(reason)
