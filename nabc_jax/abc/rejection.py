"""Rejection sampling: proposals from the prior, kept if every test accepts."""

from collections.abc import Iterator
from dataclasses import replace

from ..arguments import Executor, Key, whole_number
from ..problem import Problem
from ..results.result import Result
from ..runs.context import Path, RunContext
from ..runs.method import Draws
from ..runs.run import Run
from ..simulation import streams
from .sources import PriorSource
from .stage import collect
from .staged import StagedMethod
from .state import Stage, Staged


class Rejection(StagedMethod[Staged]):
    """One stage, at the calibrated tolerances."""

    name, state_type, fused = "rejection", Staged, True
    usual_simulations, more_simulations = 5 * 10**7, "Raise max_simulations, or use smc."

    def first_stage(self) -> Stage:
        return Stage(streams.PILOT + 1, 1.0, self.settings["draws"])

    def steps(self, run: RunContext, state: Staged) -> Iterator[Staged]:
        for state in self.pilot(run, state):  # noqa: B020
            yield state
        state = replace(state, stage=state.stage.aiming_at(self.settings["draws"]))
        yield from collect(run, state, PriorSource(run, state.stage.number, fused=True), "rejection")

    def finish(self, run: RunContext, state: Staged, complete: bool) -> Draws:
        return self.weighted(run, state, state.stage, complete)


def rejection(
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
    workers: int | None = None,
) -> Result:
    """Simulate from the prior until `draws` effective draws have been accepted.

    Args:
        key: A JAX key, or a whole number. The same key gives the same draws.
        problem: What to fit.
        draws: The effective draws to gather: as informative as this many independent ones.
        acceptance: "test" for the paper's calibrated test, or "smooth" for weights that match the likelihood of the
            summary values. `Statistics` have their own weights under either.
        max_simulations: Where to stop and return the draws so far. The default is 5e7 here, 1e7 for `smc` and `mcmc`,
            and 2e5 for a host simulator. It is adjusted for long simulations and for `Statistics`.
        checkpoint: A file that the run keeps up to date. The same call resumes from it, or with more `draws` goes on.
        executor: A `concurrent.futures` executor or a Dask client that runs a `HostSimulator`.
        progress: Whether to show a bar. By default it is shown in a terminal or a notebook.
        batch_size: The proposals that a device simulates at once. It never changes the draws.
        workers: The number of local processes that run a `HostSimulator`. It never changes the draws.

    Returns:
        The draws, also when the budget runs out or at Ctrl-C; `stop_reason` then says so.
    """
    run = Run(key, problem, acceptance, max_simulations, checkpoint, executor, progress, batch_size, workers)
    return run.drive(Rejection(draws=whole_number("draws", draws)))
