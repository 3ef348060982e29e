"""Posterior predictive checks: could the fitted model have produced the observed summary values?"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from ..arguments import Executor, Key, whole_number
from ..data.named import columns_of, kind_of
from ..data.observed import as_arrays
from ..errors import InputError, describe
from ..numerics.rows import take
from ..problem.problem import Problem, target_of
from ..problem.targets.joint import JointTarget
from ..results.record import Arrays
from ..results.result import Result
from ..results.verdict import Verdict, counted, listed
from ..simulation import streams
from .diagnosis import require_result
from .p_values import FEWEST
from .simulation import Simulation

_LEVEL = 0.05
_DATA = "dataset"  # the key of the data themselves


@dataclass(frozen=True, eq=False, repr=False)
class PredictiveCheck:
    """Statistics, by label, of the observed summary values and of as many simulated from the posterior."""

    observed: dict[str, float]
    simulated: Arrays

    @property
    def p_values(self) -> dict[str, float]:
        """Twice the share of simulations that lie as far out as the data, on their side."""
        return {
            label: min(2 * (1 + int(min(np.sum(x <= seen), np.sum(x >= seen)))) / (1 + len(x)), 1.0)
            for label, x in self.simulated.items()
            for seen in [self.observed[label]]
        }

    @property
    def verdict(self) -> Verdict:
        """Whether any statistic is out of the model's reach. They share an error rate of 5%."""
        p_values, faults = self.p_values, []
        for label in sorted(p_values, key=lambda label: p_values[label]):
            if p_values[label] <= _LEVEL / len(p_values):
                seen, (low, high) = self.observed[label], np.quantile(self.simulated[label], [0.025, 0.975])
                faults.append(f"{label} ({seen:.3g}, against {low:.3g} to {high:.3g})")
        if faults:
            advice = "Revise the model, or add a test of what it misses, so that the fit takes account of it."
            return Verdict("prediction", False, f"The fitted model does not reproduce {listed(faults)}.", advice)
        return Verdict("prediction", True, f"The fitted model reproduces {counted(len(p_values), 'statistic')}.")

    def __repr__(self) -> str:
        return str(self.verdict)


def _usual(values: dict[str, PyTree]) -> dict[str, float]:
    """Five statistics of each column of summary values."""
    found = {}
    for path, leaf in jax.tree_util.tree_leaves_with_path(values):
        for index in np.ndindex(leaf.shape[1:]) if leaf.ndim and len(leaf) >= FEWEST else ():
            x, label = leaf[:, *index], f"{jax.tree_util.keystr(path, simple=True, separator='.')}{list(index) or ''}"
            if len(x := x[~np.isnan(x)]) < FEWEST:
                continue
            mean, sd = x.mean(), x.std()
            z = (x - mean) / (sd or 1.0)
            shape = {"skewness": (z * z) @ z, "kurtosis": (z * z) @ (z * z), "autocorrelation": z[1:] @ z[:-1]}
            own = {"mean": mean, "sd": sd} | {name: total / len(x) for name, total in shape.items()}
            found |= {f"{name} of {label}": float(value) for name, value in own.items()}
    return found


def _given(
    statistics: Mapping[str, Callable[[dict[str, PyTree]], PyTree]], values: dict[str, PyTree]
) -> dict[str, float]:
    found = {}
    for label, statistic in statistics.items():
        try:
            found[label] = float(statistic(values))
        except Exception as error:
            raise InputError(f"The statistic {label!r} must give one number, and raised {describe(error)}") from error
    return found


Measure = Callable[[dict[str, PyTree]], dict[str, float]]
Source = tuple[dict[str, PyTree], Callable[[int], Iterator[dict[str, PyTree]]], Measure]
"""What a statistic gets of the observed data; the same of a number of simulations; and the default statistics."""


