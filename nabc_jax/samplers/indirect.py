"""The posterior from a few thousand simulations.

ABC finds the region, an emulator learns the law of the statistics there, and fresh simulations check it.
"""

from typing import TYPE_CHECKING, Any

from ..checks import whole_number
from ..emulation.reducer import Reducer
from ..problem import Problem
from ..problem.table import Stored
from ..results.result import Result
from ..runs.run import Path, Run

if TYPE_CHECKING:
    from .emulating import Indirect


def method_for(run: Run, simulations: int, draws: int, reducer: Reducer | None = None) -> "Indirect":
    """`reducer` fixes the learnt statistics."""
    from .emulating import Indirect  # late, so that other samplers need not wait for optax and SciPy
    from .stored import FromTable

    target: Any = run.target
    return (FromTable if isinstance(target.simulator, Stored) else Indirect)(target, simulations, draws, reducer)


def indirect(
    key: Any,
    problem: Problem,
    *,
    simulations: int = 10_000,
    draws: int = 4000,
    checkpoint: Path | None = None,
    executor: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Result:
    """Fit any problem within a budget of simulations, by learning the law of its statistics near the posterior.

    The result holds the `emulator`, the `log_evidence`, and checks that `diagnose` shows. Its `ess` counts the
    emulator's error too, so it is usually far below `draws`.

    Args:
        key: A JAX key, or a whole number. The same key gives the same draws.
        problem: What to fit. The statistics of any calibrated tests become one joint vector.
        simulations: The most calls of the simulator, those of the checks included. A `Table` is used whole.
        draws: The posterior draws to return. They cost no simulations.
        checkpoint: A file that keeps every simulation. The same call resumes from it, or with more `simulations`
            builds on it.
        executor: A `concurrent.futures` executor or a Dask client that runs a `HostSimulator`.
        workers: The number of local processes that run a `HostSimulator`.
        progress: Whether to show a bar. By default it is shown in a terminal or a notebook.
    """
    run = Run(key, problem, checkpoint=checkpoint, executor=executor, progress=progress, workers=workers, joint=True)
    return run.drive(method_for(run, whole_number("simulations", simulations), whole_number("draws", draws)))
