"""Predicted data sets one by one, each in the form of the observed."""

from collections.abc import Iterator, Mapping

import jax
import numpy as np

from ..arguments import Executor, Key
from ..data.containers import rows_of
from ..data.named import is_polars, kind_of
from ..errors import InputError
from ..inference.prediction import predict_as_fitted
from ..problem.problem import Problem
from ..results.result import Result
from ..user_types import UserData


def _one(data: UserData, observed: UserData, draw: int, draws: int) -> UserData:
    if (kind := kind_of(data)) in ("DataArray", "Dataset"):
        return data.isel(draw=draw)
    if isinstance(data, Mapping):
        return {name: _one(x, observed[name], draw, draws) for name, x in data.items()}
    if isinstance(data, list | tuple):
        return type(data)(_one(*pair, draw, draws) for pair in zip(data, observed, strict=True))
    if kind != "DataFrame":
        return type(observed)(observed.name, data[draw]) if is_polars(observed) else data[draw]
    if kind_of(observed) == "Series":
        return data.iloc[draw].rename(observed.name)
    rows = slice(draw * len(data) // draws, (draw + 1) * len(data) // draws)
    return data[rows].drop("draw") if is_polars(data) else data.iloc[rows].droplevel(0)


def _like(data: UserData, observed: UserData) -> UserData:
    """With the observed gaps, or else without the rows of NaN that pad it."""
    if isinstance(data, dict):
        return {name: _like(x, observed[name]) for name, x in data.items()}
    if kind_of(data) == "Dataset" or isinstance(data, list | tuple):
        return data
    ours, theirs = np.asarray(data, float), np.asarray(observed, float)
    if not ours.ndim:
        return data
    if np.isnan(theirs).any():
        same = ours.shape == theirs.shape and not np.isnan(ours).any() and not is_polars(data)
        return data + np.where(np.isnan(theirs), np.nan, 0.0) if same else data
    filled = np.flatnonzero(~np.isnan(ours).all(axis=tuple(range(1, ours.ndim))))
    return data if not len(filled) or filled[-1] == len(ours) - 1 else rows_of(data, np.arange(filled[-1] + 1))


def predicted_data_sets(
    key: Key, problem: Problem, result: Result, draws: int, executor: Executor
) -> Iterator[UserData]:
    """Those of failed simulations are left out."""
    if not callable(problem.simulate) and any(summary.extract for summary in problem.summaries.values()):
        raise InputError("Only a function of the data was learnt, so a predictive check needs the simulator.")
    data = predict_as_fitted(key, problem, result, draws, executor)
    for draw in range(draws):
        own = _one(data, problem.as_given, draw, draws)
        values = dict(own) if kind_of(own) == "Dataset" else own
        if not all(np.isnan(np.asarray(x, float)).all() for x in jax.tree.leaves(values)):
            yield _like(own, problem.as_given)
