"""Problems of known posterior that come with raw data or stored simulations, and no statistics.

The posteriors of the made-up ones are by quadrature of the exact likelihood. The bank of features was developed on the
Nile and the first four of those. The next four were chosen once it was fixed, before any of them was fitted.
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


def two_regimes() -> Case:
    """A threshold autoregression: the slope is `below` after a negative value, and `above` after a positive one."""

    def log_likelihood(below: float, above: np.ndarray, x: np.ndarray) -> np.ndarray:
        last = np.r_[0, x[:-1]]
        return stats.norm.logpdf(x, np.where(last < 0, below, above) * last).sum(axis=1)

    simulate = _recursion(lambda theta, x, z: jnp.where(x < 0, theta["below"], theta["above"]) * x + z)
    return _gridded("series", {"below": (-0.9, 0.3), "above": (0.2, 0.95)}, simulate, log_likelihood)


def weekly_counts() -> Case:
    """150 Poisson counts, each of mean `imports` + `spread` times the last."""

    def simulate(key: Any, theta: dict[str, Any]) -> Any:
        def step(last: Any, key: Any) -> tuple[Any, Any]:
            count = nabc.random.poisson(key, theta["imports"] + theta["spread"] * last).astype(float)
            return count, count

        return jax.lax.scan(step, 0.0, jax.random.split(key, 150))[1]

    def log_likelihood(imports: float, spread: np.ndarray, x: np.ndarray) -> np.ndarray:
        return stats.poisson.logpmf(x, imports + spread * np.r_[0, x[:-1]]).sum(axis=1)

    return _gridded("series", {"imports": (0.2, 5.0), "spread": (0.0, 0.95)}, simulate, log_likelihood)


def extremes_sample() -> Case:
    """60 annual maxima, of a Gumbel law."""

    def simulate(key: Any, theta: dict[str, Any]) -> Any:
        return theta["centre"] + theta["scale"] * jax.random.gumbel(key, (60,))

    box = {"centre": (-20.0, 20.0), "scale": (0.2, 10.0)}
    return _gridded("independent", box, simulate, lambda a, b, x: stats.gumbel_r.logpdf(x, a, b).sum(axis=1))


def mixed_sample() -> Case:
    """150 unit normal values, of which a `share` are moved by `gap`."""

    def simulate(key: Any, theta: dict[str, Any]) -> Any:
        which, noise = jax.random.split(key)
        return theta["gap"] * jax.random.bernoulli(which, theta["share"], (150,)) + jax.random.normal(noise, (150,))

    def log_likelihood(share: float, gap: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.log((1 - share) * stats.norm.pdf(x) + share * stats.norm.pdf(x, gap)).sum(axis=1)

    return _gridded("independent", {"share": (0.02, 0.7), "gap": (0.5, 6.0)}, simulate, log_likelihood)


G_AND_K = {"A": (-1.0, 1.0), "B": (0.0, 1.0), "g": (-5.0, 5.0), "k": (0.0, 10.0)}
"""The ends of the uniform priors."""


def g_and_k(key: Any, theta: dict[str, Any]) -> Any:
    """As many values as there are daily returns."""
    z = jax.random.normal(key, (1866,))
    return theta["A"] + theta["B"] * (1 + 0.8 * jnp.tanh(theta["g"] * z / 2)) * z * (1 + z * z) ** theta["k"]


def exchange_rates() -> Case:
    """The g-and-k law for 1,866 daily log returns (Prangle, 2020). The reference is by its numerical likelihood."""
    returns = np.genfromtxt(reference_file("usd_cad.csv"), delimiter=",", names=True)["log_return"][1:]
    exact = {"A": (-8.5e-5, 4.6e-5), "B": (1.666e-3, 0.058e-3), "g": (0.02, 0.032), "k": (0.347, 0.026)}
    prior = {name: dist.Uniform(*ends) for name, ends in G_AND_K.items()}
    return Case(nabc.Problem(prior, g_and_k, returns, nabc.Learned("independent")), exact, 50_000)


def stored_table() -> Case:
    """10,000 simulations from the R package abc.data."""
    rows = np.genfromtxt(reference_file("musigma2_table.csv"), delimiter=",", names=True)
    table = nabc.Table(
        {name: rows[name] for name in ("mu", "sigma2")}, {name: rows[name] for name in ("mean", "log_var")}
    )
    prior = {"sigma2": dist.InverseGamma(0.5, 0.5), "mu": lambda theta: dist.Normal(3.0, jnp.sqrt(theta["sigma2"]))}
    exact = {"mu": (3.4196, 0.0574), "sigma2": (0.1678, 0.0346)}
    return Case(nabc.Problem(prior, table, {"mean": 3.428, "log_var": -1.9401}), exact)


_ALL = (nile, autoregression, changing_volatility, cauchy_sample, weibull_sample)
_ALL += (two_regimes, weekly_counts, extremes_sample, mixed_sample, exchange_rates, stored_table)
CASES: dict[str, Callable[[], Case]] = {case.__name__.replace("_", " "): case for case in _ALL}
