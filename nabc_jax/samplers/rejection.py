"""Rejection sampling: proposals from the prior, kept if every test accepts."""

from collections.abc import Iterator
from typing import Any

from ..checks import whole_number
from ..problem import Problem
from ..results.result import Result
from ..runs.method import Draws
from ..runs.run import Path, Run
from ..simulation import streams
from .stage import PriorSource, collect
from .staged import StagedMethod
from .state import Stage, Staged


class Rejection(StagedMethod[Staged]):
    """One stage, at the calibrated tolerances."""

    name, state_type, fused = "rejection", Staged, True
    usual_simulations, more_simulations = 5 * 10**7, "Raise max_simulations, or use smc."

    def first_stage(self) -> Stage:
        return Stage(streams.PILOT + 1, 1.0, self.settings["draws"])

    def steps(self, run: Run, state: Staged) -> Iterator[Staged]:
        for state in self.pilot(run, state):  # noqa: B020
            yield state
        yield from collect(run, state, PriorSource(run, state.stage.number, fused=True), "rejection")

    def finish(self, run: Run, state: Staged, complete: bool) -> Draws:
        return self.weighted(run, state, state.stage, complete)


def rejection(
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
) -> Result:
    """Simulate from the prior until `draws` effective draws have been accepted.

    `acceptance` is "test", the paper's calibrated test, or "smooth", the randomised rule that matches the summary
    likelihood. At `max_simulations`, which has a finite default, or at Ctrl-C, the draws so far come back with
    their `stop_reason`. `checkpoint` is a file that the run keeps up to date, and resumes from if it exists.
    `executor` runs a `HostSimulator`. `progress` defaults to on in a terminal or notebook. `batch_size` is the
    number of proposals that a device simulates at once. The last four never change the draws.
    """
    run = Run(key, problem, acceptance, max_simulations, checkpoint, executor, progress, batch_size)
    return run.drive(Rejection(draws=whole_number("draws", draws)))
