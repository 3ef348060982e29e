"""The rounds that prepare `Statistics` for their weight.

Far from the data every weight is 0. So each round simulates a few replicates of its proposals, gives them a density
with heavy tails, and raises that to the power that keeps enough of them in play for the next. The last round, near the
posterior, sets the scales and the number of replicates.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..numerics.rows import Rows, append, join, length, resample, take
from ..posterior.mixture import fit_mixture
from ..problem.targets.joint import JointTarget
from ..runs.context import RunContext
from ..simulation import streams
from ..summaries import replicated
from ..summaries.synthetic import Weighting, best_replicates
from .joint_checks import joint_checks
from .sources import MixtureSource, PriorSource, with_free
from .state import Phase, StagedT, Tuning

_NEAR = 100  # proposals whose replicates stand for the posterior
_POWERS = np.geomspace(1e-4, 0.8, 80)  # a proposal should be somewhat wider than the posterior
_MOST_ROUNDS = 40
_RESOLVED = 15  # effective proposals, short of which a round may have missed a narrow peak
_PATIENCE = 3  # such rounds in a row that do not narrow, as when the density is noisy
_OVERHEAD = 1.6  # of importance sampling, in proposals for each effective draw
_FEWEST_DRAWS, _MANY = 30, 25  # a budget that cannot give so few draws is refused, if it has more statistics than this


def _replicates(target: JointTarget) -> int:
    return 2 * len(target.observed) + 14


def _proposals(target: JointTarget, first: bool) -> int:
    return max(300, 60 * target.coordinates().dimension) * (2 if first else 1)


def tuning_cost(target: JointTarget) -> int:
    """The simulations of a usual number of rounds."""
    return 6 * _proposals(target, False) * _replicates(target)


def budget_warning(target: JointTarget, draws: int, budget: int) -> str | None:
    """What to say before the run if the budget is too small for so many statistics. Raises if it is hopeless."""
    d = len(target.observed)
    each = _OVERHEAD * best_replicates(d, d)[1]
    if (affordable := (budget - tuning_cost(target)) / each) >= draws:
        return None
    message = (
        f"With {d} statistic(s), {draws:,} draws take about {tuning_cost(target) + draws * each:,.0f} "
        f"simulations, and the "
        f"budget is {budget:,}. Use nabc.indirect, which needs far fewer, or fewer statistics, or raise "
        f"max_simulations."
    )
    if affordable < _FEWEST_DRAWS and d > _MANY:
        raise InputError(message)
    return message


def _effective(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights.sum(axis=-1) ** 2 / np.sum(weights**2, axis=-1)


def _tempered(rows: Rows, log_density: np.ndarray, before: float) -> tuple[float, np.ndarray]:
    """The next power of the density, and the weights under it.

    The power leaves a fair share of the effective proposals, but must rise, since a broad plateau can hold it back from
    a narrow peak. The largest weights are cut down to one level, so that a few never decide.
    """
    logs = rows["log_weight"] + _POWERS[:, None] * (log_density - log_density.max())
    sizes = _effective(logs)
    last = np.flatnonzero((sizes >= 0.3 * sizes.max()) | (2 * before >= _POWERS))[-1]
    finite = np.sort(logs[last][np.isfinite(logs[last])])
    level = finite[-min(10 + 4 * rows["free"].shape[1], len(finite))]
    return float(_POWERS[last]), np.exp(np.minimum(logs[last] - level, 0.0))


def _next_round(run: RunContext, target: JointTarget, tuning: Tuning) -> Tuning:
    """What a finished round leads to. It holds a `weighting` if that was the last."""
    rng = streams.generator(run.seed, streams.TUNING + tuning.round, *streams.AFTER_STAGE)
    rows = with_free(target.coordinates(), join(tuning.rows), rng)
    values, observed = rows["values"].astype(float), target.observed
    if np.count_nonzero(np.isfinite(values).all(axis=2).sum(axis=1) > len(observed) + 3) < 10:
        run.stop("failed")
    dropped = replicated.redundant(values, observed, target.eps)
    if not len(columns := np.setdiff1d(np.arange(len(observed)), [part.column for part in dropped])):
        raise InputError(
            "No statistic varies between simulations at the same parameters, so none has a likelihood. Add the noise "
            "of the measurements to the simulator."
        )
    near = rng.permutation(len(values))[:_NEAR]
    for _ in (1, 2):  # the scales show which proposals are near, and those show the scales
        scales = replicated.scales_for(values[near], observed, columns)
        scaled, centre = replicated.on_scales(values, observed, scales)
        log_density, forms = replicated.log_predictive(scaled, centre)
        power, weights = _tempered(rows, log_density, tuning.power)
        near = np.unique(resample(weights, _NEAR, rng))
    mixture = fit_mixture(rows | {"weight": weights}, rng)
    volume = float(np.mean(np.log(np.diag(mixture.factor))))
    steady = tuning.power == _POWERS[-1] and volume > tuning.volume - 0.1
    following = Tuning(tuning.round + 1, mixture, power=power, volume=volume)
    if steady:
        following = replace(following, volume=tuning.volume, steady=tuning.steady + 1)
    resolved = _effective(rows["log_weight"] + power * log_density) >= _RESOLVED
    settled = following.steady >= (1 if resolved else _PATIENCE)
    if not settled and following.round < _MOST_ROUNDS:
        return following
    covariance = replicated.pooled_covariance(scaled[near])
    sds, d = np.sqrt(np.diag(covariance)), len(columns)
    whitening = 1 / sds
    if np.linalg.cond(covariance / np.outer(sds, sds)) > 100:
        whitening = np.linalg.inv(np.linalg.cholesky(covariance / np.outer(sds, sds))).T / sds[:, None]
    count, cost = best_replicates(d, max(float(np.median(forms[near])), target.coordinates().dimension, 0.5 * d))
    if 0 < target.replicates <= d + 3:
        raise InputError(f"replicates must be at least {d + 4} for {d} statistics, not {target.replicates}.")
    jacobian = np.sum(np.log(np.diag(whitening) if whitening.ndim == 2 else whitening))
    typical = float(np.median(log_density[near]) - jacobian - d / 2 * np.log(2 * np.pi))
    weighting = Weighting(target.replicates or count, scales, centre, whitening, typical)
    checks = joint_checks(target, values[near], scales, dropped)
    best = take({"theta": rows["theta"], "weight": weights}, near)
    return replace(following, weighting=weighting, checks=checks, cost=cost, near=best)


def tune(run: RunContext, state: StagedT, target: JointTarget) -> Iterator[StagedT]:
    """Go on with the rounds until there is a weighting, and then make the run use it."""
    while state.phase is Phase.TUNING and (tuning := state.tuning or Tuning()).weighting is None:
        run.use(target.replicated(calls := _replicates(target)))
        number, goal, have = (
            streams.TUNING + tuning.round,
            _proposals(target, not tuning.round),
            sum(map(length, tuning.rows)),
        )
        if have >= goal:
            yield (state := replace(state, tuning=_next_round(run, target, tuning)))
            continue
        source = (
            PriorSource(run, number, False)
            if tuning.mixture is None
            else MixtureSource(run.seed, number, tuning.mixture, target.coordinates())
        )
        count = min(run.backend.batch_size(2 * goal), run.allowance(state, calls) // calls)
        index, theta, notes = source.propose(tuning.next, count)
        index, theta, notes = take((index, theta, notes), slice(goal - have))
        error, end, rows = None, tuning.next + count, tuning.rows
        if len(index):
            batch = run.backend.simulate(streams.stream(run.seed, number), index, theta)
            done = int(np.sum(batch.index == index[: len(batch.index)]))  # those before any gap
            made = take({"theta": batch.theta, "values": batch.values[target.name][0]} | notes, slice(done))
            if done:
                rows = append(rows, made | {"log_weight": source.log_weight(made)})
                failed = np.sum(~np.isfinite(made["values"]).all(axis=2), axis=1)
                state = state.counting(made["theta"], batch.status[:done], batch.calls[:done], failed)
            error, end = batch.error, end if done == len(index) else int(index[done]) if done else tuning.next
        yield (state := replace(state, tuning=replace(tuning, next=end, rows=rows)))
        if error is not None:
            raise error
        if end > 1000 * (have + 1000):
            run.stop("stalled")
        run.progress.show(f"tuning, round {tuning.round + 1}", have + len(index), goal, np.nan, state.simulations)
    if state.tuning and (weighting := state.tuning.weighting):
        run.use(target.replicated(weighting.replicates, weighting))
        if state.phase is Phase.TUNING and (run.budget - state.simulations) / state.tuning.cost < 1:
            run.stop("stalled" if any(not check.passed for check in state.tuning.checks) else "max_simulations")
