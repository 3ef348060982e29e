"""Problems of known posterior that come with raw data or stored simulations, and no statistics.

The four made-up ones were chosen before any was fitted. Their posteriors are by quadrature of the exact likelihood.
"""

from collections.abc import Callable
from importlib.resources import files
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import nabc_jax as nabc
from nabc_jax.models import ma1

from .answers import Case, on_grid, reference_file

Box = dict[str, tuple[float, float]]


def _gridded(kind: str, box: Box, simulate: Any, log_likelihood: Any, observed: np.ndarray | None = None) -> Case:
    """Two parameters with uniform priors. By default the data are simulated two fifths of the way up each."""
    if observed is None:
        observed = np.asarray(
            simulate(jax.random.key(0), {name: a + 0.4 * (b - a) for name, (a, b) in box.items()}), float
        )
    axes = [a + (b - a) * (np.arange(400) + 0.5) / 400 for a, b in box.values()]
    logs = np.array([log_likelihood(first, axes[1][:, None], observed) for first in axes[0]])
    mass = np.exp(logs - logs.max())
    exact = {name: on_grid(axes[k], mass.sum(axis=1 - k)) for k, name in enumerate(box)}
    prior = {name: dist.Uniform(*ends) for name, ends in box.items()}
    return Case(nabc.Problem(prior, simulate, observed, nabc.Learned(kind)), exact, 30_000)


def nile() -> Case:
    """MA(1) for the differenced flows."""
    flows = np.diff(np.loadtxt(str(files("nabc_jax") / "data" / "nile.csv"), delimiter=",", skiprows=1)[:, 1])
    box = {name: (float(law.low), float(law.high)) for name, law in ma1.default_prior(flows).items()}  # pyright: ignore

    def log_likelihood(a: float, sigma2: np.ndarray, x: np.ndarray) -> np.ndarray:
        shape = (1 + a * a) * np.eye(len(x)) + a * (np.eye(len(x), k=1) + np.eye(len(x), k=-1))
        return (
            -0.5
            * (np.linalg.slogdet(shape)[1] + len(x) * np.log(sigma2) + x @ np.linalg.solve(shape, x) / sigma2)[:, 0]
        )

    return _gridded("series", box, ma1.simulate, log_likelihood, flows)


def _recursion(step: Callable[[Any, Any, Any], Any]) -> Any:
    def simulate(key: Any, theta: dict[str, Any]) -> Any:
        return jax.lax.scan(lambda x, z: (step(theta, x, z),) * 2, 0.0, jax.random.normal(key, (200,)))[1]

    return simulate


def autoregression() -> Case:
    """x[t] = 0.2 + a x[t-1] + noise, from 0."""

    def log_likelihood(a: float, sd: np.ndarray, x: np.ndarray) -> np.ndarray:
        return stats.norm.logpdf(x, 0.2 + a * np.r_[0, x[:-1]], sd).sum(axis=1)

    simulate = _recursion(lambda theta, x, z: 0.2 + theta["a"] * x + theta["sd"] * z)
    return _gridded("series", {"a": (0.0, 0.99), "sd": (0.1, 3.0)}, simulate, log_likelihood)


def changing_volatility() -> Case:
    """ARCH(1): the variance of x[t] is floor + a x[t-1]^2."""

    def log_likelihood(a: float, floor: np.ndarray, x: np.ndarray) -> np.ndarray:
        return stats.norm.logpdf(x, 0, np.sqrt(floor + a * np.r_[0, x[:-1]] ** 2)).sum(axis=1)

    simulate = _recursion(lambda theta, x, z: jnp.sqrt(theta["floor"] + theta["a"] * x * x) * z)
    return _gridded("series", {"a": (0.0, 1.0), "floor": (0.05, 2.0)}, simulate, log_likelihood)


def cauchy_sample() -> Case:
    """100 values, with no mean or variance."""

    def simulate(key: Any, theta: dict[str, Any]) -> Any:
        return theta["centre"] + theta["scale"] * jax.random.cauchy(key, (100,))

    box = {"centre": (-10.0, 10.0), "scale": (0.1, 5.0)}
    return _gridded("independent", box, simulate, lambda a, b, x: stats.cauchy.logpdf(x, a, b).sum(axis=1))


def weibull_sample() -> Case:
    """80 lifetimes."""

    def simulate(key: Any, theta: dict[str, Any]) -> Any:
        return theta["scale"] * jax.random.exponential(key, (80,)) ** (1 / theta["shape"])

    box = {"shape": (0.3, 4.0), "scale": (0.5, 20.0)}
    return _gridded("independent", box, simulate, lambda a, b, x: stats.weibull_min.logpdf(x, a, scale=b).sum(axis=1))


def exchange_rates() -> Case:
    """The g-and-k law for 1,866 daily log returns (Prangle, 2020). The reference is by its numerical likelihood."""
    returns = np.genfromtxt(reference_file("usd_cad.csv"), delimiter=",", names=True)["log_return"][1:]

    def simulate(key: Any, theta: dict[str, Any]) -> Any:
        z = jax.random.normal(key, (len(returns),))
        return theta["A"] + theta["B"] * (1 + 0.8 * jnp.tanh(theta["g"] * z / 2)) * z * (1 + z * z) ** theta["k"]

    box = {"A": (-1.0, 1.0), "B": (0.0, 1.0), "g": (-5.0, 5.0), "k": (0.0, 10.0)}
    exact = {"A": (-8.5e-5, 4.6e-5), "B": (1.666e-3, 0.058e-3), "g": (0.02, 0.032), "k": (0.347, 0.026)}
    prior = {name: dist.Uniform(*ends) for name, ends in box.items()}
    return Case(nabc.Problem(prior, simulate, returns, nabc.Learned("independent")), exact, 50_000)


def stored_table() -> Case:
    """10,000 simulations from the R package abc.data."""
    rows = np.genfromtxt(reference_file("musigma2_table.csv"), delimiter=",", names=True)
    table = nabc.Table(
        {name: rows[name] for name in ("mu", "sigma2")}, {name: rows[name] for name in ("mean", "log_var")}
    )
    prior = {"sigma2": dist.InverseGamma(0.5, 0.5), "mu": lambda theta: dist.Normal(3.0, jnp.sqrt(theta["sigma2"]))}
    exact = {"mu": (3.4196, 0.0574), "sigma2": (0.1678, 0.0346)}
    return Case(nabc.Problem(prior, table, {"mean": 3.428, "log_var": -1.9401}), exact)


_ALL = (nile, autoregression, changing_volatility, cauchy_sample, weibull_sample, exchange_rates, stored_table)
CASES: dict[str, Callable[[], Case]] = {case.__name__.replace("_", " "): case for case in _ALL}
