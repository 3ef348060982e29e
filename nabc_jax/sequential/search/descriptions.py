"""Describe simulations by how they differ from the observed data, in a few ways that need no training."""

import numpy as np
from jaxtyping import Bool, Float, Int

from ...data.data_sets import DataSets
from ...numerics.rows import join, length, take
from ...problem.targets.joint import JointTarget
from ...problem.targets.rows import RowTarget
from ..state import Records, succeeded

Gaps = Float[np.ndarray, "sets numbers"]
"""For each simulation, some numbers less those of the observed data. They are 0 where either lacks one."""

Tables = Float[np.ndarray, "#sets rows columns"]

_LAGS = 6  # earlier rows on which each row of a series is regressed
_ROWS_FOR_A_LAG = 8  # and for each column, at least
_LEVELS = np.array([0, 0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98, 1])  # of the quantiles
_MOST_VALUES = 400  # that are compared place by place. Of more, an even selection is.
_CHUNK_NUMBERS = 2**20  # that are worked on at once
_LARGEST = 1e30  # of a value, so that sums of its squares are finite
_RIDGE = 1e-9  # as a share of each term's sum of squares
_PLATEAU = 0.25  # the share of the simulations that must give one and the same values
_UNMATCHED = 0.2  # the share of a block's numbers that may lie beyond every simulation's, if those are like the data
_TINY = 1e-30


def _spreads(residuals: Tables, counts: Int[np.ndarray, "sets 1"]) -> Gaps:
    """The Cholesky factor of the columns' covariance: the log of its diagonal, and the entries below that."""
    sds = np.sqrt(np.sum(residuals**2, axis=1) / counts + _TINY)
    standardized = residuals / sds[:, None]
    correlations = standardized.mT @ standardized / counts[..., None]
    factors = sds[..., None] * np.linalg.cholesky(correlations + _RIDGE * np.eye(sds.shape[1]))
    below = np.tril_indices(sds.shape[1], -1)
    return np.column_stack([np.log(np.diagonal(factors, axis1=1, axis2=2)), factors[:, *below]])


def _regression(outcomes: Tables, terms: Float[np.ndarray, "sets rows terms"]) -> Gaps:
    """For each table, the least squares coefficients of each column, and the spreads that they leave."""
    is_whole = np.isfinite(outcomes).all(axis=2, keepdims=True) & np.isfinite(terms).all(axis=2, keepdims=True)
    outcomes = np.where(is_whole, outcomes, 0.0)
    terms = np.where(is_whole, terms, 0.0)
    products = terms.mT @ terms
    ridge = (_RIDGE * products + _TINY) * np.eye(terms.shape[2])
    coefficients = np.linalg.solve(products + ridge, terms.mT @ outcomes)
    spreads = _spreads(outcomes - terms @ coefficients, np.maximum(np.sum(is_whole, axis=1), 1))
    return np.column_stack([coefficients.reshape(len(outcomes), -1), spreads])


def _decorrelated(covariates: Float[np.ndarray, "rows covariates"]) -> Float[np.ndarray, "rows covariates"]:
    """The uncorrelated columns that lie nearest to the centred covariates.

    Slopes on nearly collinear covariates tell most by their small differences, which ranks would not keep.
    """
    centred = covariates - covariates.mean(axis=0, dtype=float)
    standardized = centred / np.maximum(centred.std(axis=0), _TINY)
    variances, axes = np.linalg.eigh(standardized.T @ standardized / len(standardized))
    return standardized @ (axes / np.sqrt(np.maximum(variances, _RIDGE))) @ axes.T


