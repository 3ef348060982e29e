"""Data sets from the prior, all fitted at once with one learnt likelihood."""

from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from ..arguments import Executor, Key
from ..data.data_sets import DataSets
from ..errors import InputError
from ..estimators.drawing import draw_rows, draw_statistics
from ..estimators.interface import LearntLikelihood, MemberLogProbs
from ..estimators.parameters import Parameters, Shapes, flatten_parameters
from ..host.groups import GROUP
from ..inference.choices import learner_for, learns_rows, statistics_target, target_for
from ..inference.learn import learn
from ..numerics.rows import length, take
from ..posterior.groups.chains import GroupChains
from ..problem.priors.coordinates import Coordinates
from ..problem.priors.hierarchy import Separate
from ..problem.priors.prior import Prior, Theta
from ..problem.problem import Problem
from ..problem.simulators.likelihood import Likelihood
from ..problem.simulators.table import Table
from ..problem.targets.joint import JointTarget
from ..results.record import Arrays, labelled_columns
from ..sequential.learners.base import LearnerOptions
from ..simulation import backend_for, streams
from ..simulation.backend import prior_draws, prior_sample

_TRAINING_SHARE = 10  # one in so many of the simulations that are allowed
_CHAINS = 8  # the fewest that fit each replicate's quadratic within the warm-up
_WARM_UP, _FIRST_POWER = 96, 0.02
_LOOK, _MOST_SWEEPS = 40, 400
_STARTS = 1024  # draws from the prior


class Replicates(NamedTuple):
    """Arrays are by label, with the replicates that had usable data along the first axis."""

    truths: Arrays
    draws: Arrays  # by (replicates, draws)
    effective: np.ndarray  # the least number of effective draws among each one's parameters
    simulations: int


class _Cases(NamedTuple):
    likelihood: LearntLikelihood
    shapes: Shapes
    theta: Theta
    encoded: PyTree
    simulations: int


