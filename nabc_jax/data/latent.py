"""A simulator's latent entries, apart from its data. Workers load this, so it imports no JAX."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import update_wrapper

import numpy as np

from ..errors import InputError
from ..user_types import UserData
from .containers import is_table
from .named import entries_of, kind_of
from .outcomes import OutcomeCoding

DATA = "(data)"
LATENT = "(latent)"
"""With `DATA`, the keys of an output that has been split."""

START = "(start) "
"""Among the parameters of one call, how the name of a latent value from which to start begins."""


def data_of(output: UserData) -> UserData:
    """The data of an output, whether or not it has been split."""
    return output[DATA] if type(output) is dict and LATENT in output else output


def _as_dict(output: UserData) -> UserData:
    return output._asdict() if hasattr(output, "_asdict") else output


def entries_in(output: UserData) -> dict[str, UserData]:
    """The entries of an output by name; none if it is one array."""
    output = _as_dict(output)
    return {str(name): part for name, part in entries_of(output).items()} if is_table(output) else {}


@dataclass(frozen=True)
class LatentEntries:
    """Which entries of a simulator's output are what.

    Attributes:
        names: Those that the user called latent.
        hidden: Those of them that are no column of the data. The others are columns with gaps.
        lone: If the observed data have no names, the entry that stands for them.
    """

    names: tuple[str, ...]
    hidden: tuple[str, ...]
    lone: str | None

    def split(self, output: UserData) -> dict[str, UserData]:
        """One output, or a table's data, as its `DATA` and its `LATENT` entries."""
        output = _as_dict(output)
        entries = entries_in(output)
        if lacking := [name for name in self.names if name not in entries]:
            given = f"only {', '.join(map(repr, entries))}" if entries else "no named entries: return a dict of them"
            raise InputError(f"latent names {lacking[0]!r}, and the simulations have {given}.")
        latent = {name: entries[name] for name in self.hidden}
        others = [name for name in entries_of(output) if str(name) not in self.hidden]
        if self.lone is None:
            data = output[others] if kind_of(output) else {name: output[name] for name in others}
        elif self.lone in entries or len(others) == 1:
            data = entries[self.lone if self.lone in entries else str(others[0])]
        else:
            raise InputError(
                f"The observed data are one array, and the simulations have {len(others)} entries that are not latent"
                f"{': ' if others else ''}{', '.join(map(repr, others))}. Leave exactly one out of latent, or give the "
                "data as a dict or a frame, under the simulator's names."
            )
        return {DATA: data, LATENT: latent}


class Restartable:
    """A simulator that takes `start`, as one that does not. It finds any start among its parameters."""

    def __init__(self, function: Callable[..., UserData]) -> None:
        update_wrapper(self, function, updated=())
        self.function = function
        signature = inspect.signature(function)
        self.__signature__ = signature.replace(
            parameters=[x for x in signature.parameters.values() if x.name != "start"]
        )

    def __call__(self, source: object, theta: dict[str, UserData], *arguments: object, **named: object) -> UserData:
        start = {name.removeprefix(START): theta[name] for name in theta if name.startswith(START)}
        if start:
            theta = {name: x for name, x in theta.items() if not name.startswith(START)}
        by_keyword = dict(zip(list(self.__signature__.parameters)[2:], arguments, strict=False))
        return self.function(source, theta, **by_keyword, **named, start=start or None)


def takes_start(function: Callable[..., UserData]) -> bool:
    """Whether a simulator has an argument named `start`."""
    with suppress(ValueError, TypeError):
        return "start" in list(inspect.signature(function).parameters)[2:]
    return False


class SplitSimulator:
    """A simulator whose output is split, and whose outcomes are numbers."""

    def __init__(self, function: Callable[..., UserData], entries: LatentEntries, coding: OutcomeCoding) -> None:
        update_wrapper(self, function, updated=())
        self.function = function
        self.entries = entries
        self.coding = coding

    def _split(self, output: UserData) -> UserData:
        if isinstance(output, list) and any(isinstance(part, Mapping) for part in output):  # of a batched simulator
            return list(map(self._split, output))
        if output is None or (isinstance(output, float | np.floating) and not np.isfinite(output)):  # it failed
            return output
        parts = self.entries.split(output)
        return parts | {DATA: self.coding.encoded(parts[DATA])}

    def __call__(self, *arguments: object, **named: object) -> UserData:
        return self._split(self.function(*arguments, **named))
