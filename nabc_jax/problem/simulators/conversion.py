"""Between a user's data set and the arrays that a `Likelihood` weighs. Both directions can be traced."""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...data.covariates import columns_in
from ...data.data_sets import DataSets
from ...data.layout import Layout, column_names, table_of_rows
from ...data.observed import as_arrays
from ...data.outcomes import OutcomeCoding
from ...data.table import DataTable
from ...errors import InputError
from ...estimators.statistics.features import FeatureMap
from ...estimators.statistics.likelihood import StatisticsLikelihood
from ...numerics.arrays import AnyArray, array_namespace
from ...numerics.precision import is_traced
from ...user_types import UserData


def template_of(values: PyTree) -> PyTree:
    """An empty batch of data sets like this one."""
    return jax.tree.map(lambda leaf: np.zeros((0, *np.shape(leaf))), values)


def _as_tree_of_arrays(data: UserData) -> PyTree:
    if not is_traced(data):
        return as_arrays(data)
    return jnp.asarray(data) if isinstance(data, list) else jax.tree.map(jnp.asarray, data)


def _one_data_set(
    statistics: Float[AnyArray, " statistics"],
    table: Float[AnyArray, "rows columns"],
    covariates: Float[AnyArray, "rows covariates"],
) -> DataSets:
    return DataSets(statistics[None], table[None], np.array([len(table)]), covariates[None], np.zeros(1, int))  # pyright: ignore[reportArgumentType]


class DataFormat(NamedTuple):
    """The form of the data that a likelihood was learnt for."""

    layout: Layout | None  # None for a likelihood of statistics alone
    features: FeatureMap | None
    template: PyTree  # None where it is not known
    statistics: int  # their number, or that of the features
    outcomes: OutcomeCoding

    def covariate_matrix(self, covariates: UserData, rows: int) -> Float[AnyArray, "rows covariates"]:
        """Covariates as numbers; or, if there are none, an empty matrix of so many `rows`."""
        assert self.layout is not None
        if self.layout.kind == "statistics":
            raise InputError("This likelihood is of each group's statistics, and only nabc.indirect can use it.")
        columns = {} if covariates is None else columns_in(covariates)
        rows = len(next(iter(columns.values()))) if columns else rows
        return self.layout.coding.matrix(covariates, rows, array_namespace(columns))

    def _table(self, data: UserData, values: PyTree) -> Float[AnyArray, "rows columns"]:
        """The rows of a data set, with its columns in the order that was learnt."""
        assert self.layout is not None
        kind = self.layout.kind
        table = table_of_rows(values, kind, array_namespace(values))
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape), values)
        width = jax.tree.leaves(values)[0].shape[1] if self.layout.width else 0
        given = replace(self.layout, width=width, columns=column_names(data, blank, kind, whole=True))
        return table[:, np.array(self.layout.columns_in(given))]

    def _of_statistics(self, values: PyTree) -> DataSets:
        xp = array_namespace(values)
        if isinstance(values, dict) and isinstance(self.template, dict):
            if lacking := [name for name in self.template if name not in values]:
                raise InputError(f"The data lack {lacking[0]!r}, which the likelihood was learnt for.")
            values = {name: values[name] for name in self.template}
        features = self.features
        kind = "vector" if features is None or features.kind == "values" else features.kind
        table = table_of_rows(values, kind, xp)
        wanted = self.statistics if features is None else features.rows
        if len(table) != wanted:
            raise InputError(
                f"The likelihood is of {wanted:,} statistic(s) or values, and these data have {len(table):,}. If the "
                "problem's summaries apply a function to the data, give what that function returns."
            )
        statistics = table[:, 0] if features is None else features(table)
        return _one_data_set(statistics, table, np.zeros((len(table), 0)))

    def _as_fitted(self, data: UserData, covariates: UserData) -> tuple[UserData, UserData]:
        """Data and covariates as a problem reads them: aligned, as numbers, and a series in order and with its gaps."""
        if is_traced((data, covariates)):
            return data if is_traced(data) else self.outcomes.encoded(data, strict=True), covariates
        table = DataTable.of(data, covariates, None, by_rows=self.layout is not None).coded(self.outcomes)
        if self.layout is not None and self.layout.kind == "series":
            table = table.in_time_order()
            table = (table.is_uneven and table.with_absent_periods()) or table
        return table.observed, table.covariates

    def data_set(self, data: UserData, covariates: UserData) -> DataSets:
        """One data set of a user's, as a likelihood takes it."""
        data, covariates = self._as_fitted(data, covariates)
        values = _as_tree_of_arrays(data)
        if self.layout is None:
            return self._of_statistics(values)
        table = self._table(data, values)
        design = self.covariate_matrix(covariates, len(table))
        if len(design) != len(table):
            raise InputError(f"There are {len(design):,} rows of covariates for {len(table):,} rows of data.")
        has_features = self.features is not None and self.features.rows == len(table)
        statistics = self.features(table) if self.features and has_features else np.zeros(0)
        return _one_data_set(statistics, table, design)

    def require_drawable(self, likelihood: StatisticsLikelihood) -> None:
        """Refuse to draw data of which only a few learnt statistics have a law."""
        if likelihood.reducer is not None:
            raise InputError(
                "This likelihood is of a few statistics that were learnt from the data, so it cannot draw data. Learn "
                'the law of each row, with nabc.Learned("independent") or "series".'
            )

    def in_observed_form(self, values: Float[Array, "sets *values"]) -> PyTree:
        """Drawn vectors of statistics, or tables of rows, as trees like the observed values."""
        own_axes = 0
        if self.layout is not None:
            own_axes = 2 if self.layout.width else 1
            values = (
                values.reshape(len(values), -1, self.layout.width, values.shape[2]) if self.layout.width else values
            )
        leaves, structure = jax.tree.flatten(self.template)
        shapes = [leaf.shape[1 + own_axes :] for leaf in leaves]
        sizes = [math.prod(shape) for shape in shapes]
        if sum(sizes) != values.shape[-1]:  # the form is not known, or the data had gaps that were left out
            return values[..., 0] if self.layout is not None and values.shape[-1] == 1 else values
        parts = jnp.split(values, np.cumsum(sizes)[:-1], axis=-1)
        return structure.unflatten(x.reshape((*x.shape[:-1], *shape)) for x, shape in zip(parts, shapes, strict=True))
