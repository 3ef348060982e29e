"""Compiler options, which differ between versions of XLA; and a `jit` for programs that hardly run."""

from collections.abc import Callable, Hashable, Mapping
from functools import cache
from typing import TypeVar

import jax

Outcome = TypeVar("Outcome")

OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
"""Options with which XLA compiles many tiny kernels in under half the time. They may then run half as fast."""

_QUICK_COMPILE = OLDER_EMITTERS | {"xla_backend_optimization_level": 1}


@cache
def _are_accepted(options: tuple[tuple[str, Hashable], ...]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict(options))  # pyright: ignore[reportArgumentType]
    except jax.errors.JaxRuntimeError:
        return False
    return True


def known_options(wanted: Mapping[str, Hashable]) -> dict[str, Hashable]:
    """Those that this XLA accepts."""
    if _are_accepted(tuple(wanted.items())):
        return dict(wanted)
    return {name: value for name, value in wanted.items() if _are_accepted(((name, value),))}


def quick_jit(function: Callable[..., Outcome]) -> Callable[..., Outcome]:
    """`jax.jit` for a program that takes longer to compile than to run. It cannot be called inside another `jit`."""

    @cache
    def program() -> Callable[..., Outcome]:  # made late, so that an import starts no backend
        options = known_options(_QUICK_COMPILE) if jax.default_backend() == "cpu" else {}
        return jax.jit(function, compiler_options=options)

    return lambda *arguments: program()(*arguments)
