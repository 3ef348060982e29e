"""The tasks of the benchmark of Lueckmann et al. (2021), written from their definitions, and its score.

Observations and reference draws are read from the benchmark's own wheel, which is downloaded once and never installed.
"""

import bz2
import subprocess
import sys
import zipfile
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import nabc_jax as nabc

from .odes import solved
from .study import OUTPUT

Simulator = Callable[[Any, Any], Any]


def _normal(key: Any, x: Any) -> Any:
    return x + 0.1**0.5 * jax.random.normal(key, x.shape)


def _mixture(key: Any, x: Any) -> Any:
    which, noise = jax.random.split(key)
    return x + jnp.where(jax.random.bernoulli(which), 1.0, 0.1) * jax.random.normal(noise, (2,))


def _two_moons(key: Any, x: Any) -> Any:
    turn, noise = jax.random.split(key)
    angle, radius = np.pi * (jax.random.uniform(turn) - 0.5), 0.1 + 0.01 * jax.random.normal(noise)
    shift = jnp.array([-jnp.abs(x[0] + x[1]), x[1] - x[0]]) / 2**0.5
    return jnp.array([radius * jnp.cos(angle) + 0.25, radius * jnp.sin(angle)]) + shift


def _slcp(key: Any, x: Any) -> Any:
    z, first, covariance = (
        jax.random.normal(key, (2, 4)),
        jnp.sqrt(x[2] ** 4 + 1e-6),
        jnp.tanh(x[4]) * (x[2] * x[3]) ** 2,
    )
    second = covariance / first * z[0] + jnp.sqrt(x[3] ** 4 + 1e-6 - (covariance / first) ** 2) * z[1]
    return jnp.stack([x[0] + first * z[0], x[1] + second], axis=1).ravel()


@cache
def _distractors() -> tuple[np.ndarray, ...]:
    rng = np.random.RandomState(42)
    centres = [15 * rng.normal(size=92) for _ in range(20)]
    factors = [3 * (np.tril(rng.normal(size=(92, 92))) + np.diag(np.exp(rng.normal(size=92)))) for _ in range(20)]
    return np.float32(centres), np.float32(factors), rng.permutation(100)  # pyright: ignore


def _slcp_distractors(key: Any, x: Any) -> Any:
    (centres, factors, order), keys = _distractors(), jax.random.split(key, 4)
    which = jax.random.randint(keys[1], (), 0, 20)
    noise = (factors @ jax.random.normal(keys[2], (92,)))[which] / jnp.sqrt(jax.random.exponential(keys[3]))
    return jnp.concatenate([_slcp(keys[0], x), jnp.asarray(centres)[which] + noise])[order]


_STIMULUS = np.random.RandomState(42).randn(100)
_DESIGN = np.column_stack([np.ones(100), *(np.r_[np.zeros(lag), _STIMULUS[: 100 - lag]] for lag in range(9))])


def _glm_prior() -> dist.Distribution:
    difference, precision = np.eye(9) - np.eye(9, k=-1), np.diag(np.full(10, 0.5))
    root = difference @ difference + np.diag(np.sqrt(np.arange(9) / 9))
    precision[1:, 1:] = root.T @ root
    return dist.MultivariateNormal(jnp.zeros(10), scale_tril=jnp.asarray(np.linalg.cholesky(np.linalg.inv(precision))))


def _spikes(key: Any, x: Any) -> Any:
    return jax.random.bernoulli(key, jax.nn.sigmoid(jnp.asarray(_DESIGN) @ x)).astype(float)


def _sir(key: Any, x: Any) -> Any:
    def slope(s: Any, i: Any) -> tuple[Any, Any]:
        return -x[0] * jnp.exp(i), x[0] * jnp.exp(s) - x[1]

    logs = solved(slope, (np.log1p(-1e-6) + 0 * x[0], np.log(1e-6) + 0 * x[0]), 17.0, 9, 68)[1]
    return nabc.random.binomial(key, 1000, jnp.minimum(jnp.exp(logs), 1.0))


def _lotka_volterra(key: Any, x: Any) -> Any:
    def slope(prey: Any, predator: Any) -> tuple[Any, Any]:
        return x[0] - x[1] * jnp.exp(predator), x[3] * jnp.exp(prey) - x[2]

    logs = jnp.concatenate(solved(slope, (np.log(30) + 0 * x[0], 0 * x[0]), 2.1, 9, 50))
    return jnp.exp(jnp.clip(logs, np.log(1e-10), np.log(1e4)) + 0.1 * jax.random.normal(key, (20,)))


