"""Do the intervals of `Statistics` cover, on data that are not replicates?

Each data set has parameters drawn from the prior, so right intervals hold them 95% of the time. The exact
posterior's intervals, on the same data sets, show how much of any shortfall is the luck of those.
"""

import warnings
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special

import nabc_jax as nabc

from ..study import Arrays, Study

_LENGTH = 100
_DESIGN = np.column_stack([np.ones(40), np.random.default_rng(0).normal(1.0, 3.0, 40)])
_REPLICATES = 16  # fixed, so that every data set runs the same compiled program
_SETS_A_PART = 25
_compiled = cache(jax.jit)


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


def _data_sets(name: str, rng: np.random.Generator, count: int) -> Iterator[tuple[int, dict[str, float], Any]]:
    """The key of each one's fit, its true parameters and its data."""
    simulate, _, ranges = CASES[name]
    for key, other in rng.integers(2**31, size=(count, 2)).tolist():
        truth = {label: rng.uniform(*ends) for label, ends in ranges.items()}
        yield key, truth, _compiled(simulate)(jax.random.key(other), truth)


def _squares(name: str, y: np.ndarray, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, Any]:
    """On a grid of the first two parameters: the sum of the squared shocks, and the rest of the log likelihood."""
    first, second = first[:, None, None], second[None, :, None]
    if name == "fixed design":
        return np.sum((y - first - second * _DESIGN[:, 1]) ** 2, axis=2), 0.0
    z, share = y - first, 1 - second[..., 0] ** 2
    return np.sum((z[..., 1:] - second * z[..., :-1]) ** 2, axis=2) + share * z[..., 0] ** 2, 0.5 * np.log(share)


def exact_ranks(name: str, rng: np.random.Generator, count: int) -> np.ndarray:
    """The exact posterior's mass below each true value, by quadrature on a grid that closes in on it."""
    rows = []
    for _, truth, data in _data_sets(name, rng, count):
        ends, y, ranks = list(CASES[name][2].values()), np.asarray(data, float), []
        for _ in range(3):
            edges = [np.linspace(low, high, 121) for low, high in ends]
            first, second, noise = ((x[1:] + x[:-1]) / 2 for x in edges)
            squares, rest = _squares(name, y, first, second)
            logs = (0 * squares + rest)[..., None] - squares[..., None] / (2 * noise**2) - len(y) * np.log(noise)
            mass = special.softmax(logs)
            below = [np.r_[0, np.cumsum(mass.sum(axis=others))] for others in ((1, 2), (0, 2), (0, 1))]
            ranks = [np.interp(*row) for row in zip(truth.values(), edges, below, strict=True)]
            ends = [
                (x[max(np.argmax(p > 1e-7) - 2, 0)], x[min(np.argmax(p > 1 - 1e-7) + 1, 120)])
                for x, p in zip(edges, below, strict=True)
            ]
        rows.append(ranks)
    return np.array(rows)


def fits(name: str, rng: np.random.Generator, count: int) -> Arrays:
    """For each data set: the posterior's mass below each true value, and whether the run completed and passed."""
    problem, rows = _problem(name), []
    target: Any = problem.target()
    for key, truth, data in _data_sets(name, rng, count):
        target.observe(data)
        with warnings.catch_warnings(action="ignore", category=nabc.NabcWarning):
            result = nabc.smc(key, problem, draws=1000, progress=False)
        ranks = [result.weights @ (result.particles[label] < value) for label, value in truth.items()]
        passed = all(check["passed"] for check in result.info["checks"])
        rows.append((ranks, result.stop_reason == "completed", passed, result.simulations))
    names = "ranks", "completed", "passed", "simulations"
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))


def _sizes(study: Study) -> tuple[int, int]:
    """The parts, and the data sets in each."""
    return study.pick((1, 2), (1, _SETS_A_PART), (8, _SETS_A_PART))


def _covered(ranks: np.ndarray) -> dict[str, Any]:
    return {f"covered_{level}": np.mean(np.abs(2 * ranks - 1) <= level / 100) for level in (50, 95)}


def write_exact(study: Study) -> None:
    """Write `exact`: the coverage of the exact posterior."""
    (parts, count), rows = _sizes(study), []
    for name, (_, _, ranges) in CASES.items():
        found = np.concatenate([exact_ranks(name, study.rng(f"{name} {number}"), count) for number in range(parts)])
        rows += [{"problem": name, "parameter": x} | _covered(ranks) for x, ranks in zip(ranges, found.T, strict=True)]
    study.table("exact", rows)


def run(study: Study) -> None:
    """Write `coverage` as the data sets come, so that a study that is cut short has its table."""
    (parts, count), done = _sizes(study), {name: [] for name in CASES}
    write_exact(study)
    for number in range(parts):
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
            rows.append({"problem": name, "parameter": label} | _covered(ranks) | runs)
    study.table("coverage", rows)
