"""Tell a search that has arrived from one that is stuck, by paired replicates: two runs at the same parameters.

Within a posterior, simulations differ mostly by chance, and so a pair differs almost as much as any two. If pairs are
far more alike than that, the data could fix the parameters more closely than the search has.
"""

import numpy as np
from jaxtyping import Int

from .adjustment import normal_scores
from .descriptions import Gaps

_LEAST_NOISE = 0.2  # as a share of a number's variance. Within a normal posterior, it is at least a half.
_FEW = 0.05  # of the numbers in a block, which may fall short of that by chance
_FEWEST_PAIRS = 12


def is_mostly_noise(blocks: list[Gaps], pairs: Int[np.ndarray, "pairs 2"]) -> bool:
    """Whether chance explains enough of the spread of nearly every gap. `pairs` holds the replicates' positions."""
    if len(pairs) < _FEWEST_PAIRS:
        return False
    values = blocks[-1]
    sizes = np.abs(values - np.median(values, axis=0))  # which show a parameter that sets the noise itself
    for scores in map(normal_scores, [*blocks, sizes]):
        first, second = scores[pairs.T]
        of_all = np.vstack([first, second]).var(axis=0)
        varies = of_all > 0
        shares = np.mean((first - second) ** 2, axis=0)[varies] / (2 * of_all[varies])
        if varies.any() and np.quantile(shares, _FEW) < _LEAST_NOISE:
            return False
    return True
