"""Simulators that take many parameter sets in one call."""

import hashlib
from collections.abc import Callable, Mapping
from functools import update_wrapper
from typing import Any

import numpy as np

from ..errors import InputError
from .calls import Call, is_refusal

_USUAL_ROWS = 256  # enough to repay a call, and few enough that several workers share a round


def _rows(data: Any, count: int) -> list[Any]:
    """The data set of each parameter set."""
    if isinstance(data, Mapping):
        parts = {name: _rows(part, count) for name, part in data.items()}
        return [{name: rows[at] for name, rows in parts.items()} for at in range(count)]
    if isinstance(data, tuple):
        return list(zip(*(_rows(part, count) for part in data), strict=True))
    library = type(data).__module__.partition(".")[0]
    if library in ("pandas", "polars") and hasattr(data, "columns"):
        return _rows({name: data[name].to_numpy() for name in data.columns}, count)
    if not isinstance(data, list) and library != "xarray":
        data = np.asarray(data)
    shape = (len(data),) if isinstance(data, list) else data.shape
    if shape[:1] != (count,):
        raise InputError(
            f"A batched simulator must return a data set for each parameter set, along the first axis. It was given "
            f"{count} and returned the shape {shape}."
        )
    return list(data)


class Batched:
    """A simulator of up to `rows` parameter sets at once. Called itself, it takes one, as any other does."""

    def __init__(self, function: Callable[..., Any], rows: bool | int) -> None:
        update_wrapper(self, function, updated=())
        self.function, self.rows = function, _USUAL_ROWS if rows is True else int(rows)

    def __call__(self, rng: np.random.Generator, theta: dict[str, Any], *args: Any, **named: Any) -> Any:
        return self.many(rng, {name: np.array([value]) for name, value in theta.items()}, *args, **named)[0]

    def many(self, rng: np.random.Generator, theta: dict[str, np.ndarray], *args: Any, **named: Any) -> list[Any]:
        """A data set for each row of `theta`, with None for any that failed."""
        count, data = len(next(iter(theta.values()))), self.function(rng, theta, *args, **named)
        return [None] * count if is_refusal(data) else [None if is_refusal(x) else x for x in _rows(data, count)]


def merged(calls: list[Call]) -> Call:
    """One call of `Batched.many` in the place of these. Its generator depends on all their seeds."""
    digest = hashlib.blake2b(repr([call.seed for call in calls]).encode(), digest_size=16).digest()
    theta = {name: np.array([call.theta[name] for call in calls]) for name in calls[0].theta}
    return Call(np.frombuffer(digest, "<u4").tolist(), theta, calls[0].size)
