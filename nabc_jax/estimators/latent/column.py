"""The law of one column's value, given all that is known when it is drawn.

A mixture density network draws the value's distance from an *anchor*: 0, the value before it, one of its bounds, or its
linear prediction. So it learns the few people who fell ill today, and not the hundreds who are still well. A draw
beyond a bound lies on it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...numerics.rows import in_chunks, take
from ..densities.layers import Weights
from ..densities.rows import INPUT_BOUND, RowNetwork
from ..parameters import Parameters
from ..rows.columns import ScoreMap
from ..training.evaluation import compiled
from .constraints import Constraints, Terms, Values
from .inputs import Features

CHUNK = 512
"""The values that a network takes at once."""

_LEAST_UNIFORM = 2.0**-24  # whose logit is finite


class Inputs(NamedTuple):
    """What a network is given for many values."""

    whitened: Parameters
    features: list[Features]  # side by side


class Interval(NamedTuple):
    """The bounds on many values."""

    lower: Values
    upper: Values
    slack: Values  # by which rounding may break one

    @property
    def is_free(self) -> Bool[np.ndarray, " examples"]:
        """Marks the values for which they leave a choice."""
        return self.upper - self.lower > self.slack


class Scale(eqx.Module):
    """The map from a value to the score that the network draws. Files store these fields."""

    anchor_weights: Float[np.ndarray, " terms"]
    anchor_constant: float
    score_map: ScoreMap  # of the distance from the anchor
    step: float  # between the distances that there can be; 0 if they are continuous
    origin: float  # one distance that there can be
    origin_width: float  # the scores that are set aside for a continuous distance that is exactly the origin
    is_whole: bool = False  # whether the values are whole numbers, and so the anchors are rounded

    def anchors(self, terms: Terms) -> Values:
        """The anchor of each example."""
        used = np.flatnonzero(self.anchor_weights)
        anchors = terms[:, used] @ self.anchor_weights[used] + self.anchor_constant
        return np.round(anchors) if self.is_whole else anchors

    def scores(self, distances: Values) -> Values:
        """The score of each distance from the anchor."""
        return self.score_map(distances) + 0.5 * self.origin_width * np.sign(distances - self.origin)

    def cell(self, distances: Values) -> tuple[Values, Values]:
        """The least and the greatest score that stand for each distance."""
        reach = 0.5 * self.origin_width * (distances == self.origin)
        return self.scores(distances - self.step / 2) - reach, self.scores(distances + self.step / 2) + reach

    def distances(self, scores: Values) -> Values:
        """The distance that each score stands for."""
        beyond = scores - self.score_map(np.array(self.origin))
        outside = np.sign(beyond) * np.maximum(np.abs(beyond) - 0.5 * self.origin_width, 0.0)
        distances = np.interp(scores - beyond + outside, *self.score_map.lookup_table())
        if self.step:
            return self.origin + self.step * np.round((distances - self.origin) / self.step)
        return np.where(outside == 0, self.origin, distances)


class ColumnLaw(eqx.Module):
    """Files store these fields. A column that its constraints always settle has no scale and no network."""

    constraints: Constraints
    is_whole: bool  # whether its values are whole numbers
    meets_bounds: bool = True  # whether any simulated value lay on a bound
    scale: Scale | None = None
    fixed: Weights | None = None  # the linear prediction, about which the networks' mixtures lie
    members: list[Weights] = eqx.field(default_factory=list)

    def interval(self, terms: Terms) -> Interval:
        """Where each example's value may lie."""
        return Interval(*self.constraints.interval(terms), self.constraints.slack(terms))

    def draw(
        self,
        terms: Terms,
        inputs_of: Callable[[np.ndarray], Inputs],
        settled: Values,
        members: Int[np.ndarray, " examples"],
        rng: np.random.Generator,
    ) -> tuple[Values, Bool[np.ndarray, " examples"]]:
        """A value for each example; and a mark on those for which no value keeps all the constraints.

        `inputs_of` gives the network's inputs for some of the examples, which those with no choice do not need.
        Nor do those that are `settled` by the parameters, which is NaN for the rest.
        """
        interval = self.interval(terms)
        lower, upper, slack = interval
        values = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0.0))
        values = np.where(np.isnan(settled), values, np.clip(settled, lower, upper))
        free = np.flatnonzero(interval.is_free & np.isnan(settled))
        if self.scale is not None and len(free):
            anchors = np.nan_to_num(self.scale.anchors(terms))[free]
            inputs = network_inputs(self.scale, inputs_of(free), lower[free] - anchors, upper[free] - anchors)
            drawn = anchors + self.scale.distances(self._scores(inputs, members[free], rng))
            values[free] = self._within(drawn, lower[free], upper[free])
        is_lost = (lower - upper > slack) | (interval.is_free & (self.scale is None))
        return (np.round(values) if self.is_whole else values), is_lost

    def _scores(self, inputs: tuple[np.ndarray, np.ndarray], members: np.ndarray, rng: np.random.Generator) -> Values:
        uniforms = np.clip(rng.random((len(members), 2), np.float32), _LEAST_UNIFORM, None)
        scores = np.empty(len(members))
        with jax.enable_x64(False):
            for member in np.unique(members):
                own = np.flatnonzero(members == member)
                program = partial(compiled(_sample), self.members[member], self.fixed)
                scores[own] = in_chunks(program, take((*inputs, uniforms), own), CHUNK)
        return scores

    def _within(self, values: Values, lower: Values, upper: Values) -> Values:
        """Values beyond a bound, moved onto it; or mirrored in it, if no simulation ever met one."""
        clipped = np.clip(values, lower, upper)
        return clipped if self.meets_bounds else np.clip(2 * clipped - values, lower, upper)


def _sample(weights: Weights, fixed: Weights, arguments: tuple[Array, Array, Array]) -> Array:
    whitened, context, uniforms = arguments
    return RowNetwork([weights], [fixed], (False,)).first_mixture(whitened, context).from_uniforms(uniforms.T)


def network_inputs(
    scale: Scale, inputs: Inputs, lower: Values, upper: Values
) -> tuple[Parameters, Float[np.ndarray, "examples 1 features"]]:
    """The inputs as a network takes them, with the scores of the least and the greatest distance from the anchor."""
    ends = np.clip(np.nan_to_num(scale.score_map(np.stack([lower, upper], axis=1))), -INPUT_BOUND, INPUT_BOUND)
    return inputs.whitened.astype(np.float32), np.hstack([*inputs.features, 0.5 * ends], dtype=np.float32)[:, None]