def _auxiliary_estimates(rows: Tables, covariates: Tables, is_ordered: bool) -> Gaps:
    """The estimates of a linear model of each row, given its covariates and, if their order matters, the last rows.

    This is the auxiliary model of indirect inference (Gourieroux et al., 1993).
    """
    count, size, columns = rows.shape
    lags = min(_LAGS, size // (_ROWS_FOR_A_LAG * columns)) if is_ordered else 0
    terms = [np.ones((count, size, 1)), covariates, *(np.roll(rows, lag, axis=1) for lag in range(1, lags + 1))]
    return _regression(rows[:, lags:], np.concatenate(terms, axis=2)[:, lags:])


def _quantiles(rows: Tables) -> Gaps:
    counts = np.sum(~np.isnan(rows), axis=1, keepdims=True)
    places = np.round(_LEVELS[:, None] * np.maximum(counts - 1, 0)).astype(int)
    return np.take_along_axis(np.sort(rows, axis=1), places, axis=1).reshape(len(rows), -1)


def even_selection(count: int, most: int) -> Int[np.ndarray, " selected"]:
    """Positions that are spread evenly over so many."""
    return np.linspace(0, count - 1, min(count, max(most, 1))).round().astype(int)


def _describe(data: DataSets, observed: DataSets, is_ordered: bool) -> list[Gaps]:
    """Covariates make a column a mixture of laws, whose quantiles a model that is only roughly right gets wrong."""
    _, size, columns = observed.rows.shape
    rows = np.clip(data.rows[:, :size].astype(float), -_LARGEST, _LARGEST)
    covariates = np.broadcast_to(observed.covariates, (len(rows), *observed.covariates.shape[1:]))
    auxiliary = np.column_stack([_auxiliary_estimates(rows, covariates, is_ordered), data.lengths])
    values = rows[:, even_selection(size, _MOST_VALUES // columns)].reshape(len(rows), -1)
    return [auxiliary, values] if covariates.shape[2] else [auxiliary, _quantiles(rows), values]


def _gaps_of_rows(target: RowTarget, records: Records, group: int) -> tuple[Bool[np.ndarray, " sets"], list[Gaps]]:
    observed = target.sets.take([group])
    size = max(observed.lengths[0], 1)
    covariates = _decorrelated(observed.covariates[group, :size])
    observed = observed._replace(rows=observed.rows[:, :size], covariates=covariates[None])
    is_ordered = target.layout.kind != "independent"
    data = target.data_sets(records["values"], np.full(length(records), group))
    pairs = zip(_describe(data, observed, is_ordered), _describe(observed, observed, is_ordered), strict=True)
    blocks = [simulated - seen for simulated, seen in pairs]
    if target.own_statistics is not None:
        blocks.insert(0, data.statistics - target.own_statistics.observed)
    return data.valid, blocks


def gaps_from_the_data(
    target: JointTarget, records: Records, group: int
) -> tuple[Bool[np.ndarray, " sets"], list[Gaps]]:
    """Which simulations succeeded, and their gaps from one observed data set in each way of describing them.

    The gaps in the values themselves come last.
    """
    if isinstance(target, RowTarget):
        _, size, columns = target.sets.rows.shape
        chunk = max(_CHUNK_NUMBERS // (size * (1 + _LAGS * columns + target.sets.covariates.shape[2])), 1)
        starts = range(0, length(records), chunk)
        valid, blocks = join([_gaps_of_rows(target, take(records, slice(at, at + chunk)), group) for at in starts])
    else:
        valid = succeeded(records)
        blocks = [(records["values"] - target.observed)[:, even_selection(len(target.observed), _MOST_VALUES)]]
    return valid, [np.clip(np.nan_to_num(block.astype(float)), -_LARGEST, _LARGEST) for block in blocks]


def are_like_the_data(blocks: list[Gaps]) -> bool:
    """Whether the observed data lie within the range of some simulations, in most of the numbers of every block."""
    if not len(blocks[0]):
        return False
    return all(np.mean((block > 0).all(axis=0) | (block < 0).all(axis=0)) <= _UNMATCHED for block in blocks)


def is_on_a_plateau(values: Gaps) -> Bool[np.ndarray, " sets"]:
    """Marks the simulations that all give one constant which is not the data, as when a population dies out.

    They say no more than a failure does, and would crowd the telling ones out of a regression.
    """
    checksums = np.sum(values * np.cos(np.arange(values.shape[1])), axis=1)
    _, which, counts = np.unique(checksums, return_inverse=True, return_counts=True)
    return (which == counts.argmax()) & (counts.max() > _PLATEAU * len(values)) & values.any(axis=1)
