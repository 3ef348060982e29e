"""Draw many data sets from a learnt likelihood, for NumPy callers. It works in float64, which large offsets need."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..numerics.arrays import to_jax
from ..numerics.rows import in_chunks
from .parameters import Parameters
from .rows.likelihood import RowLikelihood
from .rows.model import RowModel
from .statistics.likelihood import StatisticsLikelihood

_CHUNK_CELLS = 2**16  # drawn in one compiled call,
_CHUNK_SIZES = 8, 1024  # within these numbers of tables


def _key(rng: np.random.Generator) -> PRNGKeyArray:
    return jax.random.key(rng.integers(2**31))


@jax.jit
def _statistics(likelihood: StatisticsLikelihood, key: PRNGKeyArray, whitened: Array) -> Array:
    return jax.vmap(likelihood.sample)(jax.random.split(key, len(whitened)), whitened)


def draw_statistics(
    likelihood: StatisticsLikelihood, parameters: Parameters, rng: np.random.Generator
) -> Float[np.ndarray, "points statistics"]:
    """The statistics of one simulation at each point. A discrete one is not rounded."""
    with jax.enable_x64(True):
        return np.asarray(
            _statistics(to_jax(likelihood), _key(rng), jnp.asarray(likelihood.region.project(parameters)[0]))
        )


@jax.jit
def _tables(
    model: RowModel, key: PRNGKeyArray, whitened: Array, rows: Array, covariates: Array, masked: Array, span: Array
) -> Array:
    lengths = jnp.full(len(rows), span[1])
    return model.sample(key, whitened, rows, covariates, masked=masked, lengths=lengths, start=span[0], stop=span[1])  # pyright: ignore[reportArgumentType]


def draw_rows(
    likelihood: RowLikelihood,
    parameters: Parameters,
    covariates: Float[np.ndarray, "#points rows covariates"],
    rng: np.random.Generator,
    past: Float[np.ndarray, "past columns"] | None = None,
    masked: Bool[np.ndarray, " past"] | None = None,
    capacity: int = 0,
) -> Float[np.ndarray, "points new columns"]:
    """At each point, the rows of a table that follow its `past`, or all of them.

    Args:
        likelihood: The learnt law.
        parameters: The points.
        covariates: Of every row, the past ones too.
        rng: The source of the randomness.
        past: The first rows, on which the others are conditioned,
        masked: but for those that this marks.
        capacity: Tables are padded to so many rows, so that calls for several lengths share one program.
    """
    stop = covariates.shape[1]
    start = 0 if past is None else len(past)
    capacity = max(capacity, stop)
    model = likelihood.model
    table = np.zeros((capacity, model.data_columns))
    is_masked = np.zeros((1, capacity), bool)
    if past is not None:
        table[:start] = past
        is_masked[0, :start] = False if masked is None else masked
    covariates = covariates[:, np.minimum(np.arange(capacity), stop - 1)]
    fewest, most = _CHUNK_SIZES
    chunk = int(
        np.clip(_CHUNK_CELLS // (capacity * len(model.columns)), fewest, max(min(len(parameters), most), fewest))
    )
    with jax.enable_x64(True):
        in_jax, tables = to_jax((model, np.tile(table, (chunk, 1, 1))))

        def draw(part: tuple[Parameters, np.ndarray]) -> Array:
            own = covariates[part[1]] if len(covariates) > 1 else covariates
            return _tables(in_jax, _key(rng), part[0], tables, own, is_masked, np.array([start, stop]))

        points = likelihood.region.project(parameters)[0], np.arange(len(parameters))
        return in_chunks(draw, points, chunk)[:, start:stop]
