"""Simulation-based calibration (Talts et al., 2018): does the true parameter rank evenly among posterior draws?"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..checks import whole_number
from ..errors import InputError
from ..numerics.arguments import require
from ..numerics.rows import in_chunks
from ..problem.observed import require_finite
from ..problem.problem import Problem
from ..problem.target import Target, Values
from ..problem.tested import TestedTarget
from ..results.result import Arrays, labelled_columns
from ..results.verdict import Verdict
from ..simulation import streams
from .p_values import uniformity_p_value
from .simulation import Simulation

_LEVEL = 0.01
_FEWEST = 20  # replicates
_LEAST_DRAWS = 10  # effective ones, for a replicate to count
_SHARING = 50  # simulations for each replicate, at least, so that sharing them leaves the ranks all but independent


@dataclass(frozen=True, eq=False, repr=False)
class RankCheck:
    """`ranks` holds, for each replicate that counted, the share of its posterior that lies below the true value."""

    ranks: Arrays  # by the labels of `Result.statistics()`; uniform on [0, 1] if the posteriors are right
    replicates: int  # those tried
    simulations: int

    def coverage(self, level: float = 0.95) -> dict[str, float]:
        """The share of the central intervals of this level that hold the true value."""
        require("level", level, lambda x: (x > 0) & (x < 1), "between 0 and 1")
        return {label: float(np.mean(np.abs(2 * x - 1) <= level)) for label, x in self.ranks.items()}

    @property
    def verdict(self) -> Verdict:
        """Whether the ranks, and their distances from the middle, are uniform. It errs once in a hundred times."""
        faults, covered = [], self.coverage(0.9)
        for label, ranks in self.ranks.items():
            folded = np.abs(2 * ranks - 1)
            level, spread = uniformity_p_value([ranks, folded]) * 2 * len(self.ranks)
            if min(level, spread) < _LEVEL:
                fault = "too narrow" if folded.mean() > 0.5 else "too wide"
                if level < _LEVEL and abs(ranks.mean() - 0.5) > abs(folded.mean() - 0.5):
                    fault = "too low" if ranks.mean() > 0.5 else "too high"
                faults.append(f"The posterior of {label!r} is {fault}: 90% intervals cover {covered[label]:.0%}.")
        count = len(next(iter(self.ranks.values())))
        left_out = f" {self.replicates - count} more had unfit data or too few draws." * (count < self.replicates)
        if faults:
            advice = 'Run nabc.diagnose on a fit to find the broken assumption, or try acceptance="smooth".'
            return Verdict("calibration", False, f"{' '.join(faults)} There were {count} replicates.{left_out}", advice)
        cover = " to ".join(dict.fromkeys(f"{pick(covered.values()):.0%}" for pick in (min, max)))
        message = f"The ranks of {count} replicates look uniform, and 90% intervals cover {cover}.{left_out}"
        return Verdict("calibration", True, message)

    def __repr__(self) -> str:
        return str(self.verdict)


def _bound(simulation: Simulation, target: TestedTarget, values: Values, row: int) -> dict[str, Any] | None:
    """Each test bound to one simulation as if it were the data. None if a test would refuse those data."""
    rules = {}
    for name, summary in target.summaries.items():
        observed = simulation.as_observed(name, values, row)
        try:
            require_finite(observed)
            rules[name] = rule = summary.bind(observed, target.smooth)
        except InputError:
            return None
        ours, theirs = ((x.count, x.calibration and x.calibration.critical) for x in (rule, target.rules[name]))
        if ours != theirs:
            raise InputError(f"The calibration of {name!r} depends on the values, so replicates cannot share it.")
    return rules


def _log_weights(target: Target, values: Values, references: Any) -> Any:
    """A row for each replicate, and a column for each simulation."""

    def one(values: Values, reference: Any) -> Any:
        out = target.score(values, reference)
        logs = (s.get("log_kernel", jnp.where(s["distance"] <= 1, 0.0, -jnp.inf)) for s in out["scores"].values())
        total = sum(logs)
        return jnp.where(out["finite"] & ~jnp.isnan(total), total, -jnp.inf)

    return jax.lax.map(lambda reference: jax.vmap(one, (0, None))(values, reference), references)


def _tuned(simulation: Simulation, replicates: list[dict[str, Any]]) -> tuple[Any, int]:
    """The replicates' references, stacked, and the size of the one pilot that tunes standard ABC for them all."""
    target = simulation.target
    references = [{name: rule.reference for name, rule in rules.items()} for rules in replicates]
    if pilot := target.pilot:
        values = simulation.run(streams.RANK_PILOT, np.arange(pilot))[1]
        score = jax.jit(jax.vmap(target.score, (0, None)))
        for rules, reference in zip(replicates, references, strict=True):
            scores = in_chunks(lambda part, given=reference: score(part, given), values, pilot)["scores"]
            reference |= {name: x.tune(scores[name]["rho"].astype(float)) for name, x in rules.items() if x.tune}
    return jax.tree.map(lambda *leaves: np.stack(leaves), *references), pilot


