"""A table of rows as a product of conditional densities: how it is encoded, weighed and drawn."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ...errors import InputError
from ...numerics.arrays import AnyArray, array_namespace
from ...numerics.rows import in_chunks
from ..densities.external import ExternalRowDensity
from ..densities.layers import Weights
from ..densities.rows import Cells, RowDensity, RowNetwork
from ..interface import DataSetIndex
from ..parameters import Parameters
from ..training.evaluation import compiled_method, map_members
from .columns import IMPOSSIBLE, Column, Tables, column_values, encode_columns
from .context import Context

ByRow = Float[np.ndarray, "sets rows"]
Covariates = Float[AnyArray, "#sets rows covariates"]

_CHUNK_CELLS = 3072  # evaluated at once, so that a layer stays in a core's cache
_FEWEST_AT_ONCE = 8  # data sets, to fill a vector unit
_SHORTER = 4  # times, by which the lengths differ that uneven data sets are cut to. Each length is compiled anew.
_FEWEST_ROWS = 8  # of those lengths
_OUTLIER_SCALE = 2.0  # in normal scores, of the Cauchy law of a row that the model did not make
_ROUNDING = 1e-5  # relative, within which a value is the one that every simulation has


class EncodedRows(NamedTuple):
    """Data sets as the networks see them."""

    cells: Cells
    context: Float[np.ndarray, "sets #rows features"]
    log_jacobians: ByRow  # what the networks' log density of a row's scores lacks of that of its values
    outlier_log_probs: ByRow  # a row's log density if the model did not make it
    patterns: Bool[np.ndarray, "sets rows patterns"] | None = None  # if they have been looked for, and are few


def chunk_size(rows: int) -> int:
    """The number of data sets of this length to evaluate at once."""
    if rows >= 4 * _CHUNK_CELLS:
        return 1
    return _FEWEST_AT_ONCE * max(round(_CHUNK_CELLS / _FEWEST_AT_ONCE / max(rows, 1)), 1)


def _rows_needed(cells: Cells) -> Int[np.ndarray, " sets"]:
    """For each data set, the least of a few lengths that holds all its values."""
    rows = cells.counted.shape[1]
    last = np.max(cells.counted.any(axis=2) * np.arange(1, rows + 1), axis=1)
    cuts = np.floor(np.log(rows / np.maximum(last, _FEWEST_ROWS)) / np.log(_SHORTER))
    return np.ceil(rows / _SHORTER**cuts).astype(int)


class RowModel(eqx.Module):
    """The encoding of a table, and the members' densities of its rows."""

    columns: list[Column]
    context: Context
    given: Float[np.ndarray, "rows columns"]  # a value that every simulation has, as a known start; else NaN
    fixed: list[Weights]  # of the built-in networks
    members: list[list[Weights]]  # their weights
    external: list[ExternalRowDensity] | None = None  # a researcher's own densities, in their place

    @property
    def densities(self) -> list[RowDensity]:
        """The density of each member."""
        if not self.members and not self.external:
            raise InputError("This likelihood had a density of your own, which is not saved with a result.")
        discrete = tuple(bool(column.step) for column in self.columns)
        return list(self.external or (RowNetwork(weights, self.fixed, discrete) for weights in self.members))

    @property
    def data_columns(self) -> int:
        """The number of columns in the data, where a marker has none."""
        return self.columns[-1].source + 1

    def _given_for(self, rows: int) -> Float[np.ndarray, "rows columns"]:
        given = self.given[:rows]
        return array_namespace(given).pad(given, ((0, rows - len(given)), (0, 0)), constant_values=np.nan)

    def _outlier_log_probs(self, cells: Cells, log_jacobians: Tables) -> Tables:
        xp = array_namespace(cells)
        discrete = np.array([column.step > 0 for column in self.columns])[None, None]
        angles = xp.arctan((cells.lower + cells.widths) / _OUTLIER_SCALE) - xp.arctan(cells.lower / _OUTLIER_SCALE)
        log_densities = -xp.log(np.pi * _OUTLIER_SCALE * (1 + (cells.scores / _OUTLIER_SCALE) ** 2))
        return xp.where(discrete, xp.log(angles / np.pi + 1e-12), log_densities + log_jacobians)

    def encode(
        self,
        rows: Tables,
        lengths: Int[AnyArray, " sets"],
        covariates: Covariates,
        masked: Bool[AnyArray, "#sets rows"] | None = None,
        horizons: Int[np.ndarray, " sets"] | None = None,
    ) -> EncodedRows:
        """Tables as the networks see them. `DataSets` says what `masked` and `horizons` mean."""
        xp = array_namespace(rows)
        inside = np.arange(rows.shape[1])[None] < (lengths if horizons is None else horizons)[:, None]
        cells, log_jacobians = encode_columns(self.columns, rows, inside)
        visible = cells.counted if masked is None else cells.counted * ~masked[..., None]
        context = self.context(cells.scores, visible, covariates, lengths)
        of_outliers = self._outlier_log_probs(cells, log_jacobians)
        if len(self.given):
            given = self._given_for(rows.shape[1])[None]
            differs = xp.abs(column_values(self.columns, rows, inside) - given) > _ROUNDING * xp.abs(given) + 1e-30
            log_jacobians = xp.where(xp.isnan(given), log_jacobians, IMPOSSIBLE * differs)
            cells = cells._replace(counted=cells.counted * xp.isnan(given))
        return EncodedRows(cells, context, xp.sum(log_jacobians, axis=2), xp.sum(of_outliers * cells.counted, axis=2))

    def _evaluate(
        self, member: int, method: str, whitened: Parameters, encoded: EncodedRows, which: DataSetIndex
    ) -> np.ndarray:
        """A method of one member's density, at each point and for that point's data set. Short sets cost less."""
        rows = encoded.cells.scores.shape[1]
        if which is None or rows < _SHORTER * _FEWEST_ROWS or array_namespace(whitened, encoded) is jnp:
            return self._evaluate_whole(member, method, whitened, encoded, which)
        needed = _rows_needed(encoded.cells)[which]
        if np.mean(needed) > rows / 2:  # too little would be saved to pay for compiling another length
            return self._evaluate_whole(member, method, whitened, encoded, which)
        parts = []
        for count in np.unique(needed).tolist():
            shorter = jax.tree.map(lambda x, count=count: x[:, :count], encoded)
            found = self._evaluate_whole(member, method, whitened[needed == count], shorter, which[needed == count])
            parts.append(np.pad(found, [(0, 0), (0, rows - count), *[(0, 0)] * (found.ndim - 2)]))
        return np.concatenate(parts)[np.argsort(np.argsort(needed, kind="stable"))]

    def _evaluate_whole(
        self, member: int, method: str, whitened: Parameters, encoded: EncodedRows, which: DataSetIndex
    ) -> np.ndarray:
        density = self.densities[member]

        def data_sets(which: np.ndarray) -> tuple[Cells, np.ndarray]:
            return Cells(*(x[which] for x in encoded.cells)), encoded.context[which]

        if array_namespace(whitened) is jnp:
            cells, context = (encoded.cells, encoded.context) if which is None else data_sets(which)
            return getattr(density, method)(cells, whitened, context)
        chunk = chunk_size(encoded.cells.scores.shape[1])
        patterns = [encoded.patterns] if method == "row_log_probs" and encoded.patterns is not None else []
        program = compiled_method(density, "row_log_probs_by_pattern" if patterns else method)

        def arguments(which: np.ndarray) -> tuple[PyTree, ...]:
            return *data_sets(which), *(x[which] for x in patterns)

        only_data_set = jax.device_put(arguments(np.zeros(chunk, int))) if which is None else None

        def on_chunk(part: tuple[Parameters, np.ndarray]) -> Array:
            cells, *others = only_data_set or arguments(part[1])
            return program((cells, part[0], *others))

        which = np.zeros(len(whitened), int) if which is None else which
        return in_chunks(on_chunk, (whitened.astype(np.float32), which), chunk)

    def row_log_probs(
        self, member: int, whitened: Parameters, encoded: EncodedRows, which: DataSetIndex = None
    ) -> Float[np.ndarray, "points rows"]:
        """One member's log density of each row, given the rows before it."""
        of_scores = self._evaluate(member, "row_log_probs", whitened, encoded, which)
        log_jacobians = encoded.log_jacobians if which is None else encoded.log_jacobians[which]
        return array_namespace(of_scores).nan_to_num(of_scores, nan=-1e30) + log_jacobians.astype(of_scores.dtype)

    def tails(
        self, whitened: Parameters, encoded: EncodedRows, which: DataSetIndex = None
    ) -> Float[np.ndarray, "points rows columns 2"]:
        """The probabilities of a lower and of a higher value than each: the members' mean."""
        members = range(len(self.densities))
        tails = map_members(lambda member: self._evaluate(member, "tails", whitened, encoded, which), members, whitened)
        return array_namespace(whitened).stack(tails).mean(axis=0)

    def sample(
        self,
        key: PRNGKeyArray,
        whitened: Float[Array, "sets parameters"],
        rows: Float[Array, "sets rows columns"],
        covariates: Covariates,
        *,
        masked: Bool[AnyArray, "#sets rows"] | None = None,
        lengths: Int[Array, " sets"] | None = None,
        start: int = 0,
        stop: int | None = None,
    ) -> Float[Array, "sets rows columns"]:
        """The tables with their rows from `start` to `stop` drawn afresh, by the first member. It needs JAX arrays."""
        count = rows.shape[1]
        lengths = jnp.full(len(rows), count) if lengths is None else lengths
        given = jnp.asarray(self._given_for(count))[None]
        lookup_tables = [column.scores.lookup_table() for column in self.columns]

        def draw(key: PRNGKeyArray, rows: Array, wanted: Bool[Array, " rows"]) -> Array:
            point_mass = 0
            for place, column in enumerate(self.columns):
                encoded = self.encode(rows, lengths, covariates, masked)
                scores = self.densities[0].sample_column(key, encoded.cells, whitened, encoded.context, place)
                values = column.nearest_possible(jnp.interp(scores, *lookup_tables[place]))  # pyright: ignore[reportArgumentType]
                values = jnp.where(jnp.isnan(given[..., place]), values, given[..., place])
                if column.marker:  # an ordinary row takes any ordinary value, until the next column draws its own
                    point_mass = values.astype(int)
                    values = jnp.append(self.columns[place + 1].anchor, column.point_masses)[point_mass]
                elif len(column.point_masses):
                    values = jnp.where(point_mass > 0, rows[..., column.source], values)
                rows = rows.at[..., column.source].set(jnp.where(wanted[None], values, rows[..., column.source]))
            return rows

        def draw_row(number: Array, rows: Array) -> Array:
            return draw(jax.random.fold_in(key, number), rows, jnp.arange(count) == number)

        if self.context.is_independent:
            return draw(key, rows, jnp.arange(count) >= start)
        return jax.lax.fori_loop(start, count if stop is None else stop, draw_row, rows)
