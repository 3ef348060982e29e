"""The law of each row of a table, given the parameters, its context and the rows before it.

Two layers lead to a mixture for each column in turn, which also sees the row's earlier columns. A discrete value gets
the mixture's mass over its cell. With `memory`, a gated state runs along the rows (Feng et al., 2024). Its gates do not
see the state, so all the matrix products are done for every row at once, and only a cheap sum is sequential.

Inside, arrays are (units, rows * data sets), so that a CPU's vector units run across the last axis.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .base import ConditionalDensity, bounded, random_matrix, silu
from .mixture import Mixture

_WIDTH, _COMPONENTS, _STATE = 64, 12, 16  # part of the format of saved likelihoods
_SIGNS = np.where(np.arange(_STATE) % 4 == 3, -1.0, 1.0).astype(np.float32)  # a quarter of the state alternates
_LOG_SCALES = 7.0  # the bound on a component's log scale
INPUT_BOUND = 6.0  # on the normal score of a value that serves as an input


class Cells(NamedTuple):
    """A table's values, as normal scores, by (data sets, rows, columns)."""

    scores: Any
    lower: Any  # of a discrete value's cell
    widths: Any  # of that cell
    counted: Any  # 1 where the value is there and is part of the likelihood


@jax.custom_jvp
def _running(keep: Any, new: Any) -> Any:
    """state[t] = keep[t] * state[t-1] + new[t], along the first axis."""
    return jax.lax.scan(lambda last, step: (step[0] * last + step[1],) * 2, jnp.zeros_like(new[0]), (keep, new))[1]


