"""Does the simulator make NaN of its own, where the observed data have some? A few trial simulations tell."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import copy
from typing import Any

import jax
import numpy as np

from ...data.gaps import GapReader, gaps_in, parts_of
from ...data.pairing import Path
from ...errors import InputError, SimulatorError
from ..priors.prior import Prior
from .simulator import Simulator
from .table import Stored

_HOST_TRIALS = 12  # each costs a real simulation, so a run goes on watching
_CHEAP_TRIALS, _MOST_VALUES = 512, 2**22

Marks = dict[Path, np.ndarray]
"""Where each part of one simulation holds NaN."""


def marks_of(reader: GapReader, data: Any) -> Marks:
    """Those of one simulation."""
    return {path: gaps_in(part) for path, part in parts_of(reader.paired(data)).items()}


def _traced(simulator: Simulator, prior: Prior, size: int | None, readers: list[GapReader]) -> Iterator[list[Marks]]:
    def marks(key: Any) -> list[list[Any]]:
        first, second = jax.random.split(key)
        data = simulator.call(first, prior.sample(lambda position: jax.random.fold_in(second, position)), size)
        parts = [parts_of(reader.paired(data)) for reader in readers]
        paths[:] = [list(own) for own in parts]
        return [[jax.numpy.isnan(x) for x in own.values()] for own in parts]

    paths: list[list[Path]] = []
    values = sum(gaps.size for reader in readers for gaps, _ in reader.gaps.values())
    count = int(np.clip(_MOST_VALUES // values, _HOST_TRIALS, _CHEAP_TRIALS))
    with suppress(Exception):  # a simulator that cannot be traced, or that stops, gets its own error later
        found = jax.device_get(jax.jit(jax.vmap(marks))(jax.random.split(jax.random.key(0), count)))
        for row in range(count):
            yield [dict(zip(at, (x[row] for x in own), strict=True)) for at, own in zip(paths, found, strict=True)]


def _hosted(simulator: Simulator, prior: Prior, size: int | None, readers: list[GapReader]) -> Iterator[list[Marks]]:
    found: list[list[Marks]] = []

    def measure(data: Any) -> np.ndarray:
        found.append([marks_of(reader, data) for reader in readers])
        return np.zeros(1)

    def sample(key_for: Callable[[int], Any]) -> Any:
        return prior.sample(lambda position: jax.random.fold_in(key_for(position), len(found)))

    moving = copy(prior)  # whose first draw is a new one at each trial
    moving.sample = sample
    with suppress(SimulatorError), simulator.probing(moving, measure) as shapes:
        for _ in range(_HOST_TRIALS):
            if shapes(size).values is None:
                break
    return iter(found)


def _stored(simulator: Stored, readers: list[GapReader]) -> Iterator[list[Marks]]:
    for row in np.linspace(0, len(simulator.table) - 1, min(len(simulator.table), _CHEAP_TRIALS)).astype(int):
        yield [marks_of(reader, simulator.table.row(row)) for reader in readers]


def has_failed(marks: Marks) -> bool:
    """Whether a simulation is NaN throughout."""
    return all(x.all() for x in marks.values())


def is_beyond(marks: np.ndarray, gaps: np.ndarray) -> bool:
    """Whether a part that is not all NaN holds some where the observed part does not."""
    return bool(marks.any() and not marks.all() and (marks.shape != gaps.shape or np.any(marks & ~gaps)))


def _own_parts(reader: GapReader, trials: list[Marks]) -> set[Path]:
    """A simulator that always leaves out the same observed gaps only copies them."""
    own = set()
    for path, (gaps, _) in reader.gaps.items():
        marks = [trial[path] for trial in trials if path in trial and not has_failed(trial)]
        if len({x.tobytes() if x.any() else b"" for x in marks}) > 1 or any(is_beyond(x, gaps) for x in marks):
            own.add(path)
    return own


def own_nan(simulator: Simulator, prior: Prior, size: int | None, readers: list[GapReader]) -> list[set[Path]]:
    """For each reader, the parts with NaN in the observed data in which the simulator makes NaN too."""
    try:
        if isinstance(simulator, Stored):
            found = list(_stored(simulator, readers))
        else:
            found = list((_traced if simulator.traced else _hosted)(simulator, prior, size, readers))
    except InputError:  # data that cannot be paired, which the problem's own trial reports
        found = []
    return [_own_parts(reader, [trial[place] for trial in found]) for place, reader in enumerate(readers)]