def _simulated(key: Key, problem: Problem, target: JointTarget, count: int, budget: int, executor: Executor) -> _Cases:
    """Replicates from the simulator, without those that training would have counted as failed."""
    learner = learner_for(target, LearnerOptions(), wants_rows=True)
    learnt = learn(key, problem, simulations=max(budget // _TRAINING_SHARE, learner.least_budget), executor=executor)
    stream = streams.stream(streams.seed_of(key), streams.CHECKS, streams.RANK_DATA)
    with closing(backend_for(target, executor)) as backend:
        batch = backend.simulate(stream, np.arange(count), None).whole()
    data = learner.simulations({"theta": batch.theta, "values": batch.values[target.name][0][:, 0]}).data
    if not data.valid.any():
        raise InputError("The simulation of every replicate failed.")
    likelihood = learnt.parts.base
    kept = np.flatnonzero(likelihood.usable(data))
    encoded = likelihood.encode(data.take(kept)) if len(kept) else None
    return _Cases(likelihood, learnt.shapes, take(batch.theta, kept), encoded, learnt.simulations + count)


def _from_the_law(seed: list[int], learnt: Likelihood, target: JointTarget, count: int) -> _Cases:
    """Replicates from a likelihood, with the covariates and the gaps of the observed data."""
    theta = prior_draws(target, streams.stream(seed, streams.CHECKS, streams.RANK_DATA), np.arange(count))
    parameters = flatten_parameters(learnt.shapes, theta)
    rng = streams.generator(seed, streams.CHECKS, streams.RANK_DATA, 0)
    if learnt.rows is None:
        assert learnt.statistics is not None
        encoded = learnt.statistics.encode_statistics(draw_statistics(learnt.statistics, parameters, rng))
        kept = np.flatnonzero(learnt.statistics.within_limits(encoded))
        return _Cases(learnt.statistics, learnt.shapes, take(theta, kept), jax.tree.map(lambda x: x[kept], encoded), 0)
    if learnt.rows.model.context.by_length:
        raise InputError("The number of rows varies, so replicates need the simulator, and not a Likelihood.")
    observed = target.observed_sets
    design = np.asarray(theta.get(GROUP, np.zeros(count)), int)
    rows = draw_rows(learnt.rows, parameters, observed.covariates[design], rng)
    rows = np.where(np.isnan(observed.rows[design]), np.nan, rows)
    data = DataSets(np.zeros((count, 0)), rows, observed.lengths[design], observed.covariates, design)
    likelihood = replace(learnt.rows, header=None)  # every draw succeeds
    return _Cases(likelihood, learnt.shapes, theta, likelihood.encode(data), 0)


def _sampled(
    cases: _Cases, target: JointTarget, wanted: int, rng: np.random.Generator
) -> tuple[Float[np.ndarray, "replicates draws parameters"], Float[np.ndarray, " replicates"]]:
    """Each replicate's draws, and their effective number."""
    from numpyro.diagnostics import effective_sample_size

    entries = {name: entry for name, entry in target.prior.entries.items() if name != GROUP}
    starts = {name: x for name, x in prior_sample(target, _STARTS).items() if name != GROUP}
    coordinates = Coordinates(Prior(entries)) if GROUP in target.prior.entries else target.coordinates()

    def member_log_probs(parameters: Parameters, which: Int[np.ndarray, " points"]) -> MemberLogProbs:
        return cases.likelihood.member_log_probs(parameters, cases.encoded, which)

    count = length(cases.theta)
    chains = GroupChains(
        Separate(coordinates, starts, rng), partial(flatten_parameters, cases.shapes), member_log_probs, count, rng
    )
    chains.start_among(starts, _CHAINS).warm_up(_WARM_UP, 1.0, _FIRST_POWER)
    kept, effective = [], np.zeros(count)
    while len(kept) < max(_MOST_SWEEPS, wanted) and np.quantile(effective, 0.1) < wanted:
        for _ in range(_LOOK):
            chains.sweep()
            kept.append(chains.parameters)
        walks = np.swapaxes(kept, 0, 1)
        walks = walks - walks[:1, :1]
        walks += 1e-12 * (np.ptp(walks, axis=(0, 1, 2)) + 1e-100) * rng.standard_normal(walks.shape)  # some never move
        effective = np.minimum(np.abs(effective_sample_size(walks)).min(axis=1), _CHAINS * len(kept))
    return np.swapaxes(np.concatenate(kept), 0, 1), effective


def fitted_replicates(
    key: Key, problem: Problem, count: int, draws: int, budget: int, executor: Executor
) -> Replicates:
    """With groups, a replicate is one group, and only the parameters that its simulator gets are kept."""
    if isinstance(problem.simulate, Table):
        raise InputError(
            "simulation_based_calibration needs fresh data sets, and a Table cannot make any. Give it the simulator, "
            "or the Likelihood that nabc.learn makes of the table."
        )
    seed = streams.seed_of(key)
    target = target_for(problem, wants_rows=True)
    if target.groups is not None and target.groups.differ_by_design:
        raise InputError(
            "With groups, simulation_based_calibration fits one group at a time, and so needs one prior for them all. "
            "Give it the problem with a dict of laws that take no covariates."
        )
    if isinstance(problem.simulate, Likelihood):
        cases = _from_the_law(seed, problem.simulate, target, count)
    else:
        if not learns_rows(target, True):
            target = statistics_target(problem)
        cases = _simulated(key, problem, target, count, budget, executor)
    if not length(cases.theta):
        raise InputError("No replicate lies within what the likelihood was trained on.")
    table, effective = _sampled(cases, target, draws, streams.generator(seed, streams.CHECKS, streams.RANK_TABLE))
    truths = labelled_columns({name: cases.theta[name] for name in cases.shapes})
    moving = {label: k for k, (label, x) in enumerate(truths.items()) if np.ptp(x.astype(float))}
    return Replicates(
        {label: truths[label].astype(float) for label in moving},
        {label: table[..., k] for label, k in moving.items()},
        effective,
        cases.simulations,
    )
