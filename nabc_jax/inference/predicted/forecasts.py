"""Data from the learnt law: the next rows of a series given its past, or whole data sets if there is no simulator."""

import math

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from ...checks.sources import covariates_beyond
from ...errors import InputError
from ...estimators.drawing import draw_rows, draw_statistics
from ...estimators.parameters import flatten_parameters
from ...problem import Problem
from ...problem.groups import Groups
from ...problem.priors.prior import Theta
from ...problem.simulators.likelihood import Likelihood
from ...problem.targets.rows import RowTarget
from ...results.emulator import Emulator
from ...results.result import Result
from ...results.verdict import listed
from ...user_types import UserColumn, UserData
from .containers import Bare
from .simulated import by_group

Tables = Float[np.ndarray, "draws rows columns"]

_FAR = 4.0  # a normal score that next to no simulation reached
_FAR_SHARE = 0.02


def _in_form(tables: Tables, values: PyTree, columns: list[int], width: int) -> PyTree:
    """The tables as leaves like those of the observed values."""
    leaves, structure = jax.tree.flatten(values)
    tables = tables[..., np.argsort(columns)]
    row_axes = 2 if width else 1
    if width:
        tables = tables.reshape(len(tables), -1, width, tables.shape[2])
    parts = np.split(tables, np.cumsum([math.prod(leaf.shape[row_axes:]) for leaf in leaves])[:-1], axis=-1)
    return structure.unflatten(x if leaf.ndim > row_axes else x[..., 0] for x, leaf in zip(parts, leaves, strict=True))


def _statistics(problem: Problem, emulator: Emulator | None, theta: Theta, rng: np.random.Generator) -> PyTree:
    """Data that are their own statistics."""
    leaves, structure = jax.tree.flatten(problem.observed)
    sizes = [leaf.size for leaf in leaves]
    law = None if emulator is None else emulator.likelihood.statistics
    is_of_the_data = law is not None and not law.reducer and law.used.all() and len(law.used) == sum(sizes)
    if emulator is None or law is None or not is_of_the_data or any(x.extract for x in problem.summaries.values()):
        raise InputError(
            "With no simulator, predictions need the law of the data themselves. Fit with "
            'nabc.Learned("independent") or "series".'
        )
    parts = np.split(
        draw_statistics(law, flatten_parameters(emulator.shapes, theta), rng), np.cumsum(sizes)[:-1], axis=1
    )
    return structure.unflatten(x.reshape(-1, *leaf.shape) for x, leaf in zip(parts, leaves, strict=True))


def _extrapolations(
    problem: Problem, emulator: Emulator, tables: Tables, covariates: Float[np.ndarray, "rows covariates"], rows: int
) -> list[str]:
    """A warning if drawn tables, whose series reach to so many `rows`, go past what the law was trained on."""
    likelihood = emulator.likelihood
    assert likelihood.rows is not None
    model = likelihood.rows.model
    observed = emulator.data_sets
    bounds = np.stack([observed.covariates.min(axis=(0, 1)), observed.covariates.max(axis=(0, 1))])
    longest = observed.lengths.max()
    if isinstance(problem.simulate, Likelihood):
        bounds = problem.simulate.covariate_bounds
        longest = problem.simulate.longest
    target = problem.row_target(wanted=True)
    faults = covariates_beyond(bounds, target.layout.coding.labels if target else [], covariates)
    if not model.context.stationary and rows > longest:
        faults.append(f"the rows' law changes with their place, and it saw only the first {longest:,}")
    scores = [np.nan_to_num(column.scores(tables[..., column.source])) for column in model.columns if not column.marker]
    far_share = np.mean(np.abs(scores) > _FAR, axis=1).max()
    if far_share > max(_FAR_SHARE, 5 / len(tables)):
        faults.append(f"up to {far_share:.0%} of the values lie beyond those of its simulations")
    return (
        [f"These predictions go past what the law was trained on, so they may be off: {listed(faults)}."]
        if faults
        else []
    )


def _places(target: RowTarget, groups: Groups | None, count: int, ahead: int) -> list[Int[np.ndarray, " rows"]]:
    """For each data set to draw, the places of its rows in the prediction."""
    if ahead:
        return list(np.arange(ahead * len(target.sets.rows)).reshape(-1, ahead))
    return [np.arange(count)] if groups is None else groups.rows


def from_the_law(
    problem: Problem,
    result: Result,
    theta: Theta,
    covariates: UserData,
    labels: UserColumn,
    count: int,
    ahead: int,
    rng: np.random.Generator,
) -> tuple[PyTree, list[str]]:
    """The data sets as arrays, in the form of the observed; and any warnings. They have `count` rows, or `ahead`."""
    emulator = result.emulator
    target = problem.row_target(wanted=True)
    if emulator is None or emulator.rows is None or target is None or target.layout.kind == "statistics":
        if ahead:
            raise InputError(
                'A forecast needs the law of each row. Fit with nabc.indirect and summaries=nabc.Learned("series").'
            )
        return _statistics(problem, emulator, theta, rng), []
    layout = target.layout
    observed = emulator.data_sets
    if ahead and layout.width:
        raise InputError("A grid has no next rows to forecast.")
    if not ahead and emulator.rows.model.context.by_length:
        raise InputError("The number of rows varies, so predictions need the simulator.")
    groups = None if labels is None else target.groups if ahead else Groups(problem.prior, labels, count)
    if layout.width or (groups is None and covariates is None):
        count = int(observed.lengths[0])
    places = _places(target, groups, count, ahead)
    total = sum(map(len, places))
    if layout.coding.names and covariates is None:
        raise InputError(f"A forecast needs the covariates of the next rows: give covariates=, with {total} rows.")
    matrix = layout.coding.matrix(covariates, total)
    longest = max(map(len, places)) + (int(observed.lengths.max()) if ahead else 0)
    parts = []
    for group, own in enumerate([theta] if groups is None else by_group(groups, result, theta, rng)):
        past = (group, slice(observed.lengths[group])) if ahead else (0, slice(0))
        design = np.concatenate([observed.covariates[past], matrix[places[group]]])[None]
        masked = None if observed.masked is None else observed.masked[past]
        parameters = flatten_parameters(emulator.shapes, own)
        parts.append(draw_rows(emulator.rows, parameters, design, rng, observed.rows[past], masked, longest))
    tables = np.concatenate(parts, axis=1)[:, np.argsort(np.concatenate(places))]
    notes = _extrapolations(problem, emulator, tables, matrix, longest)
    columns = layout.columns_in(target.observed_layout)
    if problem.summaries[target.entry].extract or len(columns) < len(target.observed_layout.columns):
        return Bare(tables[..., 0] if len(columns) == 1 else tables), notes
    return _in_form(tables, target.observed_values, columns, layout.width), notes
