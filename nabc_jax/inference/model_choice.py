"""What `compare` asks of several fitted models together."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..data.data_sets import DataSets
from ..estimators.combined import Parts
from ..estimators.rows.columns import lattice_step
from ..estimators.rows.likelihood import RowLikelihood
from ..estimators.statistics.likelihood import StatisticsLikelihood
from ..estimators.statistics.reducer import Reducer
from ..estimators.statistics.reduction import shared_reducer
from ..numerics.rows import length, take
from ..problem.targets.rows import RowTarget
from ..results.verdict import listed
from ..sequential.conclusion import Conclusion
from ..sequential.learners.statistics import StatisticsLearner
from ..sequential.posteriors.single import SinglePosterior
from ..sequential.stages import Stages
from ..sequential.state import LoopState

ByModel = Float[np.ndarray, " models"]

_DATA_SETS = 30, 100  # the fewest and the most of each model, that show how often it would be chosen
_MOST_CELLS = 10_000  # in those data sets, if their rows are weighed
_DRAWS = 300  # of the parameters, over which each one's evidence is averaged
_WIDER = 0.3  # the power of the likelihood for those draws: other data need some from further off than the posterior's
_SHARED_SIMULATIONS = 3000  # of each model, from which their common statistics are learnt
_NEVER = -1e4  # the log evidence of data that a model cannot give


class Model(NamedTuple):
    """One model, as `indirect` left it."""

    stages: Stages
    state: LoopState
    conclusion: Conclusion

    @property
    def parts(self) -> Parts:
        """All that it learnt."""
        return self.conclusion.fit.parts

    @property
    def statistics(self) -> StatisticsLikelihood:
        """Its likelihood, which must be of statistics."""
        assert self.parts.statistics is not None
        return self.parts.statistics

    def late_statistics(self) -> Float[np.ndarray, "simulations statistics"]:
        """Those of the later half of its simulations, which lie near its posterior."""
        records = self.stages.source.records(self.state)
        data = self.stages.learner.simulations(take(records, slice(length(records) // 2, None))).data
        return self.statistics.statistics_of(data.take(data.valid))


def _differ(marks: Bool[np.ndarray, "models values"]) -> Bool[np.ndarray, " values"]:
    return np.any(marks != marks[0], axis=0)


def shared_statistics(models: list[Model]) -> Reducer:
    """One set of learnt statistics, from fits that each learnt their own."""
    features = []
    for model in models:
        parameters, data = model.stages.learner.simulations(model.stages.source.records(model.state))
        features.append(
            data.statistics[model.statistics.region.contains(parameters) & data.valid][-_SHARED_SIMULATIONS:]
        )
    learner = models[0].stages.learner
    assert isinstance(learner, StatisticsLearner)
    return shared_reducer(
        [model.statistics.reducer for model in models if model.statistics.reducer], features, learner.raw
    )


def shared_steps(models: list[Model]) -> Float[np.ndarray, "models statistics"] | None:
    """The steps to refit each model's discrete statistics with; None if they can be compared as they are.

    On a lattice, a density times its step is a mass. A statistic whose values are lumpy, but unevenly spaced, has no
    such step. Its densities can be compared only if every model smooths it alike.
    """
    if models[0].parts.rows is not None:
        return None
    steps = np.array([model.statistics.steps for model in models])
    if not np.ptp(steps, axis=0).any():
        return None
    on_lattice = np.array([[lattice_step(x) > 0 for x in model.late_statistics().T] for model in models])
    is_lumpy = np.any((steps > 0) & ~on_lattice, axis=0) & (np.ptp(steps, axis=0) > 0)
    return np.where(is_lumpy, steps.max(axis=0), steps) if is_lumpy.any() else None


def mixed_columns(
    laws: list[RowLikelihood], rows: Float[np.ndarray, "sets rows columns"], names: list[str]
) -> list[str]:
    """The columns of some rows that one law gives a mass, and another a density."""
    columns = [[x for x in law.model.columns if not x.marker] for law in laws]
    is_discrete = np.array([[column.step > 0 for column in own] for own in columns])
    has_mass = np.array([[np.isin(rows[..., x.source], x.point_masses).any() for x in own] for own in columns])
    return [names[k] for k in np.flatnonzero(_differ(is_discrete) | _differ(has_mass))]


def _to_mass(model: Model) -> float:
    """What turns the log density of a model's statistics into a log mass in those that are discrete or constant."""
    law = model.statistics
    values = model.late_statistics()
    is_constant = ~law.used & (np.ptp(values, axis=0) == 0)
    is_missed = is_constant & ~np.isclose(values[0], law.statistics_of(model.conclusion.fit.observed)[0], 1e-6, 0)
    return float(np.log(law.steps[law.used & (law.steps > 0)]).sum() + _NEVER * is_missed.any())


