"""The part of its state that every method has."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ..problem.priors.prior import Theta
from .failures import Failed, with_failures


@dataclass(frozen=True, kw_only=True)
class State:
    """All that a run needs to go on. It is replaced, never changed, so the last one is whole at any interruption.

    Fields may hold numbers, text, arrays and trees of them, enumerations, and other such dataclasses.
    """

    simulations: int = 0
    non_finite: int = 0  # failed simulations, of any kind
    failures: list[Failed] = field(default_factory=list)

    def counting(self, theta: Theta, status: np.ndarray, calls: np.ndarray, failed: np.ndarray | None = None) -> Self:
        """The state with these proposals counted. Each took `calls` calls, of which `failed` failed."""
        simulations = self.simulations + int(calls.sum())
        if not status.any():
            return replace(self, simulations=simulations)
        failed = calls * (status > 0) if failed is None else failed
        failures = with_failures(self.failures, theta, status, failed)
        return replace(self, simulations=simulations, non_finite=self.non_finite + int(failed.sum()), failures=failures)