def simulation_based_calibration(
    key: Any,
    problem: Problem,
    *,
    replicates: int = 300,
    draws: int = 50,
    acceptance: str = "test",
    max_simulations: int = 200_000,
    executor: Any = None,
) -> RankCheck:
    """Draw parameters from the prior, simulate data as long as the observed, fit them, and rank the true values.

    A calibration depends on the number of values alone, so one stream of prior simulations serves every replicate's
    rejection sampler. It runs until nine in ten have `draws` effective draws, or to `max_simulations`. A replicate
    with under ten is left out, which depends on its data alone and so keeps the ranks uniform.

    Args:
        key: A JAX key, or a whole number.
        problem: What was, or is to be, fitted.
        replicates: The number of data sets to simulate and fit.
        draws: The effective draws wanted for each.
        acceptance: "test" or "smooth".
        max_simulations: The most simulations, for all replicates together.
        executor: An executor or a Dask client that runs a `HostSimulator`.
    """
    replicates, draws = whole_number("replicates", replicates, _FEWEST), whole_number("draws", draws, _LEAST_DRAWS)
    budget = whole_number("max_simulations", max_simulations, _SHARING * replicates)
    simulation = Simulation(key, problem, acceptance, executor)
    if not isinstance(target := simulation.target, TestedTarget):
        raise InputError(
            "simulation_based_calibration needs calibrated tests or standard ABC, whose replicates can share their "
            "simulations. For Statistics, read nabc.diagnose(result), or fit a few data sets of known parameters."
        )

    def table(theta: Arrays) -> Arrays:
        if not (names := target.prior.varying):
            raise InputError("Every parameter is fixed, so there is nothing to rank.")
        constant = labelled_columns({name: target.prior.constant[name][None] for name in names})
        return {
            label: x
            for label, x in labelled_columns({name: theta[name] for name in names}).items()
            if not constant[label][0]
        }

    theta, values = simulation.run(streams.RANK_DATA, np.arange(replicates))
    bound = {row: rules for row in range(replicates) if (rules := _bound(simulation, target, values, row))}
    if len(bound) < _FEWEST:
        raise InputError(f"The tests accept only {len(bound)} of {replicates} data sets from the prior as data.")
    truth = {label: x[list(bound), None] for label, x in table(theta).items()}
    below, ties = ({label: np.zeros(len(bound)) for label in truth} for _ in range(2))
    total, squares, done = np.zeros(len(bound)), np.full(len(bound), 1e-300), 0
    weigh = target.program("weights", lambda: lambda *given: _log_weights(target, *given))
    wide = jax.tree.leaves(values)[0].dtype == np.float64
    with jax.enable_x64(wide):
        references, pilot = _tuned(simulation, list(bound.values()))
    while done < budget and (done < _SHARING * replicates or np.quantile(total**2 / squares, 0.1) < draws):
        theta, values = simulation.run(streams.RANK_TABLE, np.arange(done, min(done + simulation.block, budget)))
        with jax.enable_x64(wide):
            weights = np.exp(np.asarray(weigh(values, references), float))
        for label, x in table(theta).items():
            below[label] += np.sum(weights * (x < truth[label]), axis=1)
            ties[label] += np.sum(weights * (x == truth[label]), axis=1)
        total, squares, done = (
            total + weights.sum(axis=1),
            squares + np.sum(weights**2, axis=1),
            done + weights.shape[1],
        )
    kept = total**2 / squares >= _LEAST_DRAWS
    if np.count_nonzero(kept) < _FEWEST:
        raise InputError(
            f"Only {np.count_nonzero(kept)} replicates had {_LEAST_DRAWS} draws after {done:,} simulations: "
            "raise max_simulations, or check a narrower prior."
        )
    # The true value counts as one more draw, and takes a random place among those that equal it.
    own, rng = squares[kept] / total[kept], streams.generator(simulation.seed, streams.CHECKS, streams.RANK_TIES)
    ranks = {x: (below[x][kept] + rng.random(len(own)) * (ties[x][kept] + own)) / (total[kept] + own) for x in truth}
    return RankCheck(ranks, replicates, replicates + pilot + done)
