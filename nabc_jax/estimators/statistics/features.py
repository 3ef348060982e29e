"""The map from a table of rows to its general features, from which statistics are learnt."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from ...numerics.arrays import AnyArray, array_namespace
from ...summaries.learned import features_of

Table = Float[AnyArray, "rows columns"]

_FEWEST_ROWS = 4  # from which features can be worked out. Fewer are repeated.


def feature_tree(kind: str, table: Table, width: int, paired: bool = True) -> PyTree:
    """All the features of a table, by name. The kind "values" takes the values themselves."""
    xp = array_namespace(table)
    if kind == "values":
        return xp.ravel(table)
    if len(table) < _FEWEST_ROWS and kind != "vector":
        table = xp.concatenate([table] * _FEWEST_ROWS) if len(table) else xp.zeros((_FEWEST_ROWS, table.shape[1]))
    with np.errstate(all="ignore"):
        return features_of(kind, table, xp, width, paired)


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
        complete = np.arange(len(table)) if kind == "grid" else np.flatnonzero(~np.isnan(table).any(axis=1))
        present = np.flatnonzero(np.isfinite(_flatten(feature_tree(kind, table[complete], width))))
        return cls(kind, width, len(table), complete, present)

    def of_complete_rows(self, table: Table) -> Float[np.ndarray, " features"]:
        """The features of a table from which incomplete rows were dropped already."""
        return _flatten(feature_tree(self.kind, table, self.width))[self.present]

    def __call__(self, table: Table) -> Float[np.ndarray, " features"]:
        return self.of_complete_rows(table[self.complete_rows])
