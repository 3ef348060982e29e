"""Data whose law, or whose statistics, `indirect` finds for itself."""

from collections.abc import Callable
from types import ModuleType

import jax
import numpy as np
from jaxtyping import Float, PyTree

from ..arguments import one_of
from ..errors import InputError
from ..numerics.arrays import AnyArray
from ..numerics.precision import is_traced
from .features import of_sample, of_series, of_vector
from .grid_features import of_grid
from .statistics import Statistics

_KINDS = ("series", "independent", "grid", "vector")  # each kind of rows is also in `estimators/rows/kinds.py`
_SHORTEST = 4  # rows
_MOST_CHANNELS = 12


def features_of(
    kind: str, table: Float[AnyArray, "rows columns"], xp: ModuleType, width: int = 0, paired: bool = True
) -> PyTree:
    """The general features of a table of rows. A grid's rows are its cells, of which `width` make one line."""
    if kind == "vector":
        return of_vector(xp.ravel(table), xp)
    if kind == "grid":
        return of_grid(table.reshape(-1, width, table.shape[1]), xp)
    return (of_series if kind == "series" else of_sample)(table, xp, paired=paired)


class Learned(Statistics):
    """Data for `indirect` to learn the likelihood of, with no statistics to choose. It may stand beside your own.

    It learns the law of each row, given the parameters, the row's covariates and the rows before it. It also reduces a
    wide bank of features to a few statistics, and uses those instead if they tell the parameters better.

    Args:
        kind: "independent" for rows whose order means nothing, "series" for rows in time order, or "grid" for an image
            or a lattice. "vector", for values that each have a meaning of their own, learns statistics alone.
        extract: Takes a data set to its values: an array with a column for each channel, or a dict of such arrays.
            By default they are the data themselves.
    """

    learned = True

    def __init__(self, kind: str, extract: Callable[[PyTree], PyTree] | None = None) -> None:
        super().__init__(extract)
        self.form = one_of("kind", kind, _KINDS)

    def values(self, data: PyTree) -> PyTree:
        leaves = jax.tree.leaves(super().values(data))
        xp: ModuleType = jax.numpy if is_traced(leaves) else np
        leaves = [xp.asarray(leaf, float) for leaf in leaves]
        if self.form == "vector":
            return of_vector(xp.concatenate([xp.ravel(leaf) for leaf in leaves]), xp)
        if self.form == "grid":
            if any(leaf.ndim not in (2, 3) or leaf.shape[:2] != leaves[0].shape[:2] for leaf in leaves):
                raise InputError('Learned("grid") needs values of shape (height, width) or (height, width, channels).')
            return of_grid(xp.concatenate([xp.atleast_3d(leaf) for leaf in leaves], axis=2), xp)
        if any(leaf.ndim not in (1, 2) or len(leaf) != len(leaves[0]) for leaf in leaves):
            raise InputError(f"Learned({self.form!r}) needs values of shape (n,) or (n, channels), all of one length.")
        table = xp.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)
        if len(table) < _SHORTEST or table.shape[1] > _MOST_CHANNELS:
            raise InputError(
                f"Learned({self.form!r}) needs at least {_SHORTEST} rows and at most {_MOST_CHANNELS} channels, and "
                f'these values have the shape {table.shape}. Learned("vector") takes any.'
            )
        with np.errstate(all="ignore"):
            return features_of(self.form, table, xp)
