"""Adam in the eigenbasis of each weight matrix's gradients (SOAP; Vyas et al., 2024).

A likelihood must be precise, and plain Adam crawls along the narrow valleys that this takes. The matrices are small, so
turning their gradients costs little. The bases are renewed between runs of steps, outside compiled code.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

Shapes = tuple[tuple[int, ...], ...]

_MOMENTUM, _MEMORY = 0.9, 0.99  # of the gradient, and of its squares
_LONGEST = 5.0  # a gradient is cut to this length, so that one wild batch does little


class Moments(NamedTuple):
    """`first` and `second` are those of the gradient in the bases. The last two hold a pair for each matrix."""

    count: Any
    first: Any
    second: Any
    covariances: list[tuple[Any, Any]]
    bases: list[tuple[Any, Any]]


def _is_matrix(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and min(shape) > 1


def first_moments(shapes: Shapes, turned: bool) -> Moments:
    """For weights of these shapes, laid end to end. Unless they are `turned`, this is plain Adam."""
    zeros = np.zeros(sum(map(math.prod, shapes)), np.float32)
    bases: Any = [tuple(np.eye(n, dtype=np.float32) for n in shape) for shape in shapes if turned and _is_matrix(shape)]
    return Moments(np.zeros((), np.float32), zeros, zeros, [(0 * left, 0 * right) for left, right in bases], bases)


def _pieces(flat: Any, shapes: Shapes) -> list[Any]:
    parts = jnp.split(flat, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _turned(flat: Any, shapes: Shapes, bases: list[tuple[Any, Any]], back: bool = False) -> Any:
    if not bases:
        return flat
    pairs, parts = iter(bases), []
    for piece in _pieces(flat, shapes):
        if _is_matrix(piece.shape):
            left, right = next(pairs)
            piece = left @ piece @ right.T if back else left.T @ piece @ right
        parts.append(piece.ravel())
    return jnp.concatenate(parts)


def direction(gradient: Any, shapes: Shapes, moments: Moments) -> tuple[Any, Moments]:
    """In which to step down, with entries of about unit size; and the new moments. Pure JAX."""
    gradient = jnp.where(jnp.isfinite(gradient), gradient, 0.0)
    gradient *= jnp.minimum(1.0, _LONGEST / jnp.sqrt(gradient @ gradient + 1e-30))
    count, turned = moments.count + 1, _turned(gradient, shapes, moments.bases)
    first, second = (
        _MOMENTUM * moments.first + (1 - _MOMENTUM) * turned,
        _MEMORY * moments.second + (1 - _MEMORY) * turned**2,
    )
    step = first / (1 - _MOMENTUM**count) / (jnp.sqrt(second / (1 - _MEMORY**count)) + 1e-8)
    matrices = (piece for piece in _pieces(gradient, shapes) if _is_matrix(piece.shape))
    covariances = [
        (_MEMORY * left + x @ x.T, _MEMORY * right + x.T @ x)
        for (left, right), x in zip(moments.covariances, matrices, strict=False)
    ]
    return _turned(step, shapes, moments.bases, back=True), Moments(count, first, second, covariances, moments.bases)


def renewed(shapes: Shapes, moments: Moments) -> Moments:
    """With the bases that the gradients so far show, and both moments carried over to them."""
    if not moments.bases:
        return moments
    first, second, bases, start = np.array(moments.first), np.array(moments.second), [], 0
    pairs = zip(moments.covariances, moments.bases, strict=True)
    for shape in shapes:
        own, start = slice(start, start + math.prod(shape)), start + math.prod(shape)
        if _is_matrix(shape):
            covariances, old = next(pairs)
            bases.append(new := tuple(np.linalg.eigh(np.asarray(x, float))[1].astype(np.float32) for x in covariances))
            left, right = (x.T @ np.asarray(y) for x, y in zip(new, old, strict=True))
            first[own] = (left @ first[own].reshape(shape) @ right.T).ravel()
            second[own] = (left**2 @ second[own].reshape(shape) @ right.T**2).ravel()
    return moments._replace(first=first, second=second, bases=bases)
