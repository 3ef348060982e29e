"""Data sets from the prior, all fitted at once with one learnt likelihood."""

from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ..errors import InputError
from ..estimators.interface import DataSets, table_of
from ..host.groups import GROUP
from ..inference.indirect import learner_for, learns_rows, target_for
from ..inference.learn import learn
from ..numerics.rows import length, take
from ..posterior.groups.chains import GroupChains
from ..problem.priors.coordinates import Coordinates
from ..problem.priors.hierarchy import Separate
from ..problem.priors.prior import Prior, Theta
from ..problem.problem import Problem, target_of
from ..problem.simulators.likelihood import Likelihood
from ..problem.simulators.table import Table
from ..results.emulator import in_present_precision
from ..results.result import Arrays, labelled_columns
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
    likelihood: Any  # of rows or of statistics
    shapes: dict[str, tuple[int, ...]]
    theta: Theta
    encoded: Any
    simulations: int


def _usable(cases: _Cases) -> _Cases:
    """Without those whose statistics are so far out that training would have counted them as failed."""
    kept = np.flatnonzero(cases.likelihood.usable(cases.encoded))
    return cases._replace(theta=take(cases.theta, kept), encoded=jax.tree.map(lambda x: x[kept], cases.encoded))


def _simulated(key: Any, problem: Problem, target: Any, count: int, budget: int, executor: Any) -> _Cases:
    learner = learner_for(target, wants_rows=True)
    learnt = learn(key, problem, simulations=max(budget // _TRAINING_SHARE, learner.least_budget), executor=executor)
    stream = streams.stream(streams.seed_of(key), streams.CHECKS, streams.RANK_DATA)
    with closing(backend_for(target, executor)) as backend:
        batch = backend.simulate(stream, np.arange(count), None).whole()
    data = learner.simulations({"theta": batch.theta, "values": next(iter(batch.values.values()))[0][:, 0]}).data
    own: Any = learnt.rows or learnt.statistics
    if not len(kept := np.flatnonzero(data.valid)):
        raise InputError("The simulation of every replicate failed.")
    cases = _Cases(
        own, learnt.shapes, take(batch.theta, kept), own.encoded(data.take(kept)), learnt.simulations + count
    )
    return cases if learnt.rows else _usable(cases)


def _from_the_law(seed: list[int], learnt: Likelihood, target: Any, count: int) -> _Cases:
    """With the covariates and the gaps of the observed data."""
    stream = streams.stream(seed, streams.CHECKS, streams.RANK_DATA)
    theta, key = prior_draws(target, stream, np.arange(count)), jax.random.key(int(stream[0]) // 2)
    own: Any = learnt.rows or learnt.statistics
    points = own.region.placed(table_of(learnt.shapes, theta))[0]
    if learnt.rows is None:
        with jax.enable_x64(True):
            values = np.asarray(
                jax.jit(jax.vmap(in_present_precision(own).drawn))(jax.random.split(key, count), points)
            )
        return _usable(_Cases(own, learnt.shapes, theta, own.of_reduced(values), 0))
    if own.model.context.by_length:
        raise InputError("The number of rows varies, so replicates need the simulator, and not a Likelihood.")
    seen, design = target.sets, np.asarray(theta.get(GROUP, np.zeros(count)), int)
    blank = np.zeros((count, *seen.rows.shape[1:]))
    with jax.enable_x64(True):
        program = jax.jit(partial(in_present_precision(own.model).drawn, hidden=None, start=0))
        rows = np.asarray(program(key, points, blank, seen.covariates[design]))
    rows = np.where(np.isnan(seen.rows[design]), np.nan, rows)
    data, own = (
        DataSets(np.zeros((count, 0)), rows, seen.lengths[design], seen.covariates, design),
        replace(own, header=None),
    )
    return _Cases(own, learnt.shapes, theta, own.encoded(data), 0)


def _sampled(cases: _Cases, target: Any, wanted: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draws by (replicates, draws, entries), and each replicate's effective number."""
    from numpyro.diagnostics import effective_sample_size

    entries = {name: entry for name, entry in target.prior.entries.items() if name != GROUP}
    starts = {name: x for name, x in prior_sample(target, _STARTS).items() if name != GROUP}
    coordinates = Coordinates(Prior(entries)) if GROUP in target.prior.entries else target.coordinates()

    def logs(table: np.ndarray, which: np.ndarray) -> np.ndarray:
        return cases.likelihood.member_logs(table, cases.encoded, which)

    count = length(cases.theta)
    chains = GroupChains(Separate(coordinates, starts, rng), cases.shapes, logs, count, rng)
    chains.start_among(starts, _CHAINS).warmed(_WARM_UP, 1.0, _FIRST_POWER)
    kept, effective = [], np.zeros(count)
    while len(kept) < max(_MOST_SWEEPS, wanted) and np.quantile(effective, 0.1) < wanted:
        for _ in range(_LOOK):
            chains.sweep()
            kept.append(chains.state.table)
        walks = np.swapaxes(kept, 0, 1)
        walks = walks - walks[:1, :1]
        walks += 1e-12 * (np.ptp(walks, axis=(0, 1, 2)) + 1e-100) * rng.standard_normal(walks.shape)  # some never move
        effective = np.minimum(np.abs(effective_sample_size(walks)).min(axis=1), _CHAINS * len(kept))
    return np.swapaxes(np.concatenate(kept), 0, 1), effective


def fitted_replicates(key: Any, problem: Problem, count: int, draws: int, budget: int, executor: Any) -> Replicates:
    """With groups, a replicate is one group, and only the parameters that its simulator gets are kept."""
    if isinstance(problem.simulate, Table):
        raise InputError(
            "simulation_based_calibration needs fresh data sets, and a Table cannot make any. Give it the simulator, "
            "or the Likelihood that nabc.learn makes of the table."
        )
    seed, target = streams.seed_of(key), target_for(problem, wants_rows=True)
    if isinstance(problem.simulate, Likelihood):
        cases = _from_the_law(seed, problem.simulate, target, count)
    else:
        if problem.groups is None and not learns_rows(target, True):
            target = target_of(problem, "test", joint=True)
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
