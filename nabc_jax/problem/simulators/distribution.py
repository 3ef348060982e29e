"""A learnt likelihood as a numpyro distribution."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree
from numpyro.distributions import constraints

from ...errors import InputError
from ...estimators.rows.columns import Column
from ...estimators.rows.likelihood import Encoded, RowLikelihood
from ...estimators.statistics.likelihood import StatisticsLikelihood
from ...numerics.arrays import to_jax
from ...user_types import UserData
from .conversion import DataFormat

_ON_LATTICE = 1e-3  # in steps


@dataclass(frozen=True, eq=False)
class _Law:
    """What all the distributions of one likelihood share. It stays out of their leaves, which a `scan` would stack."""

    likelihood: RowLikelihood | StatisticsLikelihood
    event_shape: tuple[int, ...]
    event_holds_rows: bool  # or else each row is an event of its own

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Law) and self.likelihood is other.likelihood and self.event_shape == other.event_shape

    def __hash__(self) -> int:
        return hash((id(self.likelihood), self.event_shape))


class _Lattice(constraints.Constraint):
    """The values that discrete columns can have. Several columns lie along the last axis."""

    is_discrete = True  # pyright: ignore[reportAssignmentType, reportIncompatibleMethodOverride]

    def __init__(self, columns: list[Column]) -> None:
        self.columns = columns

    def _nearest(self, x: ArrayLike) -> Array:
        x = jnp.asarray(x, float)
        columns = to_jax(self.columns)
        if len(columns) == 1:
            return jnp.asarray(columns[0].nearest_possible(x))  # pyright: ignore[reportArgumentType]
        return jnp.stack([column.nearest_possible(x[..., k]) for k, column in enumerate(columns)], axis=-1)  # pyright: ignore[reportArgumentType]

    def __call__(self, x: ArrayLike) -> Bool[Array, "*shape"]:
        return jnp.abs(self._nearest(x) - x) <= _ON_LATTICE * min(column.step for column in self.columns)

    def feasible_like(self, prototype: ArrayLike) -> Array:
        return self._nearest(jnp.zeros_like(prototype))

    def tree_flatten(self) -> tuple[tuple[PyTree], tuple[tuple[str], dict[str, object]]]:
        return (self.columns,), (("columns",), {})


class LearntDistribution(dist.Distribution):
    """The law of data at some parameters. Both arrays have the whole batch shape, so that transformations keep it."""

    arg_constraints = {}
    pytree_data_fields = ("parameters", "covariates")
    pytree_aux_fields = ("law",)

    def __init__(
        self,
        law: _Law,
        parameters: Float[Array, "*batch parameters"],
        covariates: Float[Array, "*batch rows covariates"],
    ) -> None:
        self.law = law
        batch = jnp.broadcast_shapes(parameters.shape[:-1], covariates.shape[:-2])
        self.parameters = jnp.broadcast_to(parameters, (*batch, parameters.shape[-1]))
        self.covariates = jnp.broadcast_to(covariates, (*batch, *covariates.shape[-2:]))
        super().__init__(batch, law.event_shape)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.parameters.shape[:-1]

    @property
    def support(self) -> constraints.Constraint:  # pyright: ignore[reportIncompatibleMethodOverride]
        likelihood = self.law.likelihood
        columns = likelihood.model.columns if isinstance(likelihood, RowLikelihood) else []
        is_discrete = columns and all(column.step and not column.marker for column in columns)
        support = _Lattice(columns) if is_discrete else constraints.real
        return constraints.independent(support, len(self.event_shape)) if self.event_shape else support

    def _flat(
        self, batch: tuple[int, ...]
    ) -> tuple[Float[Array, "sets parameters"], Float[Array, "sets rows covariates"]]:
        """The parameters and the covariates of each element of a batch."""
        count = math.prod(batch)
        parameters = jnp.broadcast_to(self.parameters, (*batch, self.parameters.shape[-1]))
        covariates = jnp.broadcast_to(self.covariates, (*batch, *self.covariates.shape[-2:]))
        return parameters.reshape(count, parameters.shape[-1]), covariates.reshape(count, *covariates.shape[-2:])

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        value = jnp.asarray(value, float)
        event = self.event_shape
        split = value.ndim - len(event)
        fixed_axes = len(event) - self.law.event_holds_rows  # a series may have any number of rows
        if split < 0 or (fixed_axes and value.shape[-1] != event[-1]):
            raise InputError(f"The value must end in the shape {event}, and has {value.shape}.")
        batch = np.broadcast_shapes(self.batch_shape, value.shape[:split])
        parameters, covariates = self._flat(batch)
        value = jnp.broadcast_to(value, (*batch, *value.shape[split:])).reshape(len(parameters), -1)
        likelihood = to_jax(self.law.likelihood)
        if isinstance(likelihood, StatisticsLikelihood):
            likelihood = likelihood.without_tilts()
            encoded: PyTree = likelihood.encode_statistics(value)  # pyright: ignore[reportArgumentType]
        else:
            rows = value.reshape(len(value), -1, likelihood.model.data_columns)
            covariates = covariates if covariates.shape[2] else jnp.zeros((1, 1, 0))
            encoded = Encoded(likelihood.model.encode(rows, jnp.full(len(rows), rows.shape[1]), covariates), None)
        return jnp.reshape(likelihood.log_prob(parameters, encoded, np.arange(len(value))), batch)  # pyright: ignore[reportArgumentType]

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:  # pyright: ignore[reportIncompatibleMethodOverride]
        batch = (*sample_shape, *self.batch_shape)
        parameters, covariates = self._flat(batch)
        likelihood = to_jax(self.law.likelihood)
        whitened = jnp.asarray(likelihood.region.project(parameters)[0])  # pyright: ignore[reportArgumentType]
        if isinstance(likelihood, StatisticsLikelihood):
            values = jax.vmap(likelihood.sample)(jax.random.split(key, len(whitened)), whitened)
        else:
            values = likelihood.sample(key, whitened, covariates)
        return values.reshape((*batch, *self.event_shape))


def learnt_distribution(
    likelihood: RowLikelihood | StatisticsLikelihood,
    data_format: DataFormat,
    parameters: Float[Array, "*batch parameters"],
    covariates: UserData,
    size: int | None,
    longest: int,
) -> LearntDistribution:
    """The distribution that `Likelihood.distribution` describes."""
    layout = data_format.layout
    if isinstance(likelihood, StatisticsLikelihood) or layout is None:
        event = likelihood.steps.shape  # pyright: ignore[reportAttributeAccessIssue]
        return LearntDistribution(_Law(likelihood, event, False), parameters, jnp.zeros((1, 0)))
    model = likelihood.model
    if model.context.by_length or layout.kind == "statistics":
        raise InputError(
            "A distribution needs rows of a fixed number, and this likelihood has others. "
            "nabc.indirect can fit with it."
        )
    matrix = jnp.asarray(data_format.covariate_matrix(covariates, size or longest), float)
    channels = (len(layout.columns),) if len(layout.columns) > 1 else ()
    if model.context.is_rowwise and not len(model.given):
        has_rows = covariates is not None or size
        return LearntDistribution(
            _Law(likelihood, channels, False), parameters, matrix[:, None] if has_rows else matrix[:1]
        )
    rows = (len(matrix) // layout.width, layout.width) if layout.width else (len(matrix),)
    return LearntDistribution(_Law(likelihood, (*rows, *channels), len(rows) == 1 and not channels), parameters, matrix)
