"""The error of a likelihood that serves a wide region, from its gradients at unseen simulations' own parameters.

Under the true likelihood each row's gradient has mean 0 given the rows before it, so the square of their sum is on
average the sum of their squares. Any excess is the square of the pull on that data set's posterior, in sds.
"""

from typing import Any, NamedTuple

import numpy as np

from .interface import Simulations
from .rows.likelihood import RowLikelihood

_NUDGE = 0.004  # of each parameter's sd among the simulations. The networks are smooth on far greater scales.
_MOST_CELLS = 300_000


class Pulls(NamedTuple):
    """In posterior sds of one data set. The last is by entry of the parameters."""

    between_members: float  # the standard error of their mean
    bias: float  # the root mean square, as far as it exceeds its standard error
    common: np.ndarray  # the mean over the data sets, likewise, which adds up where they share a parameter


def pulls_of(likelihood: Any, unseen: Simulations, rng: np.random.Generator) -> Pulls:
    """Of a likelihood of rows or of statistics."""
    by_rows, data = isinstance(likelihood, RowLikelihood), unseen.data
    usable = data.lengths > 0 if by_rows else data.valid & likelihood.usable(likelihood.encoded(data))
    table, data = unseen.take(
        np.flatnonzero(usable & likelihood.region.holds(unseen.table))[
            : max(_MOST_CELLS // max(data.rows[:1].size, 100), 100)
        ]
    )
    encoded, which, ratios = likelihood.encoded(data, rng), np.arange(len(table)), []
    for step in np.diag(_NUDGE * table.std(axis=0)):
        if by_rows:
            rows = np.subtract(*(likelihood.member_row_logs(table + x, encoded, which) for x in (step, -step))).astype(
                float
            )
        else:
            rows = np.subtract(*(likelihood.member_logs(table + x, encoded, which) for x in (step, -step)))[..., None]
        squares = np.sum(rows.mean(axis=0) ** 2, axis=1)
        # With few rows their own squares are a noisy scale, and a group that says little must not count for much.
        scale = np.sqrt(squares + np.mean(np.minimum(squares, np.quantile(squares, 0.95)))) + 1e-30
        ratios.append(np.concatenate([rows.sum(axis=2), np.sqrt(squares)[None]]) / scale)
    sums, sizes = np.array(ratios)[:, :-1], np.array(ratios)[:, -1]
    unit, total, members = np.mean(sizes**2) + 1e-30, sums.mean(axis=1), sums.shape[1]
    excess = np.mean(total**2 - sizes**2, axis=0) / unit
    common = np.maximum(np.abs(total.mean(axis=1)) - 2 * total.std(axis=1) / len(table) ** 0.5, 0) / unit**0.5
    between = np.sqrt(np.mean(np.minimum(sums.var(axis=1, ddof=1), 9)) / members / unit)
    return Pulls(float(between), float(np.sqrt(max(excess.mean() - excess.std() / len(excess) ** 0.5, 0))), common)
