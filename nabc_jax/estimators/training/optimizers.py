"""The default optimisers, as optax transformations: AdamW, and SOAP (Vyas et al., 2024).

SOAP is Adam in the eigenbasis of each weight matrix's gradients. A likelihood must be precise, and plain Adam crawls
along the narrow valleys that this takes. The matrices are small, so rotating their gradients costs little.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree

_MOMENTUM = 0.9  # of the gradient
_MEMORY = 0.99  # of its squares
_LONGEST_GRADIENT = 5.0  # a gradient is cut to this length, so that one wild batch does little

MatrixPair = tuple[Float[Array, "rows rows"], Float[Array, "columns columns"]]


class SoapState(NamedTuple):
    """Each list has an entry for each leaf of the weights, which is None for a leaf that is no matrix."""

    adam: optax.OptState  # of the rotated gradients
    covariances: list[MatrixPair | None]
    bases: list[MatrixPair | None]


def _rotate(leaves: list[Array], bases: list[MatrixPair | None], back: bool = False) -> list[Array]:
    def rotated(leaf: Array, left: Array, right: Array) -> Array:
        return left @ leaf @ right.T if back else left.T @ leaf @ right

    return [leaf if pair is None else rotated(leaf, *pair) for leaf, pair in zip(leaves, bases, strict=True)]


def scale_by_soap() -> optax.GradientTransformation:
    """Adam's scaling in bases that `refresh_bases` renews between runs of steps, outside compiled code."""
    adam = optax.scale_by_adam(_MOMENTUM, _MEMORY)

    def init(params: optax.Params) -> SoapState:
        leaves = jax.tree.leaves(params)
        bases = [
            (jnp.eye(x.shape[0]), jnp.eye(x.shape[1])) if x.ndim == 2 and min(x.shape) > 1 else None for x in leaves
        ]
        return SoapState(adam.init(leaves), jax.tree.map(jnp.zeros_like, bases), bases)

    def update(
        updates: optax.Updates, state: SoapState, params: optax.Params | None = None
    ) -> tuple[PyTree, SoapState]:
        gradients, structure = jax.tree.flatten(updates)
        scaled, adam_state = adam.update(_rotate(gradients, state.bases), state.adam)
        covariances = [
            pair and (_MEMORY * pair[0] + gradient @ gradient.T, _MEMORY * pair[1] + gradient.T @ gradient)
            for pair, gradient in zip(state.covariances, gradients, strict=True)
        ]
        steps = _rotate(jax.tree.leaves(scaled), state.bases, back=True)
        return jax.tree.unflatten(structure, steps), SoapState(adam_state, covariances, state.bases)

    return optax.GradientTransformation(init, update)  # pyright: ignore[reportArgumentType]


def _with_new_bases(state: SoapState) -> SoapState:
    """The state with the eigenbases of its covariances, and with Adam's moments carried over to them."""
    adam, covariances, bases = jax.device_get(state)
    for place, pair in enumerate(covariances):
        if pair is not None:
            new = tuple(np.linalg.eigh(x.astype(float))[1].astype(np.float32) for x in pair)
            left, right = (x.T @ old for x, old in zip(new, bases[place], strict=True))
            adam.mu[place] = left @ adam.mu[place] @ right.T
            adam.nu[place] = left**2 @ adam.nu[place] @ right.T**2
            bases[place] = new
    return jax.device_put(SoapState(adam, covariances, bases))


def refresh_bases(state: optax.OptState) -> optax.OptState:
    """Any optimiser's state, with the bases of each `scale_by_soap` in it renewed."""

    def is_soap(node: object) -> bool:
        return isinstance(node, SoapState)

    return jax.tree.map(lambda node: _with_new_bases(node) if is_soap(node) else node, state, is_leaf=is_soap)


def _with_decay(scaling: optax.GradientTransformation, rate: float, decay: float) -> optax.GradientTransformation:
    clipping = optax.clip_by_global_norm(_LONGEST_GRADIENT)
    return optax.chain(clipping, scaling, optax.add_decayed_weights(decay), optax.scale_by_learning_rate(rate))


@cache  # the trainer compiles once for each optimiser
def adamw(learning_rate: float, weight_decay: float) -> optax.GradientTransformation:
    """AdamW on the weights as one vector, which is quickest for small networks."""
    return optax.flatten(_with_decay(optax.scale_by_adam(_MOMENTUM, _MEMORY), learning_rate, weight_decay))


@cache
def soap(learning_rate: float, weight_decay: float) -> optax.GradientTransformation:
    """SOAP with weight decay."""
    return _with_decay(scale_by_soap(), learning_rate, weight_decay)
