"""Parameters as a likelihood takes them: one matrix, with a column for each entry."""

import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..errors import InputError
from ..numerics.arrays import AnyArray, array_namespace

Shapes = dict[str, tuple[int, ...]]
"""The shape of each parameter, by name."""

Parameters = Float[np.ndarray, "points parameters"]


def flatten_parameters(shapes: Shapes, theta: Mapping[str, AnyArray]) -> Parameters:
    """Many draws, by name, as one matrix of floats."""
    xp = array_namespace([theta[name] for name in shapes])
    parts = [xp.reshape(theta[name], (-1, math.prod(shape))) for name, shape in shapes.items()]
    return xp.concatenate([part.astype(float) for part in parts], axis=1)


def broadcast_parameters(
    shapes: Shapes, theta: Mapping[str, ArrayLike]
) -> tuple[Float[Array, "points parameters"], tuple[int, ...]]:
    """A user's parameters as one matrix in JAX, and the shape of their leading axes, which broadcast."""
    if not isinstance(theta, Mapping) or not set(shapes) <= set(theta):
        raise InputError(f"theta must be a dict with {', '.join(map(repr, shapes))}.")
    arrays = {name: jnp.asarray(theta[name]) for name in shapes}
    leading = {name: x.shape[: x.ndim - len(shapes[name])] for name, x in arrays.items()}
    for name, x in arrays.items():
        if x.shape != (*leading[name], *shapes[name]):
            raise InputError(f"{name!r} must have the shape {shapes[name]}, not {x.shape}.")
    batch = jnp.broadcast_shapes(*leading.values())
    arrays = {name: jnp.broadcast_to(x, (*batch, *shapes[name])) for name, x in arrays.items()}
    return jnp.asarray(flatten_parameters(shapes, arrays)), batch
