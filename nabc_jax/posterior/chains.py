"""What the driver, `run_chains`, needs of a batch of Markov chains."""

from abc import ABC, abstractmethod

import numpy as np
from jaxtyping import Float

from .density import Points
from .diagnostics import Diagnostics


class Chains(ABC):
    """Markov chains that advance together, and have been warmed up.

    Attributes:
        rng: The source of all randomness.
        evaluations: Of the whole density at one point, so far. They count against `max_evaluations`, and every sweep
            must in the long run add some.
    """

    rng: np.random.Generator
    evaluations: int

    @abstractmethod
    def sweep(self) -> None:
        """Advance every chain by one round of its moves, which must not adapt."""

    @property
    @abstractmethod
    def points(self) -> Points:
        """The present state of each chain, with its extras. Later sweeps must not write into these arrays."""

    @property
    @abstractmethod
    def monitored(self) -> Float[np.ndarray, "chains columns"]:
        """The present values of the quantities on which mixing is judged."""

    @property
    def essential(self) -> slice:
        """The monitored columns that must reach the target. Of the others, a few may settle for being trusted."""
        return slice(None)

    def least_states(self, draws: int, target_ess: float) -> int:
        """The fewest states, over all the chains, from which to take the draws. By default none is taken twice."""
        return draws

    def restart(self, diagnostics: Diagnostics) -> bool:
        """Change to stronger moves, if the run so far calls for them. True makes the driver discard that run."""
        return False
