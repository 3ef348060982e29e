"""The paper's sequential importance sampler (Toni et al., 2009), with an adaptive schedule."""

from functools import partial
from typing import Any

from ..checks import whole_number
from ..problem.problem import Problem
from ..results.result import Result
from ..runs.finish import weighted_result
from ..runs.run import Path, Run
from .annealing import anneal, best_stage, default_population, schedule
from .stage import tune


def smc(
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
    population: int | None = None,
) -> Result:
    """Narrow the tolerances stage by stage to the calibrated ones, and there gather `draws` effective draws.

    `population` is the number of effective draws in each earlier stage: `draws`, but between 300 and 1,000.
    Raise it if the posterior may have several modes. A run that stops early returns its last useful stage with
    `calibrated` False, and warns. The other arguments are those of `rejection`.
    """
    run = Run(
        "smc",
        key,
        problem,
        {"draws": draws},
        acceptance=acceptance,
        max_simulations=max_simulations,
        executor=executor,
        batch_size=batch_size,
        progress=progress,
    )
    draws = run.settings["draws"]
    usual = default_population(draws, run.target.prior.dimension)
    population = run.settings["population"] = (
        usual if population is None else whole_number("population", population, 20)
    )
    phases = [partial(tune, run, fused=False), partial(anneal, run, population=population, goal=draws)]
    state, reason = run.drive(phases, checkpoint)
    return weighted_result(run, state, reason, best_stage(state), {"schedule": schedule(state)})
