"""Fixed quadrature rules. Having no loops, they are differentiable to any order in every argument."""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

DEPTH = 36.0
"""An integrand is cut where its logarithm has fallen by this much: a relative error of 2e-16."""


@cache
def _legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def legendre(lower: ArrayLike, upper: ArrayLike, count: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on [lower, upper]."""
    nodes, weights = _legendre(count)
    width = jnp.subtract(upper, lower)
    return lower + width * nodes, width * weights


def log_weighted_sum(logs: Float[Array, "... nodes"], weights: ArrayLike = 1.0) -> Float[Array, "..."]:
    """log(sum(weights * exp(logs))) over the last axis, safe from underflow."""
    top = jax.lax.stop_gradient(jnp.max(logs, axis=-1))
    return top + jnp.log(jnp.sum(weights * jnp.exp(logs - top[..., None]), axis=-1))


def log_integral(log_density: Callable[[Array], Array], peak: Array, lower: Array, upper: Array) -> Array:
    """The log integral over [lower, upper] of a unimodal density of a log or logit variable.

    Such a density has detail on the scale of 1 near `peak` and may have a long, plain tail, so the nodes are
    spread by a sinh map.
    """
    nodes, weights = legendre(jnp.arcsinh((lower - peak) / 2), jnp.arcsinh((upper - peak) / 2), 64)
    return log_weighted_sum(log_density(peak + 2 * jnp.sinh(nodes)), 2 * jnp.cosh(nodes) * weights)
