"""Binomial and Poisson variates without loops: each is the quantile of one random 32-bit word.

Below a mean of `SMALL_MEAN` the distribution function is summed term by term, which is exact up to rounding.
From there up, the quantile is the normal expansion of Giles (2016), ACM Trans. Math. Softw. 42(1), article 7.

The sum is capped at 16, which a count passes about once in a million draws at worst, and does not resolve a probability
under 2e-7. The expansion reaches 6.2 standard deviations. For p above a half, the failures are drawn.
"""

from collections.abc import Callable, Sequence
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int, PyTree, UInt32
from numpy.polynomial import Chebyshev, Polynomial

from ..errors import InputError
from ..numerics.arrays import Numeric
from .broadcast import same_rank

SMALL_MEAN = 4.0
_TERMS = 16  # a count whose mean is 4 exceeds this about once in a million draws
_UNIT = 2.0**-24 * (1 - 2.0**-22)  # uniforms stop short of 1, or rounding could carry one past every term

Bits = UInt32[Array, "..."]


def _fitted(function: Callable[[float], float], lower: float, upper: float, degree: int) -> list[float]:
    series = Chebyshev.interpolate(np.vectorize(function), degree, [lower, upper])
    return series.convert(kind=Polynomial).coef.tolist()


_LOG2 = _fitted(lambda fraction: np.log2(1 + fraction), 0, 1, 5)
_QUANTILE = _fitted(lambda t: -NormalDist().inv_cdf(2.0 ** -((t + 2) ** 2)), -1, 32**0.5 - 2, 8)


def _horner(coefficients: Sequence[float], x: Array) -> PyTree:
    total: PyTree = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def hashed(words: tuple[Bits, Bits], counter: Numeric) -> Bits:
    """The random word at `counter` of a short stream that two random words name.

    A Weyl sequence goes through MurmurHash3's finaliser, with the second word mixed in half way. That is a tenth of
    the work of Threefry. Take fresh `words` from a JAX key every few hundred counters.
    """
    x = words[0] + jnp.asarray(counter).astype(jnp.uint32) * np.uint32(0x9E3779B9)
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13) ^ words[1]) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


@jax.jit
def normal_quantile(bits: Bits) -> Array:
    """The normal quantile, as a polynomial in the root of -log2(tail). The float's own exponent gives the log."""
    signed = jax.lax.bitcast_convert_type(bits, jnp.int32)
    tail = jax.lax.bitcast_convert_type((signed ^ (signed >> 31) | 1).astype(jnp.float32), jnp.int32)
    fraction = (tail & 0x7FFFFF).astype(jnp.float32) * 2.0**-23
    depth = (127 + 32 - (tail >> 23)).astype(jnp.float32) - _horner(_LOG2, fraction)
    z = _horner(_QUANTILE, jnp.sqrt(depth) - 2)
    return jnp.where(signed < 0, z, -z)


def _expansion(z: Array, mean: Array, p: Numeric) -> Array:
    """The quantile for a large mean, less that mean and before rounding down. p = 0 gives the Poisson law's."""
    pq = p * (1 - p)
    sd, square = jnp.sqrt(mean * (1 - p) + 1e-6), z * z
    kurtosis = ((14 * pq - 2) * (1 / 72) - (1 + 2 * pq) * (1 / 72) * square) / sd
    return z * (sd + kurtosis) + ((1 + p) * (1 / 3) + (1 - 2 * p) * (1 / 6) * square)


def _inversion(bits: Bits, log_zero: Array, first: Array, odds: Numeric) -> Array:
    """The quantile of a law with P(0) = exp(log_zero) and P(k) / P(k - 1) = first / k - odds."""
    left = jax.lax.bitcast_convert_type(bits >> 8, jnp.int32).astype(jnp.float32) * _UNIT
    count, term = jnp.int32(_TERMS), jnp.exp(log_zero)
    for k in range(1, _TERMS + 1):
        left = left - term
        count = count + (jax.lax.bitcast_convert_type(left, jnp.int32) >> 31)  # less 1 for each sum past the uniform
        term = term * (first * (1 / k) - odds)
    return count


class Chance(NamedTuple):
    """A probability of at most a half, with what its draws need, so that a loop can work that out beforehand."""

    p: Array
    odds: Array
    log_complement: Array

    @classmethod
    def of(cls, p: Array) -> "Chance":
        """log(1 - p) is the series of -2 atanh(p / (2 - p)), which is quicker than `log1p`."""
        single = p.astype(jnp.float32)
        s = single / (2 - single)
        return cls(p, single / (1 - single), s * _horner([-2 / k for k in range(1, 14, 2)], s * s))


