"""The influenza column of Table 1, and the coverage of the intervals, over many pseudo data sets.

A simulation does not depend on the data that it is compared with, so one pool for each method serves every data set.
Its parameters follow a mixture of Student t laws, fitted in logs to that method's posterior in `influenza_fit`.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, cast

import jax
import numpy as np

from nabc_jax.models import influenza
from nabc_jax.models.influenza import THETA0
from nabc_jax.numerics.density import find_mode, weighted_quantile
from nabc_jax.posterior.mixture import fit_mixture

from ..influenza_data import METHODS, batched, problem, pseudo_data
from ..study import Arrays, Study
from .influenza_fit import saved

_FREEDOM, _CHUNK = 5, 4096
_WIDENING: dict[str, float] = dict(zip(METHODS, (1.6, 1.0), strict=True))
"""The posteriors of ABC* lie as far apart as they are wide."""
_TRUTH = np.array(list(THETA0.values()))
_BOX = np.array([[law.low, law.high] for law in influenza.prior().values()], float).T  # pyright: ignore


def _proposals(rng: np.random.Generator, draws: Arrays, widening: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Those of `count` proposals that the prior allows, and each one's share of the volume: 1 / (count x density)."""
    logs = np.log([draws[name] for name in THETA0], dtype=float).T
    mixture = fit_mixture({"free": logs, "weight": np.ones(len(logs)), "log_prior": np.zeros(1)}, rng)
    frame = widening * mixture.factor
    centres, factors = mixture.origin + mixture.centres @ frame.T, frame @ mixture.factors
    kernels = rng.choice(len(centres), count, p=mixture.shares)
    steps = rng.standard_normal((count, 3)) * np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (count, 1)))
    points = centres[kernels] + np.einsum("nij,nj->ni", factors[kernels], steps)
    points = points[np.all((np.exp(points) > _BOX[0]) & (np.exp(points) < _BOX[1]), axis=1)]
    peak, density = 8 / (np.pi**2 * _FREEDOM**1.5), np.zeros(len(points))  # of Student's t in three dimensions
    for centre, factor, share in zip(centres, factors, mixture.shares, strict=True):
        squares = np.sum(((points - centre) @ np.linalg.inv(factor).T) ** 2, axis=1)
        density += share * peak / np.linalg.det(factor) * (1 + squares / _FREEDOM) ** -4
    return np.exp(points), np.exp(points.sum(axis=1)) / (count * density)


def _judge(method: str, data: list[Arrays]) -> Any:
    """A function that simulates at many parameters, and says which data sets accept each simulation."""
    first = problem(method, data[0])
    target, references = first.target(), []
    with jax.enable_x64(True):
        for observed in data:
            values = {name: np.asarray(test.values(observed)) for name, test in first.summaries.items()}
            references.append(
                {name: test.bind(values[name], False).reference for name, test in first.summaries.items()}
            )
    stacked = jax.tree.map(lambda *leaves: np.array(leaves, np.float32), *references)

    def accepts(key: Any, theta: Any) -> Any:
        values = target.values(influenza.simulate(key, theta, cast(int, target.size)))
        scores = jax.vmap(partial(target.score, values))(stacked)["scores"]
        return jax.numpy.stack([score["distance"] <= 1 for score in scores.values()]).all(axis=0)

    return batched(accepts)


