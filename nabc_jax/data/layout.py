"""Data as one table of rows, and what its rows and columns are called."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import cast, overload

import jax
import numpy as np
from jaxtyping import Float, PyTree

from ..errors import InputError
from ..numerics.arrays import AnyArray
from ..summaries.learned import Learned
from ..summaries.protocol import Summary
from ..user_types import UserData
from .columns import typed
from .covariates import Coding, columns_in
from .named import columns_of, kind_of

MOST_COLUMNS = 12  # each has a network of its own
# Values in a data set. With more, a budget of simulations would not fit in memory, so features are kept.
_MOST_KEPT = 10_000
_FEWEST_ROWS = 60  # fewer values than these each count as a statistic of their own
_FEWEST_SHORT_ROWS = 20  # with fewer, the law of a row is no easier to learn than that of the whole table
_UNNAMED = "value"  # how the name of a column starts if the user gave it none


@dataclass(frozen=True)
class Layout:
    """The form of a data set as a table of rows. Files store these fields."""

    kind: str  # "independent", "series", "grid" or "vector"; or "statistics", for one row that sums a data set up
    declared: bool  # whether the user named that kind
    width: int  # of a grid
    columns: list[str]
    coding: Coding  # of the covariates

    def columns_in(self, other: "Layout") -> list[int]:
        """The place of each column among another layout's. Columns go by position only where one side has no names."""
        by_position = _are_unnamed(self.columns) or _are_unnamed(other.columns) or len(self.columns) == 1
        if other.width != self.width:
            raise InputError(f"The likelihood was learnt for grids of width {self.width}, not {other.width}.")
        if set(self.columns) <= set(other.columns):
            return [other.columns.index(name) for name in self.columns]
        if not by_position or len(self.columns) != len(other.columns):
            raise InputError(
                f"The likelihood was learnt for the columns {self.columns}, and the data have {other.columns}."
            )
        return list(range(len(self.columns)))


@dataclass(frozen=True)
class FixedDesign:
    """The size and the covariates of the data for which a likelihood of statistics holds. Files store these fields."""

    rows: int  # 0 if the simulator chooses their number
    covariates: dict[str, int]  # a checksum of each

    @classmethod
    def of(cls, rows: int, covariates: UserData) -> "FixedDesign":
        """The design of so many rows, with covariates that may be None."""
        columns = {} if covariates is None else columns_in(covariates)
        return cls(rows, {name: zlib.crc32(repr(typed(x).values.tolist()).encode()) for name, x in columns.items()})


def _are_unnamed(columns: list[str]) -> bool:
    return all(name.startswith(_UNNAMED) for name in columns)


def _is_narrow_table(leaves: list[np.ndarray]) -> bool:
    """Whether the arrays are columns of one length, few enough for each to have a network."""
    if not all(leaf.ndim in (1, 2) and len(leaf) == len(leaves[0]) for leaf in leaves):
        return False
    return sum(leaf.size for leaf in leaves) <= MOST_COLUMNS * len(leaves[0])


def is_short_table(observed: PyTree) -> bool:
    """Whether data that are kept as their own statistics might also be read as rows."""
    leaves = jax.tree.leaves(observed)
    return _is_narrow_table(leaves) and len(leaves[0]) >= _FEWEST_SHORT_ROWS


def _is_grid(leaves: list[np.ndarray]) -> bool:
    """Whether the arrays are matrices of one shape, too large either way to be a table of columns."""
    return all(leaf.ndim == 2 and leaf.shape == leaves[0].shape and min(leaf.shape) > MOST_COLUMNS for leaf in leaves)


