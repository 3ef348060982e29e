"""The gamma law in log space, for any shape from 1/2 up. Scalar functions; they need float64."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike

from .quadrature import DEPTH, log_integral


def stirling_error(x: ArrayLike) -> Array:
    """log Gamma(x) less Stirling's approximation, without the cancellation of subtracting the two."""
    large, small = jnp.where(jnp.greater(x, 30), x, 30.0), jnp.where(jnp.greater(x, 30), 30.0, x)
    inverse_square = 1 / large**2
    series = (
        1 / 12 - inverse_square * (1 / 360 - inverse_square * (1 / 1260 - inverse_square / 1680))
    ) / large
    direct = gammaln(small) - (small - 0.5) * jnp.log(small) + small - 0.5 * np.log(2 * np.pi)
    return jnp.where(jnp.greater(x, 30), series, direct)


def log_mode_density(shape: ArrayLike) -> Array:
    """The log density of t = log(G / shape) at its mode t = 0, for G ~ Gamma(shape)."""
    return 0.5 * jnp.log(jnp.divide(shape, 2 * np.pi)) - stirling_error(shape)


def log_density_ratio(shape: ArrayLike, t: ArrayLike) -> Array:
    """The log density of t = log(G / shape), less its value at the mode."""
    return shape * (t - jnp.expm1(t))


def _window(shape: ArrayLike, peak: ArrayLike, depth: float) -> tuple[Array, Array]:
    """Points either side of `peak` at which the log density of t has fallen by at least `depth`."""
    drop, x = jnp.divide(depth, shape), jnp.exp(peak)
    slope = jnp.abs(x - 1)
    # Left: d - 1 + exp(-d) >= d^2 / (2 + d). Right: exp(d) - 1 - d >= d^2 / 2, then one fixed-point step.
    half = slope - drop / 2
    left = 2 * drop / (half + jnp.sqrt(half**2 + 2 * drop))
    right = 2 * drop / (slope + jnp.sqrt(slope**2 + 2 * x * drop))
    return jax.lax.stop_gradient((peak - left, peak + jnp.log1p((drop + right) / x)))


def log_gamma_interval(shape: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Array:
    """log P(lower <= G <= upper) for G ~ Gamma(shape). The ends may be 0 and inf.

    The density is integrated over the interval itself, so no two distribution functions are subtracted.
    """
    low, high = (jnp.log(jnp.clip(jnp.divide(end, shape), 1e-150, 1e100)) for end in (lower, upper))
    peak = jax.lax.stop_gradient(jnp.clip(0.0, low, high))
    left, right = _window(shape, peak, DEPTH)
    low, high = jnp.where(low < left, left, low), jnp.where(high > right, right, high)
    integral = log_integral(lambda t: log_density_ratio(shape, t), peak, low, high)
    return jnp.minimum(integral + log_mode_density(shape), 0.0)


def gamma_nodes(shape: ArrayLike, count: int = 32) -> tuple[Array, Array]:
    """Values of t = log(G / shape), and weights that sum to 1, for the mean of a smooth function of G."""
    left, right = _window(shape, 0.0, 24.0)
    low, high = jnp.arcsinh(left / 2), jnp.arcsinh(right / 2)
    nodes = low + (high - low) * np.linspace(0, 1, count)
    t = 2 * jnp.sinh(nodes)
    weights = jnp.exp(log_density_ratio(shape, t)) * jnp.cosh(nodes)
    return t, weights / jnp.sum(weights)


def log_gamma_moment(shape: ArrayLike, order: ArrayLike) -> Array:
    """log E[(G / shape)^order] for G ~ Gamma(shape)."""
    total = jnp.add(shape, order)
    leading = (total - 0.5) * jnp.log1p(jnp.divide(order, shape)) - order
    return leading + stirling_error(total) - stirling_error(shape)