def _pool(study: Study, method: str, draws: Arrays, data: list[Arrays]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    label, judges = ("star", "standard")[METHODS.index(method)], []
    theta, volumes = _proposals(study.rng(label), draws, _WIDENING[method], study.pick(256, 4096, 24576))

    def chunk(start: int) -> Arrays:
        judges[:] = judges or [_judge(method, data)]
        own = dict(zip(THETA0, theta[start : start + _CHUNK].T, strict=True))
        return {"accepted": judges[0](study.key(f"{label}/{start}"), own)}

    parts = [study.part(f"{label}_{start}", partial(chunk, start)) for start in range(0, len(theta), _CHUNK)]
    return theta, volumes, np.concatenate([part["accepted"] for part in parts])


def _chain_acceptance(theta: np.ndarray, volumes: np.ndarray) -> float:
    """The share of moves that a settled random-walk chain would accept, with Gaussian steps of the usual size.

    The prior is flat, so that is the chance that a step from a posterior draw passes the tests. Summing the step's
    density over the other accepted proposals, each with its volume, estimates it.
    """
    theta, volumes, share = theta[:1000], volumes[:1000], min(1000 / len(theta), 1)
    factor = np.linalg.cholesky(np.cov(theta.T, aweights=volumes) * 2.38**2 / 3)
    points = np.linalg.solve(factor, theta.T).T
    density = np.exp(-np.sum((points[:, None] - points) ** 2, axis=2) / 2) - np.eye(len(points))
    return volumes @ density @ volumes / (share * volumes.sum() * (2 * np.pi) ** 1.5 * np.prod(np.diag(factor)))


def _posterior(theta: np.ndarray, volumes: np.ndarray) -> Arrays:
    weights = volumes / volumes.sum()
    ess, mean = 1 / np.sum(weights**2), weights @ theta
    lower, upper = np.transpose([weighted_quantile(values, weights, [0.025, 0.975]) for values in theta.T])
    found = {"map": find_mode(theta, weights, _BOX[0], _BOX[1], ess), "mean": mean, "lower": lower, "upper": upper}
    found["sd"] = np.sqrt(weights @ (theta - mean) ** 2)
    return found | {"ess": ess, "acceptance": np.array(_chain_acceptance(theta, volumes))}


def _estimate(name: str, values: np.ndarray, shared: float = 0.0) -> dict[str, float]:
    return {name: values.mean(), f"{name}_se": np.hypot(values.std(ddof=1) / np.sqrt(len(values)), shared)}


def _measures(found: Arrays) -> Arrays:
    """For each data set. Errors are summed over the three parameters."""
    errors = {
        "map_mse": np.square(found["map"] - _TRUTH),
        "map_mae": np.abs(found["map"] - _TRUTH),
        "mean_mse": np.square(found["mean"] - _TRUTH),
    }
    return {name: error.sum(axis=1) for name, error in errors.items()} | {"acceptance": found["acceptance"]}


def _posteriors(theta: np.ndarray, volumes: np.ndarray, accepted: np.ndarray) -> Arrays:
    served = accepted.sum(axis=0) >= 5  # fewer draws have no covariance; `left_out` counts those data sets
    found = [_posterior(theta[own], volumes[own]) for own in accepted.T[served]]
    return {"served": served} | {name: np.array([one[name] for one in found]) for name in found[0]}


def _pool_errors(pool: Arrays, rng: np.random.Generator, count: int) -> Arrays:
    """The error of each mean that all data sets share. Random halves of a pool vary as much as whole pools would."""
    means = []
    for _ in range(count):
        half = rng.random(len(pool["theta"])) < 0.5
        found = _posteriors(pool["theta"][half], 2 * pool["volumes"][half], pool["accepted"][half])
        means.append({name: values.mean() for name, values in _measures(found).items()})
    return {name: np.array(np.std([one[name] for one in means], ddof=1)) for name in means[0]}


def _summary(method: str, pool: Arrays, shared: Arrays) -> dict[str, Any]:
    """A standard error counts both the choice of data sets and the noise of their one pool."""
    row = {"method": method, "data_sets": len(pool["ess"]), "left_out": np.sum(~pool["served"])}
    for name, values in _measures(pool).items():
        row |= _estimate(name, values, float(shared[name]))
    row["pool_acceptance"] = pool["accepted"].mean()
    return row | {"pool": len(pool["theta"]), "least_ess": pool["ess"].min(), "median_ess": np.median(pool["ess"])}


def _coverage(method: str, pool: Arrays) -> Iterator[dict[str, Any]]:
    for k, (parameter, true) in enumerate(THETA0.items()):
        covered, errors = (pool["lower"][:, k] <= true) & (true <= pool["upper"][:, k]), pool["map"][:, k] - true
        row = {"method": method, "parameter": parameter, "data_sets": len(covered)} | _estimate("coverage", covered)
        row |= _estimate("map_mse", errors**2) | _estimate("map_mae", np.abs(errors))
        yield row | {"posterior_sd": pool["sd"][:, k].mean(), "rms_error": np.std(pool["mean"][:, k], mean=true)}


def run(study: Study) -> None:
    """Write `summary` and `coverage`. The parts `posteriors_0` and `posteriors_1` follow `METHODS`."""
    fit, count = Study("influenza_fit", study.scale, study.root).finished(), study.pick(4, 20, 50)

    def posteriors(method: str, source: str) -> Arrays:
        data = pseudo_data(study.key("data"), count)
        theta, volumes, accepted = _pool(study, method, saved(fit, source).samples, data)
        return {"theta": theta, "volumes": volumes, "accepted": accepted} | _posteriors(theta, volumes, accepted)

    pools = {
        method: study.part(f"posteriors_{k}", partial(posteriors, method, source))
        for k, (method, source) in enumerate(zip(METHODS, ("smc", "standard"), strict=True))
    }
    shared = [
        study.part(f"pool_errors_{k}", partial(_pool_errors, pool, study.rng("halves"), study.pick(2, 6, 12)))
        for k, pool in enumerate(pools.values())
    ]
    study.table("summary", map(_summary, pools, pools.values(), shared))
    study.table("coverage", (row for method, pool in pools.items() for row in _coverage(method, pool)))
