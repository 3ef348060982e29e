"""From a user's data to checked summary values."""

import numbers
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import nullcontext

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from ..errors import InputError, PrecisionError, describe
from ..numerics.precision import is_traced
from ..summaries.protocol import Summary
from ..user_types import Path, UserColumn, UserData
from .named import columns_of, has_names, kind_of, without_names
from .pairing import KnownEntries, Pairing, without

FLOAT32_LARGEST = 1e17  # sums of the squares of larger values overflow in float32, and those of their inverses vanish
# float32's step may be at most this share of the standard error of a mean, and rounding may move the values by at most
# this share of their spread. Either is then far below what a test can detect.
_STEP_PER_ERROR = 0.05
_SHIFT_PER_SPREAD = 0.01

_FLOAT32_MAX = 1e38  # values are clipped to it before a cast, which would else warn
_FEWEST_FOR_RANGE = 4  # other values, to tell what is far from them
_FAR = 2  # times the range of the other values, beyond which one is far from them
# Numbers that surveys and instruments often write for a missing value.
_CODES = np.array([99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99_999, 999_999, 9_999_999], np.float32)


class OneArrayError(InputError):
    """An extractor indexed one array as if it had named columns."""


def _is_numbers(node: UserData) -> bool:
    """Whether a list or a tuple holds only numbers, or lists of them, and so is one array."""
    if type(node) not in (list, tuple):
        return False
    return all(
        x is None or isinstance(x, numbers.Number) or getattr(x, "ndim", 1) == 0 or (type(x) is list and _is_numbers(x))
        for x in node
    )


def _as_array(leaf: UserColumn) -> np.ndarray:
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


def as_arrays(data: UserData) -> PyTree:
    """A tree of NumPy arrays, copied. Lists of numbers, and pandas and xarray objects, become arrays."""
    if isinstance(data, np.ndarray):
        return _as_array(data)
    return jax.tree.map(_as_array, without_names(data), is_leaf=_is_numbers)


def arrays_by_name(observed: UserData) -> dict[str, PyTree]:
    """The data's numbers under the user's own names, or else under "data"."""
    arrays = as_arrays(columns_of(observed) if kind_of(observed) == "DataFrame" else observed)
    if isinstance(arrays, dict):
        return {str(name): part for name, part in arrays.items()}
    return {str((kind_of(observed) and getattr(observed, "name", None)) or "data"): arrays}


def data_length(observed: UserData) -> int:
    """The length of the longest array in the data, or 1 if they are all scalars."""
    return max((len(leaf) for leaf in jax.tree.leaves(as_arrays(observed)) if leaf.ndim), default=1)


class Reader:
    """A reader of one summary's values, which first gives data, observed or simulated, the form that suits it.

    Of labelled data, an extractor sees the numbers alone if it can work with those, and else the names too.
    `names_first` tries the two the other way round.
    """

    def __init__(self, summary: Summary, observed: UserData, traced: bool, names_first: bool = False) -> None:
        self.summary = summary
        self._observed = observed
        self._traced = traced
        self._exact = summary.joint and not summary.learned and summary.extract is None
        self._dispensable: list[list[Path]] = []
        self._known: KnownEntries = {}
        forms = (names_first, not names_first) if has_names(observed) and summary.extract else (False,)
        errors = {}
        for by_name in forms:
            self._by_name = by_name
            try:
                self._given = self._extracted(self.prepared, observed)
                self.values = _floats(self._given)
                return
            except InputError as error:
                errors[by_name] = error
        raise errors[max(errors)]  # the error with names, if those were tried

    def prepared(self, data: UserData) -> UserData:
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
        """Refuse a simulation that lacks observed entries, such as covariates, unless the extractor needs none."""
        self._dispensable.append(lacking)
        try:
            with jax.core.eval_context():
                of_the_rest = self.concrete(without(self._observed, lacking))
            pairs = zip(jax.tree.leaves(of_the_rest), jax.tree.leaves(self.values), strict=True)
            same = all(np.array_equal(*pair, equal_nan=True) for pair in pairs)
        except ValueError:
            same = False
        if not same:
            self._dispensable.pop()
            raise InputError(
                f"The simulated data lack {lacking[0][-1]!r}, which the observed have and the function uses."
            )

    def matched(self, values: UserData) -> UserData:
        """A simulation's statistics, paired with those that the same function gave for the observed data."""
        if self.summary.extract is None or not self.summary.joint or self.summary.learned:
            return values
        return Pairing(exact=True, derived=True)(values, self._given)

    def _extracted(self, prepare: Callable[[UserData], UserData], data: UserData) -> UserData:
        """The summary's values of concrete data, worked out in float64.

        `Statistics` in JAX keep the user's precision: they often close over arrays, which JAX cannot use in both.
        """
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

    def concrete(self, data: UserData) -> PyTree:
        """The values of data that are not traced, worked out in float64."""
        return _floats(self._extracted(self.prepared, data))

    def rounded(self) -> PyTree:
        """The values of the observed data once those are rounded to float32."""

        def coarse(data: UserData) -> PyTree:
            data = jax.tree.map(np.asarray, self.prepared(data))
            return jax.tree.map(lambda x: x.astype(np.float32).astype(float) if x.dtype.kind == "f" else x, data)

        with np.errstate(over="ignore"):
            return _floats(self._extracted(coarse, self._observed))


