"""Data sets from the posterior, and forecasts."""

import warnings

import jax
import numpy as np
from jaxtyping import PyTree

from ..arguments import Executor, Key, whole_number
from ..data.containers import rows_of
from ..data.observed import data_length
from ..errors import InputError, NabcWarning
from ..problem import Problem
from ..problem.problem import table_of, with_coding
from ..results.result import Result
from ..simulation import streams
from ..user_types import UserColumn, UserData
from .predicted.new_rows import NewRows, next_rows, other_rows


def _require_fit(problem: object, result: object) -> None:
    if not isinstance(problem, Problem) or not isinstance(result, Result):
        raise InputError("predict takes a key, the Problem and its Result, in that order.")
    if lacking := [name for name in problem.prior if name not in result.samples]:
        raise InputError(f"The result has no draws of {lacking[0]!r}, so it is not a fit of this problem.")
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
    executor: Executor | None = None,
    workers: int | None = None,
) -> UserData:
    """Data sets from the posterior, along the leading axis, in the container of the observed data.

    An array or a dict of arrays gains a first axis, and xarray data the dimension "draw". A pandas Series becomes a
    frame with a row for each draw, and a frame gains "draw" as its first index. Shorter or failed data sets are filled
    with NaN. They come from the simulator. For a forecast, or where there is none, they come from the learnt law of the
    rows. If a forecast goes past the rows that were learnt, the simulator first makes up to 4,000 longer series to
    learn from, where it takes a `size` or `covariates`.

    Args:
        key: A JAX key, or a whole number.
        problem: What was fitted.
        result: Its fit.
        draws: The number of data sets.
        covariates: Those of the rows to predict, in the place of the problem's. With `ahead`, those of the next rows.
        ahead: The number of rows by which to continue the observed series, given all of its past. The problem may
            have newer rows than the fit saw. With groups, each is continued, and their rows follow one another, unless
            `groups` or the labels of the covariates say which group each row of those is of.
        groups: A label for each row to predict, or one for all. A label that was not fitted is a new group, drawn from
            the population. By default they are the problem's.
        executor: An executor or a Dask client that runs a `HostSimulator`.
        workers: The number of local processes that run it.
    """
    from .predicted.containers import contained

    _require_fit(problem, result)
    if ahead and result.likelihood is not None:
        problem = with_coding(problem, result.likelihood.outcomes)
    rows, data = _predicted(key, problem, result, draws, covariates, ahead, groups, executor, workers)
    table = table_of(problem)
    like = table.observed
    if rows.positions is not None and all(x.shape[1:2] == (rows.count,) for x in jax.tree.leaves(data)):
        data = jax.tree.map(lambda x: x[:, rows.positions], data)
        like = table.in_given_order.observed
    return table.coding.decoded(contained(data, like, rows.index, not rows.are_fitted))


def predict_as_fitted(key: Key, problem: Problem, result: Result, draws: int, executor: Executor | None) -> UserData:
    """What `predict` gives for the observed rows, with the order, the gaps and the numbers of `Problem.as_given`."""
    from .predicted.containers import contained

    _require_fit(problem, result)
    data = _predicted(key, problem, result, draws, None, 0, None, executor, None)[1]
    return contained(data, problem.as_given, None, False)


def _predicted(
    key: Key,
    problem: Problem,
    result: Result,
    draws: int,
    covariates: UserData,
    ahead: int,
    groups: UserColumn,
    executor: Executor | None,
    workers: int | None,
) -> tuple[NewRows, PyTree]:
    """The rows that `predict` is asked for, and their data as arrays."""
    from .predicted.forecasts import forecast, from_the_law
    from .predicted.simulated import Simulation

    draws = whole_number("draws", draws)
    ahead = whole_number("ahead", ahead, 0)
    if covariates is not None and problem.covariates is None:
        raise InputError("The problem has no covariates, so there are none to change.")
    if groups is not None and problem.groups is None:
        raise InputError("groups is for a problem with groups.")
    table = table_of(problem)
    rows = next_rows(table, ahead, covariates, groups) if ahead else other_rows(table, covariates, groups)
    rng = streams.generator(streams.seed_of(key), streams.INDIRECT, streams.PREDICTING)
    simulation = Simulation(problem, result, rng, executor, workers)
    theta = simulation.parameters(draws)
    if ahead:
        data, notes = forecast(simulation, theta, rows)
    elif callable(problem.simulate):
        repeated = np.arange(rows.count) % data_length(problem.observed)
        like = table.observed if rows.are_fitted else rows_of(table.observed, repeated)
        data, notes = simulation.data_sets(theta, rows, like)
    else:
        data, notes = from_the_law(simulation, theta, rows)
    for note in (*rows.notes, *notes):
        warnings.warn(note, NabcWarning, stacklevel=3)
    return rows, data
