"""Data from the learnt law: the next rows of a series given its past, or whole data sets where there is
no simulator.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import InputError
from ..estimators.interface import table_of
from ..estimators.rows.model import RowModel
from ..numerics.rows import in_chunks, length
from ..problem import Problem
from ..problem.groups import Groups
from ..problem.priors.prior import Theta
from ..problem.simulators.likelihood import Likelihood
from ..results.emulator import Emulator, in_present_precision
from ..results.result import Result
from ..results.verdict import listed
from .containers import Bare
from .reuse import beyond
from .simulated import by_group

_CHUNK_CELLS = 2**16
_FAR = 4.0  # a normal score that next to no simulation reached
_FAR_SHARE = 0.02


class _Drawer:
    """Draws rows of tables up to `longest` rows long, by one program. It works in float64, for large offsets."""

    def __init__(self, model: RowModel, longest: int, draws: int, rng: np.random.Generator) -> None:
        self.longest, self.rng = longest, rng
        self.chunk = int(np.clip(_CHUNK_CELLS // (longest * len(model.columns)), 8, max(min(draws, 1024), 8)))
        with jax.enable_x64(True):
            self.program = jax.jit(in_present_precision(model).drawn)

    def __call__(
        self, points: np.ndarray, rows: np.ndarray, covariates: np.ndarray, hidden: np.ndarray, start: int
    ) -> np.ndarray:
        """At each point, fresh rows from `start` on, for the one table `rows`."""
        places = np.minimum(np.arange(self.longest), len(rows) - 1)
        given = (
            np.tile(rows[places], (self.chunk, 1, 1)),
            covariates[None, places],
            hidden[None, places],
            start,
            len(rows),
        )
        with jax.enable_x64(True):
            tables = in_chunks(
                lambda part: self.program(jax.random.key(self.rng.integers(2**31)), part, *given), points, self.chunk
            )
        return tables[:, start : len(rows)]


def _in_form(tables: np.ndarray, values: Any, columns: list[int], width: int) -> Any:
    """From (draws, rows, columns) to the leaves of the observed values."""
    (leaves, form), tables = jax.tree.flatten(values), tables[..., np.argsort(columns)]
    tables, own = (tables.reshape(len(tables), -1, width, tables.shape[2]), 2) if width else (tables, 1)
    parts = np.split(tables, np.cumsum([np.prod(leaf.shape[own:], dtype=int) for leaf in leaves])[:-1], axis=-1)
    return form.unflatten([part if leaf.ndim > own else part[..., 0] for part, leaf in zip(parts, leaves, strict=True)])


def _statistics(problem: Problem, emulator: Emulator | None, theta: Theta, rng: np.random.Generator) -> Any:
    """Where the data are their own statistics."""
    (leaves, form), own = jax.tree.flatten(problem.observed), emulator and emulator.statistics
    sizes = [leaf.size for leaf in leaves]
    if (
        emulator is None
        or not own
        or own.reducer
        or not own.used.all()
        or len(own.used) != sum(sizes)
        or any(x.extract for x in problem.summaries.values())
    ):
        raise InputError(
            "With no simulator, predictions need the law of the data themselves. Fit with "
            'nabc.Learned("independent") or "series".'
        )
    points = own.region.placed(table_of(emulator.shapes, theta))[0]
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(rng.integers(2**31)), len(points))
        values = np.asarray(jax.jit(jax.vmap(in_present_precision(own).drawn))(keys, jnp.asarray(points)))
    return form.unflatten(
        [
            x.reshape(-1, *leaf.shape)
            for x, leaf in zip(np.split(values, np.cumsum(sizes)[:-1], axis=1), leaves, strict=True)
        ]
    )


def from_the_law(
    problem: Problem,
    result: Result,
    theta: Theta,
    covariates: Any,
    labels: Any,
    count: int,
    ahead: int,
    rng: np.random.Generator,
) -> tuple[Any, list[str]]:
    """The data sets as arrays, in the form of the observed; and any warnings.

    `count` is their rows, if none are `ahead`.
    """
    emulator, target = result.emulator, problem.row_target(wanted=True)
    if emulator is None or emulator.rows is None or target is None or target.layout.kind == "statistics":
        if ahead:
            raise InputError(
                'A forecast needs the law of each row. Fit with nabc.indirect and summaries=nabc.Learned("series").'
            )
        return _statistics(problem, emulator, theta, rng), []
    layout, model, seen = target.layout, emulator.rows.model, emulator.data_sets
    if ahead and layout.width:
        raise InputError("A grid has no next rows to forecast.")
    if not ahead and model.context.by_length:
        raise InputError("The number of rows varies, so predictions need the simulator.")
    groups = None if labels is None else target.groups if ahead else Groups(problem.prior, labels, count)
    thetas, count = (
        [theta] if groups is None else by_group(groups, result, theta, rng),
        int(seen.lengths[0]) if layout.width or (groups is None and covariates is None) else count,
    )
    places = (
        np.split(np.arange(ahead * len(thetas)), len(thetas))
        if ahead
        else [np.arange(count)]
        if groups is None
        else groups.rows
    )
    if layout.coding.names and covariates is None:
        raise InputError(
            f"A forecast needs the covariates of the next rows: give covariates=, with {sum(map(len, places))} rows."
        )
    matrix, tables = layout.coding.matrix(covariates, sum(map(len, places))), []
    hidden = np.zeros(seen.rows.shape[:2], bool) if emulator.hidden is None else emulator.hidden
    draw = _Drawer(model, max(map(len, places)) + bool(ahead) * int(seen.lengths.max()), length(theta), rng)
    for group, (own, place) in enumerate(zip(thetas, places, strict=True)):
        past = (group, slice(seen.lengths[group])) if ahead else (0, slice(0))
        rows, design = (
            np.pad(seen.rows[past], ((0, len(place)), (0, 0))),
            np.concatenate([seen.covariates[past], matrix[place]]),
        )
        points, start = emulator.rows.region.placed(table_of(emulator.shapes, own))[0], len(rows) - len(place)
        tables.append(draw(points, rows, design, np.pad(hidden[past], (0, len(place))), start))
    tables, known = np.concatenate(tables, axis=1)[:, np.argsort(np.concatenate(places))], problem.simulate
    design = seen.covariates.reshape(seen.covariates.shape[0] * seen.covariates.shape[1], len(layout.coding.labels))
    bounds, longest = (
        (known.covariate_bounds, known.longest)
        if isinstance(known, Likelihood)
        else (np.stack([design.min(axis=0), design.max(axis=0)]), seen.lengths.max())
    )
    faults = beyond(bounds, layout.coding.labels, matrix)
    if not model.context.stationary and max(map(len, places)) + bool(ahead) * seen.lengths.max() > longest:
        faults.append(f"the rows' law changes with their place, and it saw only the first {longest:,}")
    far = np.mean(
        [np.abs(np.nan_to_num(x.scores(tables[..., x.source]))) > _FAR for x in model.columns if not x.marker], axis=1
    )
    faults += [f"up to {far.max():.0%} of the values lie beyond those of its simulations"] * bool(
        far.max() > max(_FAR_SHARE, 5 / length(theta))
    )
    extract = problem.summaries[target.entry].extract
    columns = layout.columns_in(target.observed_layout)
    notes = [f"These predictions go past what the law was trained on, so they may be off: {listed(faults)}."] * bool(
        faults
    )
    if extract or len(columns) < len(target.observed_layout.columns):
        return Bare(tables[..., 0] if len(columns) == 1 else tables), notes
    return _in_form(tables, target.observed_values, columns, layout.width), notes
