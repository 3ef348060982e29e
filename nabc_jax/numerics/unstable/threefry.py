"""Keys that give exactly the numbers of JAX's default ones, but sooner on a CPU.

There JAX runs Threefry's rounds as a loop that passes over memory ten times. Written out, they need one pass.
The hash is that of Salmon, Moraes, Dror and Shaw (2011).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl, threefry_prng_impl
from jaxtyping import Array

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_FEWEST = 32  # for fewer numbers, the longer compilation does not pay


def _hashed(key: Array, shape: tuple[int, ...]) -> Array:
    schedule = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    high, low = key[0], key[1] + jax.lax.iota(np.uint32, math.prod(shape)).reshape(shape)
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            high = high + low
            low = high ^ (low << np.uint32(turn) | low >> np.uint32(32 - turn))
        high, low = high + schedule[group % 3], low + schedule[(group + 1) % 3] + np.uint32(group)
    return high ^ low


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    if width != 32 or not _FEWEST <= math.prod(shape) < 2**32 or not jax.config.jax_threefry_partitionable:  # pyright: ignore[reportAttributeAccessIssue]
        return threefry_prng_impl.random_bits(key, width, shape)
    # A branch that is always taken makes XLA store the bits, where it would hash again for each use. They come as
    # the xor of two arrays, as JAX's do: from one, a simulator that reads shifted slices ran three times slower.
    always = jax.lax.optimization_barrier(jnp.bool_(True))
    zeros = jnp.zeros(shape, np.uint32)
    bits, blank = jax.lax.cond(always, lambda: (_hashed(key, shape), zeros + key[0]), lambda: (zeros, zeros))
    return bits ^ blank ^ key[0]


_UNROLLED = define_prng_impl(
    key_shape=threefry_prng_impl.key_shape,
    seed=threefry_prng_impl.seed,
    split=threefry_prng_impl.split,
    fold_in=threefry_prng_impl.fold_in,
    random_bits=_bits,
    name="unrolled_threefry2x32",
    tag="ufry",
)


def unrolled(key: Array) -> Array:
    """The same key, in the faster form. A few functions, such as `jax.random.poisson`, refuse it."""
    return jax.random.wrap_key_data(jax.random.key_data(key), impl=_UNROLLED)
