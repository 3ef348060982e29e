"""A problem as the samplers see it: the one definition of a simulation's values and its score."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...data.latent import data_of
from ...data.observed import Reader, as_arrays
from ...errors import InputError, describe
from ...numerics.compiling import quick_jit
from ...summaries.protocol import Rule
from ...user_types import UserData
from ..priors.coordinates import Coordinates
from ..priors.prior import Prior, Theta
from ..simulators.simulator import Simulator

Values = dict[str, list[PyTree]]
"""The leaves of each rule's values."""


class TooFew(InputError):
    """A simulation gave a test only `given` values."""

    given = 0


@contextmanager
def about(name: str) -> Iterator[None]:
    """A context in which each `InputError` gets the name of this summary."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"Summary {name!r}: {error}") from error.__cause__


class Target(ABC):
    """A problem in the form that one family of samplers needs.

    One proposal takes `calls` calls of the simulator. Each is measured, and the measures are gathered.
    """

    acceptance: str
    smooth: bool  # whether simulations are weighted, and not accepted or rejected
    rules: dict[str, Rule]
    kinds: dict[str, str]  # of each rule
    size: int | None  # what the simulator is asked for, if it takes a size
    calls: int
    footprint: int  # the largest array of one proposal
    notes: list[str]  # warnings about the problem itself
    remarks: tuple[str, ...] = ()  # on how the problem was read, for the summary
    positions: np.ndarray | None = None  # of the user's rows among those that are fitted, if they differ
    named_data: PyTree = None  # the observed data as arrays by name, for a result's file

    def __init__(self, prior: Prior, simulator: Simulator) -> None:
        self.prior = prior
        self.simulator = simulator
        # The samplers' programs, and objects of any kind that hold some, so that a second run compiles nothing.
        self.compiled: dict[Hashable, Any] = {}

    @property
    def references(self) -> dict[str, PyTree]:
        """What each rule compares simulations with, before any pilot."""
        return {name: rule.reference for name, rule in self.rules.items()}

    @property
    def pilot(self) -> int:
        """The prior simulations that tune standard ABC."""
        return max(rule.pilot for rule in self.rules.values())

    def program(
        self, name: Hashable, build: Callable[[], Callable[..., PyTree]], is_light: bool = False
    ) -> Callable[..., PyTree]:
        """The function that `build` gives, compiled once for this problem: quickly, if its work `is_light`."""
        if name not in self.compiled:
            self.compiled[name] = (quick_jit if is_light else jax.jit)(build())
        return self.compiled[name]

    def coordinates(self, plain: bool = False) -> Coordinates:
        """The unconstrained coordinates in which to move the parameters."""
        if ("coordinates", plain) not in self.compiled:
            self.compiled["coordinates", plain] = Coordinates(self.prior, plain, widens=not self.simulator.traced)
        return self.compiled["coordinates", plain]

    def data(self, key: Array, theta: Theta) -> UserData:
        """One proposal's data from a JAX simulator. Several calls lie along a new leading axis. Traced."""

        def call(key: Array) -> UserData:
            return self.simulator.call(key, self.prior.in_order(theta), self.size)

        return call(key) if self.calls == 1 else jax.vmap(call)(jax.random.split(key, self.calls))

    def read(self, name: str, reader: Reader, data: UserData) -> PyTree:
        """One summary's values of one call's data."""
        extracting = False  # whether an error would be the user's extractor's, and not the pairing's
        try:
            data = reader.prepared(data_of(data))
            extracting = True
            values = reader.summary.values(data)
            extracting = False
            values = reader.matched(values)
            extracting = True
            if self.simulator.traced and type(values) is list and all(np.ndim(x) == 0 for x in values):
                return jnp.asarray(values)
            return jax.tree.map(jnp.asarray, values) if self.simulator.traced else as_arrays(values)
        except Exception as error:
            if isinstance(error, InputError) and not extracting:
                raise InputError(f"Summary {name!r}: {error}") from error.__cause__
            how = f"the extractor failed {self.simulator.extracting}" if extracting else "pairing with the data failed"
            raise InputError(f"Summary {name!r}: {how} with {describe(error)}") from error

    def tree(self, name: str, leaves: list[PyTree]) -> PyTree:
        """One rule's leaves, in the form of its observed values."""
        return jax.tree.unflatten(jax.tree.structure(self.rules[name].observed), leaves)

    def distances(self, values: Values) -> list[Array]:
        """Each test's distance for one simulation, before any pilot. Traced."""
        return [score["distance"] for score in self.score(values, self.references)["scores"].values()]

    @abstractmethod
    def measure(self, data: UserData) -> PyTree:
        """The values that the summaries take from one call's data."""

    @abstractmethod
    def gathered(self, parts: list[PyTree | None]) -> Values | None:
        """A proposal's values from the measures of a host simulator's calls, with None for each that failed."""

    @abstractmethod
    def values(self, data: UserData) -> Values:
        """A proposal's values from what `data` gave. Traced."""

    @abstractmethod
    def blank(self) -> Values:
        """The values of a failed proposal: NaN, in the shapes of any other's."""

    @abstractmethod
    def score(self, values: Values, references: dict[str, PyTree]) -> dict[str, PyTree]:
        """One proposal's `scores`, by rule, and whether it was `finite`. Traced."""
