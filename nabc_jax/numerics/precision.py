"""Evaluate scalar functions in float64, whatever precision the caller has chosen."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike, Float


def is_traced(*trees: Any) -> bool:
    """Whether any value belongs to an enclosing `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def default_float() -> np.dtype:
    """The caller's floating type: float64 with x64 on, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def in_float64(
    function: Callable[..., Any], *args: ArrayLike, static: tuple[Hashable, ...] = (), chunk: int = 256
) -> Any:
    """Apply `function(*static, *scalars)` over the broadcast `args`, in float64.

    `function` returns a scalar or a flat tuple of scalars; a tuple becomes the leading axis of the answer.
    Concrete arguments give NumPy float64, worked out `chunk` at a time so that no shape compiles twice.
    Traced arguments give the caller's precision, and still do all the work in float64.
    """
    if not is_traced(args):
        return _evaluate(function, static, args, chunk)
    if default_float() == np.float64:
        return _broadcast(function, static, args)
    return _trace_from_float32(function, static, args)


@partial(jax.jit, static_argnums=(0, 1))
def _rows(function: Callable[..., Any], static: tuple, rows: Float[Array, "rows args"]) -> Array:
    if len(rows) == 1:  # vmap would add selects to every loop, and tracing time
        return jnp.asarray(function(*static, *rows[0]), float)[..., None]
    return jax.vmap(lambda row: jnp.asarray(function(*static, *row), float), out_axes=-1)(rows)


def _evaluate(function: Callable[..., Any], static: tuple, args: tuple, chunk: int) -> Any:
    table = np.stack(np.broadcast_arrays(*args), axis=-1, dtype=np.float64)
    rows = table.reshape(-1, len(args))
    count = len(rows)
    chunk = 1 if count == 1 else chunk
    rows = np.resize(rows, (max(-(-count // chunk), 1), chunk, len(args)))
    with jax.enable_x64(True), jax.core.eval_context():
        out = np.concatenate([np.asarray(_rows(function, static, part)) for part in rows], axis=-1)
    return out[..., :count].reshape(out.shape[:-1] + table.shape[:-1])[()]


def _broadcast(function: Callable[..., Any], static: tuple, args: Any) -> Array:
    table = jnp.stack(jnp.broadcast_arrays(*(jnp.asarray(arg, jnp.float64) for arg in args)), axis=-1)
    out = _rows(function, static, table.reshape(-1, len(args)))
    return out.reshape(out.shape[:-1] + table.shape[:-1])


def _partial_derivative(function: Callable[..., Any], static: tuple, which: int, *args: Array) -> Array:
    def along(value: Array) -> Array:
        return jnp.asarray(function(*static, *args[:which], value, *args[which + 1 :]), float)

    return jax.jvp(along, (args[which],), (jnp.ones_like(args[which]),))[1]


def _trace_from_float32(function: Callable[..., Any], static: tuple, args: tuple) -> Array:
    """Hide the float64 work from the caller's transformations.

    JAX batches and transposes a traced program after `enable_x64` has been left, and then narrows its
    constants. So batching and differentiation get rules of their own, which enter float64 afresh.
    """
    slots = [i for i, arg in enumerate(args) if is_traced(arg) or np.ndim(arg) > 0]

    def merged(values: Any) -> tuple:
        given = dict(zip(slots, values, strict=True))
        return tuple(given.get(i, arg) for i, arg in enumerate(args))

    @custom_vmap
    def batched(*values: Array) -> Array:
        with jax.enable_x64(True):
            return _broadcast(function, static, merged(values)).astype(jnp.float32)

    @batched.def_vmap
    def _(size: int, mapped: list[bool], *values: Array) -> tuple[Array, bool]:
        full = [
            v if m else jnp.broadcast_to(v, (size, *v.shape)) for v, m in zip(values, mapped, strict=True)
        ]
        out = batched(*full)
        return jnp.moveaxis(out, out.ndim - full[0].ndim, 0), True

    @jax.custom_jvp
    def differentiable(*values: Array) -> Array:
        return batched(*values)

    @differentiable.defjvp
    def _(values: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Any]:
        slopes = (
            in_float64(_partial_derivative, *merged(values), static=(function, static, i)) for i in slots
        )
        change = sum(jnp.asarray(s, jnp.float32) * t for s, t in zip(slopes, tangents, strict=True))
        return differentiable(*values), change

    return differentiable(*jnp.broadcast_arrays(*(jnp.asarray(args[i], jnp.float32) for i in slots)))
