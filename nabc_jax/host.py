"""Simulators that are not written in JAX. Workers import this module, so it must not import JAX."""

from collections.abc import Callable
from functools import lru_cache
from traceback import format_exc
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from .errors import InputError, SimulatorError, describe

Function = Callable[[np.random.Generator, dict[str, Any], int], Any]


class HostSimulator:
    """Wraps `fn(rng, theta, size)`, plain Python with a NumPy generator, for use as `simulate`.

    Each proposal gets its own generator. `theta` holds Python numbers, and arrays for vector parameters.
    """

    def __init__(self, fn: Function) -> None:
        if not callable(fn):
            raise InputError(f"HostSimulator needs a function fn(rng, theta, size), not {fn!r}.")
        self.fn = fn

    def __call__(self, rng: np.random.Generator, theta: dict[str, Any], size: int) -> Any:
        return self.fn(rng, theta, size)


class Failure(NamedTuple):
    """An exception in the simulator, as text, because not every exception survives a trip between processes."""

    theta: dict[str, Any]
    cause: str
    traceback: str

    def error(self) -> SimulatorError:
        """The error to raise."""
        where = ", ".join(f"{name} = {np.asarray(value).tolist()!r}" for name, value in self.theta.items())
        error = SimulatorError(f"The simulator failed at {where} with {self.cause}", self.theta)
        error.add_note(self.traceback)
        return error


def plain_theta(draws: dict[str, np.ndarray], row: int) -> dict[str, Any]:
    """One row of many draws, as a host simulator receives it."""
    wide = {name: x[row].astype(float) if x.dtype.kind == "f" else x[row].copy() for name, x in draws.items()}
    return {name: x.item() if x.ndim == 0 else x for name, x in wide.items()}


@lru_cache(maxsize=4)
def _unpickled(function: bytes) -> Function:
    return cloudpickle.loads(function)


def simulate_many(
    function: Function | bytes, stream: list[int], size: int, index: np.ndarray, draws: dict[str, np.ndarray]
) -> list[Any]:
    """The data simulated for each proposal in turn. A `Failure` ends the list."""
    simulate = _unpickled(function) if isinstance(function, bytes) else function
    out = []
    for row, number in enumerate(index.tolist()):
        try:
            data = simulate(np.random.default_rng([*stream, number]), plain_theta(draws, row), size)
            out.append(_copied(data))
        except Exception as error:
            return [*out, Failure(plain_theta(draws, row), describe(error), format_exc())]
    return out


def _copied(data: Any) -> Any:
    """A simulator may fill the same buffer at every call."""
    if isinstance(data, np.ndarray):
        return data.copy()
    if type(data) is dict:
        return {name: _copied(part) for name, part in data.items()}
    return type(data)(map(_copied, data)) if type(data) in (list, tuple) else data
