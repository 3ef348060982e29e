"""A simulator's normal draws, made sooner on a CPU.

Half the cost of `jax.random.normal` there is XLA's inverse error function, which XLA also works out again for each use
of the draws. `with_quick_normals` puts a cheaper one in its place, and stores what it gives. In float32 its relative
error is under 3e-7, where XLA's reaches 6e-6, so the draws are the same but for rounding.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun, primitives
from jax.interpreters import batching, mlir
from jaxtyping import Array, PyTree

from .threefry import unrolled

# erf_inv(x) / x as a ratio of polynomials in w = -log(1 - x^2), the variable of Giles (2011), highest power first.
# They are a minimax fit of the relative error on 0 <= w <= 16, which covers every float32 between -1 and 1.
_ABOVE = (2.43114409e-05, 0.000643894117, 0.00776562518, 0.0595895351, 0.306542735, 0.886226937)
_BELOW = (1.29075895e-06, 0.000179528541, 0.00187707701, 0.032189257, 0.0840974186, 1.0)


def _polynomial(coefficients: tuple[float, ...], w: Array) -> Array:
    total: PyTree = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * w + coefficient
    return total


def _inverse_erf(x: Array) -> Array:
    if x.dtype != jnp.float32:
        return jax.lax.erf_inv(x)
    w = -jnp.log((1 - x) * (1 + x))
    return x * jnp.where(w == jnp.inf, w, _polynomial(_ABOVE, w) / _polynomial(_BELOW, w))


def _stored(x: Array) -> Array:
    """A branch that is always taken makes XLA store the result, and not fuse its making into each use."""
    return jax.lax.cond(jax.lax.optimization_barrier(jnp.bool_(True)), _inverse_erf, jnp.zeros_like, x)


_QUICK = Primitive("quick_erf_inv")
_QUICK.def_impl(_inverse_erf)
_QUICK.def_abstract_eval(lambda x: x)
batching.defvectorized(_QUICK)
mlir.register_lowering(_QUICK, mlir.lower_fun(_stored, multiple_results=False))


def _swapped(program: Any) -> Any:
    """Loops and branches are left alone: their draws come a few at a time."""

    def swap(step: Any) -> Any:
        if step.primitive is primitives.erf_inv_p:
            return step.replace(primitive=_QUICK)
        if step.primitive is primitives.jit_p:
            return step.replace(params=step.params | {"jaxpr": _swapped(step.params["jaxpr"])})
        return step

    steps = [swap(step) for step in program.jaxpr.eqns]
    return program.replace(jaxpr=program.jaxpr.replace(eqns=steps))


def with_quick_normals(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same function of arrays, for `jit` and `vmap`. It cannot be differentiated."""

    def quick(*args: PyTree) -> PyTree:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        leaves = jaxpr_as_fun(_swapped(program))(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return quick


def with_quick_draws(simulate: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`simulate(key, theta)` with the quicker key and the quicker normal draws."""
    return with_quick_normals(lambda key, theta: simulate(unrolled(key), theta))
