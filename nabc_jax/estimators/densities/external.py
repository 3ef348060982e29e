"""Adapters that let a researcher's own density stand in for the built-in network of statistics, or of rows."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtr, ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ...errors import InputError, describe
from ...numerics.arrays import AnyArray
from ..training.evaluation import evaluate
from .base import ConditionalDensity
from .layers import Weights, random_biases, random_matrix, silu
from .rows import Cells, ContextFeatures, RowDensity, Whitened, network_inputs
from .vectors import ByPoint, Residuals, VectorDensity

DensitySource = ConditionalDensity | Callable[[PRNGKeyArray, int, int], ConditionalDensity]
"""A density, or a function of a key and of the lengths of the value and of the condition that gives one."""

_SUCCESS_WIDTH = 16  # of the layer that gives the chance of success
_CDF_DRAWS = 128  # from which the distribution function of statistics is estimated
_CDF_CHUNK = 64
_TAIL_DRAWS = 16  # likewise for a row. Tails are averaged over many parameters, and rows are many.
_QUADRATURE_POINTS = 16  # over which a row's cells and gaps are integrated


def _is_density(source: object) -> bool:
    return not isinstance(source, type) and hasattr(source, "log_prob") and hasattr(source, "sample")


def require_density(source: object) -> None:
    """Refuse what is neither kind of `DensitySource`, before anything is simulated."""
    if not _is_density(source) and not callable(source):
        raise InputError(
            "density must be a ConditionalDensity, with log_prob and sample, or a function "
            f"density(key, values, conditions) that makes one for vectors of those lengths, not {source!r}."
        )


def _build(source: DensitySource, values: int, conditions: int, rng: np.random.Generator) -> PyTree:
    """The researcher's density for vectors of these lengths, once it has been tried on them."""
    key = jax.random.key(rng.integers(2**31))
    try:
        density: PyTree = source if _is_density(source) else source(key, values, conditions)  # pyright: ignore[reportCallIssue]
        outputs = jax.eval_shape(
            lambda value, given: (density.log_prob(value, condition=given), density.sample(key, condition=given)),
            jnp.zeros(values),
            jnp.zeros(conditions),
        )
    except Exception as error:
        lengths = f"a value of length {values} and a condition of length {conditions}"
        raise InputError(f"The density failed on {lengths}, with {describe(error)}") from error
    if (shapes := [x.shape for x in outputs]) != [(), (values,)]:
        raise InputError(f"The density's log_prob and sample must give the shapes () and ({values},), not {shapes}.")
    if jax.tree_util.all_leaves([density]):
        raise InputError("The density is no pytree, so it cannot be trained: derive it from ConditionalDensity.")
    return density


class _Skeleton(NamedTuple):
    """The leaves of a pytree that are no arrays, in a form that `jax.jit` can compare."""

    leaves: tuple[object, ...]
    structure: jax.tree_util.PyTreeDef  # pyright: ignore[reportInvalidTypeForm]


class _Untrained(eqx.Module):
    """All of a researcher's density but its arrays of floats."""

    buffers: PyTree
    skeleton: _Skeleton = eqx.field(static=True)

    def with_weights(self, weights: PyTree) -> ConditionalDensity:
        return eqx.combine(weights, self.buffers, jax.tree.unflatten(self.skeleton.structure, self.skeleton.leaves))


def _partition(density: PyTree) -> tuple[PyTree, _Untrained]:
    weights, rest = eqx.partition(density, eqx.is_inexact_array)
    buffers, others = eqx.partition(rest, eqx.is_array)
    leaves, structure = jax.tree.flatten(others)
    return jax.tree.map(np.float32, weights), _Untrained(buffers, _Skeleton(tuple(leaves), structure))


