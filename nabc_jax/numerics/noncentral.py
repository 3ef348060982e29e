"""The t and F laws, central or not, in log space. Scalar functions; they need float64."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .beta import log_beta_cdf
from .gamma import log_density_ratio, log_mode_density
from .normal import log_normal_interval
from .quadrature import DEPTH, legendre, log_weighted_sum

_SPAN = np.sqrt(2 * DEPTH)  # standard deviations
_TERMS = 64


def log_t_within(freedom: Array, bound: Array) -> Array:
    """log P(|T| <= bound) for Student's T."""
    return log_beta_cdf(0.5, freedom / 2, jnp.log(bound * bound / freedom))


def _panels(freedom: Array, shift: Array, bound: Array) -> tuple[Array, Array]:
    """The ends of two ranges of S: one about the step of the normal factor, one over the density beyond it."""
    freedom, shift, bound = jax.lax.stop_gradient((freedom, jnp.abs(shift), bound))
    bend, pull = freedom + bound * bound, bound * shift
    mode = (pull + jnp.sqrt(pull * pull + 4 * freedom * bend)) / (2 * bend)
    centre, width = jnp.minimum(shift / bound, mode), _SPAN / jnp.sqrt(bend)
    start = jnp.maximum(centre + width, 1 - _SPAN / jnp.sqrt(freedom))
    top = jnp.maximum(start, 1.0)
    slope = freedom * (top - 1 / top)
    end = top + 2 * DEPTH / (slope + jnp.sqrt(slope * slope + 2 * DEPTH * freedom))
    return jnp.stack([jnp.maximum(centre - width, 0.0), start]), jnp.stack([centre + width, end])


def log_noncentral_t_within(freedom: Array, shift: Array, bound: Array) -> Array:
    """log P(|Z + shift| <= bound S), where `freedom` S^2 is chi-square: the two-sided non-central t."""
    shift = jnp.clip(shift, -1e12, 1e12)
    lower, upper = _panels(freedom, shift, bound)
    # The density has a fractional power of S at 0 unless `freedom` is whole. In sqrt(S) that is far smoother.
    near, far = legendre(lower[0], upper[0], 40), legendre(jnp.sqrt(lower[1]), jnp.sqrt(upper[1]), 48)
    s, weights = jnp.concatenate([near[0], far[0] ** 2]), jnp.concatenate([near[1], 2 * far[0] * far[1]])
    logs = log_density_ratio(freedom / 2, 2 * jnp.log(s)) + log_normal_interval(shift, bound * s)
    return jnp.minimum(log_weighted_sum(logs, 2 * weights / s) + log_mode_density(freedom / 2), 0.0)


def log_noncentral_f_cdf(first: Array, second: Array, noncentrality: Array, bound: Array) -> Array:
    """log P(F <= bound) for the non-central F with `first` and `second` degrees of freedom.

    It is a Poisson mixture of beta laws. The terms form a smooth bell, so where that is wide, every few of them
    stand for the rest, with an error that falls like a normal density in the ratio of width to stride.
    """
    a, b, rate = first / 2, second / 2, jnp.minimum(noncentrality / 2, 1e15) + 1e-100
    odds = bound * a / b
    pull = rate / (1 + 1 / odds)
    largest = (pull - a + jnp.sqrt((pull - a) ** 2 + 4 * pull * (a + b))) / 2
    largest = jax.lax.stop_gradient(jnp.minimum(largest, rate))
    stride = 1 + jnp.floor(jnp.sqrt(largest) / 4.5)
    count = jnp.maximum(jnp.floor(largest) - 30 * stride, 0.0) + stride * np.arange(_TERMS)
    shape = count + 1
    poisson = count * jnp.log(rate / shape) + (shape - rate) + log_mode_density(shape) - jnp.log(shape)
    betas = jax.vmap(lambda count: log_beta_cdf(a + count, b, jnp.log(odds)))(count)
    return jnp.minimum(log_weighted_sum(poisson + betas, stride), 0.0)