@_running.defjvp
def _(values: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    """The derivative is the same recurrence, so nothing is stored step by step."""
    states = _running(*values)
    before = jnp.concatenate([jnp.zeros_like(states[:1]), states[:-1]])
    return states, _running.fun(values[0], tangents[0] * before + tangents[1])


def _state(gates: Any, rows: int) -> Any:
    """Each unit keeps a share of itself, and takes the rest from its new value."""
    keep, new = jnp.split(gates, 2)
    keep = 0.5 + 0.5 * jnp.tanh(0.5 * keep)
    steps = (
        jnp.swapaxes(x.reshape(_STATE, rows, -1), 0, 1).reshape(rows, -1)
        for x in (_SIGNS[:, None] * keep, (1 - keep) * new)
    )
    return jnp.swapaxes(_running(*steps).reshape(rows, _STATE, -1), 0, 1).reshape(_STATE, -1)


def inputs_of(points: Any, context: Any, cells: Cells, column: int, xp: Any = jnp) -> Any:
    """What a column's network sees: 1, the parameters, the context, and each earlier column with whether it is there.

    If nothing in it differs between the rows, it is for one row alone, and so is the network's work.
    """
    earlier = xp.clip(cells.scores[..., :column], -INPUT_BOUND, INPUT_BOUND) * cells.counted[..., :column]
    parts = [xp.ones_like(points[:, None, :1]), points[:, None], context, earlier, cells.counted[..., :column]]
    parts = [part for part in parts if part.shape[2]]
    shape = max(len(part) for part in parts), max(part.shape[1] for part in parts)
    return xp.concatenate([xp.broadcast_to(part, (*shape, part.shape[2])).T for part in parts])


def _flat(cells: Cells, column: int, sets: int) -> list[Any]:
    return [jnp.broadcast_to(x[..., column], (sets, x.shape[1])).T.ravel() for x in cells]


def fresh_weights(rng: np.random.Generator, inputs: list[int], memory: bool) -> list[dict[str, np.ndarray]]:
    """For each column, which has so many inputs.

    The mixture starts near the standard normal law, from components so narrow that they can soon form an edge.
    """
    start = np.concatenate([np.zeros(_COMPONENTS), np.linspace(-1.5, 1.5, _COMPONENTS), np.full(_COMPONENTS, -0.9)])
    columns = []
    for count in inputs:
        own = {
            "first": np.column_stack([rng.normal(0, 0.7, _WIDTH), random_matrix(rng, _WIDTH, count - 1)]),
            "second": random_matrix(rng, _WIDTH, _WIDTH, 1.4),
            "second_bias": np.zeros(_WIDTH),
            "head": random_matrix(rng, 3 * _COMPONENTS, _WIDTH, 0.05),
            "head_bias": start,
        }
        columns.append(own | ({"recall": random_matrix(rng, _WIDTH, _STATE)} if memory else {}))
    if memory:
        spans = np.geomspace(1, 40, _STATE)  # in rows, over which each unit of the state starts by averaging
        columns[0] |= {"gates": random_matrix(rng, 2 * _STATE, _WIDTH), "gates_bias": np.r_[np.log(spans), 0 * spans]}
    return [{name: np.asarray(x, np.float32) for name, x in own.items()} for own in columns]


class RowDensity(ConditionalDensity):
    """A value is the `Cells` of one table, and a condition the parameters and the context of each row.

    For each column, `fixed` holds `whitening`, of its inputs; and `regression` and `log_scale`, the linear prediction
    and its error, about which the mixture lies. `discrete` marks the columns that have cells.
    """

    def __init__(self, weights: list[dict[str, Any]], fixed: list[dict[str, Any]], discrete: tuple[bool, ...]) -> None:
        self.weights, self.fixed, self.discrete = weights, fixed, discrete

    def _mixtures(self, points: Any, context: Any, cells: Cells, columns: int | None = None) -> list[Mixture]:
        found, state, rows = [], None, cells.scores.shape[1]
        for column, (weights, fixed) in enumerate(zip(self.weights[:columns], self.fixed, strict=False)):
            inputs = inputs_of(points, context, cells, column)
            shared, inputs = inputs.shape[1] < rows, inputs.reshape(len(inputs), -1)
            hidden = silu(weights["first"] @ fixed["whitening"] @ inputs)
            if "gates" in weights:
                state = _state(weights["gates"] @ hidden + weights["gates_bias"][:, None], rows)
            hidden = weights["second"] @ hidden + weights["second_bias"][:, None]
            hidden = silu(hidden if state is None else hidden + weights["recall"] @ state)
            logits, centres, log_scales = jnp.split(weights["head"] @ hidden + weights["head_bias"][:, None], 3)
            centres = fixed["regression"][None] @ inputs + jnp.exp(fixed["log_scale"]) * centres
            parts = logits, centres, bounded(log_scales, _LOG_SCALES) + fixed["log_scale"]
            found.append(Mixture(*(jnp.tile(x, (1, rows)) if shared else x for x in parts)))
        return found

    def row_logs(self, cells: Cells, points: Any, context: Any) -> Any:
        """The log density of each row, by (data sets, rows). Cells and context may have one data set for all points."""
        total = 0.0
        for column, mixture in enumerate(self._mixtures(points, context, cells)):
            scores, lower, widths, counted = _flat(cells, column, len(points))
            total += counted * (
                mixture.log_mass(lower, widths) if self.discrete[column] else mixture.log_density(scores)
            )
        return jnp.reshape(total, (-1, len(points))).T

    def log_probs(self, scores: Any, lower: Any, widths: Any, counted: Any, points: Any, context: Any) -> Any:
        """For the trainer: the mean over each table's rows."""
        return jnp.mean(self.row_logs(Cells(scores, lower, widths, counted), points, context), axis=1)

    def tails(self, cells: Cells, points: Any, context: Any) -> Any:
        """The chances of a lower and of a higher value than each, by (data sets, rows, columns, 2)."""
        found = []
        for column, mixture in enumerate(self._mixtures(points, context, cells)):
            scores, lower, widths, _ = _flat(cells, column, len(points))
            found.append(
                mixture.tails(lower, lower + widths) if self.discrete[column] else mixture.tails(scores, scores)
            )
        return jnp.transpose(jnp.stack(found).reshape(len(found), 2, -1, len(points)), (3, 2, 0, 1))

    def draws(self, key: Any, cells: Cells, points: Any, context: Any, column: int) -> Any:
        """A score for this column of each row, given the context and the earlier columns, by (data sets, rows)."""
        return self._mixtures(points, context, cells, column + 1)[column].draw(key).reshape(-1, len(points)).T

    def log_prob(self, value: Cells, condition: tuple[Any, Any]) -> Any:
        return jnp.sum(self.row_logs(Cells(*(x[None] for x in value)), condition[0][None], condition[1][None]))

    def sample(self, key: Any, condition: tuple[Any, Any]) -> Any:
        """The scores of a table whose context is given. A discrete column's are not rounded to their cells."""
        points, context = (x[None] for x in condition)
        scores = jnp.zeros((1, context.shape[1], len(self.discrete)))
        for column, own in enumerate(jax.random.split(key, len(self.discrete))):
            cells = Cells(scores, scores, scores, jnp.ones_like(scores))
            scores = scores.at[..., column].set(self.draws(own, cells, points, context, column))
        return scores[0]
