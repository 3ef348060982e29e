"""Distributions that SciPy has and numpyro lacks."""

from typing import cast

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr
from jaxtyping import Array, ArrayLike
from numpyro.distributions import constraints

from ...numerics.arrays import AnyArray
from ...user_types import UserLaw


class Triangular(dist.Distribution):
    """A density that rises in a line from 0 at `low` to its peak at `mode`, and falls to 0 at `high`."""

    pytree_data_fields = ("low", "mode_at", "high")

    def __init__(self, low: AnyArray, mode: AnyArray, high: AnyArray) -> None:
        self.low = low
        self.mode_at = mode  # numpyro keeps `mode` for a property
        self.high = high
        super().__init__(jnp.broadcast_shapes(*map(jnp.shape, (low, mode, high))))

    @property
    def support(self) -> constraints.Constraint:  # pyright: ignore[reportIncompatibleVariableOverride]
        return constraints.interval(self.low, self.high)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        uniform = jax.random.uniform(key, sample_shape + self.batch_shape)
        uniform, low, mode, high = jnp.broadcast_arrays(uniform, self.low, self.mode_at, self.high)
        width = high - low
        peak = (mode - low) / width
        share = jnp.where(uniform < peak, jnp.sqrt(uniform * peak), 1 - jnp.sqrt((1 - uniform) * (1 - peak)))
        return jnp.clip(low + width * share, low, high)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        value, low, mode, high = jnp.broadcast_arrays(value, self.low, self.mode_at, self.high)
        rising = (value < mode) | (mode == high)
        height = jnp.where(rising, value - low, high - value) / jnp.where(rising, mode - low, high - mode)
        return jnp.where((value >= low) & (value <= high), jnp.log(2 * height / (high - low)), -jnp.inf)


class TailNormal(dist.TwoSidedTruncatedDistribution):
    """A normal law between two ends. Far above the mean, numpyro's own rounds the mass between them to 0."""

    def log_prob(self, value: ArrayLike) -> Array:  # pyright: ignore[reportIncompatibleMethodOverride]
        normal: UserLaw = self.base_dist
        low = (cast(Array, self.low) - normal.loc) / normal.scale
        high = (cast(Array, self.high) - normal.loc) / normal.scale
        # Ends above the mean are mirrored, since the normal CDF is precise only in its lower tail.
        smaller = log_ndtr(jnp.where(low > 0, -high, low))
        larger = log_ndtr(jnp.where(low > 0, -low, high))
        density, mass = jnp.broadcast_arrays(normal.log_prob(value), larger + jnp.log(-jnp.expm1(smaller - larger)))
        return density - mass


class IntegerShift(dist.Distribution):
    """A law of counts plus a whole number. Under an affine transform, numpyro would take it for continuous."""

    pytree_data_fields = ("base_dist", "shift")

    def __init__(self, base_dist: dist.Distribution, shift: AnyArray) -> None:
        self.base_dist = base_dist
        self.shift = shift
        super().__init__(base_dist.batch_shape)

    @property
    def support(self) -> constraints.Constraint:  # pyright: ignore[reportIncompatibleVariableOverride]
        base = self.base_dist.support
        upper = 1 if isinstance(base, type(constraints.boolean)) else getattr(base, "upper_bound", None)
        if upper is None:
            return constraints.integer_greater_than(self.shift)
        return constraints.integer_interval(self.shift, self.shift + upper)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        counts = jnp.asarray(self.base_dist.sample(key, sample_shape)).astype(int)
        return counts + jnp.broadcast_to(self.shift, counts.shape)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> ArrayLike:
        return self.base_dist.log_prob(jnp.subtract(*jnp.broadcast_arrays(value, self.shift)))
