"""The normal law in log space. Elementwise functions; they need float64."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .broadcast import same_rank

_FAR = -20.0  # below this the asymptotic series is good to 1e-13, and above it erfc is far from underflow


def log_normal_cdf(x: Array) -> Array:
    """log P(Z <= x). JAX's `log_ndtr` is less accurate in the tail, and compiles to a larger program."""
    is_far = x < _FAR
    far, near = jnp.where(is_far, x, _FAR), jnp.where(is_far, _FAR, x)
    inverse, series = 1 / (far * far), 1.0
    for odd in (11, 9, 7, 5, 3, 1):
        series = 1 - odd * inverse * series
    scaled = jnp.where(is_far, series / (-np.sqrt(2 * np.pi) * far), jax.lax.erfc(-np.sqrt(0.5) * near) * 0.5)
    return jnp.log(scaled) - jnp.where(is_far, 0.5 * far * far, 0.0)


def log_normal_interval(centre: ArrayLike, reach: ArrayLike) -> Array:
    """log P(|Z - centre| <= reach), for a positive `reach`."""
    # By symmetry both ends can lie towards the lower tail, where the distribution function is accurate.
    ends = jnp.multiply(*same_rank(jnp.asarray(reach)[..., None], np.array([1.0, -1.0])))
    logs = log_normal_cdf(jnp.subtract(*same_rank(ends, jnp.minimum(jnp.abs(centre), 1e100)[..., None])))
    return logs[..., 0] + jnp.log(-jnp.expm1(jnp.minimum(logs[..., 1] - logs[..., 0], -1e-300)))
