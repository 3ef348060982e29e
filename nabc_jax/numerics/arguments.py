"""The check of a numeric argument that may be traced."""

from collections.abc import Callable

import numpy as np

from ..errors import InputError
from .arrays import Numeric
from .precision import is_traced


def require(name: str, value: Numeric, holds: Callable[[np.ndarray], np.ndarray | bool], demand: str) -> None:
    """Refuse a concrete argument for which `holds` is false. Traced ones are judged inside the search."""
    if is_traced(value):
        return
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} must be a number, not {value!r}.")
    bad = ~(np.isfinite(array) & holds(array))
    if bad.any():
        raise InputError(f"{name} must be {demand}, not {np.broadcast_to(array, bad.shape)[bad][0]:g}.")
