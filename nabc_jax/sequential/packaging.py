"""A fit's parts as the `Likelihood` and the `Emulator` that a user holds."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from jaxtyping import Float, PyTree

from ..data.data_sets import DataSets
from ..data.layout import FixedDesign, table_of_rows
from ..data.observed import data_length
from ..errors import InputError
from ..estimators.combined import Parts
from ..estimators.interface import Simulations
from ..estimators.parameters import Shapes
from ..estimators.statistics.features import FeatureMap
from ..problem.problem import Problem, table_of
from ..problem.simulators.conversion import template_of
from ..problem.simulators.likelihood import Likelihood
from ..problem.targets.joint import JointTarget
from ..problem.targets.rows import RowTarget, whole_reader
from ..results.emulator import Emulator
from ..summaries.learned import Learned

_ROUNDING = 1e-3  # relative, within which features in NumPy are those that JAX gave
_WIDE_GAP = 1 / 3  # of a covariate's range. A network may take any shape across a stretch that it never saw.


def _bounds(values: Float[np.ndarray, "... columns"]) -> Float[np.ndarray, "2 columns"]:
    axes = tuple(range(values.ndim - 1))
    return np.stack([values.min(axis=axes), values.max(axis=axes)])


def _gaps(covariates: Float[np.ndarray, "designs rows covariates"]) -> list[tuple[int, float, float]]:
    """Each wide stretch in which a covariate has no value: the covariate's place, and the two ends."""
    gaps = []
    for column in range(covariates.shape[2]):
        values = np.unique(covariates[..., column])
        wide = np.flatnonzero(np.diff(values) > _WIDE_GAP * np.ptp(values))
        gaps += [(column, float(values[k]), float(values[k + 1])) for k in wide]
    return gaps


def _fixed_rows(problem: Problem, target: JointTarget, training: Simulations) -> int:
    """The rows of the observed data, if the simulations all had as many; else 0."""
    rows = data_length(problem.observed)
    lengths = set(training.data.lengths[training.data.valid]) if isinstance(target, RowTarget) else target.lengths_seen
    return rows if lengths == {rows} else 0


def _features_and_template(problem: Problem, target: JointTarget, parts: Parts) -> tuple[FeatureMap | None, PyTree]:
    """The map from one data set to the target's statistics, unless a user's function is part of it; and their form."""
    if isinstance(target, RowTarget):
        has_map = target.own_statistics is None and target.groups is None and parts.statistics is not None
        return target.features if has_map else None, template_of(
            target.observed_values
        ) if has_map or parts.rows else None
    summary, *others = problem.summaries.values()
    with suppress(InputError):  # the values are no table
        values = whole_reader(problem.as_given, False, summary.extract).values
        kind = summary.form if isinstance(summary, Learned) else "vector"
        table = table_of_rows(values, kind)
        width = np.shape(values)[1] if kind == "grid" and isinstance(values, np.ndarray) else 0
        features = FeatureMap.fitted_to(kind if isinstance(summary, Learned) else "values", table, width)
        found = features(table)
        slack = _ROUNDING * np.abs(target.observed).mean()
        if (
            not others
            and found.shape == target.observed.shape
            and np.allclose(found, target.observed, _ROUNDING, slack)
        ):
            return features, template_of(values)
    return None, None


def likelihood_of(
    problem: Problem, target: JointTarget, shapes: Shapes, parts: Parts, training: Simulations, error: float
) -> Likelihood:
    """The likelihood that was fitted to the `training` simulations, with this error in a posterior mean."""
    features, template = _features_and_template(problem, target, parts)
    likelihood = Likelihood(
        shapes,
        simulations=len(training.parameters),
        length=1.0,
        error=error,
        bounds=_bounds(training.parameters),
        labels=list(target.labels),
        statistics=parts.statistics,
        share=parts.share,
        correction=parts.correction,
        features=features,
        template=template,
        outcomes=table_of(problem).coding,
        design=FixedDesign.of(_fixed_rows(problem, target, training), problem.covariates),
    )
    if parts.rows is None or not isinstance(target, RowTarget):
        return likelihood
    data = training.data.unpadded() if parts.rows.padded else training.data
    lengths = data.lengths[data.valid]
    return replace(
        likelihood,
        rows=parts.rows,
        layout=target.layout,
        length=max(float(lengths.mean()), 1.0),
        shortest=int(lengths.min()),
        longest=int(lengths.max()),
        covariate_bounds=_bounds(data.covariates),
        covariate_gaps=_gaps(data.covariates),
    )


def emulator_of(likelihood: Likelihood, target: JointTarget, observed: DataSets) -> Emulator:
    """The likelihood together with the observed data."""
    labels = list(target.labels)
    values = target.observed
    if likelihood.statistics is not None:
        labels = likelihood.statistics.labels(likelihood.labels if likelihood.rows else labels)
        values = likelihood.statistics.statistics_of(observed)[0]
    data = {name: x for name, x in observed._asdict().items() if name not in ("masked", "horizons")}
    return Emulator(likelihood, labels, values, data if isinstance(target, RowTarget) else None, observed.masked)
