"""The state that `rejection`, `smc` and `mcmc` share."""

import math
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import TypeVar

from jaxtyping import PyTree

from ..numerics.rows import Rows
from ..posterior.mixture import Mixture
from ..problem.targets.target import Target, Values
from ..results.verdict import Verdict
from ..runs.state import State
from ..summaries.synthetic import Weighting


class Phase(Enum):
    """What a run is doing."""

    PILOT = "pilot"  # finding standard ABC's scales and tolerance, from the prior
    TUNING = "tuning"  # finding the scales and the replicates of `Statistics`
    STAGES = "stages"
    CHAINS = "chains"


@dataclass(frozen=True)
class Stage:
    """Proposals from one source, until `goal` effective draws are accepted with every tolerance widened by `scale`."""

    number: int  # which names its random stream
    scale: float
    goal: float
    next: int = 0  # the index of the next proposal
    kept: list[Rows] = field(default_factory=list)  # the accepted rows, with their `weight`
    total: float = 0.0  # of the weights
    squares: float = 0.0
    done: bool = False
    simulations: int = 0
    accepted: float = 0.0
    passed: dict[str, float] = field(default_factory=dict)  # by test
    proposals: list[Rows] = field(default_factory=list)  # the first few, accepted or not
    examples: list[Values] = field(default_factory=list)

    @property
    def effective(self) -> float:
        """The effective number of draws."""
        return self.total**2 / self.squares if self.squares else 0.0

    @property
    def acceptance(self) -> float:
        """The share of the simulations that were accepted."""
        return self.accepted / max(self.simulations, 1)

    def aiming_at(self, goal: float) -> "Stage":
        """The stage with a goal at least this high. One that was done goes on from its last draw."""
        if goal <= self.goal:
            return self
        if not self.done or self.effective >= goal:
            return replace(self, goal=goal)
        return replace(self, goal=goal, done=False, next=int(self.kept[-1]["index"][-1]) + 1)


@dataclass(frozen=True)
class Tuning:
    """A round of the search that prepares `Statistics`. The last fields are set once it has ended."""

    round: int = 0
    mixture: Mixture | None = None  # None for the prior
    next: int = 0
    rows: list[Rows] = field(default_factory=list)  # with each proposal's replicates as `values`
    power: float = 0.0  # of the density, that the mixture was fitted to
    volume: float = math.inf  # the mean log sd of the mixture, when it last narrowed
    steady: int = 0  # rounds since then
    weighting: Weighting | None = None
    checks: list[Verdict] = field(default_factory=list)
    cost: float = 0.0  # the simulations that an effective draw is expected to take
    near: Rows | None = None  # a few of the best proposals


@dataclass(frozen=True, kw_only=True)
class Staged(State):
    """`tuned` holds the references that the pilot set."""

    phase: Phase
    stage: Stage
    tuned: dict[str, PyTree] = field(default_factory=dict)
    tuning: Tuning | None = None

    def references(self, target: Target) -> dict[str, PyTree]:
        """What each test compares simulations with."""
        return target.references | self.tuned


StagedT = TypeVar("StagedT", bound=Staged)
