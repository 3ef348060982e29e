"""The check of a numeric argument that may be traced."""

from typing import Any

import numpy as np

from ..errors import InputError
from .precision import is_traced


def require(name: str, value: Any, holds: Any, demand: str) -> None:
    """Refuse a concrete argument for which `holds` is false. Traced ones are judged inside the search."""
    if is_traced(value):
        return
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} must be a number, not {value!r}.")
    bad = ~(np.isfinite(array) & holds(array))
    if bad.any():
        raise InputError(f"{name} must be {demand}, not {np.broadcast_to(array, bad.shape)[bad][0]:g}.")
