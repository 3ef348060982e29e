"""Likelihoods that are made of others: a blend of two, and one with a correction."""

from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, PyTree

from ..data.data_sets import DataSets
from .interface import DataSetIndex, LearntLikelihood, MemberLogProbs
from .parameters import Parameters
from .region import Region
from .rows.likelihood import RowLikelihood
from .statistics.likelihood import StatisticsLikelihood


def blend(
    of_rows: Float[np.ndarray, "members *points"], of_statistics: Float[np.ndarray, "others *points"], share: float
) -> Float[np.ndarray, "members *points"]:
    """The weighted mean of two log likelihoods. The members of the rows stay apart."""
    return (1 - share) * of_rows + share * of_statistics.mean(axis=0, keepdims=True)


class BlendedLikelihood(LearntLikelihood):
    """A weighted mean of the log likelihoods of the rows and of their statistics, which have the weight `share`."""

    rows: RowLikelihood
    statistics: StatisticsLikelihood
    share: float

    @property
    def region(self) -> Region:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.rows.region

    def encode(self, data: DataSets, rng: np.random.Generator | None = None) -> PyTree:
        return self.rows.encode(data, rng), self.statistics.encode(data, rng)

    def member_log_probs(self, parameters: Parameters, encoded: PyTree, which: DataSetIndex = None) -> MemberLogProbs:
        of_rows = self.rows.member_log_probs(parameters, encoded[0], which)
        of_statistics = self.statistics.member_log_probs(parameters, encoded[1], which)
        return blend(of_rows, of_statistics, self.share)

    def first_members(self, count: int) -> Self:
        return replace(self, rows=self.rows.first_members(count), statistics=self.statistics.first_members(count))

    def usable(self, data: DataSets) -> Bool[np.ndarray, " sets"]:
        return self.statistics.usable(data)


class Correction(eqx.Module):
    """The map from a log likelihood l to power * l + (parameters - centre) @ pull + offset.

    The pull's term is cut at a `limit`. Under a prior with heavy tails, it would else outweigh all the rest far out.
    """

    power: float
    centre: Float[np.ndarray, " parameters"]
    pull: Float[np.ndarray, " parameters"]  # the slope that cancels a bias in the score
    offset: float = 0.0
    limit: float = np.inf  # as in older files

    def __call__(self, log_probs: MemberLogProbs, parameters: Parameters) -> MemberLogProbs:
        pulled = ((parameters - self.centre[None]) @ self.pull).clip(-self.limit, self.limit)
        return self.power * log_probs + (pulled + self.offset)[None]


class CorrectedLikelihood(LearntLikelihood):
    """A likelihood with the correction that held-out simulations called for."""

    base: LearntLikelihood
    correction: Correction

    @property
    def region(self) -> Region:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.base.region

    def encode(self, data: DataSets, rng: np.random.Generator | None = None) -> PyTree:
        return self.base.encode(data, rng)

    def member_log_probs(self, parameters: Parameters, encoded: PyTree, which: DataSetIndex = None) -> MemberLogProbs:
        return self.correction(self.base.member_log_probs(parameters, encoded, which), parameters)

    def first_members(self, count: int) -> Self:
        return replace(self, base=self.base.first_members(count))

    def usable(self, data: DataSets) -> Bool[np.ndarray, " sets"]:
        return self.base.usable(data)


class Parts(NamedTuple):
    """All that a fit learns. With both likelihoods, the statistics have the weight `share`, which may be 0."""

    rows: RowLikelihood | None = None
    statistics: StatisticsLikelihood | None = None
    share: float = 0.0
    correction: Correction | None = None

    @property
    def base(self) -> RowLikelihood | StatisticsLikelihood:
        """The likelihood that was trained first, which is a true density of the data: that of the rows, if any."""
        base = self.rows or self.statistics
        assert base is not None
        return base

    def assemble(self) -> LearntLikelihood:
        """The likelihood that the parts make together."""
        likelihood = self.base
        # Pyright takes the abstract `region` for a field, which these two classes would then lack.
        if self.rows and self.statistics and self.share:
            likelihood = BlendedLikelihood(self.rows, self.statistics, self.share)  # pyright: ignore[reportCallIssue]
        return likelihood if self.correction is None else CorrectedLikelihood(likelihood, self.correction)  # pyright: ignore[reportCallIssue]
