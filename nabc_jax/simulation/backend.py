"""What the samplers ask of whatever runs the simulations."""

import time
from abc import ABC, abstractmethod
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ..numerics.rows import Rows, in_chunks
from ..problem.prior import Theta
from ..problem.target import Target, Values
from . import streams

MAX_EXAMPLES = 200


class Outcome(NamedTuple):
    """The simulations up to the first that failed, and its error. That is raised only if the run needs the row."""

    rows: Rows | None
    error: Exception | None = None


class Runner(ABC):
    """Simulates and scores batches, and sizes them so that the run stays responsive."""

    smallest: int  # fewer rows than this cost no less
    largest: int
    period: float  # the seconds that a batch should take

    def __init__(self, target: Target) -> None:
        self.target = target
        self.examples_wanted = min(MAX_EXAMPLES, max(10**6 // target.footprint, 1))
        self._affordable = 0.0

    def batch_size(self, wanted: float) -> int:
        """How many rows to run next, if about `wanted` are still needed."""
        rows = min(wanted, self._affordable)
        return int(min(max(np.ceil(rows / self.smallest), 1) * self.smallest, self.largest))

    def run(self, stream: np.ndarray, index: np.ndarray, theta: Theta | None, references: Any) -> Outcome:
        """Simulate the proposals `theta`, or prior draws if that is None."""
        start = time.perf_counter()
        outcome = self._run(stream, index, theta, references)
        if jax.process_count() > 1:  # every process must choose the same sizes, so no clock may decide
            self._affordable = max(self._affordable, 2 * len(index))
        else:
            rate = max(len(index), self.smallest) / (time.perf_counter() - start)
            self._affordable = rate * self.period
        return outcome

    def draw_prior(self, stream: np.ndarray, index: np.ndarray) -> Theta:
        """The prior draws with these indices."""
        compiled = self.target.compiled
        if "prior" not in compiled:
            compiled["prior"] = jax.jit(jax.vmap(partial(streams.draw_prior, self.target.prior), (None, 0)))
        return in_chunks(partial(compiled["prior"], stream), streams.words(index), 1024)

    @abstractmethod
    def _run(self, stream: np.ndarray, index: np.ndarray, theta: Theta | None, references: Any) -> Outcome: ...

    def replay(self, stream: np.ndarray, index: np.ndarray, theta: Theta | None, references: Any) -> Values | None:
        """The summary values of the first few of these simulations, if running them again is cheap."""
        return None
