"""Notice a `start` that does not restore the simulator's state.

Runs at the posterior are restarted halfway, from their own latent values. If those are the whole state, the rows of a
restart and those of the run that went on are exchangeable, whatever came before. So each difference between the two is
as likely to have either sign, and that is tested.
"""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float

from ...data.containers import rows_of
from ...data.groups import labels_in
from ...problem.problem import table_of
from .new_rows import NewRows
from .restarts import rows_from, state_at, with_filled_columns
from .simulated import Simulated, Simulation

Tables = Float[np.ndarray, "runs rows columns"]

_RUNS = 500  # of one series each
_FALSE_ALARMS = 1e-4  # the chance of one, at most
_HORIZONS = 1, 2, 4, 16  # rows after the restart, over which differences are summed
_LAGS = 3  # rows before it, on which they may depend if some of the state was lost
_ROUNDING = 1e-3  # of a column's sd, within which two values are the same
_RELATIVE_ROUNDING = 1e-5  # likewise of their size, for a column that hardly varies

_WARNING = (
    "A run that the simulator restarts from its own latent values does not go on as it would have: it differs in "
    "{name}. So start does not restore the whole state, and these predictions are wrong. Return every part of the "
    "state as a latent entry, the time too if it matters, and read each of them from start."
)


def _columns(made: Simulated, singles: list[str], places: np.ndarray) -> tuple[list[str], Tables]:
    """The name of each column, and the rows at these places, by (series, rows), of each draw."""
    parts = {jax.tree_util.keystr(k, simple=True): x for k, x in jax.tree.leaves_with_path(made.data)}
    parts |= {name: x for name, x in made.latent.items() if name not in singles}
    tables = {name: x[:, places].reshape(len(x) * len(places), places.shape[1], -1) for name, x in parts.items()}
    names = [name for name, x in tables.items() for _ in range(x.shape[2])]
    return names, np.concatenate(list(tables.values()), axis=2, dtype=float)


def _centred_ranks(values: np.ndarray) -> np.ndarray:
    """Along the first axis, between -1 and 1."""
    from scipy.stats import rankdata

    return 2 * (rankdata(np.nan_to_num(values), axis=0) - 0.5) / len(values) - 1


def differing_column(before: Tables, went_on: Tables, restarted: Tables) -> int | None:
    """The column in which restarts differ most clearly from the runs that went on, if any does."""
    from scipy.special import ndtri

    runs = len(before)
    scale = np.nan_to_num(went_on).std(axis=0)
    restarted = np.where(np.isclose(restarted, went_on, _RELATIVE_ROUNDING, _ROUNDING * scale), went_on, restarted)
    both = np.concatenate([went_on, restarted])
    last = np.concatenate([before[:, -1:]] * 2)
    levels = _centred_ranks(both)
    changes = _centred_ranks(np.diff(both, axis=1, prepend=last))
    views = np.stack([levels, changes, np.abs(levels), np.abs(changes)], axis=2)
    sums = np.cumsum(views[:runs] - views[runs:], axis=1)
    differences = sums[:, np.unique(np.minimum(_HORIZONS, sums.shape[1])) - 1].reshape(runs, -1)
    past = np.concatenate([before[:, -_LAGS:], np.diff(before[:, -_LAGS:], axis=1)], axis=1).reshape(runs, -1)
    weights = np.column_stack([np.ones(runs), _centred_ranks(past)])
    scores = np.abs(weights.T @ differences) / np.sqrt((weights**2).T @ differences**2 + 1e-300)
    if scores.max() < -ndtri(_FALSE_ALARMS / (2 * scores.size)):
        return None
    return int(np.argmax(scores.max(axis=0).reshape(-1, before.shape[2]).max(axis=0)))


def start_warnings(simulation: Simulation) -> list[str]:
    """A warning if the simulator's restarts are not what its whole runs lead to."""
    problem = simulation.problem
    table = table_of(problem)
    series = [rows for rows in table.series if len(rows) > 1][:_RUNS]
    if not series:
        return []
    simulation = replace(simulation, do={})
    half = min(map(len, series)) // 2
    count = min(min(map(len, series)) - half, _HORIZONS[-1])

    def new_rows(first: int, last: int) -> NewRows:
        places = np.concatenate([rows[first:last] for rows in series])
        covariates = None if table.covariates is None else rows_of(table.covariates, places)
        return NewRows(len(places), covariates, None if table.groups is None else labels_in(table.groups)[places])

    theta = simulation.parameters(-(-_RUNS // len(series)))
    singles = simulation.result.info["latent"]["singles"]
    whole = rows_from(simulation, theta, new_rows(0, half + count), None)
    places = np.arange(len(series) * (half + count)).reshape(len(series), -1)
    start = state_at(problem, with_filled_columns(problem, whole), singles, places[:, half - 1])
    is_sound = np.all([np.isfinite(x).reshape(len(x), -1).all(axis=1) for x in start.values()], axis=0)
    if not is_sound.any():
        return []
    fitted = simulation.result.latent_as_fitted
    start = {name: x[is_sound].astype(fitted[name].dtype) for name, x in start.items()}
    theta = {name: x[is_sound] for name, x in theta.items()}
    again = rows_from(simulation, theta, new_rows(half, half + count), start)
    names, tables = _columns(whole, singles, places)
    tables = tables[np.repeat(is_sound, len(series))]
    restarted = _columns(again, singles, np.arange(len(series) * count).reshape(len(series), -1))[1]
    column = differing_column(tables[:, :half], tables[:, half:], restarted)
    return [] if column is None else [_WARNING.format(name=repr(names[column]) if names[column] else "its data")]
