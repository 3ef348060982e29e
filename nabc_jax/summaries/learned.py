"""Statistics that `indirect` finds for itself, among many general features of the data."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..checks import one_of
from ..errors import InputError
from ..numerics.precision import is_traced
from .features import of_sample, of_series, of_vector
from .statistics import Statistics

_KINDS = {"series": of_series, "independent": of_sample, "vector": of_vector}
_SHORTEST, _MOST_CHANNELS = 4, 12


class Learned(Statistics):
    """Statistics learnt within the budget of `indirect`. They may stand beside your own `Statistics`.

    Each data set is turned into a wide bank of features that suits its kind. Simulations near the posterior then show
    which few blends of those predict the parameters and their spread.

    Args:
        kind: "series" for values in time order, "independent" for values whose order means nothing, or "vector" for
            values that each have a meaning of their own.
        extract: Takes a data set to its values: an array with a column for each channel, or a dict of such arrays.
            By default they are the data themselves.
    """

    learned = True

    def __init__(self, kind: str, extract: Callable[[Any], Any] | None = None) -> None:
        super().__init__(extract)
        self.form = one_of("kind", kind, _KINDS)

    def values(self, data: Any) -> Any:
        leaves = jax.tree.leaves(super().values(data))
        xp: Any = jax.numpy if is_traced(leaves) else np
        leaves = [xp.asarray(leaf, float) for leaf in leaves]
        if self.form == "vector":
            return of_vector(xp.concatenate([xp.ravel(leaf) for leaf in leaves]), xp)
        if any(leaf.ndim not in (1, 2) or len(leaf) != len(leaves[0]) for leaf in leaves):
            raise InputError(f"Learned({self.form!r}) needs values of shape (n,) or (n, channels), all of one length.")
        table = xp.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)
        if len(table) < _SHORTEST or table.shape[1] > _MOST_CHANNELS:
            raise InputError(
                f"Learned({self.form!r}) needs at least {_SHORTEST} rows and at most {_MOST_CHANNELS} channels, and "
                f'these values have the shape {table.shape}. Learned("vector") takes any.'
            )
        with np.errstate(all="ignore"):
            return _KINDS[self.form](table, xp)
