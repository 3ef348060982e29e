"""Compiler options, which differ between versions of XLA."""

from collections.abc import Mapping
from typing import Any

import jax


def known_options(wanted: Mapping[str, Any]) -> dict[str, Any]:
    """Those that this XLA accepts."""
    probe, options = jax.jit(lambda: None).lower(), {}
    for name, value in wanted.items():
        try:
            probe.compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        options[name] = value
    return options
