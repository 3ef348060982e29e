"""The test for the equivalence of the means of exponential values."""

from dataclasses import dataclass
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..errors import InputError
from ..numerics.arrays import Numeric
from .gamma_family import GammaTest
from .gamma_law import GammaLaw
from .protocol import require_variation


@dataclass(frozen=True)
class RateLaw(GammaLaw):
    """m T / rho is Gamma(m)."""

    def shapes(self, n: Numeric, m: Numeric) -> tuple[PyTree, PyTree, PyTree]:
        return m, n, 1.0


class Rate(GammaTest):
    """Do exponential waiting times have the observed mean? Needs at least 2 values, of shape (n,).

    rho = mean / mean(x) and T = mean(y) / mean(x). The arguments are those of `EquivalenceTest`.
    """

    law = RateLaw()

    def reference(self, observed: np.ndarray) -> PyTree:
        if np.any(observed < 0):
            first = int(np.argmax(observed < 0))
            raise InputError(f"waiting times cannot be negative, and value {first + 1} is {observed[first]:g}.")
        require_variation(observed)
        return observed.mean()

    def statistic(self, simulated: Array, reference: PyTree) -> Array:
        return jnp.mean(simulated * (1 / reference))

    def statistics(self, values: PyTree, reference: PyTree, xp: ModuleType) -> PyTree:
        return xp.mean(values)

    def spread(self, observed: PyTree) -> PyTree:
        return observed.mean()
