"""One outbreak in a closed population: the SIR equations, and daily counts of the infectious with negative binomial
noise.

The model and its default priors are those of Grinsztajn et al. (2021). There is one case on day 0, and counts start on
day 1. `beta` is the rate of infection and `gamma` that of recovery, both a day. A count of mean I has the variance
I + `dispersion` I^2.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from ..errors import InputError
from ..numerics.variates import hashed, normal_quantile, poisson
from ..problem.prior import Entry, Theta
from ..summaries.statistics import Statistics
from .model import Model, Range

_STEPS = 12  # of Runge-Kutta, a day


def infectious(theta: Theta, days: int) -> Float[Array, "days"]:
    """The number infectious on days 1 to `days`. The equations are solved for log S and log I, which stay smooth."""
    beta, gamma, people, h = theta["beta"], theta["gamma"], theta["population"], 1 / _STEPS

    def slope(s: Array, i: Array) -> tuple[Array, Array]:
        return -beta * jnp.exp(jnp.minimum(i, 0.0)), beta * jnp.exp(s) - gamma

    def step(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        slopes = [slope(*state)]
        for share in (h / 2, h / 2, h):
            slopes.append(slope(*(x + share * k for x, k in zip(state, slopes[-1], strict=True))))
        s, i = (x + h / 6 * (a + 2 * b + 2 * c + d) for x, a, b, c, d in zip(state, *slopes, strict=True))
        return s, i

    def day(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        state = jax.lax.fori_loop(0, _STEPS, step, state)
        return state, state[1]

    zero = 0.0 * beta * gamma
    return people * jnp.exp(jax.lax.scan(day, (jnp.log1p(-1 / people) + zero, zero - jnp.log(people)), length=days)[1])


def _gamma(key: Array, shape: Array, count: int) -> Float[Array, "count"]:
    """By the method of Marsaglia and Tsang (2000), on whole arrays. JAX's own draws these one by one on a CPU."""
    d, (first, second) = shape + jnp.where(shape < 1, 1.0, 0.0) - 1 / 3, jax.random.bits(key, (2,), jnp.uint32)

    def bits(turn: Any) -> Array:
        return hashed((first, second), turn * count + np.arange(count))

    def log_uniform(turn: Any) -> Array:
        return jnp.log((bits(turn).astype(float) + 0.5) / 2.0**32)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        turn, draws = state
        z = normal_quantile(bits(turn))
        x = z / jnp.sqrt(9 * d)
        bar = (
            z * z / 2 + d * (3 * jnp.log1p(x) - x * (3 + x * (3 + x))) + 1e-6 * d * jnp.abs(x)
        )  # the last for rounding
        return turn + 2, jnp.where((draws < 0) & (log_uniform(turn + 1) < bar), d * (1 + x) ** 3, draws)

    start = jnp.asarray(1), jnp.full(count, -1.0) + 0 * d
    draws = jax.lax.while_loop(lambda state: jnp.any(state[1] < 0) & (d < 1e30), attempt, start)[1]
    return draws * jnp.where(shape < 1, jnp.exp(log_uniform(0) / shape), 1.0)


def simulate(key: Array, theta: Theta, size: int) -> Int[Array, "size"]:
    """The counts on `size` days."""
    noise, counts = jax.random.split(key)
    shape = 1 / jnp.maximum(theta["dispersion"], 1e-6)
    return poisson(counts, infectious(theta, size) * _gamma(noise, shape, size) / shape)


def log_likelihood(theta: Theta, observed: Any) -> Array:
    """The exact log likelihood."""
    mean, shape = infectious(theta, len(observed)) + 1e-30, 1 / jnp.maximum(theta["dispersion"], 1e-6)
    choices = gammaln(observed + shape) - gammaln(shape) - gammaln(observed + 1.0)
    return jnp.sum(choices - shape * jnp.log1p(mean / shape) - observed * jnp.log1p(shape / mean))


def _reproduction_number(theta: Theta) -> dist.Distribution:
    return dist.Delta(theta["beta"] / theta["gamma"])


def prior(population: float | None = None) -> dict[str, Entry]:
    """The default priors. `R0`, the cases that one case causes at the start, follows from `beta` and `gamma`."""
    return {
        "beta": dist.TruncatedNormal(2.0, 1.0, low=0.0),
        "gamma": dist.TruncatedNormal(0.4, 0.5, low=0.0),
        "dispersion": dist.Exponential(5.0),
        "R0": _reproduction_number,
    } | ({} if population is None else {"population": dist.Delta(float(population))})


def summaries(observed: np.ndarray) -> dict[str, Statistics]:
    """The counts themselves."""
    counts = observed[~np.isnan(observed)]
    if len(bad := counts[(counts < 0) | (counts % 1 != 0)]):
        raise InputError(f"sir needs a count of people for each day, and {bad[0]:g} is not one.")
    return {"count": Statistics()}


MODEL = Model(
    name="sir",
    parameters={"beta": Range(0), "gamma": Range(0), "dispersion": Range(0), "population": Range(1)},
    simulate=simulate,
    prior=lambda _: prior(),
    summaries=summaries,
    required=("population",),
    allows_missing=True,
    sampler="indirect",
    draws=2000,
    likelihood=log_likelihood,
)
