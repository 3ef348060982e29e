"""Bound the memory that simulations of long data take.

A fit then spends fewer simulations, and spills none to disk: the networks train on a bounded number of values, so more
would hardly be used. Its checkpoint may lack the search's early simulations.
"""

from dataclasses import replace

import numpy as np

from ...numerics.rows import length, take
from ...problem.targets.joint import JointTarget
from ...problem.targets.rows import RowTarget
from ..search.rounds import Search
from ..state import LoopState

_MOST_BYTES = 200_000_000  # which hold over ten times the values that the networks of rows train on


def most_kept(target: JointTarget) -> float:
    """The simulations that a fit may hold at once. There is always room for those that the search looks back on."""
    if not isinstance(target, RowTarget):
        return np.inf
    return max(_MOST_BYTES // target.bytes_kept, 2 * Search(target).window_size)


def count_kept(state: LoopState) -> int:
    """The simulations that a state holds."""
    return sum(map(length, state.batches))


def forgetting_before(state: LoopState, index: int) -> LoopState:
    """The state without the simulations before this one."""
    later = [batch["index"] >= index for batch in state.batches]
    batches = [
        batch if marks.all() else take(batch, np.flatnonzero(marks))
        for batch, marks in zip(state.batches, later, strict=True)
        if marks.any()
    ]
    return replace(state, batches=batches)
