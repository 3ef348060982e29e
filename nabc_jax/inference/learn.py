"""One training for many data sets."""

from typing import Any

from ..arguments import whole_number
from ..errors import InputError
from ..problem import Problem
from ..problem.problem import target_of
from ..problem.simulators.likelihood import Likelihood
from ..runs.run import Path, Run
from .indirect import learner_for, learns_rows, target_for


def learn(
    key: Any,
    problem: Problem,
    *,
    simulations: int = 10_000,
    density: Any = None,
    checkpoint: Path | None = None,
    executor: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Likelihood:
    """Learn the likelihood over the whole prior. The problem's data give only the layout.

    Put the `Likelihood` in the place of the simulator, and `indirect` fits new data with no simulation: of other
    lengths, with other covariates, in groups, or under a narrower prior. For one data set, `indirect` alone is more
    accurate, since it spends its simulations near the posterior.

    Args:
        key: A JAX key, or a whole number.
        problem: Its prior must cover every data set to come. With groups, the likelihood is that of one.
        simulations: The calls of the simulator. A `Table` is used whole.
        density: As for `indirect`.
        checkpoint: A file that keeps every simulation, as for `indirect`.
        executor: A `concurrent.futures` executor or a Dask client that runs a `HostSimulator`.
        workers: The number of local processes that run a `HostSimulator`.
        progress: Whether to show a bar.
    """
    from .learning import Learn

    target = target_for(problem, wants_rows=True)
    if isinstance(problem.simulate, Likelihood):
        raise InputError("This problem already has a Likelihood, and learn needs a simulator or a Table.")
    if problem.groups is None and (density is not None or not learns_rows(target, True)):
        target = target_of(problem, "test", joint=True)
    method = Learn(learner_for(target, density=density, wants_rows=True), whole_number("simulations", simulations), 1)
    result = Run(
        key, problem, checkpoint=checkpoint, executor=executor, progress=progress, workers=workers, target=target
    ).drive(method)
    if result.stop_reason == "interrupted":
        raise KeyboardInterrupt
    if method.likelihood is None:
        raise InputError(f"Too few simulations succeeded to learn from. {' '.join(result.warnings)}")
    return method.likelihood
