"""Simulation-based calibration (Talts et al., 2018): does the true parameter rank evenly among posterior draws?"""

from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..arguments import Executor, Key, one_of, whole_number
from ..data.observed import require_finite
from ..errors import InputError
from ..numerics.arguments import require
from ..numerics.rows import in_chunks
from ..problem.problem import Problem
from ..problem.targets.target import Target, Values
from ..problem.targets.tested import TestedTarget
from ..results.record import Arrays, labelled_columns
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
    truths: Arrays | None = None  # like `ranks`: each replicate's true values,
    means: Arrays | None = None  # its posterior means,
    sds: Arrays | None = None  # and its posterior sds
    learnt: bool = False  # whether they were fitted with a learnt likelihood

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
            level, spread = uniformity_p_value(np.array([ranks, folded])) * 2 * len(self.ranks)
            if min(level, spread) < _LEVEL:
                fault = "too narrow" if folded.mean() > 0.5 else "too wide"
                if level < _LEVEL and abs(ranks.mean() - 0.5) > abs(folded.mean() - 0.5):
                    fault = "too low" if ranks.mean() > 0.5 else "too high"
                faults.append(f"The posterior of {label!r} is {fault}: 90% intervals cover {covered[label]:.0%}.")
        count = len(next(iter(self.ranks.values())))
        left_out = f" {self.replicates - count} more had unfit data or too few draws." * (count < self.replicates)
        if faults:
            advice = 'Run nabc.diagnose on a fit to find the broken assumption, or try acceptance="smooth".'
            advice = "Learn the likelihood from more simulations, or under a narrower prior." if self.learnt else advice
            return Verdict("calibration", False, f"{' '.join(faults)} There were {count} replicates.{left_out}", advice)
        cover = " to ".join(dict.fromkeys(f"{pick(covered.values()):.0%}" for pick in (min, max)))
        message = f"The ranks of {count} replicates look uniform, and 90% intervals cover {cover}.{left_out}"
        return Verdict("calibration", True, message)

    def __repr__(self) -> str:
        return str(self.verdict)


def _bound(simulation: Simulation, target: TestedTarget, values: Values, row: int) -> dict[str, PyTree] | None:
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


def _log_weights(target: Target, values: Values, references: PyTree) -> PyTree:
    """A row for each replicate, and a column for each simulation."""

    def one(values: Values, reference: PyTree) -> PyTree:
        out = target.score(values, reference)
        logs = (s.get("log_kernel", jnp.where(s["distance"] <= 1, 0.0, -jnp.inf)) for s in out["scores"].values())
        total = sum(logs)
        return jnp.where(out["finite"] & ~jnp.isnan(total), total, -jnp.inf)

    return jax.lax.map(lambda reference: jax.vmap(one, (0, None))(values, reference), references)


def _tuned(simulation: Simulation, replicates: list[dict[str, PyTree]]) -> tuple[PyTree, int]:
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


def _by_one_training(
    key: Key, problem: Problem, replicates: int, draws: int, budget: int, executor: Executor
) -> RankCheck:
    from .replicates import fitted_replicates  # late, so that `diagnose` need not wait for the networks

    found = fitted_replicates(key, problem, replicates, draws, budget, executor)
    if np.count_nonzero(kept := found.effective >= _LEAST_DRAWS) < _FEWEST:
        raise InputError(
            f"Only {np.count_nonzero(kept)} replicates had usable data and {_LEAST_DRAWS} effective draws: raise "
            "replicates, or check a narrower prior."
        )
    rng, own = streams.generator(streams.seed_of(key), streams.CHECKS, streams.RANK_TIES), 1 / found.effective[kept]
    truths, samples = ({label: x[kept] for label, x in part.items()} for part in (found.truths, found.draws))
    ranks = {}
    for label, x in samples.items():  # the true value counts as one more effective draw
        below, ties = (np.mean(compare(x, truths[label][:, None]), axis=1) for compare in (np.less, np.equal))
        ranks[label] = (below + rng.random(len(own)) * (ties + own)) / (1 + own)
    means, sds = ({label: moment(x, axis=1) for label, x in samples.items()} for moment in (np.mean, np.std))
    return RankCheck(ranks, replicates, found.simulations, truths, means, sds, learnt=True)


def simulation_based_calibration(
    key: Key,
    problem: Problem,
    *,
    replicates: int = 300,
    draws: int = 50,
    acceptance: str = "test",
    max_simulations: int = 200_000,
    executor: Executor | None = None,
) -> RankCheck:
    """Draw parameters from the prior, simulate data as long as the observed, fit them, and rank the true values.

    With calibrated tests or standard ABC, one stream of prior simulations serves every replicate's rejection sampler.
    It runs until nine in ten have `draws` effective draws, or to `max_simulations`. A replicate with under ten is left
    out, which depends on its data alone and so keeps the ranks uniform.

    Any other problem is served by one `learn`, with a tenth of `max_simulations`, so the check is of that likelihood.
    With groups, a replicate is one group under the marginal prior, and the population's parameters are not ranked. A
    `Likelihood` in the place of the simulator makes the replicates itself: that shows what such data can recover, but
    not the likelihood's own error. A `Table` cannot serve.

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
    if isinstance(problem, Problem) and (
        not callable(problem.simulate) or any(summary.joint for summary in problem.summaries.values())
    ):
        one_of("acceptance", acceptance, ("test", "smooth"))
        budget = whole_number("max_simulations", max_simulations)
        return _by_one_training(key, problem, replicates, draws, budget, executor)
    budget = whole_number("max_simulations", max_simulations, _SHARING * replicates)
    simulation = Simulation(key, problem, acceptance, executor)
    target = cast(TestedTarget, simulation.target)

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
    below, ties, first, second = ({label: np.zeros(len(bound)) for label in truth} for _ in range(4))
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
            errors = x.astype(float) - truth[label]
            first[label] += np.sum(weights * errors, axis=1)
            second[label] += np.sum(weights * errors**2, axis=1)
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
    truths, bias = {x: truth[x][kept, 0].astype(float) for x in truth}, {x: first[x][kept] / total[kept] for x in truth}
    sds = {x: np.sqrt(np.maximum(second[x][kept] / total[kept] - bias[x] ** 2, 0)) for x in truth}
    return RankCheck(ranks, replicates, replicates + pilot + done, truths, {x: truths[x] + bias[x] for x in truth}, sds)
