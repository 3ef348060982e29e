"""The paper's ABC* Metropolis-Hastings sampler."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..checks import whole_number
from ..problem.problem import Problem
from ..results.result import Result
from ..runs.finish import assemble, weighted_result
from ..runs.run import Path, Run, State
from .annealing import anneal, best_stage, default_population, schedule
from .chains import draws_of, walk
from .convergence import chain_warnings, convergence
from .stage import tune


def mcmc(
    key: Any,
    problem: Problem,
    *,
    draws: int = 4000,
    chains: int = 4,
    acceptance: str = "test",
    max_simulations: int | None = None,
    checkpoint: Path | None = None,
    executor: Any = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    warmup: int = 300,
    thin: int = 1,
    population: int | None = None,
) -> Result:
    """Run `chains` chains for `draws` draws each, one every `thin` steps.

    Warm-up starts with pilot stages of `population` effective draws, which anneal the tolerances and the proposal
    from the prior down to the calibrated test. The last gives the Gaussian proposal its covariance, and the chains
    their starts, as far apart as it allows. The chains then take `warmup` steps that are dropped. `info` holds
    `r_hat`, `parameter_ess` and `chain_acceptance`. The other arguments are those of `rejection`.
    """
    run = Run(
        "mcmc",
        key,
        problem,
        {"draws": draws, "chains": chains, "warmup": warmup, "thin": thin},
        acceptance=acceptance,
        max_simulations=max_simulations,
        executor=executor,
        batch_size=batch_size,
        progress=progress,
    )
    usual = default_population(0, run.target.prior.dimension)
    population = run.settings["population"] = (
        usual if population is None else whole_number("population", population, 20)
    )
    pilot = partial(anneal, run, population=population, goal=population)
    state, reason = run.drive([partial(tune, run, fused=False), pilot, partial(walk, run)], checkpoint)
    return _result(run, state, reason)


def _result(run: Run, state: State, reason: str) -> Result:
    info: dict[str, Any] = {"schedule": schedule(state)}
    empty: dict[str, Any] = {"step": np.zeros(0)}
    rows, rates = draws_of(run, state["chains"]) if "chains" in state else (empty, np.zeros(0))
    count = len(rows["step"])
    if not count:
        # The pilot's draws are all there is, and they form no chains.
        stage = state["previous"] if "chains" in state else best_stage(state)
        return weighted_result(run, state, reason, stage, info | {"chains": 1})
    r_hat, sizes = convergence(run.target, rows["theta"], len(rates))
    ess = min(float(np.min(size)) for size in sizes.values())
    info |= {"r_hat": r_hat, "parameter_ess": sizes, "chain_acceptance": rates}
    notes = tuple(chain_warnings(r_hat, rows["step"].reshape(len(rates), -1), ess))
    result = assemble(
        run, state, reason, state["stage"], rows, np.full(count, 1 / count), np.arange(count), ess, info, notes
    )
    return replace(result, acceptance_rate=float(rates.mean()))
