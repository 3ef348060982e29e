"""What an entry of a problem's `summaries` must give."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from jaxtyping import Array, PyTree

from ..errors import InputError
from ..user_types import UserData, UserFunction

if TYPE_CHECKING:
    from ..equivalence.calibration import Calibration

Score = dict[str, Array]
"""One simulation's outcome for one test.

`statistic` is T. `distance` is at most 1 exactly when the test accepts. `rho` estimates rho. `log_kernel`,
the log of the smooth weight, is there under smooth acceptance. Any other entry is recorded with each draw.
"""


@dataclass(frozen=True)
class Rule:
    """A test bound to its observed values: all that a sampler needs of it."""

    observed: PyTree
    count: int  # how many simulated values `score` takes
    reference: PyTree  # a pytree of numbers that stands for the observed values
    score: Callable[[PyTree, PyTree], Score]  # (simulated values, reference), traced
    calibration: "Calibration | None" = None
    log_peak: float = 0.0  # `log_kernel` for a typical simulation that matches the data
    pilot: int = 0  # how many prior simulations `tune` needs
    tune: Callable[[np.ndarray], PyTree] | None = None  # their `rho` -> a new reference


class Summary:
    """One entry of a problem's `summaries`: a way to take values from data, and to compare them."""

    allows_missing: ClassVar[bool] = False  # whether the observed values may hold NaN
    joint: ClassVar[bool] = False  # whether it makes all of a problem's summaries one joint vector
    learned: ClassVar[bool] = False  # whether it gives many features, from which a few statistics are to be learnt

    def __init__(self, extract: UserFunction | None = None) -> None:
        if extract is not None and not callable(extract):
            raise InputError(
                f"The extractor of {self.kind} must be a function of the data, not a {type(extract).__name__}."
            )
        self.extract = extract

    @property
    def kind(self) -> str:
        """The name of the test."""
        return type(self).__name__

    def values(self, data: UserData) -> PyTree:
        """The summary values of a data set."""
        return data if self.extract is None else self.extract(data)

    def bind(self, observed: PyTree, smooth: bool) -> Rule:
        """Check the observed values, and calibrate for them."""
        raise NotImplementedError

    def joint_reference(self, observed: PyTree) -> PyTree:
        """What `statistics` needs of the observed values."""
        return None

    def statistics(self, values: PyTree, reference: PyTree, xp: ModuleType) -> PyTree:
        """What as many values as were observed add to a joint vector. `xp` is NumPy or `jax.numpy`."""
        raise InputError(f"{self.kind} defines no `statistics`, so it cannot join a vector of them.")

    def spread(self, observed: PyTree) -> PyTree:
        """The finest detail in the values that matters, per column. Rounding must stay far below it."""
        return np.std(observed, axis=0)
