"""Trial simulations that tell whether the simulator itself makes NaN, in the parts where the observed have some."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import copy

import jax
import numpy as np
from jaxtyping import Array, Bool

from ...data.gaps import GapReader, gaps_in, parts_of
from ...data.latent import data_of
from ...errors import InputError, SimulatorError
from ...user_types import Path, UserData
from ..priors.prior import Prior, Theta
from .simulator import Simulator
from .table import Stored

_HOST_TRIALS = 12  # each costs a real simulation, so a run goes on watching
_CHEAP_TRIALS = 512  # in JAX or from a table: enough to see NaN that one simulation in a hundred has
_MOST_VALUES = 2**22  # in all the trials in JAX, which bounds their memory

Marks = dict[Path, Bool[np.ndarray, "..."]]
"""The places at which each part of one simulation holds NaN."""


def marks_of(reader: GapReader, data: UserData) -> Marks:
    """Mark the NaN in one simulation, once it is paired with the observed data."""
    return {path: gaps_in(part) for path, part in parts_of(reader.paired(data_of(data))).items()}


def _traced(simulator: Simulator, prior: Prior, size: int | None, readers: list[GapReader]) -> Iterator[list[Marks]]:
    def marks(key: Array) -> list[list[Array]]:
        simulator_key, prior_key = jax.random.split(key)
        theta = prior.sample(lambda position: jax.random.fold_in(prior_key, position))
        data = data_of(simulator.call(simulator_key, theta, size))
        parts = [parts_of(reader.paired(data)) for reader in readers]
        paths[:] = [list(by_path) for by_path in parts]
        return [[jax.numpy.isnan(x) for x in by_path.values()] for by_path in parts]

    paths: list[list[Path]] = []
    values = sum(gaps.size for reader in readers for gaps, _ in reader.gaps.values())
    count = int(np.clip(_MOST_VALUES // values, _HOST_TRIALS, _CHEAP_TRIALS))
    with suppress(Exception):  # a simulator that cannot be traced, or that stops, gets its own error later
        found = jax.device_get(jax.jit(jax.vmap(marks))(jax.random.split(jax.random.key(0), count)))
        by_reader = [dict(zip(*pair, strict=True)) for pair in zip(paths, found, strict=True)]
        for trial in range(count):
            yield [{path: x[trial] for path, x in by_path.items()} for by_path in by_reader]


def _hosted(simulator: Simulator, prior: Prior, size: int | None, readers: list[GapReader]) -> Iterator[list[Marks]]:
    found: list[list[Marks]] = []

    def measure(data: UserData) -> np.ndarray:
        found.append([marks_of(reader, data) for reader in readers])
        return np.zeros(1)

    def sample(key_for: Callable[[int], Array]) -> Theta:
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


def _parts_with_simulated_nan(reader: GapReader, trials: list[Marks]) -> set[Path]:
    """The parts in which the simulator makes NaN. One that always leaves the same observed gaps only copies them."""
    parts = set()
    for path, (gaps, _) in reader.gaps.items():
        marks = [trial[path] for trial in trials if path in trial and not has_failed(trial)]
        if len({x.tobytes() if x.any() else b"" for x in marks}) > 1 or any(is_beyond(x, gaps) for x in marks):
            parts.add(path)
    return parts


def own_nan(simulator: Simulator, prior: Prior, size: int | None, readers: list[GapReader]) -> list[set[Path]]:
    """The parts, for each reader, that have NaN in the observed data and in which the simulator makes NaN too."""
    try:
        if isinstance(simulator, Stored):
            found = list(_stored(simulator, readers))
        else:
            found = list((_traced if simulator.traced else _hosted)(simulator, prior, size, readers))
    except InputError:  # data that cannot be paired, which the problem's own trial reports
        found = []
    return [
        _parts_with_simulated_nan(reader, [trial[place] for trial in found]) for place, reader in enumerate(readers)
    ]
