"""Give a user's simulator its covariates."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial, wraps

import numpy as np
from jaxtyping import Array, Bool, Int

from ...data.columns import typed
from ...data.covariates import Coding, columns_in, is_category
from ...errors import InputError
from ...host import HostSimulator
from ...host.covariates import OwnCovariates
from ...numerics.arrays import AnyArray
from ...user_types import UserData, UserFunction, UserSimulator


class Categories:
    """A text column inside compiled code, where text cannot go. Compare it with `==` or `!=`, or use its `codes`."""

    def __init__(self, codes: Int[Array, " rows"], levels: list[str]) -> None:
        self.codes = codes
        self.levels = levels
        self.shape = codes.shape

    def __eq__(self, level: object) -> Bool[Array, " rows"]:  # pyright: ignore[reportIncompatibleMethodOverride]
        if level not in self.levels:
            raise InputError(f"{level!r} is none of this covariate's categories, {self.levels}.")
        return self.codes == self.levels.index(str(level))

    def __ne__(self, level: object) -> Bool[Array, " rows"]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return ~self.__eq__(level)

    def __len__(self) -> int:
        return len(self.codes)


def all_arguments_of(function: UserFunction) -> dict[str, inspect.Parameter]:
    """A function's arguments by name; none if Python cannot tell."""
    with suppress(ValueError, TypeError):
        return dict(inspect.signature(function).parameters)
    return {}


def arguments_of(function: UserFunction) -> dict[str, inspect.Parameter]:
    """The simulator's arguments after the first two."""
    function = function.fn if isinstance(function, HostSimulator) else function
    return dict(list(all_arguments_of(function).items())[2:])


def rewrapped(simulate: UserFunction, change: Callable[[UserFunction], UserFunction]) -> UserFunction:
    """A simulator of the same kind, whose function is changed."""
    if not isinstance(simulate, HostSimulator):
        return change(simulate)
    function = simulate.fn if type(simulate).__call__ is HostSimulator.__call__ else simulate
    timeout = getattr(simulate, "timeout", None)
    return HostSimulator(change(function), timeout, batched=getattr(simulate, "batched", False))


def as_numbers(column: AnyArray) -> AnyArray:
    """A covariate that JAX can take: dates as days since 1970, and durations as days. Words stay as they are."""
    if column.dtype.kind in "biuf" or (found := typed(column)).kind == "word":
        return column
    return found.values


def _or_with_numbers(function: UserFunction, numbers: UserData) -> UserFunction:
    """A JAX simulator that gets its covariates as `numbers`, if it cannot work with them as they are."""

    @wraps(function)
    def simulate(*arguments: object, covariates: UserData, **named: object) -> UserData:
        with suppress(TypeError, ValueError):
            return function(*arguments, covariates=covariates, **named)
        return function(*arguments, covariates=numbers, **named)

    return simulate


def with_covariates(simulate: UserSimulator, covariates: UserData) -> UserFunction:
    """The simulator with a fresh copy of its covariates given at each call, if it takes any.

    One in JAX gets NumPy arrays in the place of a frame.
    """
    arguments = arguments_of(simulate)
    if "covariates" not in arguments:
        return simulate
    if covariates is None:
        if arguments["covariates"].default is inspect.Parameter.empty:
            raise InputError("The simulator takes covariates, and the problem has none: give it covariates=.")
        return simulate
    if isinstance(simulate, HostSimulator):
        return rewrapped(simulate, lambda function: partial(OwnCovariates(function), covariates=covariates))
    columns = columns_in(covariates)
    numbers = {name: as_numbers(column) for name, column in columns.items()}
    simulate = OwnCovariates(simulate)
    if any(numbers[name] is not column for name, column in columns.items()):
        simulate = _or_with_numbers(simulate, numbers.get("", numbers))
    return partial(simulate, covariates=columns.get("", columns))


def category_codes(column: np.ndarray, known: list[str]) -> tuple[Int[np.ndarray, " rows"], list[str]]:
    """The place of each word among the categories, and those: the `known` ones, and then any others."""
    found = typed(column)
    levels = [*known, *(level for level in found.levels if level not in known)]
    codes = {level: code for code, level in enumerate(levels)}
    return np.array([codes[word] for word in found.values]), levels


def columns_for_jax(
    columns: Mapping[str, AnyArray], fitted: Coding
) -> tuple[dict[str, np.ndarray], dict[str, list[str]]]:
    """Covariates as numbers, with the words as the codes that they had when fitted; and the levels of those words."""
    known = dict(zip(fitted.names, fitted.levels, strict=True))
    numbers: dict[str, np.ndarray] = {}
    levels: dict[str, list[str]] = {}
    for name, column in columns.items():
        if is_category(column):
            numbers[name], levels[name] = category_codes(np.asarray(column), known.get(name, []))
        else:
            numbers[name] = np.asarray(as_numbers(column))
    return numbers, levels
