"""What the Variance and Rate tests share on the side of the data."""

import math

import jax.numpy as jnp
from jaxtyping import Array

from .calibration import Calibration
from .gamma_law import GammaLaw
from .protocol import EquivalenceTest


class GammaTest(EquivalenceTest):
    """A test whose statistic is a scaled gamma variable."""

    law: GammaLaw  # pyright: ignore[reportIncompatibleVariableOverride]

    def estimate(self, statistic: Array, calibration: Calibration) -> Array:
        return statistic / self.law.shapes(calibration.n, calibration.m)[2]

    def distance(self, statistic: Array, critical: tuple[float, float]) -> Array:
        lower, upper = critical
        return jnp.abs(jnp.log(statistic / math.sqrt(lower * upper))) / (math.log(upper / lower) / 2)

    def smooth_minimum(self, n: int) -> int:
        """The least m with s > l + 1; s is linear in m."""
        shape, order, _ = self.law.shapes(n, n)
        per_value = self.law.shapes(n, n + 1)[0] - shape
        return n + max(math.floor((order + 1 - shape) / per_value) + 1, 0)

    def log_kernel(self, statistic: Array, calibration: Calibration) -> Array:
        """K(G) is proportional to (G - l)^(s-l-1) / G^(s-1), written about its peak G = s - 1.

        It is the unbiased estimator of a density from a sufficient statistic, so its mean is exactly
        proportional to the summary likelihood.
        """
        shape, order, expected = self.law.shapes(calibration.n, calibration.m)
        gap, peak = shape - order - 1, shape - 1
        offset = statistic * (shape / expected) - peak
        log_kernel = gap * jnp.log1p(offset / gap) - peak * jnp.log1p(offset / peak)
        return jnp.where(offset > -gap, jnp.minimum(log_kernel, 0.0), -jnp.inf)
