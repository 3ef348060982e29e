"""The learnt likelihood of the data themselves: the product of each row's density, given the rows before it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..densities.threads import in_parallel
from ..interface import DataSets
from ..region import Region
from .model import EncodedRows, RowModel

STRAY_SHARES = np.array([0.001, 0.005, 0.02, 0.05, 0.12])
"""The shares of rows that the model did not make, each as likely as any other, that a robust likelihood averages over.
"""

_BLOCK_CELLS = 2**20  # whose log densities are held at once


class Encoded(NamedTuple):
    """The rows, and the header: one row that says whether the simulation succeeded, and how many rows it had."""

    rows: EncodedRows
    header: EncodedRows | None


def unpadded(data: DataSets) -> DataSets:
    """With any rows of NaN alone at the end of a data set taken for padding."""
    filled = ~np.isnan(data.rows).all(axis=2) * np.arange(1, data.rows.shape[1] + 1)
    return data._replace(lengths=np.where(data.valid, filled.max(axis=1, initial=0), -1))


def header_of(data: DataSets, counts: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The header's rows, lengths and covariates. The last are the means of the design's."""
    columns = [data.valid, np.where(data.valid, data.lengths, np.nan)][: 1 + counts]
    means = (
        data.covariates.mean(axis=1, keepdims=True) if data.covariates.size else np.zeros((len(data.covariates), 1, 0))
    )
    return np.stack(columns, axis=1, dtype=float)[:, None], np.ones(len(data.lengths), int), means[data.design]


def stray_terms(logs: Any, broad: Any, xp: Any = np) -> tuple[Any, Any]:
    """Each row's density under the model and under the broad law, as shares of the greater; by way of
    one exponential.
    """
    ratio = xp.exp(-xp.abs(logs - broad))
    return xp.where(logs > broad, 1.0, ratio), xp.where(logs > broad, ratio, 1.0)


def _by_share(logs: Any, broad: Any, xp: Any) -> Any:
    """The log likelihood at each of `STRAY_SHARES`, along a new leading axis."""
    (own, other), top = stray_terms(logs, broad, xp), xp.sum(xp.maximum(logs, broad), axis=-1, dtype=float)
    return xp.stack(
        [top + xp.sum(xp.log(own + share * (other - own)), axis=-1, dtype=float) for share in STRAY_SHARES.tolist()]
    )


@dataclass(frozen=True, eq=False)
class RowLikelihood:
    """If `robust`, each row's law is mixed with a broad one, in a share that is inferred."""

    region: Region
    model: RowModel
    header: RowModel | None  # if simulations fail, or their number of rows varies
    padded: bool  # whether the simulator pads its output with NaN
    robust: bool = False

    def encoded(
        self, data: DataSets, rng: np.random.Generator | None = None, hidden: np.ndarray | None = None
    ) -> Encoded:
        """See `LearntLikelihood`. `hidden` marks rows that later ones may not look at."""
        data = unpadded(data) if self.padded else data
        header = self.header and self.header.encoded(*header_of(data, self.model.context.by_length))
        covariates = data.covariates[data.design] if len(data.covariates) > 1 else data.covariates
        return Encoded(self.model.encoded(data.rows, data.lengths, covariates, hidden), header)

    def total(self, logs: Any, broad: Any, xp: Any = np) -> Any:
        """A data set's log likelihood, from those of its rows along the last axis."""
        if not self.robust:
            return xp.sum(logs, axis=-1, dtype=float)
        each = _by_share(logs, broad, xp)
        top = each.max(axis=0)
        return top + xp.log(xp.mean(xp.exp(each - top[None]), axis=0))

    def _row_logs(self, member: int, points: np.ndarray, data: EncodedRows, which: np.ndarray | None) -> np.ndarray:
        logs = np.nan_to_num(self.model.evaluated(member, "row_logs", points, data, which), nan=-1e30)
        return logs + (data.additions if which is None else data.additions[which]).astype(np.float32)

    def member_logs(self, table: np.ndarray, encoded: Encoded, which: np.ndarray | None = None) -> np.ndarray:
        """See `LearntLikelihood`."""
        (points, penalty), broad = self.region.placed(table), encoded.rows.broad.astype(np.float32)
        step = max(_BLOCK_CELLS // max(broad.shape[1], 1), 1)

        def one(member: int) -> np.ndarray:
            totals = []
            for block in (slice(at, at + step) for at in range(0, len(points), step)):
                own = None if which is None else which[block]
                logs = self._row_logs(member, points[block], encoded.rows, own)
                totals.append(self.total(logs, broad if own is None else broad[own]))
            if self.header is None or encoded.header is None:
                return np.concatenate(totals)
            logs = self.header.evaluated(member, "row_logs", points, encoded.header, which)
            return np.concatenate(totals) + (logs + encoded.header.additions[0 if which is None else which])[:, 0]

        return np.array(in_parallel(one, range(len(self.model.members)))) - penalty

    def member_row_logs(self, table: np.ndarray, encoded: Encoded, which: np.ndarray | None = None) -> np.ndarray:
        """The model's log density of each row, by (members, rows of `table`, rows), with no broad law."""
        points = self.region.placed(table)[0]
        return np.array(
            in_parallel(lambda k: self._row_logs(k, points, encoded.rows, which), range(len(self.model.members)))
        )

    def row_logs(self, table: np.ndarray, encoded: Encoded, which: np.ndarray | None = None) -> np.ndarray:
        """The members' mean of those."""
        return self.member_row_logs(table, encoded, which).mean(axis=0)

    def stray_chances(self, table: np.ndarray, encoded: Encoded, which: np.ndarray | None = None) -> np.ndarray:
        """By (rows of `table`, rows), the chance that the model did not make the row."""
        logs, broad = self.row_logs(table, encoded, which), encoded.rows.broad[slice(None) if which is None else which]
        each, (own, other) = _by_share(logs, broad, np), stray_terms(logs, broad)
        weights = np.exp(each - np.logaddexp.reduce(each, axis=0))
        chances = sum(
            w[:, None] * x * other / (own + x * (other - own)) for w, x in zip(weights, STRAY_SHARES, strict=True)
        )
        return chances * (broad != 0)

    def traced_log(self, table: Any, encoded: Encoded) -> Any:
        """See `LearntLikelihood`. There may also be a data set for each row of `table`."""
        (points, penalty), encoded = self.region.placed(table, jnp), jax.tree.map(jnp.asarray, encoded)
        logs = self.total(self.model.traced_row_logs(points, encoded.rows), encoded.rows.broad[None], jnp)
        if self.header is not None and encoded.header is not None:
            logs += self.header.traced_row_logs(points, encoded.header)[..., 0]
        return jnp.mean(logs, axis=0) - penalty

    def with_members(self, count: int) -> "RowLikelihood":
        """With the first few members alone, which is cheaper."""
        return replace(self, model=replace(self.model, members=self.model.members[:count]))
