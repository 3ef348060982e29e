"""Safeguarded Newton roots and minima of scalar functions, with implicit gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

_MAX_STEPS = 100
_RUNNING, _CONVERGED, _AT_LOWER, _FAILED = 0.0, 1.0, 2.0, 3.0


class Root(NamedTuple):
    """`value` is a root only if `converged`. `at_lower` says that it is the bound, with the root below."""

    value: Array
    converged: Array
    at_lower: Array


class _Search(NamedTuple):
    x: Array
    below: Array  # the highest point seen with a negative value, or -inf
    above: Array  # the lowest point seen with a positive value, or inf
    last_move: Array
    steps: Array
    status: Array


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
    The result is differentiable in whatever `function` closes over, by the implicit function theorem.
    """
    start, floor = jax.lax.stop_gradient((jnp.asarray(start, float), jnp.asarray(lower, float)))

    def solve(function: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
        def step(search: _Search) -> _Search:
            x = search.x
            value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
            below = jnp.where(value < 0, x, search.below)
            above = jnp.where(value > 0, x, search.above)
            usable = (slope > 0) & jnp.isfinite(slope) & jnp.isfinite(value)
            newton = jnp.where(value == 0, 0.0, jnp.where(usable, -value / slope, -jnp.sign(value) * jnp.inf))
            arrived = jnp.abs(newton) <= tolerance
            cap = jnp.maximum(max_move, 2 * search.last_move)
            target = x + jnp.clip(newton, -cap, cap)
            poor = (target <= below) | (target >= above) | (jnp.abs(newton) > 0.7 * search.last_move)
            target = jnp.where(jnp.isfinite(above - below) & poor & ~arrived, (below + above) / 2, target)
            status = jnp.where(search.steps >= _MAX_STEPS, _FAILED, _RUNNING)
            status = jnp.where(arrived | (above - below <= tolerance), _CONVERGED, status)
            status = jnp.where((x <= floor) & (value > 0), _AT_LOWER, status)
            status = jnp.where(jnp.isnan(value), _FAILED, status)
            target = jnp.maximum(target, floor)
            return _Search(target, below, above, jnp.abs(target - x), search.steps + 1, status)

        zero = jnp.zeros_like(start)
        first = _Search(jnp.maximum(start, floor), zero - jnp.inf, zero + jnp.inf, zero, zero, zero)
        last = jax.lax.while_loop(lambda search: search.status == _RUNNING, step, first)
        return last.x, last.status

    value, status = jax.lax.custom_root(
        function, start, solve, lambda linear, y: y / linear(jnp.ones_like(y)), has_aux=True
    )
    at_lower = status == _AT_LOWER
    return Root(jnp.where(at_lower, lower, value), status == _CONVERGED, at_lower)


def find_minimum(function: Callable[[Array], Array], start: ArrayLike, lower: ArrayLike) -> Root:
    """The minimum of a smooth `function` on [lower, inf). A minimum at the bound counts as converged."""
    root = find_root(
        lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1], start, lower, tolerance=1e-6, max_move=0.5
    )
    return root._replace(converged=root.converged | root.at_lower)
