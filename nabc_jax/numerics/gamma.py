"""The gamma law in log space, for any shape from 1/2 up. Scalar functions; they need float64.

JAX's own functions have no derivative in their shapes, or lose the far tails.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .quadrature import DEPTH, log_integral


def stirling_error(x: ArrayLike) -> Array:
    """log Gamma(x) less Stirling's approximation, without the cancellation of subtracting the two.

    The series is summed at x + 8 and brought back by the recurrence, so one formula serves every x.
    """
    inverse, far = jnp.divide(1.0, x), 1 / jnp.add(x, 8.0)
    square, series, product = far * far, -691 / 360360, 1 + inverse
    for coefficient in (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = coefficient + square * series
    for k in range(2, 8):
        product *= 1 + k * inverse
    return series * far + jnp.add(x, 7.5) * jnp.log1p(8 * inverse) - 8 - jnp.log(product)


def log_mode_density(shape: ArrayLike) -> Array:
    """The log density of t = log(G / shape) at its mode t = 0, for G ~ Gamma(shape)."""
    return 0.5 * jnp.log(jnp.divide(shape, 2 * np.pi)) - stirling_error(shape)


def log_density_ratio(shape: ArrayLike, t: ArrayLike) -> Array:
    """The log density of t = log(G / shape), less its value at the mode."""
    return (-jnp.expm1(t) + t) * shape


def _window(shape: ArrayLike, excess: ArrayLike, depth: float) -> Array:
    """Offsets either side of t = log(1 + excess) at which the log density has fallen by at least `depth`."""
    shape, excess = jax.lax.stop_gradient((shape, excess))
    drop, is_left = jnp.divide(depth, shape), np.array([True, False])
    # Left: d - 1 + exp(-d) >= d^2 / (2 + d). Right: exp(d) - 1 - d >= d^2 / 2, then one fixed-point step.
    slope = jnp.abs(excess) - drop * np.array([0.5, 0.0])
    reach = 2 * drop / (slope + jnp.sqrt(slope * slope + 2 * drop * jnp.where(is_left, 1.0, 1 + excess)))
    return jnp.where(is_left, -reach, jnp.log1p((drop + reach) / (1 + excess)))


def log_gamma_interval(shape: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Array:
    """log P(lower <= G <= upper) for G ~ Gamma(shape). The ends may be 0 and inf.

    The density is integrated over the interval itself, so no two distribution functions are subtracted.
    """
    ends = jnp.array([lower, upper], float)
    ends = jnp.log(jnp.where(ends < 1e-150, 1e-150, jnp.where(ends > 1e100, 1e100, ends)) / shape)
    peak = jax.lax.stop_gradient(jnp.minimum(jnp.maximum(ends[0], 0.0), ends[1]))
    excess = jnp.expm1(peak)
    window, offsets = _window(shape, excess, DEPTH), ends - peak
    offsets = jnp.where(jnp.abs(offsets) > jnp.abs(window), window, offsets)
    integral = log_integral(lambda d: (d - (1 + excess) * jnp.expm1(d)) * shape, offsets)
    return jnp.minimum(integral + shape * (peak - excess) + log_mode_density(shape), 0.0)


def gamma_nodes(shape: ArrayLike, count: int = 32) -> tuple[Array, Array]:
    """Values of t = log(G / shape), and weights that sum to 1, for the mean of a smooth function of G."""
    half = _window(shape, 0.0, 24.0) * 0.5
    low, high = jnp.unstack(jnp.log(half + jnp.sqrt(1 + half * half)))
    # Evenly spaced in arcsinh(t / 2), written with exp and log, which compile far faster.
    grown = jnp.exp(low + (high - low) * np.linspace(0, 1, count))
    t = grown - 1 / grown
    weights = jnp.exp(log_density_ratio(shape, t)) * (2 * grown - t)
    return t, weights / jnp.sum(weights)


def log_gamma_moment(shape: ArrayLike, order: ArrayLike) -> Array:
    """log E[(G / shape)^order] for G ~ Gamma(shape)."""
    total = jnp.add(shape, order)
    leading = (total - 0.5) * jnp.log1p(jnp.divide(order, shape)) - order
    return leading + stirling_error(total) - stirling_error(shape)
