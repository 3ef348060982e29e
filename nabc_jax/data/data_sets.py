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
    horizons: Int[np.ndarray, " sets"] | None = None  # the rows of each that count, where later ones do not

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
        """Marks the rows that count: those that are neither padding nor past a horizon."""
        return np.arange(self.rows.shape[1])[None] < (self.lengths if self.horizons is None else self.horizons)[:, None]

    def stopped_beyond(self, limits: Float[np.ndarray, "2 columns"]) -> "DataSets":
        """The same data sets, each of which counts only up to its first row beyond the limits, and with that row.

        Whether a row counts depends on earlier rows alone, so its law given those is unchanged.
        """
        is_beyond = np.any((self.rows < limits[0]) | (self.rows > limits[1]), axis=2)
        return self._replace(horizons=np.where(is_beyond.any(axis=1), is_beyond.argmax(axis=1) + 1, self.lengths))

    def take(self, which: Selection) -> "DataSets":
        """Some of the data sets."""
        return self._replace(
            statistics=self.statistics[which],
            rows=self.rows[which],
            lengths=self.lengths[which],
            design=self.design[which],
            masked=None if self.masked is None else self.masked[which],
            horizons=None if self.horizons is None else self.horizons[which],
        )

    def unpadded(self) -> "DataSets":
        """The same data sets, with any rows of NaN alone at the end of one taken for padding."""
        xp = self.rows.__array_namespace__()
        numbers = ~xp.isnan(self.rows).all(axis=2) * np.arange(1, self.rows.shape[1] + 1)[None]
        lengths = xp.where(self.valid, numbers.max(axis=1, initial=0), FAILED)
        return self._replace(
            lengths=lengths, horizons=None if self.horizons is None else np.minimum(self.horizons, lengths)
        )

    def shuffled(self, rng: np.random.Generator) -> "DataSets":
        """The same data sets, with the rows of each in random order."""
        order = np.argsort(rng.random(self.rows.shape[:2]) + ~self.inside, axis=1)
        return self._replace(rows=np.take_along_axis(self.rows, order[..., None], 1))
