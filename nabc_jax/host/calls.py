"""One call of a host simulator, and all the ways in which it can end."""

from collections.abc import Callable, Iterator
from enum import IntEnum
from traceback import format_exc
from typing import Any, NamedTuple

import numpy as np

from ..errors import SimulatorError, describe

_MOST_SPELLED = 30  # values of one parameter in a message


class Status(IntEnum):
    """How one simulation ended."""

    OK = 0
    NOT_FINITE = 1
    TIMED_OUT = 2
    LOST = 3  # with its worker


class Call(NamedTuple):
    """`seed` makes the call's generator. `size` is None for a simulator that takes none."""

    seed: list[int]
    theta: dict[str, Any]
    size: int | None


class Failure(NamedTuple):
    """An exception in the simulator, as text, because not every exception survives a trip between processes."""

    theta: dict[str, Any]
    cause: str
    traceback: str

    def error(self) -> SimulatorError:
        """The error to raise."""
        error = SimulatorError(f"The simulator failed at {spelled(self.theta)} with {self.cause}", self.theta)
        error.add_note(self.traceback)
        return error


Outcomes = Iterator[tuple[int, Any]]
"""Each call's position with its data, a `Status` other than OK, or a `Failure`. Any after a failure may be missing."""


def spelled(theta: dict[str, Any]) -> str:
    """Parameters, for a message."""

    def text(value: np.ndarray) -> str:
        if value.size <= _MOST_SPELLED:
            return repr(value.tolist())
        return f"{value.size} values from {value.min():.6g} to {value.max():.6g}"

    return ", ".join(f"{name} = {text(np.asarray(value))}" for name, value in theta.items())


def plain_rows(draws: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    """Each of many draws, as a host simulator receives it."""
    wide = (x.astype(float) if x.dtype.kind == "f" else x for x in draws.values())
    columns = [x.tolist() if x.ndim == 1 else list(x) for x in wide]
    return [dict(zip(draws, row, strict=True)) for row in zip(*columns, strict=True)]


def outcome_of(function: Callable[..., Any], call: Call) -> Any:
    """Make the call. The simulator gets copies, and may fill the same buffer every time."""
    size = () if call.size is None else (call.size,)
    try:
        data = function(np.random.default_rng(call.seed), _copied(call.theta), *size)
        return Status.NOT_FINITE if is_refusal(data) else _copied(data)
    except (Exception, SystemExit) as error:
        return Failure(call.theta, describe(error), format_exc())


def is_refusal(data: Any) -> bool:
    """Whether this is None, or one number that is NaN or infinite."""
    single = isinstance(data, float | np.floating) or getattr(data, "shape", None) == ()
    return data is None or (single and not np.isfinite(data))


def in_turn(function: Callable[..., Any], calls: list[Call]) -> Outcomes:
    """The calls one after another, in this process."""
    for position, call in enumerate(calls):
        yield position, (outcome := outcome_of(function, call))
        if isinstance(outcome, Failure):
            return


def watched(function: Callable[..., Any], rng: np.random.Generator, *args: Any) -> tuple[Any, bool]:
    """The simulator's data, and whether it used its generator."""

    def state() -> Any:
        return rng.bit_generator.state, getattr(rng.bit_generator.seed_seq, "n_children_spawned", 0)

    before, data = state(), function(rng, *args)
    return data, state() != before


def _copied(data: Any) -> Any:
    if isinstance(data, np.ndarray):
        return data.copy()
    if type(data) is dict:
        return {name: _copied(part) for name, part in data.items()}
    if type(data) in (list, tuple):
        return type(data)(map(_copied, data))
    return data.copy(deep=True) if type(data).__module__.startswith(("pandas", "xarray")) else data
