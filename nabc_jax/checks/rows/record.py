"""What a result keeps of the rows for its plots: their names, and a few simulated data sets."""

import numpy as np
from jaxtyping import PyTree

from ...estimators.interface import Simulations
from ...problem.targets.rows import RowTarget
from ...storage.records import to_plain
from ..fitted import Findings, Fitted

_EXAMPLE_CELLS = 100_000  # of the simulations that a result keeps
_EXAMPLES = 20, 200  # the fewest in all, and the most for each group
_LARGEST_FLOAT32 = 1e5  # past which values keep their own precision


def by_observed_row(target: RowTarget, values: np.ndarray) -> np.ndarray:
    """From (..., data sets, rows) to (..., the observed rows in their own order)."""
    lengths = target.sets.lengths
    flat = values[..., np.arange(values.shape[-1]) < lengths[:, None]]
    groups = target.groups
    if groups is None or lengths.sum() != sum(map(len, groups.rows)) or target.layout.kind == "statistics":
        return flat
    return flat[..., np.argsort(np.concatenate(groups.rows))]


def _examples(fit: Fitted, target: RowTarget, held_out: Simulations) -> dict[str, PyTree]:
    sets = len(fit.observed.rows)
    count = int(np.clip(_EXAMPLE_CELLS // held_out.data.rows[0].size, _EXAMPLES[0], _EXAMPLES[1] * sets))
    if sets == 1 and fit.parts.rows is not None:
        # They come from about the root of the likelihood, so they are resampled by its other half.
        likelihood = fit.parts.assemble()
        log_weights = likelihood.log_prob(held_out.parameters, likelihood.encode(fit.observed)) / 2
        order = np.argsort(-log_weights - fit.rng.gumbel(size=len(log_weights)))
        held_out = held_out.take(order[: max(len(order) // 3, _EXAMPLES[0])])
    data = held_out.data.take(slice(count))
    dtype = float if np.nanmax(np.abs(data.rows), initial=0) > _LARGEST_FLOAT32 else np.float32
    return {"examples": data.rows.astype(dtype)} | ({} if target.own_sizes else {"example_groups": data.design})


def record_rows(fit: Fitted) -> Findings:
    """The entry "rows" of a result's `info`. It passes no verdict."""
    target = fit.target
    if not isinstance(target, RowTarget):
        return Findings()
    layout = target.layout
    record = {"kind": layout.kind, "width": layout.width, "columns": layout.columns, "labels": target.row_labels}
    record["covariates"] = to_plain(layout.coding)
    if target.positions is not None and target.positions.max() < target.sets.lengths.sum():
        record["positions"] = target.positions
    if fit.held_out is not None and fit.held_out.data.valid.any():
        record |= _examples(fit, target, fit.held_out.take(fit.held_out.data.valid))
    return Findings(info={"rows": record})
