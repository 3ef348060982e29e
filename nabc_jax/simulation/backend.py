"""What every method asks of whatever runs the simulations."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ..host.calls import Status
from ..numerics.rows import Rows, in_chunks
from ..problem.priors.prior import Theta
from ..problem.targets.target import Target, Values
from ..user_types import UserData
from . import streams

MAX_EXAMPLES = 200

Recorder = Callable[[UserData], PyTree | None]
"""From what a simulator returned to a tree of arrays, or to None if it cannot be kept."""


class Batch(NamedTuple):
    """Simulations, unscored, along the leading axis.

    They stop short of the first that raised `error`. After Ctrl-C they are those that had finished, with any gaps.
    """

    index: np.ndarray  # pyright: ignore[reportIncompatibleMethodOverride]
    theta: Theta
    values: Values
    status: np.ndarray
    calls: np.ndarray  # of the simulator, for each
    error: BaseException | None = None
    outputs: list[PyTree | None] | None = None  # what the simulator returned for each, if the backend records that

    def whole(self) -> "Batch":
        """This batch, or its error raised."""
        if self.error is not None:
            raise self.error
        return self


class Scored(NamedTuple):
    """Scored simulations, up to the first that raised `error`. A method raises that only if it needs the row."""

    rows: Rows | None
    error: BaseException | None = None


def status_of(values: Values) -> np.ndarray:
    """OK for each simulation whose values are all finite."""
    finite = [np.isfinite(leaf).all(axis=tuple(range(1, leaf.ndim))) for leaf in jax.tree.leaves(values)]
    return np.where(np.all(finite, axis=0), Status.OK, Status.NOT_FINITE).astype(np.int8)


def _drawn(target: Target, stream: np.ndarray, index: np.ndarray, wide: bool = False) -> Theta:
    name, prior = ("prior in float64", target.prior.in_float64) if wide else ("prior", target.prior)
    draw = target.program(name, lambda: jax.vmap(partial(streams.draw_prior, prior), (None, 0)), is_light=True)
    return in_chunks(partial(draw, stream), streams.words(index), 1024)


def prior_draws(target: Target, stream: np.ndarray, index: np.ndarray) -> Theta:
    """The draws from the prior with these indices: in float64, if float32 is too coarse and the simulator takes it."""
    if "too fine" not in target.compiled:
        target.compiled["too fine"] = not target.simulator.traced and target.prior.is_too_fine(
            _drawn(target, np.zeros(2, np.uint32), np.arange(1024))
        )
    if not target.compiled["too fine"]:
        return _drawn(target, stream, index)
    with jax.enable_x64(True):
        return _drawn(target, stream, index, wide=True)


def prior_sample(target: Target, count: int) -> Theta:
    """The same draws from the prior at every call, to set a posterior against."""
    return prior_draws(target, np.zeros(2, np.uint32), np.arange(count))


class Backend(ABC):
    """Simulates proposals, each named by a stream and an index, at `theta` or else at draws from the prior."""

    smallest: int  # fewer rows than this cost no less
    largest: int
    stored: int | None = None  # the rows that there are, if no more can be simulated
    period: ClassVar[float]  # the seconds that a batch should take
    most_simulations: ClassVar[float]  # in a default budget
    eagerness: ClassVar[float]  # how freely a method may run simulations that it may not need; 1 is neutral
    share_of_need: float = 1.0  # that one batch should hold, where the need is only an estimate
    probe_calls: ClassVar[int] = 0  # that a budget must leave for trying the simulator out, and for a fingerprint
    patience: ClassVar[int]  # the simulations before a run may be given up because nearly all fail

    def __init__(self, target: Target) -> None:
        self.target = target
        self.recorder: Recorder | None = None  # with one, `simulate` also keeps what it makes of each output
        self._affordable = 0.0

    @property
    def examples_wanted(self) -> int:
        """How many simulations' values a result keeps."""
        return min(MAX_EXAMPLES, max(10**6 // self.target.footprint, 1))

    def batch_size(self, wanted: float) -> int:
        """How many rows to run next, if about `wanted` are still needed, so that the run stays responsive."""
        rows = min(wanted, self._affordable)
        return int(min(max(np.ceil(rows / self.smallest), 1) * self.smallest, self.largest))

    def _pace(self, rows: int, start: float) -> None:
        if jax.process_count() > 1:  # every process must choose the same sizes, so no clock may decide
            self._affordable = max(self._affordable, 2 * rows)
        else:
            self._affordable = max(rows, self.smallest) / (time.perf_counter() - start) * self.period

    def simulate(self, stream: np.ndarray, index: np.ndarray, theta: Theta | None = None) -> Batch:
        """The summary values of these proposals."""
        start, batch = time.perf_counter(), self._simulate(stream, index, theta)
        self._pace(len(index), start)
        return batch

    def score(self, stream: np.ndarray, index: np.ndarray, theta: Theta | None, references: PyTree) -> Scored:
        """The same simulations, scored by every test. This is the fast path: values need not leave the device."""
        start, scored = time.perf_counter(), self._score(stream, index, theta, references)
        self._pace(len(index), start)
        return scored

    def draw_prior(self, stream: np.ndarray, index: np.ndarray) -> Theta:
        """The prior draws with these indices."""
        return prior_draws(self.target, stream, index)

    def for_batches_of(self, rows: int) -> "Backend":
        """The backend that suits a method which never asks for more rows than these at once."""
        return self

    def with_blocks_of(self, rows: int) -> "Backend":
        """The backend that suits a method which often asks for as few rows as these, and sometimes for many."""
        return self

    @abstractmethod
    def for_target(self, target: Target, batch_size: int | None) -> "Backend":
        """The backend that takes this one's place for another target of the same problem."""

    def close(self) -> None:  # noqa: B027
        """End any workers."""

    def replay(self, stream: np.ndarray, index: np.ndarray, theta: Theta | None, references: PyTree) -> Values | None:
        """The summary values of simulations that were scored, if running them again is cheap."""
        return None

    @abstractmethod
    def probe(self, draws: Theta) -> list[PyTree]:
        """The values and distances of a fixed simulation for each of some prior draws; None where one fails."""

    @abstractmethod
    def _simulate(self, stream: np.ndarray, index: np.ndarray, theta: Theta | None) -> Batch: ...

    @abstractmethod
    def _score(self, stream: np.ndarray, index: np.ndarray, theta: Theta | None, references: PyTree) -> Scored: ...