class ExternalVectorDensity(VectorDensity):
    """A researcher's density of the statistics in use, with a small network for the chance of success beside it.

    The usual correlations are taken out first, as they are for the built-in density.
    """

    weights: dict[str, PyTree]
    untrained: _Untrained
    fixed: Weights
    entries: Int[np.ndarray, " used"]

    def __init__(self, source: DensitySource, parameters: int, fixed: Weights, rng: np.random.Generator) -> None:
        self.fixed = fixed
        self.entries = np.flatnonzero(fixed["used"][0])
        weights, self.untrained = _partition(_build(source, len(self.entries), parameters, rng))
        first = random_matrix(rng, _SUCCESS_WIDTH, parameters)
        success = [first, random_biases(rng, _SUCCESS_WIDTH), np.zeros(_SUCCESS_WIDTH)]
        self.weights = {"density": weights, "success": [np.float32(x) for x in success]}

    def log_densities(self, residuals: Residuals, whitened: Whitened) -> tuple[ByPoint, ByPoint]:
        density = self.untrained.with_weights(self.weights["density"])
        values = (residuals @ self.fixed["mixing"])[:, self.entries]
        log_densities = jax.vmap(lambda value, given: density.log_prob(value, condition=given))(values, whitened)
        log_jacobian = jnp.sum(jnp.log(jnp.diag(self.fixed["mixing"]))[self.entries])
        first, bias, last = self.weights["success"]
        return log_densities + log_jacobian, silu(whitened @ first.T + bias[None]) @ last + self.fixed["odds"]

    def sample(self, key: PRNGKeyArray, whitened: Float[Array, " parameters"]) -> Float[Array, " statistics"]:
        value = self.untrained.with_weights(self.weights["density"]).sample(key, condition=whitened)
        mixing = self.fixed["mixing"]
        return jnp.linalg.solve(mixing.T, jnp.zeros(len(mixing)).at[self.entries].set(value))

    def empirical_cdf(self, residuals: Residuals, whitened: Whitened) -> Float[Array, "points statistics"]:
        """The share of some draws that lie below each entry."""
        keys = jax.random.split(jax.random.key(0), (len(residuals), _CDF_DRAWS))
        draws = jax.vmap(jax.vmap(self.sample, (0, None)))(keys, jnp.asarray(whitened))
        return (jnp.sum(draws < residuals[:, None], axis=1) + 0.5) / (_CDF_DRAWS + 1)

    def cdf(self, residuals: Residuals, whitened: Whitened) -> Float[np.ndarray, "points statistics"]:
        """Each entry's marginal distribution function."""
        with jax.enable_x64(False):
            return evaluate(self, "empirical_cdf", (residuals, whitened), _CDF_CHUNK)


