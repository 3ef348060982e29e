"""The chi-square test for the equivalence of variances."""

from dataclasses import dataclass
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..numerics.arguments import require
from ..numerics.arrays import Numeric
from ..user_types import UserFunction
from .gamma_family import GammaTest
from .gamma_law import GammaLaw
from .protocol import require_variation


@dataclass(frozen=True)
class VarianceLaw(GammaLaw):
    """n T / rho is chi-square with m - 1 degrees of freedom, or m if the mean is known."""

    known_mean: bool = False

    @property
    def minimum(self) -> int:
        return 4

    def shapes(self, n: Numeric, m: Numeric) -> tuple[PyTree, PyTree, PyTree]:
        freedom = m if self.known_mean else m - 1
        return freedom / 2, n / 2, freedom / n


class Variance(GammaTest):
    """Do normal values have the observed variance? Needs at least 4 values, of shape (n,).

    rho = sigma^2 / (S^2(x) / n) and T = S^2(y) / S^2(x), where S^2 is the sum of squares about the sample
    mean, or about `mean` if that is known. The other arguments are those of `EquivalenceTest`.

    Args:
        extract: Takes a data set to its summary values. By default they are the data themselves.
        mean: The values' mean, if it is known.
        **options: `m`, `alpha` and `peak_power`, as for `EquivalenceTest`.
    """

    def __init__(self, extract: UserFunction | None = None, *, mean: float | None = None, **options: PyTree) -> None:
        super().__init__(extract, **options)
        if mean is not None:
            require("mean", mean, np.isfinite, "finite")
        self.mean = mean
        self.law = VarianceLaw(known_mean=mean is not None)

    def reference(self, observed: np.ndarray) -> PyTree:
        require_variation(observed)
        deviations = observed - (observed.mean() if self.mean is None else self.mean)
        unit = np.max(np.abs(deviations))
        return unit * np.linalg.norm(deviations / unit)

    def statistic(self, simulated: Array, reference: PyTree) -> Array:
        centre = jnp.mean(simulated) if self.mean is None else self.mean
        return jnp.sum(jnp.square((simulated - centre) * (1 / reference)))

    def statistics(self, values: PyTree, reference: PyTree, xp: ModuleType) -> PyTree:
        return xp.mean(xp.square(values - (xp.mean(values) if self.mean is None else self.mean)))
