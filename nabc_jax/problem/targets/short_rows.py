"""Short data whose simulations are kept as statistics, one for each value, and are then read as a table of rows."""

import jax
import numpy as np
from jaxtyping import Float, Int

from ...data.data_sets import DataSets
from ...data.layout import table_of_rows
from ...summaries.protocol import Summary
from ...user_types import UserData
from .joint import JointTarget
from .rows import GAP, RowTarget


class ShortRowTarget(RowTarget):
    """The rows behind another target's statistics. It never simulates: that target does."""

    def __init__(self, statistics: JointTarget, observed: UserData, summaries: dict[str, Summary]) -> None:
        simulator = statistics.simulator
        super().__init__(statistics.prior, simulator, observed, summaries, statistics.name, "series", declared=False)
        self.size = statistics.size
        self.notes = statistics.notes
        self._is_seen = ~np.isnan(self.sets.rows[0])
        self._places = self._places_among_statistics()
        self.matches_statistics = len(self._places) == len(statistics.observed) and np.allclose(
            statistics.observed[self._places], self.sets.rows[0][self._is_seen]
        )

    def _try_simulator(self) -> None:
        """The other target has tried it."""

    def _places_among_statistics(self) -> Int[np.ndarray, " seen"]:
        """For each cell of the table that is no gap. The statistics are one array after another, without the gaps."""
        arrays = jax.tree.leaves(self.observed_values)
        ends = np.cumsum([array.size for array in arrays])
        numbered = [np.arange(end - x.size, end).reshape(x.shape) for x, end in zip(arrays, ends, strict=True)]
        return np.argsort(np.argsort(table_of_rows(numbered, "series")[self._is_seen]))

    def data_sets(
        self,
        values: Float[np.ndarray, "sets statistics"],
        groups: Int[np.ndarray, " sets"] | None = None,
        stored: Int[np.ndarray, " sets"] | None = None,
    ) -> DataSets:
        rows = np.full((len(values), *self._is_seen.shape), GAP, values.dtype)
        rows[:, self._is_seen] = values[:, self._places]
        counts = np.full((len(values), 1), len(self._is_seen), values.dtype)
        return super().data_sets(np.hstack([counts, rows.reshape(len(values), -1)]), groups, stored)
