"""Checks of arguments that many functions share."""

import numbers
from collections.abc import Collection
from typing import TYPE_CHECKING, Any, TypeAlias

from .errors import InputError

if TYPE_CHECKING:  # the command line starts without JAX
    from jaxtyping import ArrayLike

Key: TypeAlias = "ArrayLike"
"""A JAX key, new style or old, or a whole number."""

Executor: TypeAlias = Any
"""A user's `concurrent.futures` executor or Dask client. Dask is not imported, so its type cannot be named."""


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """`value` as an int. A float such as 1e6 will do if it is whole."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    numeric = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (numeric and float(value).is_integer() and float(value) >= minimum):
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(float(value))


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """`value`, if it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    return value
