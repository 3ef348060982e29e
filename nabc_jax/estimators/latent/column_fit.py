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
from .column import CHUNK, ColumnLaw, Inputs, Interval, Scale, network_inputs
from .constraints import Constraints, Terms, Values, linear_fit

_VALIDATION = 4096  # examples that show when to stop training
_SAMPLE = 6000  # examples on which anchors and scales are compared
_LINEAR_SAMPLE = 20_000  # and on which the linear prediction is fitted
_OPEN = 40.0  # in normal scores, the reach of the cell of a value that lies on a bound
_NARROWEST = 1e-5  # in normal scores, the cell of a continuous value
_LEAST_CELL = 0.003  # of the linear prediction's error
_COARSE = 0.05  # in normal scores, a cell that is not as good as continuous
_POINT_MASS = 0.01  # the share of a continuous column's values that must be the same, to be drawn exactly so
_STRAIGHT = 100.0  # sds, within which a standardised column's map is as good as straight
_BATCH = 512
_OPTIMIZER = soap(8e-3, 0.1)  # more decay than a likelihood has, since most of the inputs matter little


class _Free(NamedTuple):
    """Examples whose constraints leave a choice."""

    inputs: Inputs
    terms: Terms
    values: Values
    interval: Interval

    @property
    def at_bounds(self) -> Bool[np.ndarray, "2 examples"]:
        """Marks the values that lie on their lower bound, and those on their upper."""
        lower, upper, slack = self.interval
        return np.stack([self.values <= lower + slack, self.values >= upper - slack])

    def cells(self, scale: Scale) -> Cells:
        distances = self.values - scale.anchors(self.terms)
        lower, upper = np.where(self.at_bounds, [[-_OPEN], [_OPEN]], scale.cell(distances))
        return Cells(scale.scores(distances), lower, np.maximum(upper - lower, _NARROWEST), np.ones(len(lower)))

    def examples(self, scale: Scale) -> Examples:
        anchors = scale.anchors(self.terms)
        inputs = network_inputs(scale, self.inputs, self.interval.lower - anchors, self.interval.upper - anchors)
        return Examples(Cells(*(x.astype(np.float32)[:, None, None] for x in self.cells(scale))), *inputs)


def _scales_about(anchor: tuple[np.ndarray, float], sample: _Free, is_discrete: bool) -> list[Scale]:
    """Normal scores of the distance from an anchor and, since those bend a linear law, the distance itself."""
    weights, constant = anchor
    anchors = sample.terms[:, weights != 0] @ weights[weights != 0] + constant
    is_whole = bool(np.all(sample.values % 1 == 0))
    distances = sample.values - (np.round(anchors) if is_whole else anchors)
    step = lattice_step(distances)
    if bool(step) != is_discrete:
        return []
    levels, counts = np.unique(distances, return_counts=True)
    share = counts.max() / len(distances) if not step and counts.max() > 1 else 0.0
    origin = float(levels[counts.argmax()])
    width = float(2.5 * share) if share > _POINT_MASS else 0.0  # about that share of a normal law's middle
    others = distances[distances != origin] if width and len(levels) > 1 else distances
    straight = ScoreMap(0.0, np.array([_STRAIGHT]), others.mean()[None], np.array([_STRAIGHT * (others.std() or 1.0)]))
    return [Scale(weights, constant, x, step, origin, width, is_whole) for x in (fit_score_map(others, step), straight)]


def _best_scale(anchors: list[tuple[np.ndarray, float]], sample: _Free) -> Scale:
    """The scale on which a linear prediction with logistic errors gives the values the highest probability."""
    is_discrete = lattice_step(sample.values) > 0
    scales = [scale for anchor in anchors for scale in _scales_about(anchor, sample, is_discrete)]
    inputs = np.hstack([np.ones((len(sample.values), 1)), sample.inputs.whitened, *sample.inputs.features], dtype=float)
    solver = np.linalg.inv(inputs.T @ inputs + 1e-3 * np.eye(inputs.shape[1]))

    def log_probability(scale: Scale) -> float:
        cells = sample.cells(scale)
        predicted = inputs @ (solver @ (inputs.T @ cells.scores))
        spread = np.mean(np.abs(cells.scores - predicted)) / np.log(4) + _NARROWEST
        lower = (cells.lower - predicted) / spread
        upper = lower + cells.widths / spread
        logs = np.log(expit(upper) * expit(-lower) * -np.expm1(lower - upper) + 1e-30)
        is_point = cells.widths <= _NARROWEST
        slopes = scale.score_map.log_slope(sample.values - scale.anchors(sample.terms))
        unit = np.log(scale.step or 1e-6 * sample.values.std() + 1e-300)  # of the cell that a point stands for
        return float(np.sum(logs + is_point * (slopes + unit - np.log(_NARROWEST))))

    return max(scales, key=log_probability)


