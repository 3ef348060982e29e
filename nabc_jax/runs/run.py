"""What all methods share around their loops: arguments, the budget, signals, checkpoints and progress."""

import warnings
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import replace
from os import PathLike
from typing import NoReturn

from jaxtyping import ArrayLike

from ..arguments import whole_number
from ..errors import InputError, NabcWarning, SimulatorError
from ..problem.problem import Problem, target_of
from ..problem.targets.target import Target
from ..results.result import Result
from ..simulation import Status, backend_for, streams
from ..simulation.host import HostBackend
from .checkpoint import Checkpoint, claimed
from .finish import result_of
from .interrupts import Sigterm, kept_interrupts
from .method import Method, S, State
from .progress import Progress

Path = str | PathLike[str]

_MOST_VALUES = 3 * 10**9  # simulated under the default budget: under a minute for a plain simulator on a laptop
_SLOW_FAILURES = 20  # timeouts and crashes, before a run may be given up
_NEARLY_ALL_SLOW = 0.95  # the share of failures at which it then is
_NEARLY_ALL = 0.98  # the share of failures from which a run is given up if its budget cannot yield the draws
_UNSEEN_SUCCESSES = 3  # the rule of three: a 95% upper bound on a count that was seen to be 0
_SUCCESSES_PER_DRAW = 10  # the fewest that could do

_LATE_SIGTERM = (
    "A SIGTERM arrived as the run was ending. Nothing was lost, but the process may soon be killed, so save the result."
)


class _Stop(Exception):
    """The early end of a run. Its argument is the stop reason."""


class Run:
    """One call of a sampler. Methods simulate through `backend`, and name their streams by `seed`.

    A `target` is used in the place of the problem's own. After `drive`, `late_sigterm` says whether a SIGTERM came too
    late to stop the run, so that a caller with further runs to make can stop in its place.
    """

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
        self.late_sigterm = False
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
        raise _Stop(reason)

    def drive(self, method: Method[S], warning: str | None = None) -> Result:
        """Run the method, from the checkpoint if there is one, until it ends or is stopped.

        The result gets any `warning` of the caller's, beside its own.
        """
        self.backend = backend_for(
            self.target, self._executor, self._batch_size, workers=self._workers, fused=method.fused
        )
        self._draws = method.settings.get("draws", 1)
        sigterm = Sigterm()
        # `_result` enters `sigterm` as its steps begin. It is left last, since closing workers may take seconds.
        with ExitStack() as signals:
            try:
                with claimed(self._path):
                    result = self._result(method, sigterm, signals)
            finally:
                self.backend.close()
        self.late_sigterm = sigterm.came_late
        further = filter(None, (warning, _LATE_SIGTERM if self.late_sigterm else None))
        result = replace(result, warnings=(*result.warnings, *further))
        for message in result.warnings:
            warnings.warn(message, NabcWarning, stacklevel=3)
        return result

    def _result(self, method: Method[S], sigterm: Sigterm, signals: ExitStack) -> Result:
        checkpoint = None
        if self._path is not None:
            checkpoint = Checkpoint(self._path, self.problem, self.backend, method, self.seed)
            checkpoint.verify()  # first, so that another problem's file is never reported as too small a budget
        self.budget = self.limit or method.usual_budget(self)
        if self.budget <= (pilot := self.target.pilot * self.target.calls):
            raise InputError(f"max_simulations must exceed the {pilot:,} simulations of standard ABC's pilot.")
        state = method.start(self)
        state = checkpoint.read(state) if checkpoint else state
        notes: list[str | None] = []

        def result(state: S, reason: str) -> Result:
            draws = method.finish(self, state, reason == "completed")
            told = [*notes, *(self.backend.notes if isinstance(self.backend, HostBackend) else ())]
            told += [checkpoint.doubt, checkpoint.trouble] if checkpoint else []
            draws = replace(draws, warnings=(*draws.warnings, *filter(None, told)))
            return result_of(self.target, self.seed, method, state, reason, draws)

        signals.enter_context(sigterm)
        reason = "completed"
        try:
            try:
                with self.progress, kept_interrupts(), checkpoint.kept_up() if checkpoint else nullcontext():
                    for state in method.steps(self, state):  # noqa: B020
                        if checkpoint:
                            checkpoint.write_if_due(state)
            finally:
                sigterm.hold()
                if checkpoint:
                    checkpoint.write(state)
        except _Stop as stop:
            reason = stop.args[0]
        except KeyboardInterrupt as stop:
            reason = "interrupted"
            state = getattr(stop, "state", None) or state  # which may count calls that finished out of turn
            notes.append(getattr(stop, "note", None))
        except (SimulatorError, InputError) as error:
            with suppress(SimulatorError):  # a compiled simulator may fail again as examples are replayed
                error.result = result(state, "error")
            raise
        return result(state, reason)