def _summary_values(key: Key, problem: Problem, result: Result, executor: Executor) -> Source:
    simulation = Simulation(key, problem, "test", executor)
    target = simulation.target
    if any(result.samples[name].shape[1:] != x.shape for name, x in target.prior.example.items()):
        raise InputError("The result's parameters are not those of this problem.")

    def simulated(draws: int) -> Iterator[dict[str, PyTree]]:
        count = len(next(iter(result.samples.values())))
        picks = np.resize(streams.generator(simulation.seed, streams.PREDICTION).permutation(count), draws)
        theta = {name: x[picks] for name, x in result.samples.items() if name in target.prior.example}
        if target.simulator.traced:  # a host simulator takes all the digits that the draws have
            theta = {name: x.astype(target.prior.example[name].dtype) for name, x in theta.items()}
        for index in np.array_split(np.arange(draws), -(-draws // simulation.block)):
            values = simulation.run(streams.PREDICTION, index, take(theta, index))[1]
            yield from ({x: simulation.as_observed(x, values, row) for x in target.rules} for row in range(len(index)))

    def usual(values: dict[str, PyTree]) -> dict[str, float]:
        if not isinstance(target, JointTarget):
            return _usual(values)
        rounded = values[target.name].astype(np.float32 if target.eps > 1e-10 else float)  # so constants are equal
        return dict(zip(target.labels, rounded.tolist(), strict=True))

    return {name: rule.observed for name, rule in target.rules.items()}, simulated, usual


def _data_themselves(key: Key, problem: Problem, result: Result, executor: Executor, with_vector: bool) -> Source:
    from .data_sets import predicted_data_sets

    target: Any = target_of(problem, "test") if with_vector else None
    name = _DATA + "'" * (with_vector and target.name == _DATA)

    def simulated(draws: int) -> Iterator[dict[str, PyTree]]:
        for data in predicted_data_sets(key, problem, result, draws, executor):
            yield ({target.name: np.asarray(target.measure(data), float)} if with_vector else {}) | {name: data}

    def usual(values: dict[str, PyTree]) -> dict[str, float]:
        data = as_arrays(columns_of(values[name]) if kind_of(values[name]) == "DataFrame" else values[name])
        flat = np.concatenate([np.ravel(x) for x in jax.tree.leaves(data)])
        found = _usual(data if isinstance(data, dict) else {"data": data})
        return found or {f"data[{k}]": float(x) for k, x in enumerate(flat) if not np.isnan(x)}

    vector = {target.name: target.rules[target.name].observed} if with_vector else {}
    return vector | {name: problem.as_given}, simulated, usual


def posterior_predictive(
    key: Key,
    problem: Problem,
    result: Result,
    *,
    statistics: Mapping[str, Callable[[dict[str, PyTree]], PyTree]] | None = None,
    draws: int | None = None,
    executor: Executor | None = None,
) -> PredictiveCheck:
    """Simulate afresh at posterior draws, and compare statistics of the summary values with the observed ones.

    Each of `statistics` takes a dict of every test's summary values to one number. The default is each column's
    mean, sd, skewness, kurtosis and lag-one autocorrelation. `draws` defaults to 100 for each statistic, and at
    least 1,000. Simulations whose statistic is not finite are left out of its comparison.

    With `Statistics`, the dict holds their one joint vector, and the default compares each of its entries. With
    `Learned` or covariates, it also holds the data themselves, in the observed container, under "dataset". With
    groups, or with no simulator, it holds only those, and the default is the five statistics of their columns.

    Args:
        key: A JAX key, or a whole number.
        problem: What was, or is to be, fitted.
        result: A fit, from a sampler or from `load`.
        statistics: Functions of the summary values, by name.
        draws: The number of data sets to simulate.
        executor: An executor or a Dask client that runs a `HostSimulator`.
    """
    streams.seed_of(key)
    if not isinstance(problem, Problem):
        raise InputError(f"The second argument must be a nabc.Problem, not a {type(problem).__name__}.")
    require_result(result)
    if set(result.samples) - set(result.info.get("derived", ())) != set(problem.prior):
        raise InputError("The result's parameters are not those of this problem.")
    if not len(next(iter(result.samples.values()))) or not result.calibrated:
        raise InputError("The result has no draws from the posterior to predict with.")
    if statistics is not None and not isinstance(statistics, Mapping):
        raise InputError("statistics must be a dict from names to functions of the summary values.")

    has_vector = problem.groups is None and callable(problem.simulate)
    entries = problem.summaries.values()
    has_rows = any(x.joint and (getattr(x, "learned", False) or problem.covariates is not None) for x in entries)
    if not has_vector or (has_rows and statistics is not None):
        seen, simulate, usual = _data_themselves(key, problem, result, executor, has_vector)
    else:
        seen, simulate, usual = _summary_values(key, problem, result, executor)

    def measure(values: dict[str, PyTree]) -> dict[str, float]:
        with np.errstate(all="ignore"):
            return usual(values) if statistics is None else _given(statistics, values)

    observed = measure(seen)
    if not observed or not np.all(np.isfinite(list(observed.values()))):
        raise InputError("There must be at least one statistic, and each must be finite for the observed values.")
    least = round(2 * len(observed) / _LEVEL)  # with fewer, no p-value could be small enough to fail
    draws = max(1000, 100 * len(observed)) if draws is None else whole_number("draws", draws, least)
    rows = list(map(measure, simulate(draws)))
    simulated = {x: np.array([row[x] for row in rows if np.isfinite(row.get(x, np.nan))]) for x in observed}
    if scarce := [label for label, x in simulated.items() if len(x) < least]:
        raise InputError(f"The statistic {scarce[0]!r} is finite in too few simulations to be judged.")
    return PredictiveCheck(observed, simulated)
