"""Data sets from the posterior, and forecasts."""

import warnings

import numpy as np

from ..arguments import Executor, Key, whole_number
from ..data.covariates import columns_in, rows_of
from ..data.observed import data_length
from ..errors import InputError, NabcWarning
from ..problem import Problem
from ..results.result import Result
from ..simulation import streams
from ..user_types import UserColumn, UserData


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
    rows.

    Args:
        key: A JAX key, or a whole number.
        problem: What was fitted.
        result: Its fit.
        draws: The number of data sets.
        covariates: Those of the rows to predict, in the place of the problem's. With `ahead`, those of the next rows.
        ahead: The number of rows by which to continue the observed series, given all of its past. With groups, each
            is continued, and their rows follow one another.
        groups: A label for each row to predict, or one for all. A label that was not fitted is a new group, drawn from
            the population. By default they are the problem's.
        executor: An executor or a Dask client that runs a `HostSimulator`.
        workers: The number of local processes that run it.
    """
    from .predicted.containers import contained
    from .predicted.forecasts import from_the_law
    from .predicted.simulated import from_the_simulator

    _require_fit(problem, result)
    draws = whole_number("draws", draws)
    ahead = whole_number("ahead", ahead, 0)
    if covariates is not None and problem.covariates is None:
        raise InputError("The problem has no covariates, so there are none to change.")
    if groups is not None and (problem.groups is None or ahead):
        raise InputError("groups is for a problem with groups, and a forecast continues the fitted ones.")
    rng = streams.generator(streams.seed_of(key), streams.INDIRECT, streams.PREDICTING)
    observed = problem.as_given
    picks = np.resize(rng.permutation(len(next(iter(result.samples.values())))), draws)
    theta = {name: result.samples[name][picks] for name in problem.prior}
    count = data_length(problem.observed)
    if covariates is not None:
        count = len(next(iter(columns_in(covariates).values())))
    elif groups is not None and np.ndim(groups) and problem.covariates is None:
        count = len(groups)
    labels = problem.groups if groups is None else groups if np.ndim(groups) else [groups] * count
    changed = bool(ahead) or covariates is not None or count != data_length(problem.observed)
    if labels is not None and not ahead and len(labels) != count:
        raise InputError(
            f"There are {count:,} rows to predict and {len(labels):,} labels: give groups= too, with one for each row."
        )
    given = problem.covariates if covariates is None and not ahead else covariates
    if ahead or not callable(problem.simulate):
        data, notes = from_the_law(problem, result, theta, given, labels, count, ahead, rng)
    else:
        like = rows_of(observed, np.arange(count) % data_length(problem.observed)) if changed else observed
        data, notes = from_the_simulator(problem, result, theta, given, labels, like, rng, executor, workers)
    for note in notes:
        warnings.warn(note, NabcWarning, stacklevel=2)
    return contained(data, observed, covariates, changed, ahead if problem.groups is None else 0)
