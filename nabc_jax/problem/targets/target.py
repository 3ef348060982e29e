"""A problem as the samplers see it: the one definition of a simulation's values and its score."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...data.observed import Reader, as_arrays
from ...errors import InputError, describe
from ...summaries.protocol import Rule
from ..priors.coordinates import Coordinates
from ..priors.prior import Prior, Theta
from ..simulators.simulator import Simulator

Values = dict[str, list[Any]]
"""The leaves of each rule's values."""


class TooFew(InputError):
    """A simulation gave a test only `given` values."""

    given = 0


@contextmanager
def about(name: str) -> Iterator[None]:
    """Errors within name this summary."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"Summary {name!r}: {error}") from error.__cause__


class Target(ABC):
    """One proposal takes `calls` calls of the simulator. Each is measured, and the measures are gathered."""

    acceptance: str
    smooth: bool  # whether simulations are weighted, and not accepted or rejected
    rules: dict[str, Rule]
    kinds: dict[str, str]  # of each rule
    size: int | None  # what the simulator is asked for, if it takes a size
    calls: int
    footprint: int  # the largest array of one proposal
    notes: list[str]  # warnings about the problem itself
    remarks: tuple[str, ...] = ()  # on how the problem was read, for the summary

    def __init__(self, prior: Prior, simulator: Simulator) -> None:
        self.prior, self.simulator = prior, simulator
        self.compiled: dict[Any, Any] = {}  # the samplers' programs, so that a second run compiles nothing

    @property
    def references(self) -> dict[str, Any]:
        """What each rule compares simulations with, before any pilot."""
        return {name: rule.reference for name, rule in self.rules.items()}

    @property
    def pilot(self) -> int:
        """The prior simulations that tune standard ABC."""
        return max(rule.pilot for rule in self.rules.values())

    def program(self, name: Any, build: Callable[[], Callable[..., Any]]) -> Callable[..., Any]:
        """The function that `build` gives, compiled once for this problem."""
        if name not in self.compiled:
            self.compiled[name] = jax.jit(build())
        return self.compiled[name]

    def coordinates(self, plain: bool = False) -> Coordinates:
        """Those in which to move the parameters."""
        if ("coordinates", plain) not in self.compiled:
            self.compiled["coordinates", plain] = Coordinates(self.prior, plain, widens=not self.simulator.traced)
        return self.compiled["coordinates", plain]

    def data(self, key: Any, theta: Theta) -> Any:
        """One proposal's data from a JAX simulator. Several calls lie along a new leading axis. Traced."""

        def call(key: Any) -> Any:
            return self.simulator.call(key, self.prior.in_order(theta), self.size)

        return call(key) if self.calls == 1 else jax.vmap(call)(jax.random.split(key, self.calls))

    def read(self, name: str, reader: Reader, data: Any) -> Any:
        """One summary's values of one call's data."""
        extracting = False
        try:
            data, extracting = reader.prepared(data), True
            values, extracting = reader.summary.values(data), False
            values, extracting = reader.matched(values), True
            if self.simulator.traced and type(values) is list and all(np.ndim(x) == 0 for x in values):
                return jnp.asarray(values)
            return jax.tree.map(jnp.asarray, values) if self.simulator.traced else as_arrays(values)
        except Exception as error:
            if isinstance(error, InputError) and not extracting:
                raise InputError(f"Summary {name!r}: {error}") from error.__cause__
            how = f"the extractor failed {self.simulator.extracting}" if extracting else "pairing with the data failed"
            raise InputError(f"Summary {name!r}: {how} with {describe(error)}") from error

    def tree(self, name: str, leaves: list[Any]) -> Any:
        """One rule's leaves, in the form of its observed values."""
        return jax.tree.unflatten(jax.tree.structure(self.rules[name].observed), leaves)

    def distances(self, values: Values) -> list[Any]:
        """Each test's distance for one simulation, before any pilot. Traced."""
        return [score["distance"] for score in self.score(values, self.references)["scores"].values()]

    @abstractmethod
    def measure(self, data: Any) -> Any:
        """What counts of one call's data."""

    @abstractmethod
    def gathered(self, parts: list[Any]) -> Values | None:
        """A proposal's values from the measures of a host simulator's calls, with None for each that failed."""

    @abstractmethod
    def values(self, data: Any) -> Values:
        """A proposal's values from what `data` gave. Traced."""

    @abstractmethod
    def blank(self) -> Values:
        """The values of a failed proposal: NaN, in the shapes of any other's."""

    @abstractmethod
    def score(self, values: Values, references: dict[str, Any]) -> dict[str, Any]:
        """`scores`, by rule, of one proposal, and whether it was `finite`. Traced."""