def _floats(values: UserData) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.astype(float), as_arrays(values))


def _codes_in(column: Float[np.ndarray, " rows"]) -> list[float]:
    """The values of one column that are all nines, and either far from the rest or alone in being negative."""
    is_code = np.isin(np.minimum(np.abs(column, dtype=float), _FLOAT32_MAX).astype(np.float32), _CODES)
    if not is_code.any():
        return []
    rest = column[~is_code & np.isfinite(column)].astype(float)
    if len(rest) < _FEWEST_FOR_RANGE:
        return []
    codes = column[is_code]
    margin = _FAR * np.ptp(rest)
    far = (codes > rest.max() + margin) | (codes < rest.min() - margin) | ((codes < 0) & (rest.min() >= 0))
    return codes[far].tolist()


def missing_codes(observed: UserData) -> Iterator[str]:
    """A warning for each number in the data that looks like a code for "missing": all nines, and far from the rest."""
    found: Counter[float] = Counter()
    for leaf in jax.tree.leaves(as_arrays(observed)):
        if leaf.ndim and leaf.size and leaf.dtype.kind != "b":
            for column in leaf.reshape(len(leaf), -1).T:
                found.update(_codes_in(column))
    for code, count in found.items():
        yield (
            f"The data hold {code:g} {'once' if count == 1 else f'{count} times'}, far from the other values. If that "
            "means a missing value, the posterior is wrong: remove it, or replace it with NaN."
        )


def require_finite(values: PyTree, data: UserData = None) -> None:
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
    for leaf, rounded in zip(jax.tree.leaves(reader.values), jax.tree.leaves(reader.rounded()), strict=True):
        if leaf.ndim == 0 or leaf.size == 0 or np.isnan(leaf).any():
            continue
        size = np.max(np.abs(leaf), axis=0)
        spread = np.asarray(reader.summary.spread(leaf))
        # Squares of the values, such as a variance parameter, must stay in range too.
        out_of_range = np.any((size > FLOAT32_LARGEST) | ((size > 0) & (size < 1 / FLOAT32_LARGEST)))
        too_fine = np.finfo(np.float32).eps * size > _STEP_PER_ERROR * spread / np.sqrt(len(leaf))
        moved = rounded.shape != leaf.shape or ~(np.mean(np.abs(rounded - leaf), axis=0) <= _SHIFT_PER_SPREAD * spread)
        if out_of_range or np.any((too_fine | moved) & (spread > 0)):
            raise PrecisionError(
                f"float32 cannot resolve these data (values up to {np.max(size):.3g} with a spread of "
                f"{np.min(spread):.3g}): centre and rescale them, or turn on float64 with "
                'jax.config.update("jax_enable_x64", True).'
            )
