"""Covariate patterns: rows that give the networks the same inputs, as the trials of one condition do.

The networks then need one pass for each pattern, and only the last column's mixture is worked out for every row.
"""

import numpy as np
from jaxtyping import Bool, Float

from .rows import Cells

_MOST_PATTERNS = 16  # in a data set. The work for each row grows with their number.
_PATTERNS_AT_ONCE = 4  # their number is a multiple of this, so that data sets share a compiled program
_ROWS_FOR_A_PATTERN = 8  # with fewer, too little is saved


def covariate_patterns(
    cells: Cells, context: Float[np.ndarray, "sets #rows features"]
) -> Bool[np.ndarray, "sets rows patterns"] | None:
    """Mark the pattern of each row that has a value; or None, unless every data set has only a few."""
    sets, rows, columns = cells.scores.shape
    if context.shape[1] == 1 and columns == 1:  # the network makes one pass anyway
        return None
    context = np.broadcast_to(context, (sets, rows, context.shape[2]))
    inputs = np.concatenate([context, cells.scores[..., :-1], cells.counted[..., :-1]], axis=2)
    unmarked = cells.counted.any(axis=2)
    patterns = []
    for _ in range(min(_MOST_PATTERNS, rows // _ROWS_FOR_A_PATTERN)):
        first = inputs[np.arange(sets), np.argmax(unmarked, axis=1)]
        patterns.append(unmarked & np.all(inputs == first[:, None], axis=2))
        unmarked = unmarked & ~patterns[-1]
        if not unmarked.any():
            return np.stack(patterns + [unmarked] * (-len(patterns) % _PATTERNS_AT_ONCE), axis=2)
        if len(patterns) > 1 and np.sum(patterns) <= len(patterns) * sets:  # no row repeats, so an input is continuous
            break
    return None
