"""Small pieces that the networks share."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...numerics.arrays import AnyArray, array_namespace

Weights = dict[str, np.ndarray]
"""A network's arrays, by name. The names are part of the format of saved likelihoods."""

_LARGEST_LOG_ODDS = 60.0  # whose exponential is finite in float32


def silu(x: Float[AnyArray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """x times its logistic function. By way of tanh, which is the cheapest of its forms on a CPU."""
    return 0.5 * x * (1 + array_namespace(x).tanh(0.5 * x))


def soft_clip(x: Float[AnyArray, "*shape"], bound: float) -> Float[np.ndarray, "*shape"]:
    """A smooth function that is close to x near 0, and never beyond the bound."""
    return bound * array_namespace(x).tanh(x * (1 / bound))


def split_layer(
    matrix: Float[AnyArray, "outputs units"],
    bias: Float[AnyArray, "outputs 1"],
    hidden: Float[AnyArray, "units points"],
    parts: int | list[int],
) -> list[Float[np.ndarray, "_ points"]]:
    """A linear layer's outputs, in `parts` as `numpy.split` takes them.

    The weights are split, and not their product, whose gradient XLA would join one number at a time.
    """
    xp = array_namespace(matrix, hidden)
    return [x @ hidden + offset for x, offset in zip(xp.split(matrix, parts), xp.split(bias, parts), strict=True)]


def log_bernoulli(log_odds: Float[AnyArray, "*shape"], outcome: Float[AnyArray, "*shape"]) -> Float[Array, "*shape"]:
    """The log probability of an outcome, 0 or 1."""
    return -jnp.log(1 + jnp.exp(soft_clip((1 - 2 * outcome) * log_odds, _LARGEST_LOG_ODDS)))


def log_sum_and_softmax(
    exponents: Float[AnyArray, "components *values"],
    factors: Float[AnyArray, "components *values"] | float = 1.0,
    fuse: bool = True,
) -> tuple[Float[Array, "*values"], Float[Array, "components *values"]]:
    """log(sum(factors * exp(exponents))) over the components, and each one's share of that sum.

    The factors must be of modest size. The loops are unrolled, so that XLA fuses them with their neighbours. Where the
    shares are used, it may then find the largest exponent again for each component, which `fuse=False` prevents.
    """
    largest = functools.reduce(jnp.maximum, exponents) if fuse else jnp.max(exponents, axis=0)
    terms = jnp.exp(exponents - largest[None]) * factors
    total = functools.reduce(jnp.add, terms) + 1e-30
    return largest + jnp.log(total), terms * (1 / total)[None]


def random_matrix(
    rng: np.random.Generator, outputs: int, inputs: int, gain: float = 1.0
) -> Float[np.ndarray, "outputs inputs"]:
    """A layer's first weights, which keep the size of its inputs."""
    return rng.normal(0, gain / np.sqrt(max(inputs, 1)), (outputs, inputs))


def random_biases(rng: np.random.Generator, units: int) -> Float[np.ndarray, " units"]:
    """A first layer's biases, which spread its units' bends over the range of a standardised input."""
    return rng.normal(0, 0.7, units)
