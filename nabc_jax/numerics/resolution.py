"""Whether float32 is fine enough for some draws."""

import jax
import numpy as np
from jaxtyping import PyTree


def too_fine(draws: PyTree, steps: float) -> bool:
    """Whether, in some column of this tree of arrays, the middle half of the rows spans under so many float32 steps.

    Whole numbers are exact, and values at the ends of float32's range are another matter.
    """
    for leaf in jax.tree.leaves(draws):
        if leaf.dtype.kind == "f" and leaf.size:
            first, third = np.sort(leaf, axis=0)[[len(leaf) // 4, 3 * len(leaf) // 4]].astype(float)
            with np.errstate(invalid="ignore"):
                size, spread = np.maximum(np.abs(first), np.abs(third)), third - first
            if np.any((spread < steps * np.finfo(np.float32).eps * size) & (size > 1e-30) & (size < 1e30)):
                return True
    return False
