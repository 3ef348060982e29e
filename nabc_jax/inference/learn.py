"""One training for many data sets."""

from typing import TYPE_CHECKING

from ..arguments import Executor, Key, whole_number
from ..errors import InputError
from ..problem.problem import Problem
from ..problem.simulators.likelihood import Likelihood
from ..runs.context import Path
from ..runs.run import Run

if TYPE_CHECKING:
    import optax

    from ..estimators.densities.external import DensitySource


def learn(
    key: Key,
    problem: Problem,
    *,
    simulations: int = 10_000,
    density: "DensitySource | None" = None,
    optimizer: "optax.GradientTransformation | None" = None,
    checkpoint: Path | None = None,
    executor: Executor | None = None,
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
        optimizer: As for `indirect`.
        checkpoint: A file that keeps every simulation, as for `indirect`.
        executor: A `concurrent.futures` executor or a Dask client that runs a `HostSimulator`.
        workers: The number of local processes that run a `HostSimulator`.
        progress: Whether to show a bar.
    """
    from ..sequential.learners.base import LearnerOptions
    from ..sequential.one_round import Learn
    from . import choices

    simulations = whole_number("simulations", simulations)
    options = choices.checked(LearnerOptions(density=density, optimizer=optimizer))
    target = choices.target_for(problem, wants_rows=density is None)
    if isinstance(problem.simulate, Likelihood):
        raise InputError("This problem already has a Likelihood, and learn needs a simulator or a Table.")
    if not choices.learns_rows(target, wanted=True):
        target = choices.statistics_target(problem)
    target, warning = choices.target_for_checkpoint(problem, target, checkpoint)
    source = choices.source_for(problem, target, simulations, checkpoint)
    method = Learn(source, choices.learner_for(target, options, wants_rows=True))
    run = Run(key, problem, checkpoint=checkpoint, executor=executor, progress=progress, workers=workers, target=target)
    result = run.drive(method, warning)
    if result.stop_reason == "interrupted":
        raise KeyboardInterrupt
    if method.likelihood is None:
        raise InputError(f"Too few simulations succeeded to learn from. {' '.join(result.warnings)}")
    return method.likelihood
