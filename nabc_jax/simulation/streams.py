"""Random streams. Each proposal's numbers depend on the key, its stage and its index, and on nothing else."""

import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from ..errors import InputError
from ..problem.priors.prior import Prior, Theta

# Every stream has its number here. None may change: stored runs, and the draws of each key, rest on them.
SIMULATE, UNIFORM, _PRIOR = 0, 1, 2  # the purposes of one proposal's keys; each parameter takes one from the last
HOST_UNIFORM = (0, 1)  # follows the index of a host simulator's proposal
HOST_CALL = 2  # follows that index and the number of a call after its first
PILOT = 0  # the stage that tunes standard ABC. Stages follow it; (stage, chunk) draws proposals or chains' steps
AFTER_STAGE = (0, 0)  # follows a stage's number, for choosing among its particles
INDIRECT = 2**29  # the simulations of `indirect`
INDICES_OF_A_RUN = 2**32  # a run that reuses simulations starts its indices at a multiple of this
FITTING, SAMPLING, DRAWING, FINAL, CHECKING, PREDICTING, SEARCHING = range(1, 8)  # follow INDIRECT
TUNING = 2**30  # the first of the rounds that prepare `Statistics`
RESAMPLING, CHECKS = 2**31, 2**31 + 1  # beyond every stage
RANK_DATA, RANK_PILOT, RANK_TABLE, RANK_TIES, PREDICTION = range(5)  # follow CHECKS


def seed_of(key: object) -> list[int]:
    """The words of a JAX key, new style or old. A whole number stands for `jax.random.key` of it."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool) and 0 <= int(key) < 2**64:
        return list(divmod(int(key), 2**32))
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if isinstance(key, jax.Array | np.ndarray) and key.dtype == np.uint32 and key.ndim == 1:
        return np.asarray(key).tolist()
    raise InputError("The first argument must be one JAX key, such as jax.random.key(0).")


def stream(seed: list[int], *path: int) -> np.ndarray:
    """Two words that name the stream at `path`."""
    return np.random.SeedSequence(seed, spawn_key=path).generate_state(2)


def generator(seed: list[int], *path: int) -> np.random.Generator:
    """A NumPy generator for the stream at `path`."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=path))


def words(index: np.ndarray) -> UInt32[np.ndarray, "rows 2"]:
    """64-bit indices as low and high words, which JAX keeps whole with x64 off."""
    return np.ascontiguousarray(index, "<i8").view("<u4").reshape(-1, 2)


def key_of(stream: UInt32[Array, "2"], index: UInt32[Array, "2"], purpose: int) -> Array:
    """The key of one proposal for one purpose, at the cost of one hash."""
    base = jax.random.wrap_key_data(stream + jnp.stack([index[1], jnp.uint32(purpose)]), impl="threefry2x32")
    return jax.random.fold_in(base, index[0])


def draw_prior(prior: Prior, stream: UInt32[Array, "2"], index: UInt32[Array, "2"]) -> Theta:
    """One proposal from the prior."""
    return prior.sample(lambda position: key_of(stream, index, _PRIOR + position))
