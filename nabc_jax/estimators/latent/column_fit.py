"""From examples of one column's values to its law."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool
from scipy.special import expit

from ...numerics.rows import take
from ..densities.layers import Weights
from ..densities.rows import Cells, RowNetwork, initial_weights
from ..rows.columns import ScoreMap, fit_score_map, lattice_step
from ..rows.linear import Examples, linear_prediction
from ..training.optimizers import soap
from ..training.trainer import TrainingSettings, train
from .column import CHUNK, ColumnLaw, Known, Scale, network_context
from .constraints import Constraints, Values

_SAMPLE = 15_000  # examples on which anchors and scales are compared
_LINEAR_SAMPLE = 40_000  # and on which the linear prediction is fitted
_OPEN = 40.0  # in normal scores, the reach of the cell of a value that lies on a bound
_NARROWEST = 1e-5  # in normal scores, the cell of a continuous value
_COARSE = 0.05  # in normal scores, a cell that is not as good as continuous
_POINT_MASS = 0.01  # the share of a continuous column's values that must be the same, to be drawn exactly so
_STRAIGHT = 100.0  # sds, within which a standardised column's map is as good as straight
_BATCH = 512
_OPTIMIZER = soap(8e-3, 0.005)


class _Free(NamedTuple):
    """Examples whose constraints leave a choice."""

    known: Known
    values: Values
    at_lower: Bool[np.ndarray, " examples"]
    at_upper: Bool[np.ndarray, " examples"]

    def cells(self, scale: Scale) -> Cells:
        distances = self.values - scale.anchors(self.known.terms)
        lower, upper = scale.cell(distances)
        lower = np.where(self.at_lower, -_OPEN, lower)
        upper = np.where(self.at_upper, _OPEN, upper)
        return Cells(scale.scores(distances), lower, np.maximum(upper - lower, _NARROWEST), np.ones(len(lower)))


def _scales_about(anchor: tuple[np.ndarray, float], sample: _Free, is_discrete: bool) -> list[Scale]:
    """Normal scores of the distance from an anchor and, since those bend a linear law, the distance itself."""
    weights, constant = anchor
    distances = sample.values - constant - sample.known.terms[:, weights != 0] @ weights[weights != 0]
    step = lattice_step(distances) if np.isfinite(distances).all() else 0.0
    if not np.isfinite(distances).all() or bool(step) != is_discrete:
        return []
    levels, counts = np.unique(distances, return_counts=True)
    share = counts.max() / len(distances) if not step and counts.max() > 1 else 0.0
    origin = float(levels[counts.argmax()])
    width = float(2.5 * share) if share > _POINT_MASS else 0.0  # about that share of a normal law's middle
    others = distances[distances != origin] if width and len(levels) > 1 else distances
    straight = ScoreMap(0.0, np.array([_STRAIGHT]), others.mean()[None], np.array([_STRAIGHT * (others.std() or 1.0)]))
    return [Scale(weights, constant, x, step, origin, width) for x in (fit_score_map(others, step), straight)]


def _best_scale(anchors: list[tuple[np.ndarray, float]], sample: _Free) -> Scale:
    """The scale on which a linear prediction with logistic errors gives the values the highest probability."""
    is_discrete = lattice_step(sample.values) > 0
    scales = [scale for anchor in anchors for scale in _scales_about(anchor, sample, is_discrete)]
    inputs = np.hstack([np.ones((len(sample.values), 1)), sample.known.whitened, sample.known.features], dtype=float)
    solver = np.linalg.inv(inputs.T @ inputs + 1e-3 * np.eye(inputs.shape[1]))

    def log_probability(scale: Scale) -> float:
        cells = sample.cells(scale)
        predicted = inputs @ (solver @ (inputs.T @ cells.scores))
        spread = np.mean(np.abs(cells.scores - predicted)) / np.log(4) + _NARROWEST
        lower = (cells.lower - predicted) / spread
        upper = lower + cells.widths / spread
        logs = np.log(expit(upper) * expit(-lower) * -np.expm1(lower - upper) + 1e-30)
        is_point = cells.widths <= _NARROWEST
        slopes = scale.score_map.log_slope(sample.values - scale.anchors(sample.known.terms))
        unit = np.log(scale.step or 1e-6 * sample.values.std() + 1e-300)  # of the cell that a point stands for
        return float(np.sum(logs + is_point * (slopes + unit - np.log(_NARROWEST))))

    return max(scales, key=log_probability)


class Untrained(NamedTuple):
    """A law that lacks only its networks, and the examples to train them on."""

    law: ColumnLaw
    training: Examples | None = None
    validation: Examples | None = None

    def member(self, steps: int, rng: np.random.Generator) -> Weights:
        """The weights of one trained network."""
        assert self.law.fixed is not None and self.training is not None and self.validation is not None
        weights = initial_weights(rng, [len(self.law.fixed["regression"])], memory=False)
        network = RowNetwork(weights, [self.law.fixed], (True,))
        settings = TrainingSettings(_OPTIMIZER, steps, _BATCH, CHUNK, least_gain=0.0)
        return train(network, self.training, self.validation, settings, rng).weights[0]


def untrained_law(
    constraints: Constraints,
    known: Known,
    values: Values,
    validating: Bool[np.ndarray, " examples"],
    previous: int | None,
    rng: np.random.Generator,
) -> Untrained:
    """Choose a column's scale and its linear prediction. `previous` is the term that holds its value a row before."""
    law = ColumnLaw(constraints, bool(np.all(values % 1 == 0)))
    lower, upper = constraints.interval(known.terms)
    slack = constraints.slack(known.terms)
    places = rng.permutation(np.flatnonzero(upper - lower > slack))
    if not len(places):
        return Untrained(law)
    free: _Free = take(_Free(known, values, values <= lower + slack, values >= upper - slack), places)
    units = np.eye(known.terms.shape[1])
    anchors = [(0 * units[0], 0.0), *([] if previous is None else [(units[previous], 0.0)])]
    anchors += [anchor for anchor in constraints.anchors if anchor[0].any()]
    anchors = [x for x in anchors if not np.isnan(free.known.terms[:, x[0] != 0]).any()]
    scale = _best_scale(anchors, take(free, slice(_SAMPLE)))
    cells = Cells(*(np.float32(x)[:, None, None] for x in free.cells(scale)))
    examples = Examples(cells, np.float32(free.known.whitened), network_context(scale, constraints, free.known))
    validating = validating[places]
    training, validation = (
        take(examples, np.flatnonzero(marks)) if marks.any() else examples for marks in (~validating, validating)
    )
    is_coarse = bool(np.median(cells.widths) > _COARSE)
    fixed = linear_prediction(take(training, slice(_LINEAR_SAMPLE)), 0, is_coarse, True, _LINEAR_SAMPLE)
    law = replace(law, meets_bounds=bool(np.any(free.at_lower | free.at_upper)), scale=scale, fixed=fixed)
    return Untrained(law, training, take(validation, slice(_SAMPLE)))
