"""Data sets from the posterior, forecasts and scenarios."""

import warnings
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from ..arguments import Executor, Key, whole_number
from ..data.containers import rows_of
from ..data.factors import like_the_fitted
from ..data.groups import group_rows
from ..data.observed import data_length
from ..errors import InputError, NabcWarning
from ..problem import Problem
from ..problem.groups import PerGroup
from ..problem.problem import are_rows_independent, entries_of_problem, table_of, with_coding
from ..results.result import Result
from ..simulation import streams
from ..user_types import UserColumn, UserData
from .predicted.new_rows import NewRows, next_rows, other_rows

if TYPE_CHECKING:
    from .predicted.changes import Changes
    from .predicted.simulated import Simulated, Simulation

_NO_SIZE = (
    "{name!r} is left out. It has one value for each call of the simulator, which makes other rows than these, since "
    "it takes no size."
)


class _Request(NamedTuple):
    """What `predict` is asked for."""

    draws: int
    covariates: UserData = None
    ahead: int = 0
    groups: UserColumn = None
    do: "Changes | None" = None
    rewind: int = 0
    latent: bool = False

    @property
    def needs_simulator(self) -> bool:
        """Whether the learnt law of the rows cannot stand in for the simulator."""
        return bool(self.do or self.rewind or self.latent)


def _require_fit(problem: object, result: object) -> None:
    if not isinstance(problem, Problem) or not isinstance(result, Result):
        raise InputError("predict takes a key, the Problem and its Result, in that order.")
    if lacking := [name for name in problem.prior if name not in result.samples]:
        raise InputError(f"The result has no draws of {lacking[0]!r}, so it is not a fit of this problem.")
    per_group = {name for name, law in problem.prior.items() if isinstance(law, PerGroup)}
    if odd := sorted(per_group ^ (set(result.info.get("groups", {}).get("own", ())) & set(problem.prior))):
        raise InputError(f"{odd[0]!r} is per group in only one of them, so the result is not a fit of this problem.")
    if spare := [name for name in result.samples if name not in (*problem.prior, *result.info.get("derived", ()))]:
        message = f"The result has draws of {spare[0]!r}, which the problem lacks, so it may be a fit of another model."
        warnings.warn(message, NabcWarning, stacklevel=3)
    if not result.calibrated or not len(result.weights):
        raise InputError("The result has no draws from the posterior to predict with.")


def predict(
    key: Key,
    problem: Problem,
    result: Result,
    *,
    draws: int = 1000,
    covariates: UserData = None,
    ahead: int = 0,
    groups: UserColumn = None,
    do: "Changes | None" = None,
    rewind: int = 0,
    latent: bool = False,
    executor: Executor | None = None,
    workers: int | None = None,
) -> UserData:
    """Data sets from the posterior, forecasts or scenarios, along the leading axis, in the observed data's container.

    An array or a dict of arrays gains a first axis, and xarray data the dimension "draw". A pandas Series becomes a
    frame with a row for each draw, and a frame gains "draw" as its first index. Shorter or failed data sets are filled
    with NaN.

    They come from the simulator. For a forecast it carries on from the inferred latent state, if it takes `start`.
    About 1,000 further calls test that this restores its state. Otherwise, or where there is no simulator, they come
    from the learnt law of the rows. If that forecast goes past the rows that were learnt, the simulator first makes up
    to 4,000 longer series to learn from, where it takes a `size` or `covariates`.

    Args:
        key: A JAX key, or a whole number. Under one key, two scenarios share their draws and their random numbers.
        problem: What was fitted.
        result: Its fit.
        draws: The number of data sets. With as many as `result.samples` has, data set i comes from its draw i, and
            carries on from draw i of `result.latent`. Otherwise the draws are chosen at random.
        covariates: Those of the rows to predict, in the place of the problem's. With `ahead`, those of the next rows.
        ahead: The number of rows by which to continue the observed series, given all of its past. The problem may
            have newer rows than the fit saw. With groups, each is continued, and their rows follow one another, unless
            `groups` or the labels of the covariates say which group each row of those is of.
        groups: A label for each row to predict, or one for all. A label that was not fitted is a new group, drawn from
            the population. With several factors, give a frame or a dict with a column, or one label, for each. By
            default they are the problem's.
        do: A scenario: a dict from parameters to new values, or to functions of one draw `theta` that give those. They
            hold in the rows that are simulated, and leave the inferred past as it was.
        rewind: Start so many rows before the end of the data, from the state that was inferred there. `ahead` counts
            from that row, and by default reaches the end of the data.
        latent: Whether to add the problem's latent entries. Data of one column then become a dict, under the
            simulator's names.
        executor: An executor or a Dask client that runs a `HostSimulator`.
        workers: The number of local processes that run it.
    """
    from .predicted.changes import require_changes
    from .predicted.containers import contained, with_latent

    _require_fit(problem, result)
    if not isinstance(latent, bool) or (latent and not problem.latent):
        raise InputError("latent must be True or False, and True needs a problem that was given latent entries.")
    rewind = whole_number("rewind", rewind, 0)
    ahead = whole_number("ahead", ahead, 0) or rewind
    if ahead and result.likelihood is not None:
        problem = with_coding(problem, result.likelihood.outcomes)
    request = _Request(draws, covariates, ahead, groups, require_changes(do, problem.prior), rewind, latent)
    rows, (data, _, entries) = _predicted(key, problem, result, request, executor, workers)
    table = table_of(problem)
    like = table.observed
    if latent and (lacking := [name for name in entries_of_problem(problem).hidden if name not in entries]):
        warnings.warn(_NO_SIZE.format(name=lacking[0]), NabcWarning, stacklevel=2)
    entries = _by_row(problem, result, rows, entries) if latent else {}
    if rows.positions is not None and all(x.shape[1:2] == (rows.count,) for x in jax.tree.leaves(data)):
        data = jax.tree.map(lambda x: x[:, rows.positions], data)
        entries = {name: x[:, rows.positions] if x.ndim > 1 else x for name, x in entries.items()}
        like = table.in_given_order.observed
    predicted = table.coding.decoded(contained(data, like, rows.index, not rows.are_fitted))
    if not latent:
        return predicted
    return with_latent(predicted, entries, entries_of_problem(problem).lone, like, rows.index, not rows.are_fitted)


