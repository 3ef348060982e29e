"""Safeguarded Newton roots and minima of scalar functions, with implicit gradients.

A bracketed scalar loop compiles far sooner than a solver library does, and compiling is most of a first run.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, PyTree

_MAX_STEPS = 100
_RUNNING, _CONVERGED, _AT_LOWER, _FAILED = 0.0, 1.0, 2.0, 3.0


class Root(NamedTuple):
    """`value` is a root only if `converged`. `at_lower` says that it is the bound, with the root below."""

    value: Array
    converged: Array
    at_lower: Array


def _advance(state: Array, value: Array, slope: Array, floor: ArrayLike, tolerance: float, max_move: float) -> Array:
    """One safeguarded step. `below` and `above` are the nearest points seen either side of the root.

    The state is one vector because XLA compiles a kernel for each array that a loop carries.
    """
    x, below, above, last_move, steps, _ = jnp.unstack(state)
    below, above = jnp.where(value < 0, x, below), jnp.where(value > 0, x, above)
    usable = (slope > 0) & jnp.isfinite(slope) & jnp.isfinite(value)
    newton = jnp.where(value == 0, 0.0, jnp.where(usable, -value / slope, -value * np.inf))
    arrived = jnp.abs(newton) <= tolerance
    cap = jnp.maximum(max_move, 2 * last_move)
    target = x + jax.lax.clamp(-cap, newton, cap)
    poor = (target <= below) | (target >= above) | (jnp.abs(newton) > 0.7 * last_move)
    target = jnp.where(jnp.isfinite(above - below) & poor & ~arrived, (below + above) * 0.5, target)
    status = jnp.where(steps >= _MAX_STEPS, _FAILED, _RUNNING)
    status = jnp.where(arrived | (above - below <= tolerance), _CONVERGED, status)
    status = jnp.where((x <= floor) & (value > 0), _AT_LOWER, status)
    status = jnp.where(jnp.isnan(value), _FAILED, status)
    target = jnp.maximum(target, floor)
    return jnp.stack([target, below, above, jnp.abs(target - x), steps + 1, status])


def newton_search(
    evaluate: Callable[[Array], tuple[Array, Array, PyTree]],
    start: Array,
    floor: ArrayLike,
    blank: PyTree = None,
    *,
    tolerance: float,
    max_move: float,
) -> tuple[Root, PyTree]:
    """The loop of `find_root`, for callers that have their own slope and attach their own gradient.

    `evaluate(x)` gives the value, the slope and extras shaped like `blank`. The last extras are returned.
    """

    def step(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        value, slope, extras = evaluate(carry[0][0])
        return _advance(carry[0], value, slope, floor, tolerance, max_move), extras

    first = jnp.where(np.arange(6) == 0, jnp.maximum(start, floor), np.array([0, -np.inf, np.inf, 0, 0, 0]))
    last, extras = jax.lax.while_loop(lambda carry: carry[0][-1] == _RUNNING, step, (first, blank))
    return Root(last[0], last[-1] == _CONVERGED, last[-1] == _AT_LOWER), extras


def find_root(
    function: Callable[[Array], Array],
    start: ArrayLike,
    lower: ArrayLike = -jnp.inf,
    *,
    tolerance: float = 1e-9,
    max_move: float = 1.0,
) -> Root:
    """The point, not below `lower`, where `function` rises through zero.

    Newton steps use the derivative from JAX. Until the root is bracketed a step is capped, at `max_move` and
    then at twice the last one; afterwards, a step that leaves the bracket or stalls becomes a bisection.
    The result is differentiable in whatever `function` closes over, by the implicit function theorem. Unlike
    `lax.custom_root`, this traces that derivative only when it is asked for.
    """
    start, lower = jnp.asarray(start, float), jnp.asarray(lower, float)
    traced = jax.make_jaxpr(function)(start)
    program = traced.jaxpr

    def residual(x: Array, closure: list) -> Array:
        return jax.core.eval_jaxpr(program, closure, x)[0]

    def with_slope(x: Array, closure: list) -> tuple[Array, Array]:
        return jax.jvp(lambda x: residual(x, closure), (x,), (jnp.ones_like(x),))

    @jax.custom_jvp
    def solve(start: Array, lower: Array, closure: list) -> Root:
        return newton_search(
            lambda x: (*with_slope(x, closure), None), start, lower, tolerance=tolerance, max_move=max_move
        )[0]

    def implicit(primals: tuple, tangents: tuple) -> tuple[Root, Root]:
        root, closure = solve(*primals), primals[2]
        moved = {i: t for i, t in enumerate(tangents[2]) if not isinstance(t, SymbolicZero)}

        def at_root(values: dict[int, Array]) -> Array:
            return residual(root.value, [values.get(i, value) for i, value in enumerate(closure)])

        change = jax.jvp(at_root, ({i: closure[i] for i in moved},), (moved,))[1]
        slope = jnp.where(root.at_lower, 1.0, with_slope(root.value, closure)[1])
        bound = 0.0 if isinstance(tangents[1], SymbolicZero) else tangents[1]
        flag = np.zeros((), jax.dtypes.float0)
        return root, Root(jnp.where(root.at_lower, bound, -change / slope), flag, flag)  # pyright: ignore

    solve.defjvp(implicit, symbolic_zeros=True)
    return solve(jax.lax.stop_gradient(start), lower, list(traced.consts))


def find_minimum(function: Callable[[Array], Array], start: ArrayLike, lower: ArrayLike) -> Root:
    """The minimum of a smooth `function` on [lower, inf). A minimum at the bound counts as converged."""
    root = find_root(
        lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1], start, lower, tolerance=1e-6, max_move=0.5
    )
    return root._replace(converged=root.converged | root.at_lower)
