"""From a user's data to checked summary values."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import InputError, PrecisionError, describe
from ..summaries.protocol import Summary


class OneArrayError(InputError):
    """An extractor indexed one array as if it had named columns."""


def _is_numbers(node: Any) -> bool:
    if type(node) not in (list, tuple):
        return False
    return all(x is None or isinstance(x, numbers.Number) or (type(x) is list and _is_numbers(x)) for x in node)


def _as_array(leaf: Any) -> np.ndarray:
    if np.ma.isMaskedArray(leaf):
        return np.ma.filled(leaf.astype(float), np.nan)
    try:
        array = np.array(leaf)
        array = array.astype(float) if array.dtype.kind in "Of" else array
    except (TypeError, ValueError) as error:
        raise InputError(f"Data must be arrays of numbers: {describe(error)}") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"Data must be arrays of real numbers, not of {array.dtype.name}.")
    return array


def as_arrays(data: Any) -> Any:
    """A tree of NumPy arrays, copied. Lists of numbers, and pandas objects, become arrays."""
    if isinstance(data, np.ndarray):
        return _as_array(data)
    return jax.tree.map(_as_array, data, is_leaf=_is_numbers)


def summary_values(summary: Summary, data: Any, traced: bool) -> Any:
    """One summary's values of concrete data, worked out in float64."""
    with jax.enable_x64(True):
        try:
            values = summary.values(jax.tree.map(jnp.asarray, data) if traced and summary.extract else data)
        except InputError:
            raise
        except Exception as error:
            message = f"the extractor failed on the observed data with {describe(error)}"
            if isinstance(data, np.ndarray) and isinstance(error, IndexError | TypeError):
                raise OneArrayError(f"{message} The data are one array.") from error
            raise InputError(message) from error
    return jax.tree.map(lambda leaf: leaf.astype(float), as_arrays(values))


def require_finite(values: Any, data: Any = None) -> None:
    """Refuse values that are missing, NaN or infinite. They were extracted from `data`, if that is given."""
    if not jax.tree.leaves(values):
        raise InputError("there are no observed values.")
    for leaf in jax.tree.leaves(values):
        bad = ~np.isfinite(np.atleast_1d(leaf))
        if bad.any():
            first = int(np.argwhere(bad)[0, 0]) + 1
            extracted = data is not None and all(np.isfinite(part).all() for part in jax.tree.leaves(data))
            cause = "; the data are finite, so the extractor made them, as log does of 0 (try log1p or sqrt)"
            count = f"{bad.sum()} observed value(s) are NaN or infinite"
            raise InputError(f"{count}, the first at position {first}{cause if extracted else ''}.")


def require_float32(summary: Summary, data: Any, values: Any) -> None:
    """Refuse data that float32 simulations could not be compared with, for their scale or their rounding."""
    with np.errstate(over="ignore"):
        rounded = jax.tree.map(lambda x: x.astype(np.float32).astype(float) if x.dtype.kind == "f" else x, data)
    coarse = jax.tree.leaves(summary_values(summary, rounded, traced=True))
    for leaf, other in zip(jax.tree.leaves(values), coarse, strict=True):
        if leaf.ndim == 0 or leaf.size == 0:
            continue
        size, spread = np.max(np.abs(leaf), axis=0), np.asarray(summary.spread(leaf))
        # Squares of the values, such as a variance parameter, must stay in range too.
        out_of_range = np.any((size > 1e17) | ((size > 0) & (size < 1e-17)))
        too_fine = np.finfo(np.float32).eps * size > 0.05 * spread / np.sqrt(len(leaf))
        moved = other.shape != leaf.shape or ~(np.mean(np.abs(other - leaf), axis=0) <= 0.01 * spread)
        if out_of_range or np.any((too_fine | moved) & (spread > 0)):
            raise PrecisionError(
                f"float32 cannot resolve these data (values up to {np.max(size):.3g} with a spread of "
                f"{np.min(spread):.3g}): centre and rescale them, or turn on float64 with "
                'jax.config.update("jax_enable_x64", True).'
            )
