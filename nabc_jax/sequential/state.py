"""What a run of `indirect`, `learn` or `simulate` needs to go on, as its checkpoint holds it.

It holds simulations and no network. The same key trains that again, and the simulations then serve `robust=True` too.
"""

from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from ..numerics.rows import Rows, join, length, take
from ..problem.priors.prior import Theta
from ..runs.state import State
from .search.attempts import SearchState

Records = Rows
"""Simulations along a leading axis: their `theta`, the `values` that the target keeps, and each one's `index`.

Those of a `Table` also have their place in it, as `stored`.
"""

_MEANS_AGREE = 0.5  # in sds, within which two rounds' posterior means agree
_SDS_AGREE = 0.25  # likewise their sds
_RENAMED = {"rows": "batches", "guides": "region_draws", "trained": "training_size"}  # since checkpoint format 3


def succeeded(records: Records) -> Bool[np.ndarray, " simulations"]:
    """Marks the simulations that did not fail."""
    return np.asarray(np.isfinite(records["values"]).all(axis=1))


class Phase(Enum):
    """What the queued simulations are for."""

    ROUNDS = "rounds"
    CHECK = "check"


@dataclass(frozen=True)
class Round:
    """What a result tells of one fit."""

    simulations: int  # made before it
    used: int  # of those, in its region
    mean: Float[np.ndarray, " parameters"]  # under its posterior
    sd: Float[np.ndarray, " parameters"]


def have_converged(history: list[Round]) -> bool:
    """Whether the last two rounds agree."""
    if len(history) < 2:
        return False
    old, new = history[-2:]
    means_agree = np.abs(new.mean - old.mean) <= _MEANS_AGREE * new.sd
    return bool(np.all(means_agree & (np.abs(new.sd - old.sd) <= _SDS_AGREE * new.sd)))


@dataclass(frozen=True, kw_only=True)
class LoopState(State):
    """Every simulation so far, and those that are to come next. It holds no network: the same key fits that again."""

    phase: Phase = Phase.ROUNDS
    budget: int = 0  # that the rounds were laid out for
    rounds_left: int = 0
    batches: list[Records] = field(default_factory=list)
    outputs: list[dict[str, PyTree]] = field(default_factory=list)  # the simulator's own, as `pack_outputs` gives them
    design: dict[str, PyTree] | None = None  # the simulator's parameters and covariates, for a `Table` of those
    queue: Theta | None = None  # the parameters that are still to simulate in this round
    index: Int[np.ndarray, " queue"] = field(default_factory=lambda: np.zeros(0, int))  # of those
    issued: int = 0  # the next index
    region_draws: Theta | None = None  # that the next fit's region must hold
    posterior: Theta | None = None  # rough draws under the last fit
    history: list[Round] = field(default_factory=list)
    training_size: int = 0  # the records before those that are held out, once that is settled
    search: SearchState | None = None  # None if none was begun
    uses_alternative: bool = False  # whether the run has gone over to its `Alternative`

    @property
    def is_searching(self) -> bool:
        """Whether a search is under way."""
        return self.search is not None and not self.search.is_over

    def queued(self, theta: Theta) -> Self:
        """The state with these parameters to simulate next."""
        count = length(theta)
        return replace(self, queue=theta, index=self.issued + np.arange(count), issued=self.issued + count)

    def records_at(self, indices: Int[np.ndarray, " simulations"]) -> Records:
        """The simulations with these indices, in order."""
        found = join([take(batch, np.flatnonzero(np.isin(batch["index"], indices))) for batch in self.batches])
        return take(found, np.argsort(found["index"]))

    def consolidated(self) -> Self:
        """The state with its simulations in one batch, so that `records` need not copy them."""
        return replace(self, batches=[self.records()]) if self.batches else self

    def records(self) -> Records:
        """The simulations by their index, so that nothing depends on the order in which they ended."""
        records = join(self.batches) if len(self.batches) > 1 else self.batches[0]
        is_ordered = np.all(np.diff(records["index"]) > 0)
        return records if is_ordered else take(records, np.argsort(records["index"], kind="stable"))


def _with_indices(stored: dict[str, PyTree]) -> list[Records]:
    """Format 2 kept no index with its simulations."""
    ends = np.cumsum([length(batch) for batch in stored["rows"]], dtype=int)
    count = int(ends.max(initial=0))
    finished = np.setdiff1d(np.arange(stored["issued"]), stored["index"])
    indices = np.split(finished if len(finished) == count else np.arange(count), ends)[:-1]
    return [batch | {"index": index} for batch, index in zip(stored["rows"], indices, strict=True)]


def upgraded_state(version: int, stored: dict[str, PyTree]) -> dict[str, PyTree]:
    """The fields of a state of checkpoint format 2 or 3, as a `LoopState` has them."""
    if version == 2:
        stored = {name: x for name, x in stored.items() if name != "emulator"} | {"rows": _with_indices(stored)}
    if stored["phase"] == Phase.ROUNDS.value and not any("stored" in batch for batch in stored["rows"]):
        stored = stored | {"trained": 0}  # a run that was given more simulations still had its earlier number
    return {_RENAMED.get(name, name): x for name, x in stored.items()}
