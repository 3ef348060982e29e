"""From a user's data to checked summary values."""

import numbers
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from ..errors import InputError, PrecisionError, describe
from ..numerics.precision import is_traced
from ..summaries.protocol import Summary
from .named import has_names, without_names
from .pairing import Pairing, Path, without

_CODES = np.array([99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99_999, 999_999, 9_999_999], np.float32)


class OneArrayError(InputError):
    """An extractor indexed one array as if it had named columns."""


def _is_numbers(node: Any) -> bool:
    if type(node) not in (list, tuple):
        return False
    return all(
        x is None or isinstance(x, numbers.Number) or getattr(x, "ndim", 1) == 0 or (type(x) is list and _is_numbers(x))
        for x in node
    )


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
    """A tree of NumPy arrays, copied. Lists of numbers, and pandas and xarray objects, become arrays."""
    if isinstance(data, np.ndarray):
        return _as_array(data)
    return jax.tree.map(_as_array, without_names(data), is_leaf=_is_numbers)


def data_length(observed: Any) -> int:
    """The length of the longest array in the data, or 1 if they are all scalars."""
    return max((len(leaf) for leaf in jax.tree.leaves(as_arrays(observed)) if leaf.ndim), default=1)


class Reader:
    """Takes one summary's values from data, observed or simulated, which it first gives the form that suits it.

    Of labelled data, an extractor sees the numbers alone if it can work with those, and else the names too.
    `names_first` tries the two the other way round.
    """

    def __init__(self, summary: Summary, observed: Any, traced: bool, names_first: bool = False) -> None:
        self.summary, self._observed, self._traced = summary, observed, traced
        self._exact = summary.joint and not summary.learned and summary.extract is None
        self._dispensable: list[list[Path]] = []
        self._known: dict[Path, Any] = {}
        forms = (names_first, not names_first) if has_names(observed) and summary.extract else (False,)
        errors = {}
        for self._by_name in forms:
            try:
                self._given = self._extracted(self.prepared, observed)
                self.values = _floats(self._given)
                return
            except InputError as error:
                errors[self._by_name] = error
        raise errors[max(errors)]

    def prepared(self, data: Any) -> Any:
        """The data as the extractor sees them."""
        pairing = Pairing(
            self._exact, self._by_name, self._traced, partial=self.summary.extract is not None, known=self._known
        )
        data = pairing(data, self._observed)
        if pairing.lacking and pairing.lacking not in self._dispensable:
            self._require_dispensable(pairing.lacking)
        if self._by_name and not self._traced:
            return data
        return jax.tree.map(lambda x: x, data) if is_traced(data) else as_arrays(data)  # both sort a dict's keys

    def _require_dispensable(self, lacking: list[Path]) -> None:
        """A simulation may lack observed entries, such as covariates, if those make no difference to the extractor."""
        self._dispensable.append(lacking)
        try:
            with jax.core.eval_context():
                less, whole = jax.tree.leaves(self.concrete(without(self._observed, lacking))), self.values
            same = all(np.array_equal(*pair, equal_nan=True) for pair in zip(less, jax.tree.leaves(whole), strict=True))
        except ValueError:
            same = False
        if not same:
            self._dispensable.pop()
            raise InputError(
                f"The simulated data lack {lacking[0][-1]!r}, which the observed have and the function uses."
            )

    def matched(self, values: Any) -> Any:
        """A simulation's statistics, paired with those that the same function gave for the observed data."""
        if self.summary.extract is None or not self.summary.joint or self.summary.learned:
            return values
        return Pairing(exact=True, derived=True)(values, self._given)

    def _extracted(self, prepare: Callable[[Any], Any], data: Any) -> Any:
        """In float64, except for `Statistics` in JAX: they often close over arrays, which JAX cannot use in both."""
        with nullcontext() if self._traced and self.summary.joint else jax.enable_x64(True):
            data = prepare(data)
            try:
                return self.summary.values(
                    jax.tree.map(jnp.asarray, data) if self._traced and self.summary.extract else data
                )
            except InputError:
                raise
            except Exception as error:
                message = f"the extractor failed on the observed data with {describe(error)}"
                if isinstance(data, np.ndarray) and isinstance(error, IndexError | TypeError):
                    raise OneArrayError(f"{message} The data are one array.") from error
                raise InputError(message) from error

    def concrete(self, data: Any) -> Any:
        """The values of data that are not traced, worked out in float64."""
        return _floats(self._extracted(self.prepared, data))

    def rounded(self) -> Any:
        """The values of the observed data once those are rounded to float32."""

        def coarse(data: Any) -> Any:
            data = jax.tree.map(np.asarray, self.prepared(data))
            return jax.tree.map(lambda x: x.astype(np.float32).astype(float) if x.dtype.kind == "f" else x, data)

        with np.errstate(over="ignore"):
            return _floats(self._extracted(coarse, self._observed))


def _floats(values: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.astype(float), as_arrays(values))


def missing_codes(observed: Any) -> Iterator[str]:
    """A warning for each number in the data that looks like a code for "missing": all nines, and far from the rest."""
    found = Counter()
    for leaf in jax.tree.leaves(as_arrays(observed)):
        for column in leaf.reshape(len(leaf), -1).T if leaf.ndim and leaf.size and leaf.dtype.kind != "b" else ():
            coded = np.isin(np.minimum(np.abs(column, dtype=float), 1e38).astype(np.float32), _CODES)
            if coded.any() and len(rest := column[~coded & np.isfinite(column)].astype(float)) >= 4:
                low, high, codes = rest.min(), rest.max(), column[coded]
                far = (codes > high + 2 * (high - low)) | (codes < low - 2 * (high - low)) | ((codes < 0) & (low >= 0))
                found.update(codes[far].tolist())
    for code, count in found.items():
        yield (
            f"The data hold {code:g} {'once' if count == 1 else f'{count} times'}, far from the other values. If that "
            "means a missing value, the posterior is wrong: remove it, or replace it with NaN."
        )


def require_finite(values: Any, data: Any = None) -> None:
    """Refuse values that are missing, NaN or infinite. They were extracted from `data`, if that is given."""
    if not jax.tree.leaves(values):
        raise InputError("there are no observed values.")
    for leaf in jax.tree.leaves(values):
        bad = ~np.isfinite(np.atleast_1d(leaf))
        if bad.any():
            first = int(np.argwhere(bad)[0, 0]) + 1
            extracted = data is not None and all(np.isfinite(part).all() for part in jax.tree.leaves(as_arrays(data)))
            cause = "; the data are finite, so the extractor made them, as log does of 0 (try log1p or sqrt)"
            count = f"{bad.sum()} observed value(s) are NaN or infinite"
            gaps = "" if data is None else "; remove missing values, or use nabc.Statistics, which allows for them"
            raise InputError(f"{count}, the first at position {first}{cause if extracted else gaps}.")


def require_float32(reader: Reader) -> None:
    """Refuse data that float32 simulations could not be compared with, for their scale or their rounding."""
    summary, values, coarse = reader.summary, reader.values, jax.tree.leaves(reader.rounded())
    for leaf, other in zip(jax.tree.leaves(values), coarse, strict=True):
        if leaf.ndim == 0 or leaf.size == 0 or np.isnan(leaf).any():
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
