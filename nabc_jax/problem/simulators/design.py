"""Does a simulator rest on a fixed design, such as covariates? Its output cannot show that, but its variables can."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import numpy as np

_SHORTEST = 8  # shorter arrays may match the data's length by chance


def _variables(function: Callable[..., Any]) -> Iterator[tuple[str, Any]]:
    if isinstance(function, partial):
        yield from function.keywords.items()
        yield from (("x", value) for value in function.args)
        function = function.func
    with suppress(TypeError, ValueError):  # it is not a plain function
        found = inspect.getclosurevars(inspect.unwrap(function))
        yield from {**found.globals, **found.nonlocals}.items()


def design_in(function: Callable[..., Any], observed: Any, length: int) -> str | None:
    """The name of an array that the function uses, which is as long as the data but is not the data."""
    for name, value in _variables(function) if length >= _SHORTEST else ():
        if getattr(value, "shape", None) and isinstance(value.shape, tuple) and value.shape[0] == length:
            array = np.asarray(value)
            if np.any(array != array[0]) and not any(np.array_equal(array, leaf) for leaf in jax.tree.leaves(observed)):
                return name
    return None
