"""A problem's observed data and its simulations, as the arrays that a smoother takes."""

import numpy as np
from jaxtyping import Bool, Float, Int

from ...data.covariates import Coding
from ...data.latent import LatentEntries
from ...errors import InputError
from ...estimators.latent.layout import Entry, LatentLayout, as_columns
from ...estimators.latent.paths import LatentSimulations, Paths, Seen
from ...estimators.parameters import Shapes, flatten_parameters
from ...numerics.rows import take
from ...problem.latent import data_by_name, without_latent
from ...problem.problem import Problem, entries_of_problem, table_of
from ...problem.simulators.table import Table, origin_of, paired_table, recoded

_LARGEST = 1e100  # a value beyond this counts as infinite, since squares of such values are summed


def _kind(table: Table, name: str) -> str:
    """Where a table's simulations differ in shape they are all floats, and their shapes say what they were."""
    shapes = origin_of(table).shapes
    if shapes is not None:
        return "f" if np.any(shapes[name][:, -1] > 0) else "i"
    return {"b": "b", "i": "i", "u": "i"}.get(table.data[name].dtype.kind, "f")


def layout_of(problem: Problem, table: Table) -> LatentLayout:
    """The columns of a problem's paths, as a table of its simulations shows them."""
    entries = entries_of_problem(problem)
    observed = data_by_name(table_of(problem), entries)
    has_one_row = all(x.size == 1 or len(x) == 1 for x in observed.values())
    rows, singles = [], []
    for name in entries.hidden:
        shape = table.data[name].shape[1:]
        is_single = shape == () or (shape == (1,) and not has_one_row)
        (singles if is_single else rows).append(Entry(name, list(shape[1:]), _kind(table, name)))
    data = [Entry(name, list(x.shape[1:])) for name, x in observed.items()]
    return LatentLayout(data, rows, singles, Coding.of(problem.covariates))


def _padded(
    table: Float[np.ndarray, "rows columns"], series: list[np.ndarray]
) -> Float[np.ndarray, "sets rows columns"]:
    padded = np.full((len(series), max(map(len, series)), table.shape[1]), np.nan)
    for place, rows in enumerate(series):
        padded[place, : len(rows)] = table[rows]
    return padded


def observed_sets(problem: Problem, layout: LatentLayout, outliers: Int[np.ndarray, " outliers"]) -> Seen:
    """The observed data, with a set for each group. The rows that are `outliers` count as gaps."""
    table = table_of(problem)
    arrays = data_by_name(table, entries_of_problem(problem))
    if len(arrays) == len(layout.data) == 1:
        arrays = {layout.data[0].name: next(iter(arrays.values()))}
    rows = sum(map(len, table.series))
    for entry in layout.data:
        if entry.name not in arrays or arrays[entry.name].size not in (entry.width, rows * entry.width):
            raise InputError(
                f"The latent entries were learnt given the data's column {entry.name!r}, which these lack."
            )
    data = as_columns(layout.data, arrays, 1, rows)[0]
    data[outliers] = np.nan
    covariates = np.nan_to_num(_padded(layout.coding.matrix(problem.covariates, rows), table.series))
    return Seen(_padded(data, table.series), covariates, np.array(list(map(len, table.series))))


def _covariates(
    table: Table, which: np.ndarray, coding: Coding, observed: Seen, lengths: np.ndarray, rows: int
) -> Float[np.ndarray, "sets rows covariates"]:
    """Those of some of a table's simulations: their own, or else the problem's. Past its end, each repeats its last."""
    places = np.minimum(np.arange(rows), np.maximum(lengths, 1)[:, None] - 1)
    if table.covariates is None or not coding.names:
        return observed.covariates[0, np.minimum(places, observed.lengths[0] - 1)]
    columns = {name: x[which[:, None], places].reshape(-1, *x.shape[2:]) for name, x in table.covariates.items()}
    return coding.matrix(columns, places.size).reshape(*places.shape, -1)


def _arrays(problem: Problem, table: Table, entries: LatentEntries, which: np.ndarray) -> dict[str, np.ndarray]:
    """Some of a table's simulations, by the names of the layout."""
    data = paired_table(recoded(without_latent(table, entries), table_of(problem).coding), problem.as_given).data
    names = list(data_by_name(table_of(problem), entries))
    if entries.lone is not None or (len(names) == len(data) == 1):
        data = {names[0]: data if entries.lone is not None else next(iter(data.values()))}
    return take({name: data[name] for name in names} | {name: table.data[name] for name in entries.hidden}, which)


def simulations_of(
    problem: Problem, table: Table, which: np.ndarray, layout: LatentLayout, shapes: Shapes, observed: Seen
) -> tuple[LatentSimulations, Bool[np.ndarray, " valid"]]:
    """Some of a table's simulations, less any that failed; and a mark on each whose latent values are finite."""
    arrays = _arrays(problem, table, entries_of_problem(problem), which)
    by_row = [*layout.data, *layout.rows]
    rows = max(arrays[entry.name][0].size // entry.width for entry in by_row)
    values = as_columns(by_row, arrays, len(which), rows)
    is_of_rows = np.repeat([arrays[x.name][0].size == rows * x.width for x in by_row], [x.width for x in by_row])
    lengths = np.max(~np.isnan(values[..., is_of_rows]).all(axis=2) * np.arange(1, rows + 1), axis=1)
    covariates = _covariates(table, which, layout.coding, observed, lengths, rows)
    inside = (np.arange(rows) < lengths[:, None])[..., None]
    values = np.where(inside, np.where(np.abs(values) > _LARGEST, np.inf, values), np.nan)
    data, latent = np.split(values, [observed.data.shape[2]], axis=2)
    singles = as_columns(layout.singles, arrays, len(which), 1)[:, 0]
    has_failed = np.any(inside & (np.isinf(data) | (np.isnan(data) & ~observed.gaps.any(axis=(0, 1)))), axis=(1, 2))
    has_failed |= np.isnan(data).all(axis=(1, 2))
    is_finite = np.all(np.isfinite(latent) | ~inside, axis=(1, 2)) & np.all(np.abs(singles) <= _LARGEST, axis=1)
    parameters = flatten_parameters(shapes, take(table.theta, which))
    simulations = LatentSimulations(parameters, Seen(data, covariates, lengths), Paths(values, singles))
    return simulations.take(~has_failed), is_finite[~has_failed]
