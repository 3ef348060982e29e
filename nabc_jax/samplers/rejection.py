"""Rejection sampling: proposals from the prior, kept if every test accepts."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from ..problem.problem import Problem
from ..results.result import Result
from ..runs.finish import weighted_result
from ..runs.run import Path, Run, State
from .stage import PILOT, PriorSource, collect, new_stage, tune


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
    run = Run(
        "rejection",
        key,
        problem,
        {"draws": draws},
        acceptance=acceptance,
        max_simulations=max_simulations,
        executor=executor,
        batch_size=batch_size,
        progress=progress,
    )

    def sample(state: State) -> Iterator[State]:
        state = state | {"stage": state["stage"] or new_stage(PILOT + 1, 1.0, run.settings["draws"])}
        return collect(run, state, PriorSource(run, PILOT + 1, fused=True), "rejection")

    state, reason = run.drive([partial(tune, run, fused=True), sample], checkpoint)
    return weighted_result(run, state, reason, state["stage"])