class Untrained(NamedTuple):
    """A law that lacks only its networks, and the examples to train them on."""

    law: ColumnLaw
    training: Examples | None = None
    validation: Examples | None = None
    has_cells: bool = True  # whether some values stand for an interval of scores, and not for a point

    def member(self, steps: int, rng: np.random.Generator) -> Weights:
        """The weights of one trained network."""
        assert self.law.fixed is not None and self.training is not None and self.validation is not None
        weights = initial_weights(rng, [len(self.law.fixed["regression"])], memory=False)
        network = RowNetwork(weights, [self.law.fixed], (self.has_cells,))
        settings = TrainingSettings(_OPTIMIZER, steps, _BATCH, CHUNK, least_gain=0.0)
        return train(network, self.training, self.validation, settings, rng).weights[0]


def _with_cells_for_points(examples: Examples, least: float) -> Examples:
    """Among values that have cells, a point counts as one too, and float32 needs that to have some width."""
    cells = examples.cells
    widening = np.maximum(np.float32(least) - cells.widths, 0)
    return examples._replace(cells=cells._replace(lower=cells.lower - widening / 2, widths=cells.widths + widening))


def _anchors(
    constraints: Constraints, terms: Terms, sample: _Free, previous: int | None
) -> list[tuple[np.ndarray, float]]:
    units = np.eye(terms.shape[1])
    anchors = [(0 * units[0], 0.0), *([] if previous is None else [(units[previous], 0.0)])]
    anchors += [anchor for anchor in constraints.anchors if anchor[0].any()]
    is_always_known = np.asarray(~np.isnan(terms).any(axis=0))
    anchors += filter(None, [linear_fit(np.where(is_always_known, sample.terms, np.nan), sample.values)])
    return [anchor for anchor in anchors if is_always_known[anchor[0] != 0].all()]


def untrained_law(
    constraints: Constraints,
    inputs: Inputs,
    terms: Terms,
    values: Values,
    validating: Bool[np.ndarray, " examples"],
    previous: int | None,
    rng: np.random.Generator,
) -> Untrained:
    """Choose a column's scale and its linear prediction. `previous` is the term that holds its value a row before."""
    law = ColumnLaw(constraints, bool(np.all(values % 1 == 0)))
    every = _Free(inputs, terms, values, law.interval(terms))
    free = rng.permutation(np.flatnonzero(every.interval.is_free))
    if not len(free):
        return Untrained(law)
    sample: _Free = take(every, free[:_SAMPLE])
    scale = _best_scale(_anchors(constraints, terms, sample, previous), sample)
    parts = free[~validating[free]], free[validating[free]][:_VALIDATION]
    training, validation = (take(every, part if len(part) else free).examples(scale) for part in parts)
    has_cells = bool(np.any(training.cells.widths > np.float32(_NARROWEST)))
    is_coarse = bool(np.median(training.cells.widths) > _COARSE)
    fixed = linear_prediction(take(training, slice(_LINEAR_SAMPLE)), 0, is_coarse, True, _LINEAR_SAMPLE)
    if has_cells:
        least = _LEAST_CELL * float(np.exp(fixed["log_scale"]))
        training, validation = (_with_cells_for_points(x, least) for x in (training, validation))
    meets_bounds = bool(every.at_bounds[:, free].any())
    law = replace(law, meets_bounds=meets_bounds, scale=scale, fixed=fixed)
    return Untrained(law, training, validation, has_cells)
