"""What the sampler is given, a log density, and the points at which it has been evaluated."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..numerics.rows import in_chunks

Positions = Float[np.ndarray, "points dimension"]
LogValues = Float[np.ndarray, " points"]
Extras = PyTree[np.ndarray]
Tree = TypeVar("Tree")

_CHUNK = 64  # points in a compiled call of `from_jax`: as many as the Markov chains, so that little is padding


@dataclass(frozen=True)
class LogDensity:
    """A log density, known up to a constant.

    Attributes:
        evaluate: From one or more float64 positions to their log densities, and extras. The log density is -inf (or
            NaN) outside the support. The extras are None, or any pytree of NumPy arrays with the points along their
            leading axis: the sampler carries them along with the points.
        gradient: Of the log density. It only steers proposals, so it may be rough or NaN. It is first called when
            cheaper moves have mixed poorly.
        discrete: Marks the coordinates in which the density is a step function.
        lower: The lower ends of a box that holds the support, with -inf where there is none.
        upper: The upper ends, with inf where there is none.
    """

    evaluate: Callable[[Positions], tuple[LogValues, Extras]]
    gradient: Callable[[Positions], Positions] | None = None
    discrete: Bool[np.ndarray, " dimension"] | None = None
    lower: Float[np.ndarray, " dimension"] | None = None
    upper: Float[np.ndarray, " dimension"] | None = None

    @classmethod
    def from_jax(
        cls,
        function: Callable[[Float[Array, " dimension"]], Float[Array, ""]],
        *,
        discrete: Bool[np.ndarray, " dimension"] | None = None,
        lower: Float[np.ndarray, " dimension"] | None = None,
        upper: Float[np.ndarray, " dimension"] | None = None,
    ) -> "LogDensity":
        """Compile a JAX function of one point, and its gradient. Both run in JAX's present precision."""
        values = jax.jit(jax.vmap(function))
        gradients = jax.jit(jax.vmap(jax.grad(function)))

        def evaluate(positions: Positions) -> tuple[LogValues, None]:
            return in_chunks(values, positions, _CHUNK), None

        return cls(evaluate, lambda positions: in_chunks(gradients, positions, _CHUNK), discrete, lower, upper)

    def box(self, dimension: int) -> tuple[Float[np.ndarray, " dimension"], Float[np.ndarray, " dimension"]]:
        """The lower and the upper bounds, infinite where none was given."""
        lower = np.full(dimension, -np.inf if self.lower is None else self.lower, float)
        upper = np.full(dimension, np.inf if self.upper is None else self.upper, float)
        return lower, upper

    def in_box(self, positions: Positions) -> Bool[np.ndarray, " points"]:
        """Mark the positions that lie within the bounds."""
        lower, upper = self.box(positions.shape[1])
        return np.all((positions >= lower) & (positions <= upper), axis=1)

    def continuous(self, dimension: int) -> Bool[np.ndarray, " dimension"]:
        """Mark the coordinates that are not discrete."""
        return np.ones(dimension, bool) if self.discrete is None else ~np.asarray(self.discrete, bool)


class Points(NamedTuple):
    """Positions, with what `LogDensity.evaluate` gave for them."""

    positions: Positions
    log_density: LogValues
    extras: Extras


def select(accepted: Bool[np.ndarray, "*leading"], new: Tree, old: Tree) -> Tree:
    """Take the entries of `new` where `accepted` holds and those of `old` elsewhere, along the leading axes."""

    def choose(new_leaf: np.ndarray, old_leaf: np.ndarray) -> np.ndarray:
        trailing = (1,) * (new_leaf.ndim - accepted.ndim)
        return np.where(accepted.reshape(accepted.shape + trailing), new_leaf, old_leaf)

    return jax.tree.map(choose, new, old)


def metropolis_accepts(log_ratio: Float[np.ndarray, "*shape"], rng: np.random.Generator) -> Bool[np.ndarray, "*shape"]:
    """Accept each proposal with probability min(1, exp(log_ratio)). NaN is a rejection."""
    return log_ratio > -rng.standard_exponential(log_ratio.shape)
