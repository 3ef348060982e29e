"""The moving average of order one: x[t] = u[t] + a u[t-1], where the u are N(0, sigma2)."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, PyTree
from numpyro.distributions import constraints

from ..arguments import one_of
from ..equivalence.correlation import Correlation
from ..equivalence.variance import Variance
from ..errors import InputError
from ..extract import even, lagged_pairs, odd
from ..numerics.arrays import Numeric
from ..problem.priors.prior import Entry, Theta
from ..summaries.protocol import Summary
from ..user_types import UserData
from .model import Model, Range, rounded_outwards, variance_range

CONFIGURATIONS = ("variance_only", "thinned", "five_tests", "ignore_autocorrelation")


def simulate(key: Array, theta: Theta, size: int) -> Float[Array, "size"]:
    """`size` consecutive values of the stationary series."""
    noise = jnp.sqrt(theta["sigma2"]) * jax.random.normal(key, (size + 1,))
    return noise[1:] + theta["a"] * noise[:-1]


def summaries(configuration: str = "ignore_autocorrelation") -> dict[str, Summary]:
    """The tests of one of the paper's `CONFIGURATIONS`. Within a thinned subset, values are independent."""
    one_of("configuration", configuration, CONFIGURATIONS)
    if configuration == "variance_only":
        return {"variance": Variance()}
    if configuration == "ignore_autocorrelation":
        return {"variance": Variance(), "lag1": Correlation(lagged_pairs())}
    pairs = {f"lag1_{name}": Correlation(lagged_pairs(step=3, start=start)) for start, name in enumerate("abc")}
    if configuration == "thinned":
        return {"variance_odd": Variance(odd), "lag1_a": pairs["lag1_a"]}
    return {"variance_odd": Variance(odd), "variance_even": Variance(even), **pairs}


def _fisher_z(a: Numeric) -> Array:
    return jnp.arctanh(a / (1 + a * a))


def _coefficient(z: Numeric) -> Array:
    """The inverse of `_fisher_z` for |a| <= 1, in a form that holds at 0 too."""
    r = jnp.tanh(z)
    return 2 * r / (1 + jnp.sqrt(jnp.maximum(1 - 4 * r * r, 0.0)))


def link(theta: Theta, variance: Numeric = 1.0, correlation: Numeric = 0.0) -> Float[Array, "... 2"]:
    """rho of the Variance and Correlation tests, given the observed variance and lag-one correlation."""
    a, sigma2 = jnp.broadcast_arrays(theta["a"], theta["sigma2"])
    return jnp.stack([(1 + a * a) * sigma2 / variance, _fisher_z(a) - jnp.arctanh(correlation)], axis=-1)


def inverse_link(rho: Numeric, variance: Numeric = 1.0, correlation: Numeric = 0.0) -> Theta:
    """The parameters, with |a| <= 1, at which `link` is `rho`. NaN if the correlation would lie beyond 1/2."""
    rho = jnp.asarray(rho)
    z = rho[..., 1] + jnp.arctanh(correlation)
    a = jnp.where(jnp.abs(z) <= math.atanh(0.5) * (1 + 1e-7), _coefficient(z), jnp.nan)
    return {"a": a, "sigma2": rho[..., 0] * variance / (1 + a * a)}


def jacobian(theta: Theta, variance: Numeric = 1.0) -> Float[Array, "... 2 2"]:
    """The derivatives of `link`: a row for each rho, and columns for a and sigma2."""

    def at(a: Array, sigma2: Array) -> Array:
        return jax.jacfwd(lambda x: link({"a": x[0], "sigma2": x[1]}, variance))(jnp.array([a, sigma2], float))

    return jnp.vectorize(at, signature="(),()->(2,2)")(*jnp.broadcast_arrays(theta["a"], theta["sigma2"]))


class _UniformCorrelation(dist.Distribution):
    """The law of `a` under which Fisher's z of the lag-one correlation is uniform."""

    arg_constraints: dict[str, constraints.Constraint] = {"low": constraints.real, "high": constraints.real}
    pytree_data_fields: tuple[str, ...] = ("low", "high")

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = low, high
        super().__init__()

    @constraints.dependent_property(is_discrete=False, event_dim=0)  # pyright: ignore[reportArgumentType]
    def support(self) -> constraints.Constraint:  # pyright: ignore[reportIncompatibleMethodOverride]
        return constraints.interval(self.low, self.high)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        z = jax.random.uniform(key, sample_shape, minval=_fisher_z(self.low), maxval=_fisher_z(self.high))
        return jnp.clip(_coefficient(z), self.low, self.high)

    def log_prob(self, value: ArrayLike, intermediates: PyTree = None) -> Array:
        slope = (1 - value**2) / (1 + value**2 + value**4)
        return jnp.log(slope / (_fisher_z(self.high) - _fisher_z(self.low)))


def _variance_given(lower: float, upper: float, theta: Theta) -> dist.Distribution:
    return dist.Uniform(lower / (1 + theta["a"] ** 2), upper / (1 + theta["a"] ** 2))


def uniform_on_rho(
    a: tuple[float, float] = (-0.45, 0.45), sigma2: tuple[float, float] = (0.3, 1.7)
) -> dict[str, Entry]:
    """The paper's prior: uniform on the least rectangle of rho that covers these ranges of the parameters."""
    if not (-1 <= a[0] < a[1] <= 1 and 0 <= sigma2[0] < sigma2[1] < math.inf):
        raise InputError(f"The ranges must rise, a within [-1, 1] and sigma2 from 0 up, unlike {a} and {sigma2}.")
    nearest, farthest = min(max(a[0], 0.0), a[1]), max(-a[0], a[1])
    ends = (1 + nearest**2) * sigma2[0], (1 + farthest**2) * sigma2[1]
    return {"a": _UniformCorrelation(*a), "sigma2": partial(_variance_given, *ends)}


def log_likelihood(theta: Theta, observed: UserData, u0: float | None = None) -> Array:
    """The exact log likelihood. The noise before the first value is `u0`, as in the paper, or else integrated out."""
    a, sigma2 = theta["a"], theta["sigma2"]

    def step(last: Array, x: Array) -> tuple[Array, Array]:
        """The next noise, and its derivative in u0."""
        following = jnp.stack([x, 0.0]) - a * last
        return following, following

    noise, slope = jax.lax.scan(step, jnp.array([u0 or 0.0, 1.0]), jnp.asarray(observed, float))[1].T
    squares, precision = noise @ noise, 1.0
    if u0 is None:
        precision = 1 + slope @ slope
        squares -= (noise @ slope) ** 2 / precision
    return -0.5 * (len(noise) * jnp.log(2 * np.pi * sigma2) + jnp.log(precision) + squares / sigma2)


def default_prior(observed: np.ndarray) -> dict[str, dist.Distribution]:
    """Flat over every invertible `a`, and over each sigma2 that gives one of them a plausible variance."""
    lower, upper = variance_range(observed)
    return {"a": dist.Uniform(-1.0, 1.0), "sigma2": dist.Uniform(*rounded_outwards(lower / 2, upper))}


MODEL = Model(
    name="ma1",
    parameters={"a": Range(-1, 1), "sigma2": Range(lower=0)},
    simulate=simulate,
    prior=default_prior,
    summaries=lambda observed: summaries(),
    likelihood=log_likelihood,
)
