"""Evaluate scalar functions in float64, whatever precision the caller has chosen.

Calibration needs that: in float32, `gammainc` is off by 0.02 at shape 5e4.
"""

from collections.abc import Callable, Hashable
from functools import cache

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float, PyTree

from .broadcast import same_rank
from .compiling import OLDER_EMITTERS, known_options

_BLOCK = 128  # rows worked on together, so that their quadrature nodes stay in the cache


def is_traced(*trees: PyTree) -> bool:
    """Whether any value belongs to an enclosing `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def default_float() -> np.dtype:
    """The caller's floating type: float64 with x64 on, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def in_float64(
    function: Callable[..., PyTree], *args: ArrayLike, static: tuple[Hashable, ...] = (), chunk: int = 256
) -> PyTree:
    """Apply `function(*static, *scalars)` over the broadcast `args`, in float64.

    `function` returns a scalar or a flat tuple of scalars; a tuple becomes the leading axis of the answer.
    Concrete arguments give NumPy float64, worked out `chunk` at a time so that no shape compiles twice.
    Traced arguments give the caller's precision, and still do all the work in float64.
    """
    return (_trace if is_traced(args) else _evaluate)(function, static, args, chunk)


def _over_rows(function: Callable[..., PyTree], static: tuple, rows: Float[Array, "rows args"]) -> Array:
    def one(row: Array) -> Array:
        return jnp.asarray(function(*static, *jnp.unstack(row)), float)

    count = len(rows)
    if count == 1:  # vmap would add selects to every loop, and tracing time
        return one(rows[0])[..., None]
    if count <= 2 * _BLOCK:
        return jax.vmap(one, out_axes=-1)(rows)
    blocks = jnp.pad(rows, ((0, -count % _BLOCK), (0, 0)), mode="edge").reshape(-1, _BLOCK, rows.shape[1])
    out = jax.lax.map(jax.vmap(one), blocks)
    return jnp.moveaxis(out.reshape(-1, *out.shape[2:])[:count], 0, -1)


_nested = jax.jit(_over_rows, static_argnums=(0, 1))


@cache
def _outermost() -> Callable[..., Array]:
    """`_over_rows` with the compiler options that this XLA knows. JAX allows none inside another `jit`."""
    return jax.jit(_over_rows, static_argnums=(0, 1), compiler_options=known_options(OLDER_EMITTERS))


def _evaluate(function: Callable[..., PyTree], static: tuple, args: tuple, chunk: int) -> PyTree:
    table = np.stack(np.broadcast_arrays(*args), axis=-1, dtype=np.float64)
    rows = table.reshape(-1, len(args))
    count = len(rows)
    chunk = 1 if count == 1 else chunk
    rows = np.resize(rows, (max(-(-count // chunk), 1), chunk, len(args)))
    with jax.enable_x64(True), jax.core.eval_context():
        out = np.concatenate([np.asarray(_outermost()(function, static, part)) for part in rows], axis=-1)
    return out[..., :count].reshape(out.shape[:-1] + table.shape[:-1])[()]


def _with_slopes(function: Callable[..., PyTree], static: tuple, moved: tuple[int, ...], *args: Array) -> Array:
    """The value of `function`, stacked on its derivative in each of the `moved` arguments."""

    def at(values: Array) -> Array:
        given = dict(zip(moved, jnp.unstack(values), strict=True))
        return jnp.asarray(function(*static, *(given.get(i, arg) for i, arg in enumerate(args))), float)

    point = jnp.stack([args[i] for i in moved])
    value, slopes = jax.vmap(lambda t: jax.jvp(at, (point,), (t,)), out_axes=(None, 0))(jnp.eye(len(moved)))
    return jnp.concatenate([value[None], slopes])


def _trace(function: Callable[..., PyTree], static: tuple, args: tuple, chunk: int) -> Array:
    """Hide the float64 work from the caller's transformations.

    JAX batches and transposes a traced program after `enable_x64` has been left, and then narrows its
    constants. So batching and differentiation get rules of their own, which enter float64 afresh. They also
    keep reverse mode out of the program: it sees only a product with slopes that forward mode has found.
    """
    dtype = default_float()
    slots = [i for i, arg in enumerate(args) if is_traced(arg) or np.ndim(arg) > 0]
    fixed = [None if i in slots else float(arg) for i, arg in enumerate(args)]

    def merged(values: PyTree) -> list:
        given = dict(zip(slots, values, strict=True))
        return [given.get(i, arg) for i, arg in enumerate(fixed)]

    @custom_vmap
    def batched(*values: Array) -> Array:
        with jax.enable_x64(True):
            columns = [jnp.full(values[0].shape, arg, jnp.float64) for arg in merged(values)]
            out = _nested(function, static, jnp.stack(columns, axis=-1).reshape(-1, len(fixed)))
            return out.reshape(out.shape[:-1] + values[0].shape).astype(dtype)

    @batched.def_vmap
    def _(size: int, mapped: list[bool], *values: Array) -> tuple[Array, bool]:
        full = [v if m else jnp.broadcast_to(v, (size, *v.shape)) for v, m in zip(values, mapped, strict=True)]
        out = differentiable(*full)
        return jnp.moveaxis(out, out.ndim - full[0].ndim, 0), True

    @jax.custom_jvp
    def differentiable(*values: Array) -> Array:
        return batched(*values)

    def linearise(values: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, PyTree]:
        moved = {i: t for i, t in zip(slots, tangents, strict=True) if not isinstance(t, SymbolicZero)}
        out = in_float64(_with_slopes, *merged(values), static=(function, static, tuple(moved)), chunk=chunk)
        value, *slopes = jnp.unstack(jnp.asarray(out, dtype))
        return value, sum(jnp.multiply(*same_rank(*pair)) for pair in zip(slopes, moved.values(), strict=True))

    differentiable.defjvp(linearise, symbolic_zeros=True)
    return differentiable(*jnp.broadcast_arrays(*(jnp.asarray(args[i], dtype) for i in slots)))
