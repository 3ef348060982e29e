"""Awkward problems whose posterior under the calibrated test is known by quadrature with SciPy.

Each has exponential waiting times of observed mean 1, whose true mean is `link(x)`, and a `Rate` test for each entry.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import nabc_jax as nabc


class Known(NamedTuple):
    """`twin` is the prior of one entry, in SciPy."""

    prior: dist.Distribution
    twin: Any
    link: Callable[[Any], Any] = lambda x: x
    n: int = 40


def _two_modes(x: Any) -> Any:
    return 0.1 + (x < 0) * -x + (x > 0) * 20 * x


KNOWN = {
    "skewed": Known(dist.LogNormal(0.0, 1.5), stats.lognorm(1.5), n=6),
    "bounded": Known(dist.Uniform(1.05, 5.0), stats.uniform(1.05, 3.95)),
    "unequal modes": Known(dist.Uniform(-10.0, 10.0), stats.uniform(-10, 20), _two_modes),
    "discrete": Known(dist.Poisson(14.0), stats.poisson(14), lambda x: (x + 1) / 10),
    "ten parameters": Known(dist.LogNormal(jnp.zeros(10), 0.12), stats.lognorm(0.12), n=20),
    "twelve decades": Known(dist.LogUniform(1e-6, 1e6), stats.loguniform(1e-6, 1e6)),
    "piled at a bound": Known(dist.Beta(0.1, 1.0), stats.beta(0.1, 1), lambda x: 1 + x),
    "vague gamma": Known(dist.Gamma(0.01, 0.01), stats.gamma(0.01, scale=100)),
}


@cache
def problem(name: str) -> nabc.Problem:
    """One of `KNOWN`, with the parameter `x`."""
    case = KNOWN[name]
    entries, waits = int(np.prod(case.prior.shape())), np.random.default_rng(0).exponential(size=case.n)

    def simulate(key: Any, theta: dict[str, Any], size: int) -> Any:
        return jnp.reshape(case.link(theta["x"]), (1, -1)) * jax.random.exponential(key, (size, entries))

    tests = {f"rate {k}": nabc.Rate(lambda y, k=k: y[:, k]) for k in range(entries)}
    return nabc.Problem({"x": case.prior}, simulate, np.tile(waits[:, None] / waits.mean(), entries), tests)


@cache
def exact(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Points of one entry, evenly spaced in prior probability, and the posterior's mass at each."""
    case = KNOWN[name]
    x, found = case.twin.ppf((np.arange(200_000) + 0.5) / 200_000), nabc.calibrate(nabc.Rate(), case.n)
    scale = np.maximum(case.link(x), 1e-100)
    lower, upper = (stats.gamma.cdf(end * found.m / scale, found.m) for end in found.critical)
    return x, (upper - lower) / np.sum(upper - lower)


def moments(name: str) -> tuple[float, float, float]:
    """The posterior's mean, sd and kurtosis."""
    x, mass = exact(name)
    mean = mass @ x
    variance = mass @ (x - mean) ** 2
    return float(mean), float(np.sqrt(variance)), float(mass @ (x - mean) ** 4 / variance**2)
