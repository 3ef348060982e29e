"""The interface of a researcher's own conditional density."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import jax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree


class ConditionalDensity(ABC):
    """The law of a value given a condition, with weights to train. Give one to `indirect` as its `density`.

    The value is one row of the data, or the vector of statistics. Write both methods for one example, in JAX.
    A subclass is a pytree of its attributes, and every array of floats among them is trained. Any other pytree with
    the same two methods will do too, such as a flow of flowjax.
    """

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if not any(base.__module__.startswith("equinox") for base in cls.__mro__):  # which registers its own
            jax.tree_util.register_pytree_node(cls, _flattened, cls._unflattened)

    @classmethod
    def _unflattened(cls, names: tuple[str, ...], values: Iterable[PyTree]) -> "ConditionalDensity":
        density = object.__new__(cls)
        vars(density).update(zip(names, values, strict=True))
        return density

    @abstractmethod
    def log_prob(self, value: Float[Array, " values"], condition: Float[Array, " conditions"]) -> Float[Array, ""]:
        """The log density of one value."""

    @abstractmethod
    def sample(self, key: PRNGKeyArray, condition: Float[Array, " conditions"]) -> Float[Array, " values"]:
        """One draw."""


def _flattened(density: ConditionalDensity) -> tuple[tuple[PyTree, ...], tuple[str, ...]]:
    return tuple(vars(density).values()), tuple(vars(density))
