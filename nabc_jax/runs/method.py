"""What an inference method is to a run: a typed state, three functions of it, and the draws that they lead to."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar, Generic, TypeVar

import numpy as np
from jaxtyping import PyTree

from ..numerics.rows import Rows
from ..problem.priors.prior import Theta
from ..problem.targets.target import Target, Values
from ..results.emulator import Emulator
from ..results.verdict import Verdict
from .context import RunContext
from .state import State


@dataclass(frozen=True, kw_only=True)
class TestRecord:
    """What the tests made of a run's proposals, for the diagnostics. A method that applies none leaves it empty."""

    scores: dict[str, PyTree] | None = None  # by test, with a row for each draw
    proposals: Rows | None = None  # a bounded sample of all, with `theta` and `scores`
    examples: Values | None = None  # of a few simulations from the posterior
    references: dict[str, PyTree] | None = None  # if they are not the target's
    rates: dict[str, float] = field(default_factory=dict)  # at which each test accepted


@dataclass(frozen=True)
class Draws:
    """All that a `Result` needs from a method."""

    theta: Theta | None  # None if there are no draws
    weights: np.ndarray  # they sum to 1
    ess: float
    picks: np.ndarray | None = None  # positions of the equally weighted draws; by default, each once
    acceptance_rate: float = np.nan
    tolerance_scale: float = 1.0  # above 1 while the tolerances are wider than the final ones
    tests: TestRecord = field(default_factory=TestRecord)
    info: dict[str, PyTree] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()  # for the summary
    checks: tuple[Verdict, ...] = ()  # that only the run could make; `diagnose` repeats them
    log_evidence: tuple[float, float] | None = None  # and its standard error
    emulator: Emulator | None = None
    proposals: Theta | None = None  # where to simulate next, for a method that scores none
    outliers: np.ndarray | None = None
    latent: dict[str, np.ndarray] = field(default_factory=dict)  # with a row for each draw
    failures_are_far: bool = False  # whether the method knows that no simulation failed anywhere near the draws
    target: Target | None = None  # whose prior the draws are of, if it is not the run's


S = TypeVar("S", bound=State)


class Method(ABC, Generic[S]):
    """`settings` are the arguments that decide the draws, which a checkpoint must share.

    Those named in `growing` may be larger than the checkpoint's. Those in `defaults` were not given by the user, and
    take the checkpoint's values. Those in `optional` may be absent, but then must be so from the checkpoint too.
    """

    name: ClassVar[str]
    fused: ClassVar[bool] = False  # whether every proposal comes from the prior
    more_simulations: str = "Raise max_simulations."  # what to do when the budget runs out

    growing: ClassVar[tuple[str, ...]] = ("draws",)
    optional: ClassVar[tuple[str, ...]] = ()
    defaults: tuple[str, ...] = ()

    def __init__(self, **settings: PyTree) -> None:
        self.settings = settings

    def usual_budget(self, run: RunContext) -> int:
        """The default of `max_simulations`."""
        return run.affordable(10**7)

    @abstractmethod
    def start(self, run: RunContext) -> S:
        """The state before any simulation."""

    @abstractmethod
    def steps(self, run: RunContext, state: S) -> Iterator[S]:
        """Go on from any state that was yielded, yielding after each batch. End when the draws are complete."""

    @abstractmethod
    def finish(self, run: RunContext, state: S, complete: bool) -> Draws:
        """The draws that a state holds, however early the run ended."""

    def upgraded(self, version: int, stored: dict[str, PyTree]) -> dict[str, PyTree]:
        """The fields of a state from a checkpoint of an older format, as the present one has them."""
        return stored
