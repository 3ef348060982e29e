"""What `compare` asks of several fitted models together."""

from typing import Any

import numpy as np

from ..estimators.interface import DataSets, table_of
from ..estimators.statistics.reducer import Reducer
from ..estimators.statistics.reduction import shared_reducer
from ..numerics.rows import resample, take
from ..results.verdict import listed
from .method import Indirect
from .posterior import shares

_DATA_SETS, _DRAWS = 100, 300  # for each model, to see how often it would be chosen
_MOST_CELLS = 10_000  # in those data sets, if their rows are weighed
_WIDER = (
    0.3  # the power of the likelihood for those draws: other data need some from further afield than the posterior's
)
_SHARED_ROWS = 3000  # of each model, from which their common statistics are learnt
_NEVER = -1e4  # the log evidence of data that a model cannot give


def _sample(method: Indirect) -> Any:
    return method.sample


def _differ(marks: np.ndarray) -> Any:
    return marks.any(axis=0) & ~marks.all(axis=0)


def units_of(methods: list[Indirect]) -> tuple[np.ndarray, list[str]]:
    """What each model's log evidence needs, so that all give a mass for a discrete value; and any warning.

    The learnt law of a statistic is a density even where it is discrete, and has no term for one that is constant.
    """
    emulators = [_sample(method).posterior.emulator for method in methods]
    if emulators[0].by_rows:
        columns = [[x for x in emulator.likelihood.model.columns if not x.marker] for emulator in emulators]
        steps, labels = np.array([[x.step for x in own] for own in columns]), methods[0].target.layout.columns
        piles = np.array(
            [[np.isin(methods[0].target.sets.rows[..., x.source], x.piles).any() for x in own] for own in columns]
        )
        mixed, changes = _differ(steps > 0) | _differ(piles), np.zeros(len(methods))
    else:
        steps, labels, changes = [], emulators[0].labels, []
        for emulator, method in zip(emulators, methods, strict=True):
            own = emulator.likelihood
            data = method.learner.simulations(
                take(rows := method.state.ordered(), slice(-len(rows["index"]) // 2, None))
            ).data
            values = own.reduced(data.take(data.valid))
            constant = ~own.used & (np.ptp(values, axis=0) == 0)
            missed = np.any(constant & ~np.isclose(values[0], emulator.observed, 1e-6, 0))
            steps.append(np.where(own.used, own.steps, 1.0))
            changes.append(np.log(own.steps[own.used & (own.steps > 0)]).sum() + _NEVER * missed)
        mixed = _differ(np.array(steps) > 0)
        changes = np.array(changes) * bool(np.ptp(changes))
    names = listed(repr(labels[k]) for k in np.flatnonzero(mixed))
    told = (
        f"One model gives {names} a chance of being exactly as observed, and another only a density, so the "
        f"probabilities "
        "depend on the unit of measurement. Round it in the same way in every model, or leave it out."
    )
    return changes, [told] * bool(names)


def _fresh(method: Indirect) -> DataSets:
    data = method.learner.simulations(take(method.state.ordered(), slice(method.state.trained, None))).data
    return data.take(
        np.flatnonzero(data.valid)[: int(np.clip(_MOST_CELLS // max(data.rows[0].size, 1), 30, _DATA_SETS))]
    )


def how_often_chosen(methods: list[Indirect], changes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each model, the share of its fresh simulations to which it gives the most evidence, with these `changes`."""
    fresh, evidence = [_fresh(method) for method in methods], []
    for method, own in zip(methods, fresh, strict=True):
        posterior, _, found = _sample(method)
        emulator, widened = (
            posterior.emulator,
            shares(found.rows["log_weight"] + _WIDER * found.rows["logs"].mean(axis=1)),
        )
        likelihood = emulator.likelihood if emulator.by_rows else emulator.likelihood.with_members(1, tilts=False)
        picks, evidence = resample(widened, _DRAWS, rng), [*evidence, []]
        table = table_of(emulator.shapes, take(found.rows["theta"], picks))
        weights = found.rows["log_weight"][picks] - np.log(widened[picks] * found.tried * _DRAWS)
        for data in (x for x in fresh if len(x.rows)):
            count, places = len(data.rows), np.minimum(np.arange(data.rows.shape[1]), own.covariates.shape[1] - 1)
            encoded = likelihood.encoded(
                data._replace(covariates=own.covariates[:1, places], design=np.zeros(count, int))
            )
            logs = likelihood.member_logs(
                np.tile(table, (count, 1)), encoded, np.repeat(np.arange(count), _DRAWS)
            ).mean(axis=0)
            evidence[-1] += list(np.logaddexp.reduce(logs.reshape(count, -1) + weights, axis=1))
    source = np.repeat(np.arange(len(fresh)), [len(data.rows) for data in fresh])
    right = np.argmax(np.array(evidence) + np.where(changes > _NEVER / 2, changes, 0.0)[:, None], axis=0) == source
    return np.bincount(source, right, len(fresh)) / np.maximum(np.bincount(source, minlength=len(fresh)), 1)


def shared_statistics(methods: list[Indirect]) -> Reducer:
    """From fits that each learnt their own."""
    reducers, values = [], []
    for method in methods:
        emulator, (table, data) = _sample(method).posterior.emulator, method.learner.simulations(method.state.ordered())
        reducers.append(emulator.likelihood.reducer)
        values.append(data.statistics[emulator.region.holds(table) & data.valid][-_SHARED_ROWS:])
    return shared_reducer(reducers, values, methods[0].learner.raw)  # pyright: ignore[reportAttributeAccessIssue]
