"""Data sets together with their latent values, as arrays."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..parameters import Parameters


class Seen(NamedTuple):
    """What is known of some data sets beforehand."""

    data: Float[np.ndarray, "sets rows data_columns"]  # NaN in gaps and past the end
    covariates: Float[np.ndarray, "sets rows covariates"]
    lengths: Int[np.ndarray, " sets"]

    @property
    def inside(self) -> Bool[np.ndarray, "sets rows"]:
        """Marks the rows that are no padding."""
        return np.arange(self.data.shape[1])[None] < self.lengths[:, None]

    @property
    def gaps(self) -> Bool[np.ndarray, "sets rows data_columns"]:
        """Marks the values that are missing."""
        return np.isnan(self.data) & self.inside[..., None]

    def take(self, which: np.ndarray) -> "Seen":
        """Some of the data sets."""
        return Seen(*(part[which] for part in self))


class Paths(NamedTuple):
    """All that a simulator gave, or might have given."""

    rows: Float[np.ndarray, "sets rows columns"]  # the columns of the data, with no gaps, and then the latent ones
    singles: Float[np.ndarray, "sets singles"]  # the latent entries that have one value for a data set

    def take(self, which: np.ndarray) -> "Paths":
        """Some of the paths."""
        return Paths(self.rows[which], self.singles[which])


class LatentSimulations(NamedTuple):
    """Simulations, each with what an observer would have seen of it."""

    parameters: Parameters
    seen: Seen
    paths: Paths

    def take(self, which: np.ndarray) -> "LatentSimulations":
        """Some of the simulations."""
        return LatentSimulations(self.parameters[which], self.seen.take(which), self.paths.take(which))
