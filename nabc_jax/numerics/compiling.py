"""Compiler options, which differ between versions of XLA."""

from collections.abc import Mapping

import jax
from jaxtyping import PyTree


def known_options(wanted: Mapping[str, PyTree]) -> dict[str, PyTree]:
    """Those that this XLA accepts."""
    probe, options = jax.jit(lambda: None).lower(), {}
    for name, value in wanted.items():
        try:
            probe.compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        options[name] = value
    return options
