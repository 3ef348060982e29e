"""What all methods share around their loops: arguments, the budget, Ctrl-C, checkpoints and progress."""

from os import PathLike
from typing import Any, NoReturn

from ..checks import whole_number
from ..errors import InputError
from ..problem.problem import target_of
from ..results.result import Result
from ..simulation import backend_for, streams
from .checkpoint import Checkpoint
from .finish import result_of
from .method import Method, S, State
from .progress import Progress

Path = str | PathLike[str]

_MOST_VALUES = 3 * 10**9  # simulated under the default budget: under a minute for a plain simulator on a laptop


class _Stop(Exception):
    """Ends a run early. Its argument is the stop reason."""


class Run:
    """One call of a sampler. Methods simulate through `backend`, and name their streams by `seed`."""

    def __init__(
        self,
        key: Any,
        problem: Any,
        acceptance: str = "test",
        max_simulations: int | None = None,
        checkpoint: Path | None = None,
        executor: Any = None,
        progress: bool | None = None,
        batch_size: int | None = None,
    ) -> None:
        self.seed, self.target = streams.seed_of(key), target_of(problem, acceptance)
        self._batch_size = None if batch_size is None else whole_number("batch_size", batch_size)
        self._limit = None if max_simulations is None else whole_number("max_simulations", max_simulations)
        self._path, self._executor, self.progress = checkpoint, executor, Progress(progress)

    def affordable(self, simulations: int) -> int:
        """This many simulations, or fewer if they are slow or long."""
        return int(min(simulations, self.backend.most_simulations, _MOST_VALUES // self.target.footprint))

    def allowance(self, state: State, needed: int = 1) -> int:
        """The simulations left in the budget. Ends the run if there are fewer than `needed`."""
        left = self.budget - state.simulations
        if left < needed:
            self.stop("max_simulations")
        return left

    def stop(self, reason: str) -> NoReturn:
        """End the run at the last state that it yielded."""
        raise _Stop(reason)

    def drive(self, method: Method[S]) -> Result:
        """Run the method, from the checkpoint if there is one, until it ends or is stopped."""
        self.backend = backend_for(self.target, self._executor, self._batch_size, fused=method.fused)
        self.budget = self._limit or method.usual_budget(self)
        if self.budget <= (pilot := self.target.pilot):
            raise InputError(f"max_simulations must exceed the {pilot:,} simulations of standard ABC's pilot.")
        state, reason = method.start(self), "completed"
        checkpoint = None if self._path is None else Checkpoint(self._path, self.backend, method, self.seed)
        state = checkpoint.read(state) if checkpoint else state
        try:
            with self.progress:
                for state in method.steps(self, state):  # noqa: B020
                    if checkpoint:
                        checkpoint.write_if_due(state)
        except _Stop as stop:
            reason = stop.args[0]
        except KeyboardInterrupt:
            reason = "interrupted"
        finally:
            if checkpoint:
                checkpoint.write(state)
        draws = method.finish(self, state, reason == "completed")
        return result_of(self.target, self.seed, method, state, reason, draws)
