"""The posterior from a few thousand simulations.

Rounds of simulations find the region of the posterior, a network learns the likelihood there, and fresh simulations
check it.
"""

from typing import TYPE_CHECKING, Any

from ..arguments import whole_number
from ..errors import InputError
from ..problem import Problem
from ..problem.problem import target_of
from ..problem.simulators.likelihood import Likelihood
from ..problem.simulators.table import Stored
from ..problem.targets.rows import RowTarget
from ..results.result import Result
from ..runs.checkpoint import stored_identity
from ..runs.run import Path, Run
from ..summaries.statistics import Statistics

if TYPE_CHECKING:
    from .learner import Learner
    from .method import Indirect

# Values in a data set, past which the rows' errors add up, and their cost grows, until statistics do better.
# Independent rows with no covariates share one pass through the network, and so may be as many as are kept.
_MOST_CELLS = 3000


def target_for(problem: Problem, wants_rows: bool = False, checkpoint: Path | None = None) -> Any:
    """The problem as `indirect` sees it. A checkpoint that holds statistics alone goes on with those."""
    identity = None if checkpoint is None else stored_identity(checkpoint)
    if isinstance(problem, Problem) and (identity is None or "keeps_rows" in identity or problem.groups is not None):
        return problem.row_target(wants_rows or identity is not None) or target_of(problem, "test", joint=True)
    return target_of(problem, "test", joint=True)


def learns_rows(target: Any, wanted: bool = False) -> bool:
    """Whether the law of its rows is to be learnt."""
    if not isinstance(target, RowTarget) or target.layout.kind == "vector":
        return False
    return bool(
        wanted
        or target.groups
        or target.layout.coding.names
        or target.layout.kind == "independent"
        or target.sets.rows.size <= _MOST_CELLS
    )


def learner_for(target: Any, robust: bool = False, density: Any = None, wants_rows: bool = False) -> "Learner":
    """The kind of likelihood that suits the problem."""
    from ..estimators.densities.external import require_source
    from .row_learner import RowLearner  # late, so that other samplers need not wait for SciPy
    from .statistics_learner import StatisticsLearner

    if density is not None:
        require_source(density)
        if getattr(target, "groups", None):
            raise InputError("A density of your own is one of statistics, and groups need the law of each row.")
    if density is None and learns_rows(target, robust or wants_rows):
        return RowLearner(target, robust)
    return StatisticsLearner(target, robust, density=density)


def method_for(learner: "Learner", simulations: int, draws: int) -> "Indirect":
    """The course that suits its problem."""
    from .grouped import GroupedIndirect, GroupsFromTable
    from .method import Indirect
    from .stored import FromTable

    kinds = (GroupedIndirect, GroupsFromTable) if getattr(learner.target, "groups", None) else (Indirect, FromTable)
    return kinds[isinstance(learner.target.simulator, Stored)](learner, simulations, draws)


def indirect(
    key: Any,
    problem: Problem,
    *,
    simulations: int = 10_000,
    draws: int = 4000,
    robust: bool = False,
    density: Any = None,
    checkpoint: Path | None = None,
    executor: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Result:
    """Fit a problem within a budget of simulations, by learning the likelihood of its rows, or of its statistics.

    The result holds the `emulator`, the `log_evidence`, and checks that `diagnose` shows. Its `ess` counts the
    emulator's error too, so it is usually far below `draws`.

    Args:
        key: A JAX key, or a whole number. The same key gives the same draws.
        problem: What to fit. The statistics of any calibrated tests become one joint vector.
        simulations: The most calls of the simulator, those of the checks included. With groups, each call makes one. A
            `Table` is used whole, and a `Likelihood` needs none.
        draws: The posterior draws to return. They cost no simulations.
        robust: Whether to set aside the few rows, or statistics, that the model did not make. `Result.outliers` says
            which. A checkpoint serves with it and without.
        density: A `ConditionalDensity` of your own, for the law of the statistics given the parameters; or a function
            `density(key, values, conditions)` that makes one for vectors of those lengths. Both are standardised first.
        checkpoint: A file that keeps every simulation. The same call resumes from it, or with more `simulations`
            builds on it.
        executor: A `concurrent.futures` executor or a Dask client that runs a `HostSimulator`.
        workers: The number of local processes that run a `HostSimulator`.
        progress: Whether to show a bar. By default it is shown in a terminal or a notebook.
    """
    if not isinstance(robust, bool):
        raise InputError(f"robust must be True or False, not {robust!r}. It has nothing to set.")
    simulations, draws, target = (
        whole_number("simulations", simulations),
        whole_number("draws", draws),
        target_for(problem, robust, checkpoint),
    )
    if isinstance(problem.simulate, Likelihood):
        from .reuse import fitted_with

        def refit(simulate: Any, observed: Any) -> Result:
            return indirect(
                key,
                Problem(problem.prior, simulate, observed, {"statistic": Statistics()}),
                simulations=simulations,
                draws=draws,
                robust=True,
            )

        return fitted_with(key, target, draws, robust, refit)
    run = Run(key, problem, checkpoint=checkpoint, executor=executor, progress=progress, workers=workers, target=target)
    return run.drive(method_for(learner_for(target, robust, density), simulations, draws))
