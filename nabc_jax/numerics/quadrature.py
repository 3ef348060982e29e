"""Fixed quadrature rules. Having no loops, they are differentiable to any order in every argument."""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .broadcast import same_rank

DEPTH = 36.0
"""An integrand is cut where its logarithm has fallen by this much: a relative error of 2e-16."""


@cache
def _legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def legendre(lower: ArrayLike, upper: ArrayLike, count: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on [lower, upper]."""
    lower, upper, nodes, weights = same_rank(lower, upper, *_legendre(count))
    width = jnp.subtract(upper, lower)
    return width * nodes + lower, width * weights


def log_weighted_sum(logs: Float[Array, "... nodes"], weights: ArrayLike = 1.0) -> Float[Array, "..."]:
    """log(sum(weights * exp(logs))) over the last axis, safe from underflow."""
    top = jax.lax.stop_gradient(jnp.max(logs, axis=-1))
    logs, weights = same_rank(logs, weights)
    return top + jnp.log(jnp.sum(weights * jnp.exp(logs - top[..., None]), axis=-1))


def log_integral(log_density: Callable[[Array], Array], reach: Float[Array, "2"]) -> Array:
    """The log integral, from `reach[0]` <= 0 to `reach[1]` >= 0, of a density whose peak there is at 0.

    `log_density` must be scaled to about 0 at the peak, and act elementwise. The density of a log or logit
    variable has detail on the scale of 1 near its peak and may have a long, plain tail, so each side has its
    own rule, with the nodes drawn towards the peak.
    """
    sides = integral_from_peak(log_density, reach)
    return jnp.log(sides[1] - sides[0])


def integral_from_peak(log_density: Callable[[Array], Array], reach: Array) -> Array:
    """One side of `log_integral`: the signed integral from 0 to each `reach`."""
    nodes, weights = _legendre(32)
    stretched, weights = nodes * (1 + 9 * nodes**2) / 10, weights * (1 + 27 * nodes**2) / 10
    column, stretched, weights = same_rank(reach[..., None], stretched, weights)
    return jnp.sum(weights * jnp.exp(log_density(column * stretched)), axis=-1) * reach
