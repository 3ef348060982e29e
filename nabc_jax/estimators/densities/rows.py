"""The law of each row of a table, given the parameters, its context and the rows before it.

Two layers lead to a mixture for each column in turn, which also sees the row's earlier columns. A discrete value gets
the mixture's mass over its cell. With `memory`, a gated state runs along the rows (Feng et al., 2024). Its gates do not
see the state, so all the matrix products are done for every row at once, and only a cheap sum is sequential.

A *location-scale* network gives only the location and the scale of a mixture whose shape is the same in every row. All
the rows then teach that shape and its tails, so where such a law fits, it errs less.

Inside, arrays are (units, rows * data sets), so that a CPU's vector units run across the last axis.
"""

from abc import abstractmethod
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...numerics.arrays import AnyArray, array_namespace
from .layers import Weights, random_biases, random_matrix, silu, soft_clip, split_layer
from .mixture import Mixture

Whitened = Float[AnyArray, "sets parameters"]
ContextFeatures = Float[AnyArray, "#sets #rows features"]
ByCell = Float[np.ndarray, "#sets rows columns"]
ByUnit = Float[AnyArray, "units rows*sets"]

INPUT_BOUND = 6.0  # on the normal score of a value that serves as an input
# The next three are part of the format of saved likelihoods.
_WIDTH = 64
_COMPONENTS = 12
_STATE_SIZE = 16
_SIGNS = np.where(np.arange(_STATE_SIZE) % 4 == 3, -1.0, 1.0).astype(np.float32)  # a quarter of the state alternates
_SHAPE_COMPONENTS = 3  # of a location-scale law: enough for a skew or heavy tails
_LOG_SCALE_BOUND = 7.0  # of a component
_LONGEST_FIRST_MEMORY = 40  # rows over which the slowest unit of the state starts by averaging


class Cells(NamedTuple):
    """Tables of values as normal scores. A discrete value stands for an interval of scores: its *cell*."""

    scores: ByCell
    lower: ByCell  # the start of a discrete value's cell
    widths: ByCell  # of that cell
    counted: ByCell  # 1 where the value is there and is part of the likelihood


class RowDensity(eqx.Module):
    """What a likelihood of rows asks of a density. One data set may stand for all the parameters."""

    @abstractmethod
    def row_log_probs(self, cells: Cells, whitened: Whitened, context: ContextFeatures) -> Float[Array, "sets rows"]:
        """The log density of each row's scores."""

    @abstractmethod
    def tails(self, cells: Cells, whitened: Whitened, context: ContextFeatures) -> Float[Array, "sets rows columns 2"]:
        """The probabilities of a lower and of a higher value than each."""

    @abstractmethod
    def sample_column(
        self, key: PRNGKeyArray, cells: Cells, whitened: Whitened, context: ContextFeatures, column: int
    ) -> Float[Array, "sets rows"]:
        """A score for one column of each row, given earlier columns that were drawn with the same key."""

    def training_cells(self, cells: Cells, rng: np.random.Generator) -> Cells:
        """The cells as `log_probs` takes them."""
        return cells

    def log_probs(self, cells: Cells, whitened: Whitened, context: ContextFeatures) -> Float[Array, " sets"]:
        """What training maximises: the mean log density of each table's rows."""
        return jnp.mean(self.row_log_probs(cells, whitened, context), axis=1)


