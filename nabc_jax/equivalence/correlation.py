"""The two one-sided z tests (TOSZ) for the equivalence of correlations.

The smooth weight is normal, with variance 1/(n-3) - 1/(m-3), once the bias of Fisher's z is removed.
"""

import math
from dataclasses import dataclass, replace
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..errors import InputError
from ..numerics.arrays import AnyArray
from ..numerics.normal import log_normal_interval
from .calibration import Calibration
from .law import Design, Law, Pair
from .normal_family import KERNEL_FLOOR, centred, location_and_scale, normal_kl, or_infinite
from .protocol import EquivalenceTest, Rule, Score, require_variation

_PERFECT = 14.0  # Fisher's z at which 1 - |r| is about 1e-12


@dataclass(frozen=True)
class CorrelationLaw(Law):
    """T is N(rho sqrt(m - 3), 1): Fisher's approximation."""

    @property
    def minimum(self) -> int:
        return 4

    def log_power(self, rho: Array, critical: Pair, design: Design) -> Array:
        lower, upper = jnp.clip(jnp.stack(critical), -1e6, 1e6)
        return log_normal_interval((lower + upper) / 2 - rho * jnp.sqrt(design.m - 3), (upper - lower) / 2)

    def log_likelihood(self, rho: Array, design: Design) -> Array:
        return -0.5 * (design.n - 3) * rho * rho

    def rho_at(self, z: Array, design: Design) -> Array:
        return z / jnp.sqrt(design.n - 3)

    def critical_region(self, tau: Pair, alpha: Array, design: Design) -> tuple[Pair, Array]:
        """rho only shifts T, so any tolerances have the region of symmetric ones, shifted."""
        scale, half = jnp.sqrt(design.m - 3), (tau[1] - tau[0]) / 2
        (lower, upper), found = self.region_with_power(half, alpha, design, jnp.maximum(half * scale - 2, 0.1))
        shift = (tau[0] + half) * scale
        return (lower + shift, upper + shift), found

    def kl(self, critical: Pair, design: Design) -> Array:
        bound, error = critical[1], jnp.sqrt((design.n - 3) / (design.m - 3))
        return normal_kl(
            lambda z: log_normal_interval(z / error, bound), jnp.log(2 * bound * error), bound * error, error
        )

    def first_m(self, peak_power: Array, design: Design) -> Array:
        return 3 + super().first_m(peak_power, design._replace(n=design.n - 3))


def _fisher_z(columns: list[AnyArray] | AnyArray, xp: ModuleType) -> PyTree:
    """atanh of the correlation of two centred columns, in a form that stays accurate as it nears 1 or -1."""
    first, second = (column / xp.sqrt(xp.sum(column * column)) for column in columns)
    return 0.5 * xp.log(xp.sum(xp.square(first + second)) / xp.sum(xp.square(first - second)))


class Correlation(EquivalenceTest):
    """Do normal pairs have the observed correlation? Needs at least 4 pairs, of shape (n, 2).

    rho = atanh(r) - atanh(r_x) and T = (atanh(r_y) - atanh(r_x)) sqrt(m - 3). The arguments are those of
    `EquivalenceTest`.
    """

    law = CorrelationLaw()
    value_shape = (2,)

    def reference(self, observed: np.ndarray) -> PyTree:
        require_variation(observed)
        mean, sd = location_and_scale(observed)
        with np.errstate(divide="ignore"):
            z = _fisher_z(((observed - mean) / sd).T, np)
        if abs(z) > _PERFECT:
            raise InputError("the pairs are perfectly correlated, so their correlation has no likelihood.")
        return z, sd

    def statistic(self, simulated: Array, reference: PyTree) -> Array:
        z = _fisher_z([centred(simulated[:, k]) * (1 / reference[1][k]) for k in range(2)], jnp)
        return or_infinite((z - reference[0]) * math.sqrt(len(simulated) - 3))

    def statistics(self, values: PyTree, reference: PyTree, xp: ModuleType) -> PyTree:
        return _fisher_z([values[:, k] - xp.mean(values[:, k]) for k in range(2)], xp)

    def estimate(self, statistic: Array, calibration: Calibration) -> Array:
        return statistic / math.sqrt(calibration.m - 3)

    def smooth_minimum(self, n: int) -> int:
        """The least m that leaves the kernel a variance of `KERNEL_FLOOR` times the likelihood's."""
        return 3 + math.ceil((n - 3) / (1 - KERNEL_FLOOR))

    def log_kernel(self, statistic: Array, calibration: Calibration) -> Array:
        variance = 1 / (calibration.n - 3) - 1 / (calibration.m - 3)
        return -0.5 * jnp.square(self.estimate(statistic, calibration)) / variance

    def bind(self, observed: PyTree, smooth: bool) -> Rule:
        rule = super().bind(observed, smooth)
        calibration = rule.calibration
        if not smooth or calibration is None:
            return rule

        def score(simulated: Array, reference: PyTree) -> Score:
            # Fisher's z is biased by r / (2 (m - 1)), which alone would cost a KL of 1e-3 at n = 30.
            out, m = rule.score(simulated, reference), calibration.m
            bias = jnp.tanh(out["rho"] + reference[0]) * (math.sqrt(m - 3) / (2 * (m - 1)))
            return out | {"log_kernel": self.log_kernel(out["statistic"] - bias, calibration)}

        return replace(rule, score=score)

    def spread(self, observed: PyTree) -> PyTree:
        """The sd of each column given the other."""
        z, sd = self.reference(observed)
        return sd / np.cosh(z)