@jax.jit
def large_binomial(z: Array, n: Int[Array, "..."], p: Array) -> Array:
    """The Binomial(n, p) count at the normal quantile z, for a mean of at least `SMALL_MEAN`."""
    mean = n.astype(p.dtype) * p
    whole = jnp.floor(mean)
    excess = _expansion(z, mean.astype(jnp.float32), p.astype(jnp.float32))
    return jnp.clip(
        whole.astype(n.dtype) + jnp.floor((mean - whole).astype(jnp.float32) + excess).astype(n.dtype), 0, n
    )


@jax.jit
def small_binomial(bits: Bits, n: Int[Array, "..."], chance: Chance) -> Array:
    """The Binomial(n, p) count at `bits` / 2^32, for a mean under `SMALL_MEAN`."""
    size = n.astype(jnp.float32)
    count = _inversion(bits, size * chance.log_complement, chance.odds * (size + 1), chance.odds)
    return jnp.minimum(count.astype(n.dtype), n)


def is_small(n: Array, p: Array) -> Array:
    """Whether a binomial count is one for `small_binomial`."""
    return n.astype(p.dtype) * p < SMALL_MEAN


def binomial_quantile(bits: Bits, n: Int[Array, "..."], chance: Chance) -> Array:
    """The Binomial(n, p) count at `bits` / 2^32. It always lies between 0 and n."""
    large = large_binomial(normal_quantile(bits), n, chance.p)
    return jnp.where(is_small(n, chance.p), small_binomial(bits, n, chance), large)


@partial(jax.jit, static_argnames="dtype")
def poisson_quantile(bits: Bits, rate: Float[Array, "..."], dtype: DTypeLike) -> Array:
    """The Poisson(rate) count at `bits` / 2^32, as an integer of this type."""
    whole, mean = jnp.floor(rate), rate.astype(jnp.float32)
    rest = jnp.floor((rate - whole).astype(jnp.float32) + _expansion(normal_quantile(bits), mean, 0.0))
    large = jnp.maximum(whole.astype(dtype) + rest.astype(dtype), 0)
    return jnp.where(rate < SMALL_MEAN, _inversion(bits, -mean, mean, 0.0).astype(dtype), large)


def _largest_count() -> float:
    """Counts up to here, and their noise, fit the default integer type; and its float type resolves their mean."""
    return 2e9 if jax.dtypes.canonicalize_dtype(int) == np.int32 else 1e15


def _bits(key: Array, shape: Sequence[int] | None, *arguments: Array) -> Bits:
    own = jnp.broadcast_shapes(*(argument.shape for argument in arguments))
    if shape is not None and jnp.broadcast_shapes(own, tuple(shape)) != tuple(shape):
        raise InputError(f"Arguments of shape {own} do not broadcast to the shape {tuple(shape)}.")
    return jax.random.bits(key, own if shape is None else tuple(shape), jnp.uint32)


def binomial(key: Array, n: ArrayLike, p: ArrayLike, shape: Sequence[int] | None = None) -> Int[Array, "..."]:
    """Binomial(n, p) counts, as integers between 0 and n. `shape` defaults to that of the arguments.

    The count is -1 where p is not in [0, 1], or n is not a whole number from 0 to 2e9 (1e15 with x64 on).
    Give a large n as an integer: float32 cannot hold it.

    Args:
        key: A JAX key.
        n: The number of trials.
        p: The chance of success in each.
        shape: Of the output. By default, that of the arguments.
    """
    given, p = jnp.asarray(n), jnp.asarray(p, float)
    bits, given, p = same_rank(_bits(key, shape, given, p), given, p)
    n = given.astype(int)
    valid = (n == given) & (n >= 0) & (n <= int(_largest_count())) & (p >= 0) & (p <= 1)
    count = binomial_quantile(bits, n, Chance.of(jnp.minimum(p, 1 - p)))
    return jnp.where(valid, jnp.where(p > 0.5, n - count, count), -1)


def poisson(key: Array, rate: ArrayLike, shape: Sequence[int] | None = None) -> Int[Array, "..."]:
    """Poisson(rate) counts, as integers. `shape` defaults to that of `rate`.

    The count is -1 where the rate is not between 0 and 2e9 (1e15 with x64 on).

    Args:
        key: A JAX key.
        rate: The mean count.
        shape: Of the output. By default, that of the arguments.
    """
    rate = jnp.asarray(rate, float)
    bits, rate = same_rank(_bits(key, shape, rate), rate)
    count = poisson_quantile(bits, rate, jax.dtypes.canonicalize_dtype(int))
    return jnp.where((rate >= 0) & (rate <= _largest_count()), count, -1)
