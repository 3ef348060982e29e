"""The posterior from a few thousand simulations.

Rounds of simulations find the region of the posterior, a network learns the likelihood there, and fresh simulations
check it.
"""

from typing import TYPE_CHECKING

from ..arguments import Executor, Key, whole_number
from ..errors import InputError
from ..problem.problem import Problem
from ..problem.simulators.likelihood import Likelihood
from ..problem.simulators.table import Table
from ..results.result import Result
from ..runs.context import Path
from ..runs.run import Run
from ..simulation import require_place
from ..storage.atomic import require_writable

if TYPE_CHECKING:
    import optax

    from ..estimators.densities.external import DensitySource


def indirect(
    key: Key,
    problem: Problem,
    *,
    simulations: int = 10_000,
    draws: int = 4000,
    robust: bool = False,
    reuse: Table | None = None,
    density: "DensitySource | None" = None,
    optimizer: "optax.GradientTransformation | None" = None,
    checkpoint: Path | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Result:
    """Fit a problem within a budget of simulations, by learning the likelihood of its rows, or of its statistics.

    The result holds the `likelihood`, the `log_evidence`, and checks that `diagnose` shows. Its `ess` counts the
    likelihood's error too, so it is usually far below `draws`.

    Args:
        key: A JAX key, or a whole number. The same key gives the same draws.
        problem: What to fit. The statistics of any calibrated tests become one joint vector.
        simulations: The most calls of the simulator, those of the checks included. With groups, each call makes one. A
            `Table` is used whole, and a `Likelihood` needs none.
        draws: The posterior draws to return. They cost no simulations.
        robust: Whether to set aside the few rows, or statistics, that the model did not make. `Result.outliers` says
            which.
        reuse: Earlier simulations of the same simulator, from `simulate` or `Table.load`. They count beside the new
            ones, at no cost to the budget. The prior, the observed data and the summaries may have changed.
        density: A `ConditionalDensity` of your own, for the law of one row or of the statistics; or a function
            `density(key, values, conditions)` that makes one for vectors of those lengths. Both are standardised first.
        optimizer: An optax transformation that trains the density, in the place of the built-in one.
        checkpoint: A file that keeps every simulation. The same call resumes from it, or with more `simulations`
            builds on it.
        executor: A `concurrent.futures` executor or a Dask client that runs a `HostSimulator`.
        workers: The number of local processes that run a `HostSimulator`.
        progress: Whether to show a bar. By default it is shown in a terminal or a notebook.
    """
    from ..sequential.learners.base import LearnerOptions  # late, so that other samplers need not wait for SciPy
    from ..sequential.loop import Indirect
    from ..sequential.sources.pretrained import PretrainedSource
    from . import choices
    from .surrogate import surrogate_stages

    if not isinstance(robust, bool):
        raise InputError(f"robust must be True or False, not {robust!r}. It has nothing to set.")
    simulations = whole_number("simulations", simulations)
    draws = whole_number("draws", draws)
    options = choices.checked(LearnerOptions(robust, density, optimizer))
    require_place(executor, workers)
    wants_rows = robust and density is None
    target = choices.target_for(problem, wants_rows)

    if not isinstance(likelihood := problem.simulate, Likelihood):
        target, warning = choices.target_for_checkpoint(problem, target, checkpoint)
        source = choices.source_for(problem, target, simulations, checkpoint, reuse)
        stages = choices.stages_of(source, choices.learner_for(target, options, wants_rows))
        run = Run(
            key, problem, checkpoint=checkpoint, executor=executor, progress=progress, workers=workers, target=target
        )
        return run.drive(Indirect(stages, draws, alternative=choices.alternative_to(stages, problem)), warning)

    if checkpoint is not None:
        require_writable(checkpoint)
    unused = {"reuse": reuse, "density": density, "optimizer": optimizer}
    names = " and ".join(name for name, value in unused.items() if value is not None)
    warning = f"A Likelihood is already learnt, so the fit had no use for {names}." if names else None
    learner = choices.pretrained_learner(problem, target, likelihood, robust)
    stages = choices.stages_of(PretrainedSource(target, likelihood), learner)
    if robust and likelihood.rows is None:
        if problem.latent:
            raise InputError("A robust fit with a Likelihood of statistics cannot draw latent entries: drop latent=.")
        problem, stages = surrogate_stages(problem, learner, likelihood, simulations)
    if checkpoint is not None:
        stages.source.remarks = ("A Likelihood needs no simulation, so no checkpoint was written.",)
    return Run(key, problem, progress=progress, target=stages.learner.target).drive(Indirect(stages, draws), warning)