@jax.custom_jvp
def _recurrence(keep: Float[Array, "rows units"], new: Float[Array, "rows units"]) -> Float[Array, "rows units"]:
    """state[t] = keep[t] * state[t-1] + new[t]."""

    def step(last: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        state = given[0] * last + given[1]
        return state, state

    return jax.lax.scan(step, jnp.zeros_like(new[0]), (keep, new))[1]


@_recurrence.defjvp
def _(values: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The derivative is the same recurrence, so nothing is stored step by step."""
    states = _recurrence(*values)
    before = jnp.concatenate([jnp.zeros_like(states[:1]), states[:-1]])
    return states, _recurrence.fun(values[0], tangents[0] * before + tangents[1])


def _gated_state(keep: ByUnit, new: ByUnit, rows: int) -> ByUnit:
    """The memory at each row. Each unit keeps a share of itself, and takes the rest from its new value."""
    keep = 0.5 + 0.5 * jnp.tanh(0.5 * keep)

    def rows_first(x: AnyArray) -> Array:
        return jnp.swapaxes(x.reshape(_STATE_SIZE, rows, -1), 0, 1).reshape(rows, -1)

    states = _recurrence(rows_first(_SIGNS[:, None] * keep), rows_first((1 - keep) * new))
    return jnp.swapaxes(states.reshape(rows, _STATE_SIZE, -1), 0, 1).reshape(_STATE_SIZE, -1)


def network_inputs(
    whitened: Whitened, context: ContextFeatures, cells: Cells, column: int
) -> Float[np.ndarray, "inputs #rows sets"]:
    """What a column's network sees: 1, the parameters, the context, and each earlier column with whether it is there.

    If nothing in it differs between the rows, it is for one row alone, and so is the network's work.
    """
    xp = array_namespace(whitened, context, cells)
    present = cells.counted[..., :column]
    earlier = xp.clip(cells.scores[..., :column], -INPUT_BOUND, INPUT_BOUND) * present
    parts = [xp.ones_like(whitened[:, None, :1]), whitened[:, None], context, earlier, present]
    parts = [part for part in parts if part.shape[2]]
    sets = max(part.shape[0] for part in parts)
    rows = max(part.shape[1] for part in parts)
    return xp.concatenate([xp.broadcast_to(part, (sets, rows, part.shape[2])).T for part in parts])


def _column_of(cells: Cells, column: int, sets: int) -> list[Float[Array, " rows*sets"]]:
    return [jnp.broadcast_to(x[..., column], (sets, x.shape[1])).T.ravel() for x in cells]


def _initial_head(rng: np.random.Generator, location_scale: bool) -> Weights:
    """A last layer that gives nearly the standard normal law. Many components start narrow, to form an edge soon."""

    def mixture(components: int, reach: float, log_scale: float) -> Float[np.ndarray, " 3*components"]:
        return np.r_[np.zeros(components), np.linspace(-reach, reach, components), np.full(components, log_scale)]

    if location_scale:
        return {"head": random_matrix(rng, 2, _WIDTH, gain=0.05), "shape": mixture(_SHAPE_COMPONENTS, 0.5, -0.08)}
    return {
        "head": random_matrix(rng, 3 * _COMPONENTS, _WIDTH, gain=0.05),
        "head_bias": mixture(_COMPONENTS, 1.5, -0.9),
    }


def _head(weights: Weights, hidden: ByUnit) -> Mixture:
    """The mixture that a network's last layer gives."""
    if "shape" not in weights:
        return Mixture(*split_layer(weights["head"], weights["head_bias"][:, None], hidden, 3))  # pyright: ignore[reportArgumentType]
    location, log_scale = (row @ hidden for row in jnp.split(weights["head"], 2))
    log_scale = soft_clip(log_scale, _LOG_SCALE_BOUND)
    logits, centres, log_scales = jnp.split(weights["shape"][:, None], 3)
    centres = location + jnp.exp(log_scale) * centres
    return Mixture(jnp.broadcast_to(logits, centres.shape), centres, jnp.add(log_scale, log_scales))


def initial_weights(
    rng: np.random.Generator, inputs: list[int], memory: bool, location_scale: bool = False
) -> list[Weights]:
    """The first weights of each column's network, which has so many `inputs`."""
    networks = []
    for count in inputs:
        weights = {
            "first": np.column_stack([random_biases(rng, _WIDTH), random_matrix(rng, _WIDTH, count - 1)]),
            "second": random_matrix(rng, _WIDTH, _WIDTH, gain=1.4),
            "second_bias": np.zeros(_WIDTH),
            **_initial_head(rng, location_scale),
        }
        if memory:
            weights["recall"] = random_matrix(rng, _WIDTH, _STATE_SIZE)
        networks.append(weights)
    if memory:
        spans = np.geomspace(1, _LONGEST_FIRST_MEMORY, _STATE_SIZE)
        networks[0]["gates"] = random_matrix(rng, 2 * _STATE_SIZE, _WIDTH)
        networks[0]["gates_bias"] = np.r_[np.log(spans), np.zeros(_STATE_SIZE)]
    return [{name: np.asarray(x, np.float32) for name, x in weights.items()} for weights in networks]


class RowNetwork(RowDensity):
    """The built-in density of rows: a mixture density network for each column.

    For each column, `fixed` holds `whitening`, of its inputs; and `regression` and `log_scale`, the linear prediction
    and its error, about which the mixture lies. `products`, which older files lack, holds the change in that regression
    with each parameter.
    """

    weights: list[Weights]
    fixed: list[Weights]
    discrete: tuple[bool, ...] = eqx.field(static=True)  # marks the columns that have cells

    def _mixtures(self, cells: Cells, whitened: Whitened, context: ContextFeatures, columns: int) -> list[Mixture]:
        """The laws of the first few columns."""
        rows = cells.scores.shape[1]
        mixtures = []
        state = None
        for column, (weights, fixed) in enumerate(zip(self.weights[:columns], self.fixed, strict=False)):
            inputs = network_inputs(whitened, context, cells, column)
            copies = rows // inputs.shape[1]
            inputs = inputs.reshape(len(inputs), -1)
            hidden = silu(weights["first"] @ fixed["whitening"] @ inputs)
            if "gates" in weights:
                keep, new = split_layer(weights["gates"], weights["gates_bias"][:, None], hidden, 2)
                state = _gated_state(keep, new, rows)
            hidden = weights["second"] @ hidden + weights["second_bias"][:, None]
            hidden = silu(hidden if state is None else hidden + weights["recall"] @ state)
            logits, centres, log_scales = _head(weights, hidden)
            centres = fixed["regression"][None] @ inputs + jnp.exp(fixed["log_scale"]) * centres
            if "products" in fixed:
                slopes = fixed["products"] @ inputs
                centres += jnp.sum(slopes * inputs[1 : 1 + len(slopes)], axis=0, keepdims=True)
            log_scales = soft_clip(log_scales, _LOG_SCALE_BOUND) + fixed["log_scale"]
            mixtures.append(Mixture(*(jnp.tile(x, (1, copies)) for x in (logits, centres, log_scales))))
        return mixtures

    def first_mixture(self, whitened: Whitened, context: ContextFeatures) -> Mixture:
        """The law of the first column, in tables of one row."""
        return self._mixtures(Cells(*[np.zeros((1, 1, 1), np.float32)] * 4), whitened, context, 1)[0]

    def _column_log_probs(self, mixture: Mixture, cells: Cells, column: int, sets: int) -> Float[Array, " rows*sets"]:
        scores, lower, widths, counted = _column_of(cells, column, sets)
        return counted * (mixture.log_mass(lower, widths) if self.discrete[column] else mixture.log_density(scores))

    def row_log_probs(self, cells: Cells, whitened: Whitened, context: ContextFeatures) -> Float[Array, "sets rows"]:
        total = 0.0
        for column, mixture in enumerate(self._mixtures(cells, whitened, context, len(self.weights))):
            total += self._column_log_probs(mixture, cells, column, len(whitened))
        return jnp.reshape(total, (-1, len(whitened))).T

    def row_log_probs_by_pattern(
        self, cells: Cells, whitened: Whitened, context: ContextFeatures, patterns: Bool[Array, "sets rows patterns"]
    ) -> Float[Array, "sets rows"]:
        """`row_log_probs` of independent rows, of which those in a pattern differ only in their last column."""
        sets = len(whitened)
        firsts = jnp.argmax(patterns, axis=1)[..., None]
        distinct = jax.tree.map(lambda x: jnp.take_along_axis(x, firsts, axis=1), cells)
        context = jnp.take_along_axis(context, firsts, axis=1) if context.shape[1] > 1 else context

        def in_each_row(values: Float[Array, "units patterns*sets"]) -> Float[Array, "units rows*sets"]:
            by_pattern = values.reshape(len(values), -1, 1, sets)
            chosen = sum(jnp.where(marks[None], by_pattern[:, k], 0.0) for k, marks in enumerate(patterns.T))
            return jnp.reshape(chosen, (len(values), -1))

        *earlier, last = self._mixtures(distinct, whitened, context, len(self.weights))
        total = self._column_log_probs(Mixture(*map(in_each_row, last)), cells, len(earlier), sets)
        for column, mixture in enumerate(earlier):
            total += in_each_row(self._column_log_probs(mixture, distinct, column, sets)[None])[0]
        return total.reshape(-1, sets).T

    def tails(self, cells: Cells, whitened: Whitened, context: ContextFeatures) -> Float[Array, "sets rows columns 2"]:
        tails = []
        for column, mixture in enumerate(self._mixtures(cells, whitened, context, len(self.weights))):
            scores, lower, widths, _ = _column_of(cells, column, len(whitened))
            tails.append(
                mixture.tails(lower, lower + widths) if self.discrete[column] else mixture.tails(scores, scores)
            )
        return jnp.transpose(jnp.stack(tails).reshape(len(tails), 2, -1, len(whitened)), (3, 2, 0, 1))

    def sample_column(
        self, key: PRNGKeyArray, cells: Cells, whitened: Whitened, context: ContextFeatures, column: int
    ) -> Float[Array, "sets rows"]:
        mixture = self._mixtures(cells, whitened, context, column + 1)[column]
        return mixture.sample(jax.random.fold_in(key, column)).reshape(-1, len(whitened)).T
