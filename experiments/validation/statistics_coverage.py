"""Do the intervals of `Statistics` cover, on data that are not replicates?

Each data set has parameters drawn from the prior, so right intervals hold them 95% of the time.
"""

import warnings
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import nabc_jax as nabc

from ..study import Arrays, Study

_LENGTH = 100
_DESIGN = np.column_stack([np.ones(40), np.random.default_rng(0).normal(1.0, 3.0, 40)])
_REPLICATES = 16  # fixed, so that every data set runs the same compiled program
_SETS_A_PART = 25


def _series(key: Any, theta: dict[str, Any]) -> Any:
    def step(before: Any, shock: Any) -> tuple[Any, Any]:
        return theta["memory"] * before + shock, before

    shocks = theta["noise"] * jax.random.normal(key, (_LENGTH + 1,))
    return theta["level"] + jax.lax.scan(step, shocks[0] / jnp.sqrt(1 - theta["memory"] ** 2), shocks[1:])[1]


def _series_statistics(y: Any) -> Any:
    z = y - y.mean()
    lagged = z[1:] @ z[:-1] / (z @ z)
    return [y.mean(), jnp.arctanh(lagged), jnp.log(z.var() * (1 - lagged**2))]


def _regression(key: Any, theta: dict[str, Any]) -> Any:
    return theta["intercept"] + theta["slope"] * _DESIGN[:, 1] + theta["noise"] * jax.random.normal(key, (40,))


def _least_squares(y: Any) -> Any:
    fitted = np.linalg.pinv(_DESIGN) @ y
    return [fitted[0], fitted[1], jnp.log(jnp.std(y - _DESIGN @ fitted))]


CASES = {
    "autocorrelated series": (_series, _series_statistics, {"level": (-3, 3), "memory": (0, 0.9), "noise": (0.2, 1)}),
    "fixed design": (_regression, _least_squares, {"intercept": (-5, 5), "slope": (-3, 3), "noise": (0.2, 1)}),
}
"""The simulator, the statistics, and the ranges of the uniform priors."""


@cache
def _problem(name: str) -> nabc.Problem:
    simulate, statistics, ranges = CASES[name]
    prior = {label: dist.Uniform(float(low), float(high)) for label, (low, high) in ranges.items()}
    example = simulate(jax.random.key(0), {label: sum(ends) / 2 for label, ends in ranges.items()})
    return nabc.Problem(prior, simulate, example, {"s": nabc.Statistics(statistics, replicates=_REPLICATES)})


def fits(name: str, rng: np.random.Generator, count: int) -> Arrays:
    """For each data set: the posterior's mass below each true value, and whether the run completed and passed."""
    (simulate, _, ranges), problem, rows = CASES[name], _problem(name), []
    target: Any = problem.target()
    for key, other in rng.integers(2**31, size=(count, 2)).tolist():
        truth = {label: rng.uniform(*ends) for label, ends in ranges.items()}
        target.observe(target.program("one data set", lambda: simulate)(jax.random.key(other), truth))
        with warnings.catch_warnings(action="ignore", category=nabc.NabcWarning):
            result = nabc.smc(key, problem, draws=1000, progress=False)
        ranks = [result.weights @ (result.particles[label] < value) for label, value in truth.items()]
        passed = all(check["passed"] for check in result.info["checks"])
        rows.append((ranks, result.stop_reason == "completed", passed, result.simulations))
    names = "ranks", "completed", "passed", "simulations"
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))


def run(study: Study) -> None:
    """Write `coverage` as the data sets come, so that a study that is cut short has its table."""
    count, done = study.pick(2, _SETS_A_PART, _SETS_A_PART), {name: [] for name in CASES}
    for number in range(study.pick(1, 1, 8)):
        for name in CASES:
            label = f"{name} {number}"
            done[name].append(study.part(label, partial(fits, name, study.rng(label), count)))
        _write(study, done)


def _write(study: Study, done: dict[str, list[Arrays]]) -> None:
    rows = []
    for name, (_, _, ranges) in CASES.items():
        found = {key: np.concatenate([part[key] for part in done[name]]) for key in done[name][0]}
        runs = {"data_sets": len(found["ranks"]), "completed": found["completed"].sum()}
        runs |= {"alarms": np.sum(~found["passed"]), "simulations": found["simulations"].mean()}
        for label, ranks in zip(ranges, found["ranks"].T, strict=True):
            covered = {f"covered_{level}": np.mean(np.abs(2 * ranks - 1) <= level / 100) for level in (50, 95)}
            rows.append({"problem": name, "parameter": label} | covered | runs)
    study.table("coverage", rows)
