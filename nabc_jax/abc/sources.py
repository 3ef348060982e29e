"""Where proposals come from: the prior, or a mixture fitted to earlier draws."""

from functools import lru_cache
from typing import Protocol

import numpy as np
from jaxtyping import PyTree

from ..numerics.rows import Rows, join, length, take
from ..posterior.mixture import Mixture
from ..problem.priors.coordinates import Coordinates
from ..runs.context import RunContext
from ..simulation import streams

_CHUNK = 512


class Source(Protocol):
    """Where a stage's proposals come from."""

    def propose(self, start: int, count: int) -> tuple[np.ndarray, PyTree, Rows]:
        """The indices and parameters of those of `count` proposals that lie in the prior's support, and notes."""
        ...

    def log_weight(self, rows: Rows) -> np.ndarray:
        """log(prior / proposal), up to a constant."""
        ...


class MixtureSource:
    """Proposals are drawn a fixed chunk at a time, so that each depends on its index and not on the batches."""

    def __init__(self, seed: list[int], number: int, mixture: Mixture, coordinates: Coordinates) -> None:
        self.mixture, self.coordinates = mixture, coordinates
        self._chunk = lru_cache(maxsize=2)(lambda chunk: mixture.draw(streams.generator(seed, number, chunk), _CHUNK))

    def propose(self, start: int, count: int) -> tuple[np.ndarray, PyTree, Rows]:
        first, last = start // _CHUNK, (start + count - 1) // _CHUNK
        notes = join([self._chunk(chunk) for chunk in range(first, last + 1)])
        notes = take(notes, slice(start - first * _CHUNK, start - first * _CHUNK + count))
        theta, log_prior = self.coordinates.from_free(notes["free"])
        inside = np.flatnonzero(np.isfinite(log_prior))
        return start + inside, *take((theta, notes | {"log_prior": log_prior}), inside)

    def log_weight(self, rows: Rows) -> np.ndarray:
        return np.minimum(rows["log_prior"] - self.mixture.log_prior - self.mixture.log_density(rows["point"]), 300.0)


class PriorSource:
    """Proposals from the prior. Unless `fused`, they are drawn apart from the simulation, which is then shared."""

    def __init__(self, run: RunContext, number: int, fused: bool) -> None:
        self.run, self.stream, self.fused = run, streams.stream(run.seed, number), fused

    def propose(self, start: int, count: int) -> tuple[np.ndarray, PyTree, Rows]:
        index = np.arange(start, start + count)
        return index, None if self.fused else self.run.backend.draw_prior(self.stream, index), {}

    def log_weight(self, rows: Rows) -> np.ndarray:
        return np.zeros(length(rows))


def with_free(coordinates: Coordinates, rows: Rows, rng: np.random.Generator) -> Rows:
    """The rows with `free` and `log_prior`, which draws from the prior lack. Any outside the support are dropped."""
    if "free" not in rows:
        free = coordinates.to_free(rows["theta"], rng)
        rows = rows | {"free": free, "log_prior": coordinates.from_free(free)[1]}
    return take(rows, np.flatnonzero(np.isfinite(rows["log_prior"])))
