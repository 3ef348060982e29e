"""Drive a method to its result, and see to the budget, signals, checkpoints and progress on the way."""

import warnings
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import replace

from ..errors import InputError, NabcWarning, SimulatorError
from ..results.result import Result
from ..simulation import backend_for
from ..simulation.host import HostBackend
from .checkpoint import Checkpoint, claimed
from .context import RunContext, Stopped
from .finish import result_of
from .interrupts import Sigterm, kept_interrupts
from .method import Method, S

_LATE_SIGTERM = (
    "A SIGTERM arrived as the run was ending. Nothing was lost, but the process may soon be killed, so save the result."
)


class Run(RunContext):
    """One call of a sampler.

    After `drive`, `late_sigterm` says whether a SIGTERM came too late to stop the run, so that a caller with further
    runs to make can stop in its place.
    """

    late_sigterm = False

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
        except Stopped as stop:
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
