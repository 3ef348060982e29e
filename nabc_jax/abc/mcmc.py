"""The paper's ABC* Metropolis-Hastings sampler.

Half the proposals are Gaussian steps. The others are fresh draws from the kernels of the last stage of `smc`, so that a
chain passes between modes. As in `smc`, `ess` is the least over every parameter's mean and variance.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from ..arguments import Executor, Key, whole_number
from ..numerics.rows import length
from ..problem import Problem
from ..results.result import Result
from ..runs.context import Path, RunContext
from ..runs.method import Draws
from ..runs.run import Run
from ..simulation import streams
from .chains import Chains, advanced, draws_of, noise, start_chains, trials_of
from .convergence import chain_warnings, convergence
from .smc import SMC, Annealed, PastStage, schedule
from .stage import tallied
from .state import Phase, Stage


@dataclass(frozen=True, kw_only=True)
class Walking(Annealed):
    """Once there are chains, `stage` only counts their simulations."""

    chains: Chains | None = None


class MCMC(SMC[Walking]):
    """SMC finds the posterior, and the chains start from its draws."""

    name, state_type = "mcmc", Walking

    @property
    def goal(self) -> int:
        return self.settings["population"]

    def steps(self, run: RunContext, state: Walking) -> Iterator[Walking]:
        for state in super().steps(run, state):  # noqa: B020
            yield state
        stage, settings = state.stage, self.settings
        chains = state.chains or start_chains(run, stage, settings["chains"])
        if state.phase is not Phase.CHAINS:
            state = replace(state, previous=replace(stage, proposals=[]), stages=[*state.stages, PastStage.of(stage)])
            yield (state := replace(state, phase=Phase.CHAINS, chains=chains, stage=Stage(stage.number + 1, 1.0, 0)))
        total, count = settings["warmup"] + settings["draws"] * settings["thin"], settings["chains"]
        run.backend = run.backend.for_batches_of(count * chains.lookahead)
        stream, references = streams.stream(run.seed, state.stage.number), state.references(run.target)
        noise_of = lru_cache(maxsize=32)(partial(noise, run.seed, state.stage.number, chains))
        while chains.step.min() < total:
            trials, rows = trials_of(run.target.coordinates(state.plain), chains, total, noise_of), None
            if len(trials.step):
                run.allowance(state, len(trials.step) * run.target.calls)
                rows, error = run.backend.score(stream, trials.step * count + trials.chain, trials.theta, references)
                if error is not None:
                    raise error
            chains, moved = advanced(chains, total, trials, rows)
            yield (state := replace(state if rows is None else tallied(run, state, rows, moved), chains=chains))
            rate = (sum(len(part["step"]) for part in chains.moves) - count) / chains.step.sum()
            run.progress.show("chains", chains.step.min(), total, rate, state.simulations)

    def finish(self, run: RunContext, state: Walking, complete: bool) -> Draws:
        warmup, thin = self.settings["warmup"], self.settings["thin"]
        rows, rates = draws_of(state.chains, warmup, thin) if state.chains else ({}, [])
        if not rows or not (count := length(rows)):
            # The pilot's draws are all there is, and they form no chains.
            draws = super().finish(run, state, complete)
            return replace(draws, info=draws.info | {"chains": 1})
        r_hat, sizes = convergence(run.target, rows["theta"], len(rates))
        ess = min(float(np.min(size)) for size in sizes.values())
        info = {"schedule": schedule(state), "r_hat": r_hat, "parameter_ess": sizes, "chain_acceptance": rates}
        notes = tuple(chain_warnings(r_hat, rows["step"].reshape(len(rates), -1), ess))
        draws = Draws(rows["theta"], np.full(count, 1 / count), ess, info=info, warnings=notes)
        draws = self.recorded(run, state, state.stage, rows, draws, state.earlier)
        return replace(draws, acceptance_rate=float(np.mean(rates)))


def mcmc(
    key: Key,
    problem: Problem,
    *,
    draws: int = 4000,
    chains: int = 4,
    acceptance: str = "test",
    max_simulations: int | None = None,
    checkpoint: Path | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    warmup: int = 300,
    thin: int = 1,
    population: int | None = None,
    workers: int | None = None,
) -> Result:
    """Run `chains` chains for `draws` draws each, one every `thin` steps.

    The stages of `smc` first find the posterior. They give the chains their proposal, and starts that lie as far apart
    as it allows. The result's `info` holds `r_hat`, `parameter_ess` and `chain_acceptance`.

    Args:
        key: A JAX key, or a whole number.
        problem: What to fit.
        draws: The draws of each chain.
        chains: The number of chains.
        acceptance: "test" or "smooth", as for `rejection`.
        max_simulations: Where to stop and return the draws so far.
        checkpoint: A file to resume from, or with more `draws` to go on from.
        executor: An executor or a Dask client that runs a `HostSimulator`.
        progress: Whether to show a bar.
        batch_size: The proposals that a device simulates at once.
        warmup: The first steps of each chain, which are dropped.
        thin: The steps between draws.
        population: The effective draws of each stage before the chains, as for `smc`.
        workers: The number of local processes that run a `HostSimulator`.
    """
    run = Run(key, problem, acceptance, max_simulations, checkpoint, executor, progress, batch_size, workers)
    given = {"draws": draws, "chains": chains, "warmup": warmup, "thin": thin}
    settings = {name: whole_number(name, value, int(name != "warmup")) for name, value in given.items()}
    return run.drive(MCMC(run, population, **settings))
