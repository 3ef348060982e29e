"""The interface that every learnt likelihood shares, and the simulations that one is learnt from."""

from abc import abstractmethod
from typing import NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from ..data.data_sets import DataSets, Selection
from .parameters import Parameters
from .region import Region

MemberLogProbs = Float[np.ndarray, "members points"]
DataSetIndex = Int[np.ndarray, " points"] | None
"""For each row of parameters, the data set to weigh there. With None there is one data set, for all."""


class Simulations(NamedTuple):
    """Parameters, and the data set that each row of them gave."""

    parameters: Parameters
    data: DataSets

    def take(self, which: Selection) -> "Simulations":
        """Some of the simulations."""
        return Simulations(self.parameters[which], self.data.take(which))


class LearntLikelihood(eqx.Module):
    """An ensemble of densities of a data set given the parameters. Each density is a *member*.

    Every method is written once. With JAX arrays it is pure JAX. With NumPy arrays, the data and the parameters are
    prepared in float64, and only the networks run in compiled code, in chunks and on threads.
    """

    region: eqx.AbstractVar[Region]
    """Where its simulations lay. Outside, it keeps the value at the edge, less a penalty that grows steeply."""

    @abstractmethod
    def encode(self, data: DataSets, rng: np.random.Generator | None = None) -> PyTree:
        """The data sets as the networks see them. With `rng`, they get the noise that they got in training."""

    @abstractmethod
    def member_log_probs(self, parameters: Parameters, encoded: PyTree, which: DataSetIndex = None) -> MemberLogProbs:
        """Each member's log likelihood at each row of parameters."""

    @abstractmethod
    def first_members(self, count: int) -> Self:
        """The likelihood with its first few members alone, which is cheaper."""

    @abstractmethod
    def usable(self, data: DataSets) -> Bool[np.ndarray, " sets"]:
        """Marks the data sets that training would not have counted as failed."""

    def thinned(self, data: DataSets, rows: int) -> DataSets:
        """One data set cut to about so many rows, if those can stand for the rest; and else the whole of it."""
        return data

    def log_prob(
        self, parameters: Parameters, encoded: PyTree, which: DataSetIndex = None
    ) -> Float[np.ndarray, " points"]:
        """The log likelihood at each row of parameters: the members' mean."""
        return self.member_log_probs(parameters, encoded, which).mean(axis=0)
