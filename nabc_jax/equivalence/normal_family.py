"""What the Correlation, Mean and MultivariateMean tests share: a normal summary likelihood."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..errors import InputError
from ..numerics.precision import is_traced
from ..numerics.quadrature import legendre
from .law import Pair

KERNEL_FLOOR = 0.25
"""The least variance of a smooth kernel, as a share of the likelihood's."""


def normal_kl(log_power: Callable[[Array], Array], log_area: Array, edge: Array, blur: Array) -> Array:
    """KL(N(0, 1) || power) for a power that is even in z, and falls at z = `edge` over a distance of `blur`.

    The fall can be very sharp, so it has a panel of its own.
    """
    cuts = edge * np.array([0, 1, 1, 1]) + blur * np.array([0, -5, 5, 0]) + np.array([0, 0, 0, 9])
    cuts = jax.lax.stop_gradient(jnp.clip(cuts, 0.0, 8.5))
    z, weights = (x.ravel() for x in legendre(cuts[:-1, None], cuts[1:, None], 20))
    mean = jnp.sum(weights * jnp.exp(-0.5 * z * z) * jax.vmap(log_power)(z)) * np.sqrt(2 / np.pi)
    return jnp.maximum(log_area - mean - 0.5 * np.log(2 * np.pi * np.e), 0.0)


def log_normal_kernel(form: Array, variances: Array) -> Array:
    """The log of a normal density, scaled to peak at 1 when all its `variances` are at `KERNEL_FLOOR`.

    Its integral is then the same for every simulation, so that weights compare across proposals.
    """
    return -or_infinite(0.5 * (form + jnp.sum(jnp.log(variances / KERNEL_FLOOR))))


def or_infinite(value: Array) -> Array:
    """Infinity in place of NaN, so that a degenerate or overflowing simulation is rejected, and not as a failure."""
    return jnp.where(jnp.isnan(value), jnp.inf, value)


def centred(values: Array) -> Array:
    """Values less their mean. Those that are all equal give exact zeros, however the mean rounds."""
    values = values - values[:1]
    return values - jnp.mean(values, axis=0, keepdims=True)


def location_and_scale(observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of each column, with no square that could overflow."""
    mean = observed.mean(axis=0)
    unit = np.max(np.abs(observed - mean), axis=0)
    return mean, unit * np.std((observed - mean) / unit, axis=0, ddof=1)


def require_lower_end(critical: Pair, share: float, form: str) -> None:
    """Refuse a concrete critical region whose lower end is not `share` times its upper one."""
    if not is_traced(critical) and not np.allclose(critical[0], np.multiply(share, critical[1]), 1e-6, 0):
        raise InputError(f"This test's critical region must have the form {form}, and {critical!r} does not.")
