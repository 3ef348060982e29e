"""Ready extractors, which take a data set to summary values. They work on NumPy and JAX arrays.

Each acts along the first axis, and `chain` joins them: `chain(lambda data: data["cases"], odd)`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from .arguments import whole_number
from .errors import InputError

__all__ = ["chain", "even", "lagged_pairs", "odd", "thin"]

Extractor = Callable[[Any], Any]


def odd(values: Any) -> Any:
    """The first, third, fifth... values: odd when counted from 1, as in the paper."""
    return _thin(2, 0, values)


def even(values: Any) -> Any:
    """The second, fourth, sixth... values."""
    return _thin(2, 1, values)


def thin(step: int, start: int = 0) -> Extractor:
    """An extractor of every `step`-th value, from the index `start`."""
    return partial(_thin, whole_number("step", step), whole_number("start", start, 0))


def lagged_pairs(lag: int = 1, step: int = 1, start: int = 0) -> Extractor:
    """An extractor of the pairs (x[t], x[t + lag]) for t = start, start + step, ..., for `Correlation`."""
    return partial(_pairs, whole_number("lag", lag), whole_number("step", step), whole_number("start", start, 0))


def chain(*extractors: Extractor) -> Extractor:
    """An extractor that applies these in turn, from left to right."""
    for extractor in extractors:
        if not callable(extractor):
            raise InputError(f"chain joins functions of the data, not {extractor!r}.")
    return partial(_chain, extractors)


def _require_series(values: Any) -> None:
    if not getattr(values, "ndim", 0):
        raise InputError(
            f"this extractor needs an array of values, not a {type(values).__name__}: "
            "use chain to pick one from the data first."
        )


def _thin(step: int, start: int, values: Any) -> Any:
    _require_series(values)
    return values[start::step]


def _pairs(lag: int, step: int, start: int, values: Any) -> Any:
    _require_series(values)
    if values.ndim != 1:
        raise InputError(f"lagged_pairs needs one series, of shape (n,), not values of shape {values.shape}.")
    return values.__array_namespace__().stack([values[:-lag][start::step], values[lag:][start::step]], axis=-1)


def _chain(extractors: tuple[Extractor, ...], data: Any) -> Any:
    for extractor in extractors:
        data = extractor(data)
    return data
