"""A table of rows as a product of conditional densities: how it is encoded, and the networks that weigh it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...numerics.rows import in_chunks
from ..densities.rows import Cells, RowDensity
from ..densities.threads import in_parallel
from ..densities.training import evaluator
from .columns import IMPOSSIBLE, Column, encoded
from .context import Context

_CHUNK_CELLS = 3072  # evaluated at once, so that a layer stays in a core's cache
_FEWEST_AT_ONCE = 8  # data sets, to fill a vector unit
_BROAD = 2.0  # the scale, in normal scores, of the Cauchy law of a row that the model did not make


class EncodedRows(NamedTuple):
    """Data sets as the networks see them. The last two are by (sets, rows)."""

    cells: Cells
    context: Any
    additions: Any  # to the networks' log density, to make that of the row's values
    broad: Any  # the row's log density if the model did not make it


def chunk_for(rows: int) -> int:
    """The data sets of this length to evaluate at once."""
    return (
        _FEWEST_AT_ONCE * max(round(_CHUNK_CELLS / _FEWEST_AT_ONCE / max(rows, 1)), 1) if rows < 4 * _CHUNK_CELLS else 1
    )


@dataclass(frozen=True, eq=False)
class RowModel:
    """`xp` is NumPy or `jax.numpy`."""

    columns: list[Column]
    context: Context
    given: np.ndarray  # by (rows, columns): a value that every simulation has, as a known start; else NaN
    fixed: list[dict[str, Any]]
    members: list[list[dict[str, Any]]]  # the weights of each

    @cached_property
    def densities(self) -> list[RowDensity]:
        """One for each member."""
        return [RowDensity(x, self.fixed, tuple(bool(column.step) for column in self.columns)) for x in self.members]

    def given_for(self, count: int) -> np.ndarray:
        """`given`, for a table of this length."""
        given = self.given[:count]
        return np.pad(given, ((0, count - len(given)), (0, 0)), constant_values=np.nan)

    def encoded(self, rows: Any, lengths: Any, covariates: Any, hidden: Any = None, xp: Any = np) -> EncodedRows:
        """`hidden` marks rows that later ones may not look at."""
        inside = np.arange(rows.shape[1])[None] < lengths[:, None]
        cells, additions = encoded(self.columns, rows, inside, xp)
        seen = cells.counted if hidden is None else cells.counted * ~hidden[..., None]
        context = self.context(cells.scores, seen, covariates, lengths, xp)
        discrete = np.array([column.step > 0 for column in self.columns])[None, None]
        mass = (xp.arctan((cells.lower + cells.widths) / _BROAD) - xp.arctan(cells.lower / _BROAD)) / np.pi
        broad = xp.where(
            discrete, xp.log(mass + 1e-12), additions - xp.log(np.pi * _BROAD * (1 + (cells.scores / _BROAD) ** 2))
        )
        if (fixed := ~np.isnan(given := self.given_for(rows.shape[1]))).any():
            values = xp.stack([column.values(rows, inside, xp) for column in self.columns], axis=-1)
            additions = xp.where(
                fixed[None], IMPOSSIBLE * (xp.abs(values - given[None]) > 1e-5 * np.abs(given)[None] + 1e-30), additions
            )
            cells = cells._replace(counted=cells.counted * ~fixed[None])
        return EncodedRows(cells, context, xp.sum(additions, axis=2), xp.sum(broad * cells.counted, axis=2))

    def evaluated(
        self, member: int, method: str, points: np.ndarray, data: EncodedRows, which: np.ndarray | None
    ) -> Any:
        """A method of one member's density, at each point, for the data set `which[point]` or else the only one."""
        chunk, evaluate = chunk_for(data.cells.scores.shape[1]), evaluator(self.densities[member], method)

        def picked(which: np.ndarray) -> tuple[Any, Any]:
            return Cells(*(x[which] for x in data.cells)), data.context[which]

        only = jax.device_put(picked(np.zeros(chunk, int))) if which is None else None

        def part(given: tuple[np.ndarray, np.ndarray]) -> Any:
            cells, context = only or picked(given[1])
            return evaluate((cells, given[0], context))

        return in_chunks(part, (points.astype(np.float32), np.zeros(len(points)) if which is None else which), chunk)

    def tails(self, points: np.ndarray, data: EncodedRows, which: np.ndarray | None = None) -> np.ndarray:
        """The members' mean of `RowDensity.tails`."""
        return np.mean(
            in_parallel(lambda k: self.evaluated(k, "tails", points, data, which), range(len(self.members))), axis=0
        )

    def traced_row_logs(self, points: Any, data: EncodedRows) -> Any:
        """By (members, points, rows), in pure JAX."""
        logs = [density.row_logs(data.cells, points, data.context) for density in self.densities]
        return jnp.stack(logs) + data.additions[None]

    def drawn(
        self, key: Any, points: Any, rows: Any, covariates: Any, hidden: Any, start: Any, stop: Any = None
    ) -> Any:
        """The tables with their rows from `start` to `stop`, or the end, drawn afresh, by the first member.

        Pure JAX.
        """
        count, lengths = rows.shape[1], jnp.full(len(rows), rows.shape[1])
        given = jnp.asarray(self.given_for(count))

        def filled(rows: Any, key: Any, wanted: Any) -> Any:
            kind = 0
            for place, (column, own) in enumerate(
                zip(self.columns, jax.random.split(key, len(self.columns)), strict=True)
            ):
                data = self.encoded(rows, lengths, covariates, hidden, jnp)
                scores = self.densities[0].draws(own, data.cells, points, data.context, place)
                values = column.rounded(column.scores.inverse(scores, jnp), jnp)
                values = jnp.where(jnp.isnan(given[None, :, place]), values, given[None, :, place])
                if column.marker:
                    kind = values.astype(int)
                    values = jnp.asarray(np.r_[self.columns[place + 1].anchor, column.piles])[kind]
                elif len(column.piles):
                    values = jnp.where(kind > 0, rows[..., column.source], values)
                rows = rows.at[..., column.source].set(jnp.where(wanted[None], values, rows[..., column.source]))
            return rows

        if self.context.kind == "independent":
            return filled(rows, key, jnp.arange(count) >= start)
        return jax.lax.fori_loop(
            start,
            count if stop is None else stop,
            lambda at, x: filled(x, jax.random.fold_in(key, at), jnp.arange(count) == at),
            rows,
        )
