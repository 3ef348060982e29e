"""What the sampler of groups needs of a prior.

The prior is given in unconstrained coordinates: one vector of shared coordinates, and one of group-level coordinates
for each group. Either may be empty.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .ties import Ties

Theta = dict[str, np.ndarray]
Shared = Float[np.ndarray, "chains shared"]
GroupLevel = Float[np.ndarray, "chains groups group_level"]
Which = Int[np.ndarray, "chains groups"]


class PriorPoint(NamedTuple):
    """The prior at some chains' coordinates.

    Attributes:
        theta: The parameters of each group, the shared ones included, with the leading axes (chains, groups).
        log_shared: The log density of the shared coordinates.
        log_group_level: That of each group's coordinates, given the shared ones. A tied one counts by its share.
        log_tied: The part of that which the tied coordinates make.
        mean: Of a normal law close to that of a group's coordinates, given the shared ones. One may serve all groups.
        precision: Of the same law.
    """

    theta: Theta
    log_shared: Float[np.ndarray, " chains"]
    log_group_level: Float[np.ndarray, "chains groups"]
    log_tied: Float[np.ndarray, "chains groups"]
    mean: Float[np.ndarray, "chains #groups group_level"]
    precision: Float[np.ndarray, "chains #groups group_level group_level"]


class Hierarchy(ABC):
    """A prior under which the groups are independent, given the shared coordinates.

    Attributes:
        in_likelihood: The positions of the shared coordinates on which the likelihood depends.
        population: The positions of the other shared coordinates, which only the groups' prior reads.
        ties: Which groups share a coordinate, if any do. The groups are then independent given those too.
    """

    ties: Ties | None = None
    in_likelihood: Int[np.ndarray, " in_likelihood"] = np.zeros(0, int)
    population: Int[np.ndarray, " population"] = np.zeros(0, int)

    @abstractmethod
    def at(self, shared: Shared, group_level: GroupLevel, which: Which | None = None) -> PriorPoint:
        """Evaluate the prior. `which` says whose coordinates these are: by default, those of all groups in turn."""

    @abstractmethod
    def unconstrain(
        self, theta: Theta, rng: np.random.Generator
    ) -> tuple[Float[np.ndarray, "draws shared"], Float[np.ndarray, "draws group_level"]]:
        """The shared and the group-level coordinates of some draws, each of which holds one group's parameters."""
