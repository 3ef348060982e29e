"""Observed or simulated data sets, as the arrays that a likelihood takes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

FAILED = -1
"""The length of a data set whose simulation failed."""

Selection = slice | list[int] | np.ndarray
"""Some places along a leading axis: a slice, positions or a mask."""


class DataSets(NamedTuple):
    """Data sets along the leading axis. A *design* is one table of covariates, which many data sets may share."""

    statistics: Float[np.ndarray, "sets statistics"]  # NaN where they could not be worked out
    rows: Float[np.ndarray, "sets rows columns"]  # NaN in gaps and past the end; none if only statistics are kept
    lengths: Int[np.ndarray, " sets"]  # the rows that each had, which may be more than are kept
    covariates: Float[np.ndarray, "designs rows covariates"]
    design: Int[np.ndarray, " sets"]
    masked: Bool[np.ndarray, "sets rows"] | None = None  # outliers, on which later rows are not conditioned

    @classmethod
    def of_statistics(cls, statistics: Float[np.ndarray, "sets statistics"]) -> "DataSets":
        """Data sets of which nothing but these statistics was kept."""
        count = len(statistics)
        lengths = np.where(np.isfinite(statistics).all(axis=1), 0, FAILED)
        return cls(statistics, np.zeros((count, 0, 0)), lengths, np.zeros((1, 0, 0)), np.zeros(count, int))

    @property
    def valid(self) -> Bool[np.ndarray, " sets"]:
        """Marks the simulations that succeeded."""
        return self.lengths != FAILED

    @property
    def inside(self) -> Bool[np.ndarray, "sets rows"]:
        """Marks the rows that are part of their data set, and not padding."""
        return np.arange(self.rows.shape[1])[None] < self.lengths[:, None]

    def take(self, which: Selection) -> "DataSets":
        """Some of the data sets."""
        return self._replace(
            statistics=self.statistics[which],
            rows=self.rows[which],
            lengths=self.lengths[which],
            design=self.design[which],
            masked=None if self.masked is None else self.masked[which],
        )

    def unpadded(self) -> "DataSets":
        """The same data sets, with any rows of NaN alone at the end of one taken for padding."""
        xp = self.rows.__array_namespace__()
        numbers = ~xp.isnan(self.rows).all(axis=2) * np.arange(1, self.rows.shape[1] + 1)[None]
        return self._replace(lengths=xp.where(self.valid, numbers.max(axis=1, initial=0), FAILED))

    def shuffled(self, rng: np.random.Generator) -> "DataSets":
        """The same data sets, with the rows of each in random order."""
        order = np.argsort(rng.random(self.rows.shape[:2]) + ~self.inside, axis=1)
        return self._replace(rows=np.take_along_axis(self.rows, order[..., None], 1))
