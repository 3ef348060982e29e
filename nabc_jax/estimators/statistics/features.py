"""The map from a table of rows to its general features, from which statistics are learnt."""

from functools import partial

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from ...data.data_sets import DataSets
from ...numerics.arrays import AnyArray, array_namespace, to_jax
from ...numerics.rows import in_chunks
from ...summaries.learned import features_of

Table = Float[AnyArray, "rows columns"]

_FEWEST_ROWS = 4  # from which features can be worked out. Fewer are repeated.
_CHUNK_CELLS = 2**15  # whose features are worked out at once
_BLOCK_CELLS = 2**20  # that are copied at once
_MOSTLY = 0.9  # the share of the simulations that must have the observed shape, for batches to pay


def feature_tree(kind: str, table: Table, width: int, paired: bool = True) -> PyTree:
    """All the features of a table, by name. The kind "values" takes the values themselves."""
    xp = array_namespace(table)
    if kind == "values":
        return xp.ravel(table)
    if len(table) < _FEWEST_ROWS and kind != "vector":
        table = xp.concatenate([table] * _FEWEST_ROWS) if len(table) else xp.zeros((_FEWEST_ROWS, table.shape[1]))
    with np.errstate(all="ignore"):
        return features_of(kind, table, xp, width, paired)


def _complete_rows(kind: str, table: Float[np.ndarray, "rows columns"]) -> Int[np.ndarray, " complete"]:
    return np.arange(len(table)) if kind == "grid" else np.flatnonzero(~np.isnan(table).any(axis=1))


def _flatten(features: PyTree) -> Float[np.ndarray, " features"]:
    xp = array_namespace(features)
    return xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(features)])


class FeatureMap(eqx.Module):
    """The features of tables like the observed one: those that are finite for it, of the rows that it has whole."""

    kind: str = eqx.field(static=True)
    width: int = eqx.field(static=True)  # of a grid
    rows: int = eqx.field(static=True)  # of the observed table
    complete_rows: Int[np.ndarray, " complete"]
    present: Int[np.ndarray, " features"]  # positions among all the features

    @classmethod
    def fitted_to(cls, kind: str, table: Float[np.ndarray, "rows columns"], width: int = 0) -> "FeatureMap":
        """The map for this observed table."""
        complete = _complete_rows(kind, table)
        present = np.flatnonzero(np.isfinite(_flatten(feature_tree(kind, table[complete], width))))
        return cls(kind, width, len(table), complete, present)

    def of_complete_rows(self, table: Table) -> Float[np.ndarray, " features"]:
        """The features of a table from which incomplete rows were dropped already."""
        return _flatten(feature_tree(self.kind, table, self.width))[self.present]

    def __call__(self, table: Table) -> Float[np.ndarray, " features"]:
        return self.of_complete_rows(table[self.complete_rows])


@jax.jit
def _of_tables(
    features: FeatureMap, tables: Float[AnyArray, "sets complete columns"]
) -> Float[AnyArray, "sets features"]:
    return jax.vmap(features.of_complete_rows)(tables)


def _of_regular_tables(features: FeatureMap, tables: Float[np.ndarray, "sets complete columns"]) -> np.ndarray:
    def side_by_side(tables: np.ndarray) -> np.ndarray:
        """Single columns pass for the channels of one table, so NumPy does many at once and nothing is compiled."""
        tree = feature_tree(features.kind, np.ascontiguousarray(tables[..., 0].T), features.width, paired=False)
        return np.concatenate([x.reshape(-1, len(tables)) for x in jax.tree.leaves(tree)]).T[:, features.present]

    is_one_column = tables.shape[2] == 1 and features.kind in ("independent", "series")
    with jax.enable_x64(True):
        function = side_by_side if is_one_column else partial(_of_tables, to_jax(features))
        return in_chunks(function, tables.astype(float), max(_CHUNK_CELLS // tables[0].size, 4))


def features_of_simulations(features: FeatureMap, data: DataSets) -> Float[np.ndarray, "sets features"]:
    """The features of many data sets, or NaN for those that failed. Those shaped like the observed go in batches."""
    found = np.full((len(data.rows), len(features.present)), np.nan)
    is_regular = (data.lengths == features.rows) & (data.rows.shape[1] >= features.rows > 0)
    is_regular &= len(features.complete_rows) > 0
    if is_regular.any():
        is_regular &= ~np.isnan(data.rows[:, features.complete_rows]).any(axis=(1, 2))
    if is_regular.sum() > _MOSTLY * data.valid.sum():
        regular = np.flatnonzero(is_regular)
        for block in np.array_split(regular, min(len(regular) * data.rows[0].size // _BLOCK_CELLS + 1, len(regular))):
            found[block] = _of_regular_tables(features, data.rows[block][:, features.complete_rows])
    else:
        is_regular[:] = False
    for place in np.flatnonzero(data.valid & ~is_regular):
        table = data.rows[place, : data.lengths[place]].astype(float)
        found[place] = features.of_complete_rows(table[_complete_rows(features.kind, table)])
    return found
