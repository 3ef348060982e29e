"""What `nabc fit` and `nabc simulate` need to know of a model."""

import datetime
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import PyTree

from ..data.columns import TypedColumn, as_times, typed
from ..errors import InputError
from ..user_types import UserData, UserSimulator


class Columns(Protocol):
    """A user's table, as a model sees it."""

    names: list[str]

    def has(self, name: str) -> bool: ...
    def text(self, name: str) -> list[str]: ...
    def dates(self, name: str) -> list[datetime.date]: ...
    def numbers(self, name: str | None = None, *, allow_missing: bool = False) -> np.ndarray: ...


class Range(NamedTuple):
    """The open interval of values at which a scalar parameter makes sense."""

    lower: float = -math.inf
    upper: float = math.inf


def _cells(column: TypedColumn) -> np.ndarray:
    """Words and dates as text, with NA where one is missing. Durations are days."""
    if column.kind == "date":
        text = np.datetime_as_string(as_times("date", column.values), "auto")
        return np.where(column.missing, "NA", text)
    return np.where(column.missing, "NA", column.values).astype(str) if column.kind == "word" else column.values


def as_columns(data: UserData) -> dict[str, np.ndarray]:
    """A data set as named columns: `value` for a vector, `value_1`, ... for a matrix, and a dict's own keys."""
    columns = {}
    for keys, leaf in jax.tree_util.tree_leaves_with_path(data if isinstance(data, dict) else {"value": data}):
        name, array = jax.tree_util.keystr(keys, simple=True, separator="_"), np.asarray(leaf)
        if array.ndim not in (1, 2) or array.dtype.kind == "c":
            raise InputError(f"A table holds vectors and matrices of numbers, and {name!r} is neither.")
        array = array if array.dtype.kind in "biuf" else _cells(typed(array, f"The column {name!r}"))
        parts = {name: array} if array.ndim == 1 else {f"{name}_{i}": x for i, x in enumerate(array.T, 1)}
        columns.update(parts)
    if len({len(column) for column in columns.values()}) != 1:
        raise InputError("The simulator must return arrays of one length for them to be written as a table.")
    return columns


def count_rows(observed: UserData) -> int:
    """The length of the longest array in the data."""
    return max(len(np.atleast_1d(leaf)) for leaf in jax.tree.leaves(observed))


@dataclass(frozen=True)
class Model:
    """`prior` and `summaries` are functions of the observed data, so that they can take its scale.

    `parameters` gives each one's range, or None if that is unknown. With no `read`, the data are one column,
    which `--column` chooses and `--difference` differences. `write` is the inverse of `read`.
    """

    name: str
    parameters: Mapping[str, Range | None]
    simulate: UserSimulator
    prior: Callable[[PyTree], Mapping[str, PyTree]]
    summaries: Callable[[PyTree], Mapping[str, PyTree] | None]
    read: Callable[[Columns], PyTree] | None = None
    write: Callable[[PyTree], Mapping[str, np.ndarray]] = as_columns
    count: Callable[[PyTree], int] = count_rows  # the `n_observed` that is reported
    closed: bool = False  # whether `--set` may give the ends of a range
    defaults: Mapping[str, PyTree] = field(default_factory=dict)  # for parameters that `--set` leaves out
    sampler: str = "rejection"  # unless `--sampler` names another
    draws: int = 4000  # unless `--draws` gives others
    configure: Callable[[Mapping[str, Columns]], "Model"] | None = None  # takes the side tables of `--table`
    likelihood: Callable[[PyTree, PyTree], PyTree] | None = None  # (theta, observed) -> its log, for `--exact`
    required: tuple[str, ...] = ()  # parameters with no default prior, which `--set` or `--prior` must give
    allows_missing: bool = False  # whether its one column may have gaps
    latent: tuple[str, ...] = ()  # unobserved entries of the simulator's output, unless `--latent` names others
    numpyro_prior: Callable[..., object] | None = None  # in the place of `prior` and `parameters`


def rounded_outwards(lower: float, upper: float) -> tuple[float, float]:
    """An interval with short ends that holds this one, so that a prior can be printed exactly."""

    def end(value: float, step: Callable[[float], int]) -> float:
        place = math.floor(math.log10(min(abs(value) or math.inf, upper - lower))) - 1
        return float(f"{step(value / 10.0**place)}e{place}")

    if not 1e-290 < upper - lower < 1e290:
        raise InputError("The data are too large or too small to compute with, so rescale them.")
    return end(lower, math.floor), end(upper, math.ceil)


def variance_range(observed: np.ndarray) -> tuple[float, float]:
    """10 standard errors of log(variance) each way, or a factor of 30 if that is less."""
    if len(observed) < 2:
        raise InputError(f"A variance needs several values, and there are {len(observed)}.")
    with np.errstate(over="ignore", invalid="ignore"):
        variance = float(np.var(observed)) if np.ptp(observed) else float(observed[0] ** 2) or 1.0  # the test refuses
    factor = min(math.exp(10 * math.sqrt(2 / len(observed))), 30)
    return variance / factor, variance * factor
