"""The law of one column's value, given all that is known when it is drawn.

A mixture density network draws the value's distance from an *anchor*: 0, the value before it, or one of its bounds. So
it learns the few people who fell ill today, and not the hundreds who are still well. A draw beyond a bound lies on it.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from ...numerics.rows import in_chunks, take
from ..densities.layers import Weights
from ..densities.rows import INPUT_BOUND, Cells, RowNetwork
from ..parameters import Parameters
from ..rows.columns import ScoreMap
from ..training.evaluation import compiled
from .constraints import Constraints, Terms, Values
from .inputs import Features

CHUNK = 1024
"""The values that a network takes at once."""


class Known(NamedTuple):
    """What is known of many values before they are drawn."""

    whitened: Parameters
    features: Features
    terms: Terms


class Scale(eqx.Module):
    """The map from a value to the score that the network draws. Files store these fields."""

    anchor_weights: Float[np.ndarray, " terms"]
    anchor_constant: float
    score_map: ScoreMap  # of the distance from the anchor
    step: float  # between the distances that there can be; 0 if they are continuous
    origin: float  # one distance that there can be
    origin_width: float  # the scores that are set aside for a continuous distance that is exactly the origin

    def anchors(self, terms: Terms) -> Values:
        """The anchor of each example."""
        used = np.flatnonzero(self.anchor_weights)
        return terms[:, used] @ self.anchor_weights[used] + self.anchor_constant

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

    def draw(self, known: Known, member: int, rng: np.random.Generator) -> tuple[Values, Bool[np.ndarray, " examples"]]:
        """A value for each example; and a mark on those for which no value keeps all the constraints."""
        lower, upper = self.constraints.interval(known.terms)
        slack = self.constraints.slack(known.terms)
        values = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0.0))
        is_free = upper - lower > slack
        if self.scale is not None and is_free.any():
            free = known if is_free.all() else take(known, np.flatnonzero(is_free))
            values[is_free] = self._within(self._drawn(free, member, rng), lower[is_free], upper[is_free])
        is_lost = (lower - upper > slack) | (is_free & (self.scale is None))
        return (np.round(values) if self.is_whole else values), is_lost

    def _drawn(self, known: Known, member: int, rng: np.random.Generator) -> Values:
        assert self.scale is not None and self.fixed is not None
        network = jax.device_put(RowNetwork([self.members[member]], [self.fixed], (True,)))
        inputs = np.float32(known.whitened), network_context(self.scale, self.constraints, known)

        def scores(part: tuple[np.ndarray, np.ndarray]) -> Array:
            return compiled(_sample)(network, rng.integers(2**32, size=2, dtype=np.uint32), *part)

        with jax.enable_x64(False):
            drawn = in_chunks(scores, inputs, CHUNK).astype(float)
        return np.nan_to_num(self.scale.anchors(known.terms)) + self.scale.distances(drawn)

    def _within(self, values: Values, lower: Values, upper: Values) -> Values:
        """Values beyond a bound, moved onto it; or mirrored in it, if no simulation ever met one."""
        clipped = np.clip(values, lower, upper)
        return clipped if self.meets_bounds else np.clip(2 * clipped - values, lower, upper)


def _sample(network: RowNetwork, key: UInt32[Array, "2"], whitened: Array, context: Array) -> Array:
    nothing = np.zeros((1, 1, 1), np.float32)
    cells = Cells(nothing, nothing, nothing, nothing)
    return network.sample_column(jax.random.wrap_key_data(key), cells, whitened, context, 0)[:, 0]


def network_context(scale: Scale, constraints: Constraints, known: Known) -> Float[np.ndarray, "examples 1 features"]:
    """The features, and where the bounds lie among the scores."""
    ends = np.stack(constraints.interval(known.terms), axis=1) - scale.anchors(known.terms)[:, None]
    scores = np.clip(np.nan_to_num(scale.score_map(ends)), -INPUT_BOUND, INPUT_BOUND)
    return np.hstack([known.features, 0.5 * scores], dtype=np.float32)[:, None]