def _box(side: float, count: int) -> Callable[[], dist.Distribution]:
    return lambda: dist.Uniform(jnp.full(count, -side), side)


TASKS: dict[str, tuple[Callable[[], dist.Distribution], Simulator]] = {
    "gaussian_linear": (lambda: dist.Normal(jnp.zeros(10), 0.1**0.5), _normal),
    "gaussian_linear_uniform": (_box(1.0, 10), _normal),
    "gaussian_mixture": (_box(10.0, 2), _mixture),
    "two_moons": (_box(1.0, 2), _two_moons),
    "slcp": (_box(3.0, 5), _slcp),
    "bernoulli_glm": (_glm_prior, lambda key, x: _spikes(key, x) @ jnp.asarray(_DESIGN)),
    "sir": (lambda: dist.LogNormal(jnp.log(jnp.array([0.4, 0.125])), jnp.array([0.5, 0.2])), _sir),
    "lotka_volterra": (lambda: dist.LogNormal(jnp.array([-0.125, -3.0, -0.125, -3.0]), 0.5), _lotka_volterra),
    "bernoulli_glm_raw": (_glm_prior, _spikes),
    "slcp_distractors": (_box(3.0, 5), _slcp_distractors),
}

BEST_PUBLISHED = {
    "gaussian_linear": (0.627, 0.537, 0.506),
    "gaussian_linear_uniform": (0.638, 0.520, 0.504),
    "gaussian_mixture": (0.665, 0.560, 0.530),
    "two_moons": (0.637, 0.555, 0.522),
    "slcp": (0.923, 0.711, 0.575),
    "bernoulli_glm": (0.618, 0.550, 0.515),
    "sir": (0.623, 0.576, 0.557),
    "lotka_volterra": (0.903, 0.744, 0.683),
    "bernoulli_glm_raw": (0.863, 0.661, 0.553),
    "slcp_distractors": (0.977, 0.933, 0.780),
}
"""The best score of that paper's eight methods, on observations 6 to 10, at 1,000, 10,000 and 100,000 simulations."""


def _read(task: str, number: int, name: str) -> np.ndarray:
    folder = OUTPUT / "sbibm"
    if not any(folder.glob("*.whl")):
        subprocess.run(
            [sys.executable, "-m", "pip", "download", "-q", "--no-deps", "-d", folder, "sbibm==1.1.0"], check=True
        )
    stem = task.removesuffix("_raw").removesuffix("_distractors")
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        data = wheel.read(f"sbibm/tasks/{stem}/files/num_observation_{number}/{name.format(task.removeprefix(stem))}")
    return np.loadtxt((bz2.decompress(data) if name.endswith("bz2") else data).decode().splitlines()[1:], delimiter=",")


def observation(task: str, number: int) -> np.ndarray:
    """One of a task's ten."""
    return _read(task, number, "observation{}.csv")


def reference(task: str, number: int) -> np.ndarray:
    """10,000 draws from its exact posterior."""
    return _read(task, number, "reference_posterior_samples.csv.bz2")


def problem(task: str, number: int) -> nabc.Problem:
    """The data are the statistics, with no transform by hand."""
    prior, simulate = TASKS[task]
    return nabc.Problem({"x": prior()}, lambda key, theta: simulate(key, theta["x"]), observation(task, number))


def c2st(draws: np.ndarray, exact: np.ndarray, fold: int | None = None) -> float:
    """The accuracy of the benchmark's classifier at telling the two apart, from 0.5 to 1: over five folds, or one."""
    from sklearn.model_selection import KFold, cross_val_score  # pyright: ignore[reportMissingImports]
    from sklearn.neural_network import MLPClassifier  # pyright: ignore[reportMissingImports]

    both = ((np.concatenate([exact, draws]) - exact.mean(axis=0)) / exact.std(axis=0, ddof=1)).astype(np.float32)
    classifier = MLPClassifier((10 * exact.shape[1],) * 2, max_iter=10_000, random_state=1)
    folds = [pair for k, pair in enumerate(KFold(5, shuffle=True, random_state=1).split(both)) if fold in (None, k)]
    return float(np.mean(cross_val_score(classifier, both, np.arange(len(both)) >= len(exact), cv=folds)))
