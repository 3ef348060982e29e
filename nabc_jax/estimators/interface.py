"""Simulations, and what the rounds, the sampling and the checks may ask of a likelihood that was learnt from them."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from .region import Region

Shapes = dict[str, tuple[int, ...]]


def table_of(shapes: Shapes, theta: Mapping[str, Any], xp: Any = np) -> Any:
    """Many draws as one table, with a column for each entry of these parameters."""
    parts = [xp.reshape(theta[name], (-1, math.prod(shape))) for name, shape in shapes.items()]
    return xp.concatenate([part.astype(float) for part in parts], axis=1)


class DataSets(NamedTuple):
    """Observed or simulated data, with one data set at each place of the leading axis."""

    statistics: np.ndarray  # (sets, statistics); NaN where they could not be worked out
    rows: np.ndarray  # (sets, rows, columns); NaN in gaps and past the end. There are none if only statistics are kept.
    lengths: np.ndarray  # the rows that each had, which may be more than are kept; -1 if the simulation failed
    covariates: np.ndarray  # (designs, rows, covariates)
    design: np.ndarray  # the place of each data set's covariates

    @classmethod
    def of_statistics(cls, statistics: np.ndarray) -> "DataSets":
        """Data sets of which nothing else was kept."""
        count, failed = len(statistics), ~np.isfinite(statistics).all(axis=1)
        return cls(
            statistics, np.zeros((count, 0, 0)), np.where(failed, -1, 0), np.zeros((1, 0, 0)), np.zeros(count, int)
        )

    @property
    def valid(self) -> np.ndarray:
        """Marks the simulations that succeeded."""
        return self.lengths >= 0

    def take(self, which: Any) -> "DataSets":
        """Some of them."""
        return DataSets(
            self.statistics[which], self.rows[which], self.lengths[which], self.covariates, self.design[which]
        )


class Simulations(NamedTuple):
    """Parameters, a row for each simulation, and what each gave."""

    table: np.ndarray
    data: DataSets

    def take(self, which: Any) -> "Simulations":
        """Some of them."""
        return Simulations(self.table[which], self.data.take(which))


class LearntLikelihood(Protocol):
    """An ensemble of densities of a data set given the parameters. The data are an argument, so one serves any."""

    @property
    def region(self) -> Region:
        """Where its simulations lay. Outside, it keeps the value at the edge, less a penalty that grows steeply."""
        ...

    def encoded(self, data: DataSets, rng: np.random.Generator | None = None) -> Any:
        """The data sets as the networks see them: a tree of arrays with their leading axis.

        With `rng`, they are treated as the simulations were in training.
        """
        ...

    def member_logs(self, table: np.ndarray, encoded: Any, which: np.ndarray | None = None) -> np.ndarray:
        """By member and row of `table`, the log likelihood of the data set `which[row]`, or else of the only one."""
        ...

    def traced_log(self, table: Any, encoded: Any) -> Any:
        """The members' mean of that for one data set, in pure JAX."""
        ...