class ExternalRowDensity(RowDensity):
    """A researcher's density of one row's normal scores, less their linear prediction, given the row's inputs.

    It is continuous, so discrete values are dequantised: each is drawn within its cell for training, and the density is
    integrated over the cell afterwards (Theis et al., 2016). A value that is not there has the whole line for its cell.

    `fixed` holds `whitening`, of the inputs; and for each column `regression` and `log_scale`, as for `RowNetwork`.
    """

    weights: PyTree
    untrained: _Untrained
    fixed: Weights
    discrete: tuple[bool, ...] = eqx.field(static=True)
    after_marker: tuple[bool, ...] = eqx.field(static=True)  # marks the columns that the one before may call absent

    def __init__(
        self,
        source: DensitySource,
        fixed: Weights,
        discrete: tuple[bool, ...],
        after_marker: tuple[bool, ...],
        rng: np.random.Generator,
    ) -> None:
        self.fixed = fixed
        self.discrete = discrete
        self.after_marker = after_marker
        self.weights, self.untrained = _partition(_build(source, len(discrete), len(fixed["whitening"]) - 1, rng))

    def _inputs(self, cells: Cells, whitened: Whitened, context: ContextFeatures) -> Float[Array, "sets rows inputs"]:
        inputs = network_inputs(whitened, context, cells, 0).T
        return jnp.broadcast_to(inputs, (len(whitened), cells.scores.shape[1], inputs.shape[2]))

    def _log_densities(
        self, scores: Float[AnyArray, "#sets rows columns"], inputs: Float[Array, "sets rows inputs"]
    ) -> Float[Array, "sets rows"]:
        density = self.untrained.with_weights(self.weights)
        values = (scores - inputs @ self.fixed["regression"].T) * jnp.exp(-self.fixed["log_scale"])[None, None]
        log_prob = jax.vmap(jax.vmap(lambda value, given: density.log_prob(value, condition=given)))
        return log_prob(values, inputs @ self.fixed["whitening"][1:].T) - jnp.sum(self.fixed["log_scale"])

    def _draw(self, key: PRNGKeyArray, inputs: Float[Array, "sets rows inputs"]) -> Float[Array, "sets rows columns"]:
        density = self.untrained.with_weights(self.weights)
        sample = jax.vmap(jax.vmap(lambda key, given: density.sample(key, condition=given)))
        values = sample(jax.random.split(key, inputs.shape[:2]), inputs @ self.fixed["whitening"][1:].T)
        return inputs @ self.fixed["regression"].T + values * jnp.exp(self.fixed["log_scale"])[None, None]

    def _dequantize(
        self, cells: Cells, levels: Float[AnyArray, "#sets #rows columns"]
    ) -> tuple[Float[Array, "sets rows columns"], Float[Array, "sets rows"]]:
        """The scores at these quantiles of the standard normal law within each cell, and that law's log density."""
        present = cells.counted > 0
        is_spread = ~present | np.array(self.discrete)[None, None]
        lower = jnp.where(present, cells.lower, -jnp.inf)
        upper = jnp.where(present, cells.lower + cells.widths, jnp.inf)
        # A cell above 0 is mirrored, since the distribution function keeps its digits in the lower tail alone.
        sign = jnp.where(lower > 0, -1.0, 1.0)
        start = ndtr(jnp.minimum(sign * lower, sign * upper))
        mass = jnp.maximum(ndtr(jnp.maximum(sign * lower, sign * upper)) - start, 1e-30)
        scores = jnp.clip(sign * ndtri(jnp.clip(start + levels * mass, 1e-30, 1 - 1e-7)), lower, upper)
        log_densities = -0.5 * (scores**2 + math.log(2 * math.pi)) - jnp.log(mass)
        return jnp.where(is_spread, scores, cells.scores), jnp.sum(jnp.where(is_spread, log_densities, 0.0), axis=2)

    def training_cells(self, cells: Cells, rng: np.random.Generator) -> Cells:
        """The cells with their scores dequantised, and with only those rows counted that have no gap."""
        scores = np.asarray(self._dequantize(cells, rng.random(cells.scores.shape, np.float32))[0])
        whole = np.all((cells.counted > 0) | np.array(self.after_marker), axis=2, keepdims=True)
        return cells._replace(scores=scores, counted=np.broadcast_to(whole, scores.shape).astype(np.float32))

    def log_probs(self, cells: Cells, whitened: Whitened, context: ContextFeatures) -> Float[Array, " sets"]:
        log_densities = self._log_densities(cells.scores, self._inputs(cells, whitened, context))
        return jnp.mean(log_densities * cells.counted[..., 0], axis=1)

    def row_log_probs(self, cells: Cells, whitened: Whitened, context: ContextFeatures) -> Float[Array, "sets rows"]:
        inputs = self._inputs(cells, whitened, context)
        counts = jnp.any(cells.counted > 0, axis=2)
        # A lattice: each column takes the same quantiles, in an order of its own.
        orders = np.outer(np.arange(_QUADRATURE_POINTS), 7 ** np.arange(len(self.discrete))) % _QUADRATURE_POINTS

        def log_weights(levels: Float[Array, " columns"]) -> Float[Array, "sets rows"]:
            scores, log_proposal = self._dequantize(cells, levels[None, None])
            return self._log_densities(scores, inputs) - log_proposal

        def integrated() -> Float[Array, "sets rows"]:
            at_each = jax.lax.map(log_weights, jnp.asarray((orders + 0.5) / _QUADRATURE_POINTS))
            return logsumexp(at_each, axis=0) - math.log(_QUADRATURE_POINTS)

        needs_integral = any(self.discrete) | jnp.any(counts & jnp.any(cells.counted == 0, axis=2))
        return counts * jax.lax.cond(needs_integral, integrated, lambda: self._log_densities(cells.scores, inputs))

    def tails(self, cells: Cells, whitened: Whitened, context: ContextFeatures) -> Float[Array, "sets rows columns 2"]:
        """The marginal tails, as the value's rank among some draws."""
        inputs = self._inputs(cells, whitened, context)
        # The key follows the parameters, so that the ranks' noise averages out over them.
        key = jax.random.key(jnp.sum(jnp.abs(whitened) % 1 * 2**20).astype(jnp.int32))
        draws = jax.lax.map(lambda key: self._draw(key, inputs), jax.random.split(key, _TAIL_DRAWS))
        below = jnp.sum(draws < cells.lower[None], axis=0)
        above = jnp.sum(draws > (cells.lower + cells.widths)[None], axis=0)
        return jnp.stack([below, above], axis=-1) / (_TAIL_DRAWS + 1)

    def sample_column(
        self, key: PRNGKeyArray, cells: Cells, whitened: Whitened, context: ContextFeatures, column: int
    ) -> Float[Array, "sets rows"]:
        return self._draw(key, self._inputs(cells, whitened, context))[..., column]
