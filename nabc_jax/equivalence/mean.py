"""The two one-sided t tests (TOST) for the equivalence of means, recalibrated at every proposal.

The smooth weight is normal, with variance sd(x)^2/n - sd(y)^2/m.

If a simulation's spread is so small that m = n gives too narrow a power, m stays n, and tau widens to the least KL. If
it is so large that more values are wanted than were simulated, the region does not widen in the data's units, or the
wildest simulations would pass most easily. That draw is marked `short`, and the run warns if over 5% are.
"""

import math
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..errors import InputError
from ..numerics.arguments import require
from ..numerics.arrays import Numeric
from ..user_types import UserFunction
from .calibration import MAX_VALUES
from .mean_law import LEAST_RATIO, MeanLaw
from .mean_table import mean_table
from .normal_family import KERNEL_FLOOR, location_and_scale, log_normal_kernel, or_infinite
from .protocol import EquivalenceTest, Rule, Score, require_variation


class Mean(EquivalenceTest):
    """Do normal values have the observed mean? Needs at least 3 values, of shape (n,).

    rho = (mu - mean(x)) / sd(x) and T = (mean(y) - mean(x)) / (sd(y) / sqrt(m)). Each simulation's own spread
    sets its m and tau. `headroom` is how many values are simulated, as a multiple of the m for the observed
    spread; the default is 2, and up to 16 for small n. A given `m` fixes the calibration instead. The other
    arguments are those of `EquivalenceTest`.

    Args:
        extract: Takes a data set to its summary values. By default they are the data themselves.
        headroom: The values to simulate, as a multiple of m.
        **options: `m`, `alpha` and `peak_power`, as for `EquivalenceTest`.
    """

    law = MeanLaw()
    uses_sd_ratio = True

    def __init__(
        self, extract: UserFunction | None = None, *, headroom: float | None = None, **options: PyTree
    ) -> None:
        super().__init__(extract, **options)
        if headroom is not None:
            if np.ndim(headroom):
                raise InputError(f"headroom must be a number, not {headroom!r}.")
            require("headroom", headroom, lambda x: x >= 1, "at least 1")
            if self.m is not None:
                raise InputError("Give Mean either m, which fixes its calibration, or headroom, not both.")
        self.headroom = headroom

    def reference(self, observed: np.ndarray) -> PyTree:
        require_variation(observed)
        return location_and_scale(observed)

    def statistic(self, simulated: Array, reference: PyTree) -> Array:
        offset, _, ratio = _moments(simulated, reference)
        return offset / _error(ratio, len(simulated))

    def statistics(self, values: PyTree, reference: PyTree, xp: ModuleType) -> PyTree:
        return xp.mean(values)

    def smooth_minimum(self, n: int) -> int:
        """With fewer, the kernel's variance would often be at its floor even for the observed spread."""
        return math.ceil(1.5 * n)

    def _count(self, n: int, m: int) -> int:
        """How many values to simulate. The default covers the variances that n values leave plausible."""
        headroom = self.headroom or min(max(math.exp(3.5 * math.sqrt(2 / (n - 1))), 2), 16)
        if headroom * m > MAX_VALUES:
            raise InputError(f"headroom = {headroom:g} asks for more than {MAX_VALUES:g} simulated values.")
        return math.ceil(headroom * m)

    def bind(self, observed: PyTree, smooth: bool) -> Rule:
        calibration = self.calibrated_for(observed, smooth)
        n, count, table = len(observed), calibration.m, None
        if self.m is None:
            count = self._count(n, calibration.m)
            table = mean_table(n, count, float(self.alpha), float(self.peak_power))

        def score(simulated: Array, reference: PyTree) -> Score:
            rho, deviations, sd_ratio = _moments(simulated, reference)
            ratio = jnp.maximum(sd_ratio, LEAST_RATIO)
            if table is None:
                m, critical, tau = jnp.asarray(count), calibration.critical[1], calibration.tau[1] * ratio
                statistic, out = rho / _error(ratio, count), {}
            else:
                m, critical, tau = table.at(ratio)
                shift, spread = _first(deviations, m)
                statistic, out = (rho + shift) / _error(spread, m), {"short": ratio > table.largest}
            statistic = jnp.where(jnp.isfinite(ratio), or_infinite(statistic), jnp.inf)
            out |= {"statistic": statistic, "distance": or_infinite(jnp.abs(statistic) / critical), "rho": rho}
            if smooth:
                share = 1 - sd_ratio * sd_ratio * (n / count)
                variance = jnp.maximum(share, KERNEL_FLOOR)
                log_kernel = log_normal_kernel(n * rho * rho / variance, variance)
                out["log_kernel"] = jnp.where(jnp.isfinite(ratio), log_kernel, -jnp.inf)
                out["short"] = share < KERNEL_FLOOR
            return out | {"m": m, "tau": tau, "sd_ratio": sd_ratio}

        return Rule(observed, count, self.reference(observed), score, calibration, math.log(KERNEL_FLOOR) / 2)


def _moments(simulated: Array, reference: PyTree) -> tuple[Array, Array, Array]:
    """The mean, the deviations from it and the sd, of the values in the observed ones' standard units."""
    values = (simulated - reference[0]) * (1 / reference[1])
    mean = jnp.mean(values)
    deviations = values - mean
    return mean, deviations, jnp.sqrt(jnp.sum(deviations * deviations) / (len(values) - 1))


def _first(deviations: Array, m: Array) -> tuple[Array, Array]:
    """The mean and sd of the first m deviations. Their mean is small, so one pass loses nothing."""
    used = jnp.where(jnp.arange(len(deviations)) < m, deviations, 0.0)
    total, squares = jnp.sum(used), jnp.sum(used * used)
    return total / m, jnp.sqrt(jnp.maximum(squares - total * (total / m), 0.0) / (m - 1))


def _error(ratio: Array, m: Numeric) -> Array:
    return jnp.maximum(ratio, LEAST_RATIO) / jnp.sqrt(m)
