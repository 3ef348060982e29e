"""Find a fixed design, such as covariates, among a simulator's variables, since its output cannot show one."""

import inspect
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import jax
import numpy as np
from jaxtyping import PyTree

from ...user_types import UserData, UserFunction

_SHORTEST = 8  # shorter arrays may match the data's length by chance


def _variables(function: UserFunction) -> Iterator[tuple[str, UserData]]:
    """The values that a function is bound to or closes over, and the globals that it reads, by name."""
    if isinstance(function, partial):
        yield from function.keywords.items()
        yield from (("x", value) for value in function.args)
        function = function.func
    with suppress(TypeError, ValueError):  # it is not a plain function
        found = inspect.getclosurevars(inspect.unwrap(function))
        yield from {**found.globals, **found.nonlocals}.items()


def designs_in(function: UserFunction, observed: PyTree, length: int) -> Iterator[tuple[str, np.ndarray]]:
    """Each array that the function uses, with its name, which is as long as the data but is not the data."""
    for name, value in _variables(function) if length >= _SHORTEST else ():
        if getattr(value, "shape", None) and isinstance(value.shape, tuple) and value.shape[0] == length:
            array = np.asarray(value)
            if np.any(array != array[0]) and not any(np.array_equal(array, leaf) for leaf in jax.tree.leaves(observed)):
                yield name, array


def design_in(function: UserFunction, observed: PyTree, length: int) -> str | None:
    """The name of the first of `designs_in`, if there is one."""
    return next((name for name, _ in designs_in(function, observed, length)), None)
