"""Tricks for speed on a CPU that rest on parts of JAX which may change. Each falls back to plain JAX.

Nothing outside this folder may import such a part, and nothing imports the modules beside this one but `_guarded`.
"""

from collections.abc import Callable
from importlib import import_module

import jax
from jaxtyping import PyTree

Function = Callable[..., PyTree]


def _guarded(module: str, name: str, plain: Function, *example: PyTree) -> Function:
    """`plain` under the trick of this name, if that imports and traces for the example's arguments; else `plain`."""
    if jax.default_backend() != "cpu":
        return plain
    try:
        quick = getattr(import_module(f".{module}", __name__), name)(plain)
        program = jax.make_jaxpr(quick)(*example)
    except Exception:  # any fault of `plain` itself shows when it is called
        return plain
    return plain if "random_gamma" in str(program) else quick  # gamma draws would be made one by one


def with_quick_draws(simulate: Function, theta: PyTree) -> Function:
    """`simulate(key, theta)` with the same random numbers but for rounding, made sooner wherever it takes them."""
    return _guarded("inverse_erf", "with_quick_draws", simulate, jax.random.key(0, impl="threefry2x32"), theta)


def in_one_kernel(function: Function, *args: PyTree) -> PyTree:
    """`function(*args)`, as one CPU kernel if XLA takes the hint. `one_kernel.py` says what that asks of it."""
    return _guarded("one_kernel", "as_one_kernel", jax.jit(function), *args)(*args)


def in_numpyro_model() -> bool:
    """Whether numpyro is running a model now. It has no public way to tell, so this is False if its own one goes."""
    return bool(getattr(import_module("numpyro.primitives"), "_PYRO_STACK", None))