def to_common_units(models: list[Model]) -> tuple[ByModel, list[str]]:
    """What each model's log evidence needs, so that all give a mass for a discrete value; and any warning.

    The learnt law of a statistic is a density even where it is discrete, and has no term for one that is constant.
    """
    changes = np.zeros(len(models))
    if models[0].parts.rows is not None:
        target = models[0].stages.learner.target
        assert isinstance(target, RowTarget)
        laws = [model.parts.rows for model in models if model.parts.rows]
        mixed = mixed_columns(laws, target.sets.rows, list(target.layout.columns))
    else:
        has_mass = np.array([~model.statistics.used | (model.statistics.steps > 0) for model in models])
        labels = models[0].statistics.labels(models[0].stages.learner.target.labels)
        mixed = [labels[k] for k in np.flatnonzero(_differ(has_mass))]
        to_mass = np.array([_to_mass(model) for model in models])
        changes = to_mass if np.ptp(to_mass) else changes
    return changes, warnings_of_units(mixed)


def warnings_of_units(mixed: list[str]) -> list[str]:
    """The warning for any values that one model gives a mass, and another a density."""
    warning = (
        f"One model gives {listed(map(repr, mixed))} a chance of being exactly as observed, and another only a "
        "density, so the probabilities depend on the unit of measurement. Round it in the same way in every model, or "
        "leave it out."
    )
    return [warning] if mixed else []


def _held_out_data(model: Model) -> DataSets:
    held_out = model.conclusion.held_out
    assert held_out is not None
    data = model.stages.learner.simulations(held_out).data
    return data.take(np.flatnonzero(data.valid)[: int(np.clip(_MOST_CELLS // max(data.rows[0].size, 1), *_DATA_SETS))])


def _log_evidences(model: Model, data_sets: list[DataSets], rng: np.random.Generator) -> Float[np.ndarray, " sets"]:
    """One model's log evidence for each data set, by importance sampling from its tempered posterior."""
    posterior = model.stages.posterior
    assert isinstance(posterior, SinglePosterior)
    observed = model.conclusion.fit.observed
    likelihood = model.parts.rows or model.statistics.first_members(1).without_tilts()
    particles = posterior.particles(likelihood, observed, model.conclusion.sampled.theta, _WIDER, rng)
    some = take(particles.extras, rng.permutation(len(particles.positions))[:_DRAWS])
    parameters = posterior.flatten(some["theta"])
    log_weights = particles.log_evidence - _WIDER * some["member_log_probs"].mean(axis=1) - np.log(_DRAWS)
    found = []
    for data in (x for x in data_sets if len(x.rows)):
        count = len(data.rows)
        places = np.minimum(np.arange(data.rows.shape[1]), observed.covariates.shape[1] - 1)
        encoded = likelihood.encode(
            data._replace(covariates=observed.covariates[:, places], design=np.zeros(count, int))
        )
        log_probs = likelihood.log_prob(np.tile(parameters, (count, 1)), encoded, np.repeat(np.arange(count), _DRAWS))  # pyright: ignore[reportArgumentType]
        found += list(np.logaddexp.reduce(log_probs.reshape(count, -1) + log_weights, axis=1))
    return np.array(found)


def how_often_chosen(models: list[Model], changes: ByModel, rng: np.random.Generator) -> ByModel:
    """For each model, the share of its held-out simulations to which it gives the most evidence, with `changes`."""
    data_sets = [_held_out_data(model) for model in models]
    log_evidences = np.array([_log_evidences(model, data_sets, rng) for model in models])
    chosen = np.argmax(log_evidences + np.where(changes > _NEVER / 2, changes, 0.0)[:, None], axis=0)
    source = np.repeat(np.arange(len(models)), [len(data.rows) for data in data_sets])
    return np.bincount(source, chosen == source, len(models)) / np.maximum(
        np.bincount(source, minlength=len(models)), 1
    )