def predict_as_fitted(key: Key, problem: Problem, result: Result, draws: int, executor: Executor | None) -> UserData:
    """What `predict` gives for the observed rows, with the order, the gaps and the numbers of `Problem.as_given`."""
    from .predicted.containers import contained

    _require_fit(problem, result)
    data = _predicted(key, problem, result, _Request(draws), executor, None)[1].data
    return contained(data, problem.as_given, None, False)


def _by_row(problem: Problem, result: Result, rows: NewRows, entries: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The latent entries in the problem's order, with each group's single value in each of its rows."""
    entries = {name: entries[name] for name in problem.latent if name in entries}
    if rows.groups is None:
        return entries
    owners = np.zeros(rows.count, int)
    for group, own in enumerate(group_rows(rows.groups, rows.count).values()):
        owners[own] = group
    singles = result.info.get("latent", {}).get("singles", ())
    return {name: x[:, owners] if name in singles else x for name, x in entries.items()}


def _next_rows(simulation: "Simulation", request: _Request, rows: NewRows) -> "Simulated":
    """A forecast or a scenario: from the simulator if it can carry on from the state, and else from the learnt law."""
    from .predicted.forecasts import forecast
    from .predicted.restarts import carried_on, why_no_restart
    from .predicted.simulated import Simulated
    from .predicted.start_check import start_warnings

    problem = simulation.problem
    picks = simulation.picks(request.draws)
    shortest = min(map(len, table_of(problem).series))
    is_from_the_beginning = request.rewind == shortest == max(map(len, table_of(problem).series))
    if request.rewind >= shortest and not is_from_the_beginning:
        what = "the shortest group has" if problem.groups is not None else "the data have"
        raise InputError(f"rewind={request.rewind} goes back too far, since {what} {shortest:,} row(s).")
    obstacle = why_no_restart(problem, simulation.result)
    if obstacle is None and not is_from_the_beginning:
        made = carried_on(simulation, picks, rows, request.rewind)
        return made._replace(notes=[*made.notes, *start_warnings(simulation)])
    if not request.needs_simulator:
        return Simulated(*forecast(simulation, simulation.parameters_at(picks), rows), {})
    if callable(problem.simulate) and (is_from_the_beginning or are_rows_independent(problem)):
        return carried_on(simulation, picks, rows, None)
    raise InputError(f"With do, rewind or latent, a forecast carries on from the inferred state. {obstacle}")


def _predicted(
    key: Key, problem: Problem, result: Result, request: _Request, executor: Executor | None, workers: int | None
) -> tuple[NewRows, "Simulated"]:
    """The rows that `predict` is asked for, and their data as arrays."""
    from .predicted.forecasts import from_the_law
    from .predicted.simulated import Simulated, Simulation

    request = request._replace(draws=whole_number("draws", request.draws))
    draws, covariates, ahead, groups = request[:4]
    if covariates is not None and problem.covariates is None:
        raise InputError("The problem has no covariates, so there are none to change.")
    if groups is not None and problem.groups is None:
        raise InputError("groups is for a problem with groups.")
    table = table_of(problem)
    groups = None if groups is None else like_the_fitted(groups, table.group_labels)
    rng = streams.generator(streams.seed_of(key), streams.INDIRECT, streams.PREDICTING)
    simulation = Simulation(problem, result, rng, executor, workers, request.do or {})
    if ahead:
        rows = next_rows(table, ahead, covariates, groups, min(request.rewind, *map(len, table.series)))
        made = _next_rows(simulation, request, rows)
    elif callable(problem.simulate):
        rows = other_rows(table, covariates, groups)
        repeated = np.arange(rows.count) % data_length(problem.observed)
        like = table.observed if rows.are_fitted else rows_of(table.observed, repeated)
        made = simulation.data_sets(simulation.parameters(draws), rows, like)
    elif request.needs_simulator:
        kind = type(problem.simulate).__name__
        raise InputError(f"do and latent need the simulator, and this problem has a {kind}: give the simulator.")
    else:
        rows = other_rows(table, covariates, groups)
        made = Simulated(*from_the_law(simulation, simulation.parameters(draws), rows), {})
    for note in (*rows.notes, *made.notes):
        warnings.warn(note, NabcWarning, stacklevel=3)
    return rows, made