def row_entry(
    observed: PyTree, summaries: Mapping[str, Summary], declared: bool, needed: bool, wanted: bool, grouped: bool
) -> tuple[str, str] | None:
    """Choose the summary whose values are to be kept as rows.

    Args:
        observed: The data, as arrays.
        summaries: The problem's, by name.
        declared: Whether the user gave the summaries, which are else the default ones.
        needed: Whether the problem cannot do without rows, as with covariates or groups.
        wanted: Whether rows would serve the present use better than statistics.
        grouped: Whether the problem has groups.

    Returns:
        The summary's name and the kind of its rows; or None if statistics alone are kept.
    """
    first, *others = summaries
    leaves = jax.tree.leaves(observed)
    learned = [name for name, summary in summaries.items() if isinstance(summary, Learned)]
    if grouped and (others or not summaries[first].joint):
        raise InputError("With groups, summaries must be one nabc.Learned or one nabc.Statistics.")
    if sum(leaf.size for leaf in leaves) > _MOST_KEPT and not (needed or wanted):
        return None
    if not declared:
        if learned and not needed and _is_grid(leaves):
            return first, "grid"
        if _is_narrow_table(leaves) and (needed or (wanted and len(leaves[0]) > _FEWEST_ROWS)):
            return first, "series"
    # Beside other summaries, rows must be the whole data, so that they hold all that the others do.
    if len(learned) == 1 and not (others and summaries[learned[0]].extract):
        kind = cast(Learned, summaries[learned[0]]).form
        return learned[0], "statistics" if grouped and kind == "vector" else kind
    return (first, "statistics") if grouped else None


@overload
def table_of_rows(values: PyTree, kind: str) -> Float[np.ndarray, "rows columns"]: ...
@overload
def table_of_rows(values: PyTree, kind: str, xp: ModuleType) -> Float[AnyArray, "rows columns"]: ...
def table_of_rows(values: PyTree, kind: str, xp: ModuleType = np) -> Float[AnyArray, "rows columns"]:
    """A data set's values as one table."""
    leaves = [xp.asarray(leaf).astype(float) for leaf in jax.tree.leaves(values)]
    if kind in ("vector", "statistics"):
        flat = xp.concatenate([xp.ravel(leaf) for leaf in leaves])
        return flat[:, None] if kind == "vector" else flat[None]
    if kind == "grid":
        if any(leaf.ndim not in (2, 3) or leaf.shape[:2] != leaves[0].shape[:2] for leaf in leaves):
            shapes = [leaf.shape for leaf in leaves]
            raise InputError(
                f'Learned("grid") needs values of shape (height, width) or (height, width, channels), not {shapes}.'
            )
        leaves = [leaf.reshape(leaf.shape[0] * leaf.shape[1], -1) for leaf in leaves]
    leaves = [xp.atleast_1d(leaf) for leaf in leaves] or [xp.zeros(0)]
    if any(leaf.ndim > 2 or len(leaf) != len(leaves[0]) for leaf in leaves):
        raise InputError(f"Learned({kind!r}) needs values of shape (n,) or (n, channels), all of one length.")
    return xp.concatenate([leaf if leaf.ndim == 2 else leaf[:, None] for leaf in leaves], axis=1)


def column_names(observed: UserData, values: PyTree, kind: str, whole: bool) -> list[str]:
    """The names of the table's columns. `whole` says that the values are the data, and not a function of them."""
    count = table_of_rows(values, kind).shape[1]
    if whole and kind_of(observed) == "DataFrame" and len(columns_of(observed)) == count:
        return [str(name) for name in columns_of(observed)]
    if whole and count == 1 and kind_of(observed) and getattr(observed, "name", None):
        return [str(observed.name)]
    names = []
    for path, leaf in jax.tree_util.tree_leaves_with_path(values):
        stem = jax.tree_util.keystr(path, simple=True, separator=".") or _UNNAMED
        width = table_of_rows(leaf, kind).shape[1]
        names += [stem] if width == 1 else [f"{stem}[{k}]" for k in range(width)]
    return names if len(names) == count else [_UNNAMED]


def row_labels(observed: UserData, count: int) -> list[str] | None:
    """The rows' labels, from a pandas index that is more than a row count; or else None."""
    index = observed.index if hasattr(observed, "iloc") else ()
    if len(index) != count or list(index) == list(range(count)):
        return None
    return [str(label).removesuffix(" 00:00:00") for label in index]
