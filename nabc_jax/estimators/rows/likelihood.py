"""The learnt likelihood of the data themselves: the product of each row's density, given the rows before it."""

from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ...data.data_sets import DataSets
from ...numerics.arrays import array_namespace
from ..densities.patterns import covariate_patterns
from ..interface import DataSetIndex, LearntLikelihood, MemberLogProbs
from ..parameters import Parameters
from ..region import Region
from ..training.evaluation import map_members
from .contamination import contaminated_log_prob, outlier_probabilities
from .model import Covariates, EncodedRows, RowModel

ByPointAndRow = Float[np.ndarray, "points rows"]

_BLOCK_CELLS = 2**20  # whose log densities are held at once
_MASKING_PASSES = 12  # each settles at least the first of every run of suspects


class Encoded(NamedTuple):
    """Data sets as a `RowLikelihood` sees them."""

    rows: EncodedRows
    header: EncodedRows | None


def blocks_of_points(count: int, encoded: Encoded) -> list[slice]:
    """Slices of so many points, each with few enough to hold the log density of every row at once."""
    size = max(_BLOCK_CELLS // max(encoded.rows.outlier_log_probs.shape[1], 1), 1)
    return [slice(start, start + size) for start in range(0, count, size)]


def _mean_covariates(covariates: Covariates) -> Float[np.ndarray, "designs 1 covariates"]:
    return array_namespace(covariates).sum(covariates, axis=1, keepdims=True) / max(covariates.shape[1], 1)


def header_of(data: DataSets, with_length: bool) -> DataSets:
    """Each data set's *header*: one row that says whether its simulation succeeded, and how many rows it had."""
    xp = array_namespace(data)
    columns = [data.valid, xp.where(data.valid, data.lengths, np.nan)] if with_length else [data.valid]
    rows = xp.stack(columns, axis=1, dtype=float)[:, None]
    count = len(rows)
    covariates = _mean_covariates(data.covariates)[data.design]
    return DataSets(data.statistics, rows, np.ones(count, int), covariates, np.arange(count))


class RowLikelihood(LearntLikelihood):
    """The likelihood of tables of rows. If `robust`, each row's law is mixed with a broad one of outliers."""

    region: Region  # pyright: ignore[reportIncompatibleVariableOverride]
    model: RowModel
    header: RowModel | None  # if simulations fail, or their number of rows varies
    padded: bool = eqx.field(static=True)  # whether the simulator pads its output with NaN
    robust: bool = eqx.field(static=True, default=False)

    def encode(self, data: DataSets, rng: np.random.Generator | None = None) -> Encoded:
        data = data.unpadded() if self.padded else data
        covariates = data.covariates[data.design] if len(data.covariates) > 1 else data.covariates
        rows = self.model.encode(data.rows, data.lengths, covariates, data.masked, data.horizons)
        if self.model.context.is_rowwise and self.model.external is None and array_namespace(rows) is np:
            rows = rows._replace(patterns=covariate_patterns(rows.cells, rows.context))
        if self.header is None:
            return Encoded(rows, None)
        header = header_of(data, self.model.context.by_length)
        return Encoded(rows, self.header.encode(header.rows, header.lengths, header.covariates))

    def thinned(self, data: DataSets, rows: int) -> DataSets:
        context = self.model.context
        if not context.is_rowwise or len(self.model.given) or context.by_length or rows >= data.lengths[0]:
            return data
        kept = np.random.default_rng(0).permutation(data.lengths[0])[:rows]
        return data._replace(rows=data.rows[:, kept], lengths=np.array([rows]), covariates=data.covariates[:, kept])

    def total(self, row_log_probs: ByPointAndRow, outlier_log_probs: ByPointAndRow) -> Float[np.ndarray, " points"]:
        """A data set's log likelihood, from those of its rows."""
        if self.robust:
            return contaminated_log_prob(row_log_probs, outlier_log_probs.astype(row_log_probs.dtype))
        return array_namespace(row_log_probs).sum(row_log_probs, axis=-1, dtype=float)

    def member_log_probs(self, parameters: Parameters, encoded: Encoded, which: DataSetIndex = None) -> MemberLogProbs:
        whitened, penalty = self.region.project(parameters)
        xp = array_namespace(whitened)
        of_outliers = encoded.rows.outlier_log_probs
        blocks = blocks_of_points(len(whitened), encoded) if xp is np else [slice(None)]

        def of_block(member: int, block: slice) -> Float[np.ndarray, " points"]:
            data_sets = None if which is None else which[block]
            of_rows = self.model.row_log_probs(member, whitened[block], encoded.rows, data_sets)
            total = self.total(of_rows, of_outliers if data_sets is None else of_outliers[data_sets])
            if self.header is None or encoded.header is None:
                return total
            return total + self.header.row_log_probs(member, whitened[block], encoded.header, data_sets)[:, 0]

        def of_member(member: int) -> Float[np.ndarray, " points"]:
            return xp.concatenate([of_block(member, block) for block in blocks])

        return xp.stack(map_members(of_member, range(len(self.model.densities)), whitened)) - penalty[None]

    def member_row_log_probs(
        self, parameters: Parameters, encoded: Encoded, which: DataSetIndex = None
    ) -> Float[np.ndarray, "members points rows"]:
        """Each member's log density of each row, with no allowance for outliers."""
        whitened = self.region.project(parameters)[0]

        def of_member(member: int) -> ByPointAndRow:
            return self.model.row_log_probs(member, whitened, encoded.rows, which)

        return array_namespace(whitened).stack(map_members(of_member, range(len(self.model.densities)), whitened))

    def row_log_probs(self, parameters: Parameters, encoded: Encoded, which: DataSetIndex = None) -> ByPointAndRow:
        """The members' mean log density of each row, with no allowance for outliers."""
        return self.member_row_log_probs(parameters, encoded, which).mean(axis=0)

    def outlier_probabilities(self, parameters: Parameters, encoded: Encoded, which: np.ndarray) -> ByPointAndRow:
        """The probability that the model did not make each row."""
        of_rows = self.row_log_probs(parameters, encoded, which)
        return outlier_probabilities(of_rows, encoded.rows.outlier_log_probs[which])

    def with_outliers_masked(self, data: DataSets, parameters: Parameters) -> DataSets:
        """The data with the rows masked that are more likely outliers than not. The parameters go to the sets in turn.

        An outlier makes the next rows look like outliers too. So each pass masks only suspects that follow no other.
        """
        context = self.model.context
        if context.is_independent:
            return data
        which = np.arange(len(parameters)) % len(data.rows)
        lags = {*context.lags, 1, context.width} - {0}
        masked = np.zeros(data.rows.shape[:2], bool)
        for _ in range(_MASKING_PASSES):
            probabilities = self.outlier_probabilities(parameters, self.encode(data._replace(masked=masked)), which)
            suspects = probabilities.reshape(-1, *masked.shape).mean(axis=0) > 0.5
            follows_a_suspect = np.zeros_like(masked)
            for lag in lags:
                follows_a_suspect[:, lag:] |= (suspects & ~masked)[:, :-lag]
            settled = suspects & (masked | ~follows_a_suspect)
            if np.array_equal(masked, settled):
                break
            masked = settled
        return data._replace(masked=masked)

    def sample(
        self,
        key: PRNGKeyArray,
        whitened: Float[Array, "sets parameters"],
        covariates: Covariates,
        lengths: Int[Array, " sets"] | None = None,
    ) -> Float[Array, "sets rows columns"]:
        """A table at each point, with a row for each row of the covariates. It needs JAX arrays."""
        blank = jnp.zeros((len(whitened), covariates.shape[1], self.model.data_columns))
        return self.model.sample(key, whitened, blank, covariates, lengths=lengths)

    def sample_lengths(
        self, key: PRNGKeyArray, whitened: Float[Array, "sets parameters"], covariates: Covariates
    ) -> Int[Array, " sets"]:
        """The number of rows of a simulation that succeeds, at each point, where that number varies."""
        assert self.header is not None
        succeeded = jnp.ones((len(whitened), 1, 2))
        encoded = self.header.encode(succeeded, jnp.ones(len(whitened), int), _mean_covariates(covariates))
        place = len(self.header.columns) - 1
        column = self.header.columns[place]
        scores = self.header.densities[0].sample_column(key, encoded.cells, whitened, encoded.context, place)
        lengths = jnp.interp(scores[:, 0], *column.scores.lookup_table())
        return jnp.round(column.nearest_possible(lengths)).astype(int)  # pyright: ignore[reportArgumentType]

    def first_members(self, count: int) -> Self:
        external = self.model.external and self.model.external[:count]
        return replace(self, model=replace(self.model, members=self.model.members[:count], external=external))

    def usable(self, data: DataSets) -> Bool[np.ndarray, " sets"]:
        return data.valid

    def storable(self) -> Self:
        """The likelihood without a researcher's own density, which a file could hold only as code."""
        return replace(self, model=replace(self.model, external=None))
