"""What the course of `indirect` asks of a kind of likelihood."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..estimators.interface import Shapes, Simulations, table_of
from ..estimators.region import Region, region_about
from ..numerics.rows import Rows
from ..problem.priors.prior import Theta
from ..problem.targets.joint import JointTarget
from ..results.emulator import Emulator
from ..results.verdict import Verdict

_GUIDES = 4000  # simulations that stand for all, where there are no guides


@dataclass(frozen=True)
class Round:
    """What a result tells of one fit."""

    simulations: int  # made before it
    used: int  # of those, in its region
    mean: np.ndarray  # of each entry of the parameters, under its posterior
    sd: np.ndarray


class Fit(NamedTuple):
    """An emulator, and the positions of the simulations in its region."""

    emulator: Emulator
    inside: np.ndarray


class Findings(NamedTuple):
    """What a kind of likelihood adds to a result."""

    checks: list[Verdict]
    info: dict[str, Any]
    outliers: np.ndarray | None = None


class Learner(ABC):
    """Simulations come as `Rows` with `theta`, `values` and `index`, in the order of that index."""

    power: float  # of the likelihood, in the posterior that is simulated from
    costly: bool  # whether the likelihood costs so much that it is sampled with few evaluations
    fewest: int  # valid simulations, without which nothing can be fitted
    least_budget: int  # below which the rounds are too small
    twins: int = 0  # pairs of simulations at the same parameters, that the first round is to hold

    def __init__(self, target: JointTarget, robust: bool) -> None:
        self.target: Any = target
        self.robust = robust
        groups = getattr(target, "groups", None)
        names = target.prior.varying if groups is None else groups.seen
        self.shapes: Shapes = {name: tuple(target.prior.example[name].shape) for name in names}
        self.dimension = sum(int(np.prod(shape)) for shape in self.shapes.values())

    def table_of(self, theta: Theta | None) -> np.ndarray | None:
        """Any parameters, as the likelihood takes them."""
        return None if theta is None else table_of(self.shapes, theta)

    def region(
        self, table: np.ndarray, valid: np.ndarray, guides: np.ndarray | None, fewest: int, rng: np.random.Generator
    ) -> Region:
        """That about the `guides`, or with none about all the simulations. It holds an eighth of a small budget."""
        wanted = table[rng.permutation(len(table))[:_GUIDES]] if guides is None else guides
        return region_about(wanted, table[valid], max(fewest, min(int(valid.sum()) // 8, 1000)))

    @abstractmethod
    def simulations(self, rows: Rows) -> Simulations:
        """As the likelihood takes them."""

    @abstractmethod
    def fitted(self, rows: Rows, guides: Theta | None, final: bool, rng: np.random.Generator) -> Fit:
        """A quick fit, or the `final` one, in the region about the guides."""

    @abstractmethod
    def round_size(self, left: int, rounds_left: int, history: list[Round]) -> tuple[int, int]:
        """The simulations of the next round, of those `left`; and the rounds that are then left."""

    def rounds_for(self, simulations: int) -> int:
        """The most rounds that they are laid out in: one more for every 65% more."""
        return max(round(2 * np.log(simulations / 80)), 1)

    def unseen(self, rows: Rows) -> np.ndarray:
        """Marks the simulations that no member trains on."""
        return np.zeros(len(rows["index"]), bool)

    def nearest(self, rows: Rows, emulator: Emulator) -> np.ndarray | None:
        """The positions of the simulations nearest to the data, if plain ABC is to guide the rounds too."""
        return None

    def rival(
        self, rows: Rows, guides: Theta | None, trained: bool, rng: np.random.Generator
    ) -> "tuple[Learner, Emulator] | None":
        """Another kind of likelihood, which may tell the parameters better: roughly fitted, or `trained`."""
        return None

    def examples(self, rows: Rows) -> np.ndarray:
        """The statistics that the target's labels name, for these simulations."""
        return self.simulations(rows).data.statistics

    @abstractmethod
    def findings(self, emulator: Emulator, rows: Rows, fresh: Rows, draws: Theta, rng: np.random.Generator) -> Findings:
        """The checks of this kind: `fresh` simulations are from near the posterior, and `rows` all the others."""
