"""Data as one table of rows, and what its rows and columns are called."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import jax
import numpy as np

from ..errors import InputError
from ..summaries.learned import Learned
from ..summaries.protocol import Summary
from .covariates import Coding
from .named import columns_of, kind_of

MOST_COLUMNS = 12  # each has a network of its own
# Values in a data set. With more, a budget of simulations would not fit in memory, so features are kept.
_MOST_KEPT = 10_000
_FEWEST_ROWS = 60  # fewer values than these each count as a statistic of their own


@dataclass(frozen=True)
class Layout:
    """`kind` is "independent", "series", "grid" or "vector"; or "statistics", for one row that sums a data set up."""

    kind: str
    declared: bool  # whether the user named that kind
    width: int  # of a grid
    columns: list[str]
    coding: Coding  # of the covariates

    def columns_in(self, other: "Layout") -> list[int]:
        """Where each of these columns is among another's. Columns go by position only where one side has no names."""
        unnamed = (
            any(all(name.startswith("value") for name in x.columns) for x in (self, other)) or len(self.columns) == 1
        )
        if other.width != self.width:
            raise InputError(f"The likelihood was learnt for grids of width {self.width}, not {other.width}.")
        if set(self.columns) <= set(other.columns):
            return [other.columns.index(name) for name in self.columns]
        if not unnamed or len(self.columns) != len(other.columns):
            raise InputError(
                f"The likelihood was learnt for the columns {self.columns}, and the data have {other.columns}."
            )
        return list(range(len(self.columns)))


def row_entry(
    observed: Any, summaries: Mapping[str, Summary], declared: bool, needed: bool, wanted: bool, grouped: bool
) -> tuple[str, str] | None:
    """The name of the summary whose values are to be kept as rows, and their kind; or None if statistics alone are
    kept.

    Rows are `needed` where the problem has covariates or groups, and `wanted` where they would serve a use better.
    """
    (first, *others), leaves = summaries, jax.tree.leaves(observed)
    cells, learned = (
        sum(leaf.size for leaf in leaves),
        [name for name, summary in summaries.items() if isinstance(summary, Learned)],
    )
    if grouped and (others or not summaries[first].joint):
        raise InputError("With groups, summaries must be one nabc.Learned or one nabc.Statistics.")
    if cells > _MOST_KEPT and not (needed or wanted):
        return None
    if not declared:
        columns = all(
            leaf.ndim in (1, 2) and len(leaf) == len(leaves[0]) for leaf in leaves
        ) and cells <= MOST_COLUMNS * len(leaves[0])
        if (
            learned
            and not needed
            and all(
                leaf.ndim == 2 and leaf.shape == leaves[0].shape and min(leaf.shape) > MOST_COLUMNS for leaf in leaves
            )
        ):
            return first, "grid"
        if columns and (needed or (wanted and len(leaves[0]) > _FEWEST_ROWS)):
            return first, "series"
    if len(learned) == 1 and not (
        others and summaries[learned[0]].extract
    ):  # then the rows hold all that the others do
        kind = cast(Learned, summaries[learned[0]]).form
        return learned[0], "statistics" if grouped and kind == "vector" else kind
    return (first, "statistics") if grouped else None


def table_of_rows(values: Any, kind: str, xp: Any = np) -> Any:
    """A data set's values, by (rows, columns)."""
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


def column_names(observed: Any, values: Any, kind: str, whole: bool) -> list[str]:
    """`whole` says that the values are the data themselves, and not what a function made of them."""
    count = table_of_rows(values, kind).shape[1]
    if whole and kind_of(observed) == "DataFrame" and len(columns_of(observed)) == count:
        return [str(name) for name in columns_of(observed)]
    if whole and count == 1 and kind_of(observed) and getattr(observed, "name", None):
        return [str(observed.name)]
    names = []
    for path, leaf in jax.tree_util.tree_leaves_with_path(values):
        stem, width = (
            jax.tree_util.keystr(path, simple=True, separator=".") or "value",
            table_of_rows(leaf, kind).shape[1],
        )
        names += [stem] if width == 1 else [f"{stem}[{k}]" for k in range(width)]
    return names if len(names) == count else ["value"]


def row_labels(observed: Any, count: int) -> list[str] | None:
    """Those of a pandas index that is more than a row count."""
    index = observed.index if hasattr(observed, "iloc") else ()
    if len(index) != count or list(index) == list(range(count)):
        return None
    return [str(label).removesuffix(" 00:00:00") for label in index]
