"""A fixed-step solver for the studies' small systems of equations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def solved(
    slope: Callable[..., tuple[Any, ...]], start: tuple[Any, ...], gap: float, count: int, steps: int
) -> list[Any]:
    """Each variable at the start and after each of `count` gaps, by `steps` Runge-Kutta steps a gap."""
    h = gap / steps

    def step(_: Any, state: tuple[Any, ...]) -> tuple[Any, ...]:
        slopes = [slope(*state)]
        for share in (h / 2, h / 2, h):
            slopes.append(slope(*(x + share * k for x, k in zip(state, slopes[-1], strict=True))))
        return tuple(x + h / 6 * (a + 2 * b + 2 * c + d) for x, a, b, c, d in zip(state, *slopes, strict=True))

    last, earlier = jax.lax.scan(
        lambda state, _: (jax.lax.fori_loop(0, steps, step, state), state), start, length=count
    )
    return [jnp.append(path, end) for path, end in zip(earlier, last, strict=True)]
