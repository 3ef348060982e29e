"""What a conditional density must give."""

from abc import ABC, abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


class ConditionalDensity(ABC):
    """The law of a value given a condition, with weights to train. Give one to `indirect` as its `density`.

    Write both methods for one example, in JAX. A subclass is a pytree of its attributes, and every array of floats
    among them is trained. Any other pytree with the same two methods will do too, such as a flow of flowjax.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not any(base.__module__.startswith("equinox") for base in cls.__mro__):  # which registers its own
            jax.tree_util.register_pytree_node(cls, _flattened, cls._unflattened)

    @classmethod
    def _unflattened(cls, names: tuple[str, ...], values: Any) -> "ConditionalDensity":
        density = object.__new__(cls)
        vars(density).update(zip(names, values, strict=True))
        return density

    @abstractmethod
    def log_prob(self, value: Any, condition: Any) -> Any:
        """The log density of one value."""

    @abstractmethod
    def sample(self, key: Any, condition: Any) -> Any:
        """One draw."""


def _flattened(density: ConditionalDensity) -> tuple[tuple[Any, ...], tuple[str, ...]]:
    return tuple(vars(density).values()), tuple(vars(density))


def is_array(leaf: Any) -> bool:
    """Whether compiled code takes this leaf as an argument. Any other is part of the program."""
    return isinstance(leaf, np.ndarray | np.generic | jax.Array)


def silu(x: Any, xp: Any = jnp) -> Any:
    """x times its logistic function. By way of tanh, which is the cheapest of its forms on a CPU."""
    return 0.5 * x * (1 + xp.tanh(0.5 * x))


def bounded(x: Any, bound: float, xp: Any = jnp) -> Any:
    """Close to x near 0, and never beyond the bound."""
    return bound * xp.tanh(x * (1 / bound))


def log_bernoulli(log_odds: Any, outcome: Any) -> Any:
    """The log chance of an outcome, 0 or 1. The bound keeps the exponential finite in float32."""
    return -jnp.log(1 + jnp.exp(bounded((1 - 2 * outcome) * log_odds, 60.0)))


def random_matrix(rng: np.random.Generator, rows: int, columns: int, gain: float = 1.0) -> np.ndarray:
    """A layer's first weights, which keep the size of its inputs."""
    return rng.normal(0, gain / np.sqrt(max(columns, 1)), (rows, columns))
