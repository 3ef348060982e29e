"""Functions of the parameters, worked out at each draw."""

import inspect
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from jaxtyping import PyTree

from ..errors import InputError, describe


def at_each_draw(
    name: str, function: Callable[..., PyTree], draws: dict[str, np.ndarray], shape: tuple[int, ...] = ()
) -> np.ndarray:
    """The function gets one draw: as a dict, or by keyword if its arguments are named after parameters."""
    if not callable(function):
        raise InputError(f"{name!r} must be a function of a dict of the parameters, not {function!r}.")
    arguments, values = [], []
    with suppress(ValueError, TypeError):
        arguments = [x.name for x in inspect.signature(function).parameters.values() if x.default is x.empty]
    by_name = bool(arguments) and set(arguments) <= set(draws) and arguments != ["theta"]
    wide = {label: x.astype(float) if x.dtype.kind == "f" else x for label, x in draws.items()}
    try:
        for row in zip(*wide.values(), strict=True):
            theta = dict(zip(wide, row, strict=True))
            values.append(
                np.asarray(function(**{x: theta[x] for x in arguments}) if by_name else function(theta), float)
            )
        return np.stack(values) if values else np.zeros((0, *shape))
    except Exception as error:
        known = ", ".join(map(repr, draws))
        raise InputError(
            f"{name!r} must give numbers of one shape, and raised {describe(error)} The parameters are {known}."
        ) from error
