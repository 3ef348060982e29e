"""Array types, and code that is written once for NumPy and for JAX.

Such code asks its input for its namespace, `xp`. NumPy input is then worked on in float64, with nothing to compile, and
JAX input can be traced and differentiated.
"""

from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .precision import default_float

AnyArray = np.ndarray | jax.Array
"""An array of NumPy or of JAX, perhaps traced."""

Numeric = float | AnyArray
"""A number, or an array of them."""

Tree = TypeVar("Tree")


def array_namespace(*trees: PyTree) -> ModuleType:
    """`jax.numpy` if any leaf of these trees is a JAX array or a tracer, and otherwise NumPy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def to_jax(tree: Tree) -> Tree:
    """A pytree whose NumPy arrays are copied to JAX, with floats in the present precision.

    JAX cannot use one NumPy array both with x64 and without, so the copy matters.
    """

    def convert(leaf: object) -> object:
        if not isinstance(leaf, np.ndarray):
            return leaf
        return jnp.asarray(leaf.astype(default_float() if leaf.dtype.kind == "f" else leaf.dtype))

    return jax.tree.map(convert, tree)
