"""One outbreak in a closed population: the SIR equations, and daily counts of the infectious with negative binomial
noise.

The model and its default priors are those of Grinsztajn et al. (2021). There is one case on day 0, and counts start on
day 1. `beta` is the rate of infection and `gamma` that of recovery, both a day. A count of mean I has the variance
I + `dispersion` I^2.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int, PyTree

from ..errors import InputError
from ..numerics.arrays import Numeric
from ..numerics.variates import hashed, normal_quantile, poisson_quantile
from ..problem.priors.prior import Entry, Theta
from ..summaries.statistics import Statistics
from ..user_types import UserData
from .model import Model, Range

_STEPS = 12  # of Runge-Kutta, a day


def infectious(theta: Theta, days: int) -> Float[Array, "days"]:
    """The number infectious on days 1 to `days`. The equations are solved for log S and log I, which stay smooth."""
    beta, gamma, people, h = theta["beta"], theta["gamma"], theta["population"], 1 / _STEPS

    def slope(s: Array, i: Array) -> tuple[Array, Array]:
        return -beta * jnp.exp(jnp.minimum(i, 0.0)), beta * jnp.exp(s) - gamma

    def step(_: PyTree, state: tuple[Array, Array]) -> tuple[Array, Array]:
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


def _gamma(words: tuple[Array, Array], shape: Array) -> Float[Array, ""]:
    """By the method of Marsaglia and Tsang (2000), from the stream that `words` name. JAX's own is slow on a CPU."""
    d = shape + jnp.where(shape < 1, 1.0, 0.0) - 1 / 3
    scale = 1 / jnp.sqrt(9 * d)

    def log_uniform(turn: Numeric) -> Array:
        return jnp.log(((hashed(words, turn) >> 8).astype(jnp.int32) + 0.5) / 2.0**24)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        x = normal_quantile(hashed(words, state[0])) * scale
        # What is left of log(1 + x) after three terms. Near 0 the difference would be all rounding.
        rest = jnp.where(jnp.abs(x) < 0.03, x**4 * (x / 5 - 1 / 4), jnp.log(1 + x) - x * (1 - x * (1 / 2 - x / 3)))
        return state[0] + 2, jnp.where(log_uniform(state[0] + 1) < 3 * d * rest, d * (1 + x) ** 3, -1.0)

    start = jnp.asarray(2), 0 * d - 1
    draw = jax.lax.while_loop(lambda state: (state[1] < 0) & (d > 0), attempt, start)[1]
    return draw * jnp.where(shape < 1, jnp.exp(log_uniform(1) / shape), 1.0)


def simulate(key: Array, theta: Theta, size: int) -> Int[Array, "size"]:
    """The counts on `size` days. They are drawn day by day, so that vector units run across simulations."""
    shape = 1 / jnp.maximum(theta["dispersion"], 1e-6)

    def count(day: tuple[Array, Array, Array]) -> Array:
        mean, words = day[0], day[1:]
        rate = mean * _gamma(words, shape) / shape
        return jnp.where(rate < 2e9, poisson_quantile(hashed(words, 0), rate, jnp.result_type(int)), -1)

    return jax.lax.map(count, (infectious(theta, size), *jax.random.bits(key, (2, size), jnp.uint32)))


def log_likelihood(theta: Theta, observed: UserData) -> Array:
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
