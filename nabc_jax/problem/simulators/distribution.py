"""A learnt likelihood as a numpyro distribution."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from ...data.covariates import columns_in
from ...data.layout import Layout
from ...errors import InputError
from ...estimators.interface import Shapes
from ...estimators.rows.likelihood import RowLikelihood
from ...results.emulator import in_present_precision, traced_table


class _Static:
    """Keeps a likelihood whole, and out of the leaves of a distribution's pytree."""

    def __init__(self, likelihood: Any, event: tuple[int, ...], each_row: bool) -> None:
        self.likelihood, self.event, self.each_row = likelihood, event, each_row


class LearntDistribution(dist.Distribution):
    """`table` holds the parameters along its last axis, and `covariates` theirs. Batch axes of both broadcast."""

    arg_constraints = {}
    pytree_data_fields, pytree_aux_fields = ("table", "covariates"), ("static",)

    def __init__(self, static: _Static, table: Any, covariates: Any, batch: tuple[int, ...]) -> None:
        self.static, self.table, self.covariates = static, table, covariates
        super().__init__(batch, static.event)

    @property
    def support(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return (
            constraints.independent(constraints.real, len(self.static.event)) if self.static.event else constraints.real
        )

    def _flat(self, batch: tuple[int, ...]) -> tuple[Any, Any, Any, Any]:
        """The likelihood; and for each element of the batch its point, the penalty there, and its covariates."""
        own, count = in_present_precision(self.static.likelihood), math.prod(batch)
        table = jnp.broadcast_to(self.table, (*batch, self.table.shape[-1])).reshape(count, -1)
        last = self.covariates.shape[-1:] if self.static.each_row else self.covariates.shape[-2:]
        covariates = jnp.broadcast_to(self.covariates, (*batch, *last)).reshape(count, math.prod(last[:-1]), last[-1])
        return own, *own.region.placed(table, jnp), covariates

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        value, static = jnp.asarray(value, float), self.static
        split = value.ndim - len(static.event)
        if split < 0 or (
            static.event and value.shape[-1] != static.event[-1] and len(static.event) > 1 - static.each_row
        ):
            raise InputError(f"The value must end in the shape {static.event}, and has {value.shape}.")
        batch = np.broadcast_shapes(self.batch_shape, value.shape[:split])
        (own, points, penalty, covariates), count = self._flat(batch), math.prod(batch)
        value = jnp.broadcast_to(value, (*batch, *value.shape[split:]))
        if not isinstance(own, RowLikelihood):
            return (own.traced_density(points, value.reshape(count, -1)) - penalty).reshape(batch)
        rows = value.reshape(count, -1, own.model.columns[-1].source + 1)
        covariates = covariates if covariates.shape[2] else jnp.zeros((1, 1, 0))
        data = own.model.encoded(rows, jnp.full(count, rows.shape[1]), covariates, None, jnp)
        logs = own.model.traced_row_logs(points, data).sum(axis=2).mean(axis=0)
        return (logs - penalty).reshape(batch)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        batch = (*sample_shape, *self.batch_shape)
        own, points, _, covariates = self._flat(batch)
        if not isinstance(own, RowLikelihood):
            return jax.vmap(own.drawn)(jax.random.split(key, len(points)), points).reshape(*batch, -1)
        rows = jnp.zeros((len(points), covariates.shape[1], own.model.columns[-1].source + 1))
        return own.model.drawn(key, points, rows, covariates, None, 0).reshape(*batch, *self.static.event)


def distribution_of(
    shapes: Shapes,
    likelihood: Any,
    layout: Layout | None,
    longest: int,
    theta: Mapping[str, Any],
    covariates: Any,
    size: int | None,
) -> LearntDistribution:
    """See `Likelihood.distribution`."""
    table, batch = traced_table(shapes, theta)
    table = table.reshape(*batch, -1)
    if layout is None:
        return LearntDistribution(_Static(likelihood, (len(likelihood.used),), True), table, np.zeros(0), batch)
    if likelihood.model.context.by_length or layout.kind == "statistics":
        raise InputError(
            "A distribution needs rows of a fixed number, and this likelihood has others. nabc.indirect can "
            "fit with it."
        )
    count = len(next(iter(columns_in(covariates).values()))) if covariates is not None else size
    matrix, channels = (
        layout.coding.matrix(covariates, count or longest, jnp),
        (len(layout.columns),) * (len(layout.columns) > 1),
    )
    context = likelihood.model.context
    if context.kind == "independent" and not context.places.shape[1] and np.isnan(likelihood.model.given).all():
        static = _Static(likelihood, channels, True)
        return LearntDistribution(
            static, table, matrix if count else np.zeros(0), jnp.broadcast_shapes(batch, (count,) if count else ())
        )
    rows = (len(matrix) // layout.width, layout.width) if layout.width else (len(matrix),)
    return LearntDistribution(_Static(likelihood, (*rows, *channels), False), table, matrix, batch)
