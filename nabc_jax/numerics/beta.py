"""The beta law in log space, for any shapes from 1/2 up. Scalar functions; they need float64.

They work with the logit of the variable, whose density is log-concave and has no singular ends.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .gamma import log_mode_density
from .quadrature import DEPTH, integral_from_peak


def _fall(a: Array, b: Array, logit: Array, distance: Array) -> Array:
    """How far the log density falls from `logit` to `logit - distance`.

    It is written in the smaller of the variable and its complement, so that nothing cancels.
    """
    low = logit < 0
    step, share = jnp.where(low, distance, -distance), 1 / (1 + jnp.exp(jnp.where(low, -logit, logit)))
    return jnp.where(low, a, b) * step + (a + b) * jnp.log1p(share * jnp.expm1(-step))


def _reach(a: Array, b: Array, logit: Array) -> Array:
    """The distance at which `_fall` is about `DEPTH`: a parabola's guess, then Newton steps on log scales."""
    a, b, logit = jax.lax.stop_gradient((a, b, logit))
    share, rest = 1 / (1 + jnp.exp(-logit)), 1 / (1 + jnp.exp(logit))
    slope, bend = a * rest - b * share, (a + b) * share * rest
    guess = jnp.log1p(2 * DEPTH / (slope + jnp.sqrt(slope * slope + 2 * DEPTH * bend)))

    def improve(_: int, reach: Array) -> Array:
        fall, rise = jax.jvp(lambda distance: _fall(a, b, logit, distance), (reach,), (reach,))
        return reach * jnp.exp(jnp.log(DEPTH / fall) * fall / rise)

    return jax.lax.fori_loop(0, 3, improve, guess)


def log_beta_cdf(a: ArrayLike, b: ArrayLike, logit: ArrayLike) -> Array:
    """log P(log(B / (1 - B)) <= logit) for B ~ Beta(a, b). Only the tail away from the mode is integrated."""
    mode = jnp.log(jnp.divide(a, b))
    logit = jnp.clip(logit, -600.0, 600.0)
    above = logit > mode
    a, b, sign = jnp.where(above, b, a), jnp.where(above, a, b), jnp.where(above, -1.0, 1.0)
    logit, mode = sign * logit, sign * mode
    tail = jnp.log(integral_from_peak(lambda distance: -_fall(a, b, logit, distance), _reach(a, b, logit)))
    modes = log_mode_density(jnp.stack([a, b, a + b]))
    tail += modes[0] + modes[1] - modes[2] - _fall(a, b, mode, mode - logit)
    return jnp.where(above, jnp.log1p(-jnp.exp(tail)), tail)
