"""The test for the equivalence of mean vectors, by their Mahalanobis distance."""

import math
from dataclasses import dataclass
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..arguments import whole_number
from ..errors import InputError
from ..numerics.beta import log_beta_cdf
from ..numerics.gamma import gamma_nodes, log_gamma_moment
from ..numerics.noncentral import log_noncentral_f_cdf
from .law import Design, Law, Pair
from .normal_family import (
    KERNEL_FLOOR,
    centred,
    location_and_scale,
    log_normal_kernel,
    or_infinite,
    require_lower_end,
)
from .protocol import EquivalenceTest, Rule, Score, require_variation

_SINGULAR = 1e-7  # the least sd of any direction of the standardised values, relative to the greatest
_EXACT = jax.lax.Precision.HIGHEST


@dataclass(frozen=True)
class MultivariateMeanLaw(Law):
    """T (m - p) / (p (m - 1)) is F(p, m - p) with non-centrality m rho, for vectors of p = `dim` components."""

    dim: int
    one_sided = True

    @property
    def minimum(self) -> int:
        return self.dim + 1

    def require_region(self, critical: Pair) -> None:
        require_lower_end(critical, 0.0, "(0, c)")

    def log_power(self, rho: Array, critical: Pair, design: Design) -> Array:
        p, m = jnp.asarray(self.dim, float), design.m
        bound = critical[1] * (m - p) / (p * (m - 1))
        log_power = log_noncentral_f_cdf(p, m - p, m * jnp.where(rho < 0, 0.0, rho), bound)
        return jnp.where(critical[0] != 0, jnp.nan, jnp.where(rho < 0, -jnp.inf, log_power))

    def log_likelihood(self, rho: Array, design: Design) -> Array:
        return jnp.where(rho < 0, -jnp.inf, -0.5 * design.n * rho)

    def region(self, width: Array, design: Design) -> Pair:
        return jnp.zeros_like(width), self.dim * width * width

    def log_peak_power(self, width: Array, design: Design) -> Array:
        odds = self.region(width, design)[1] / (design.m - 1)
        return log_beta_cdf(self.dim / 2, (design.m - self.dim) / 2, jnp.log(odds))

    def rho_at(self, z: Array, design: Design) -> Array:
        """In p dimensions the likelihood's mass lies about sqrt(p) from equality, so the steps grow with p."""
        return z * z * ((math.sqrt(self.dim) + 3) ** 2 / 16) / design.n

    def tolerances(self, critical: Pair, alpha: Array, design: Design) -> tuple[Pair, Array]:
        upper, found = self.tolerance(jnp.asarray(1.0), critical, alpha, design)
        return (jnp.zeros_like(upper), upper), found

    def critical_region(self, tau: Pair, alpha: Array, design: Design) -> tuple[Pair, Array]:
        critical, found = self.centred_region(tau[1], alpha, design)
        return critical, found & (tau[0] == 0)

    def kl(self, critical: Pair, design: Design) -> Array:
        """In p dimensions. The volume under the power is the mean volume of the ellipsoid that is accepted."""
        half, (n, m, _) = self.dim / 2, design
        t, weights = gamma_nodes(half, 40)
        log_power = jax.vmap(lambda rho: self.log_power(rho, critical, design))(jnp.exp(t) * (self.dim / n))
        squared_radius = critical[1] * (n / m) * (m - self.dim) / (m - 1)
        log_volume = half * jnp.log(squared_radius / 2) + log_gamma_moment(m / 2 - half, half)
        return log_volume - math.lgamma(half + 1) - half - jnp.sum(weights * log_power)

    def first_m(self, peak_power: Array, design: Design) -> Array:
        return 1.2 * super().first_m(peak_power, design) + self.dim


def _eliminate(matrix: Float[Array, "p p"], vector: Float[Array, "p"], floor: float) -> tuple[Array, Array]:
    """vector' matrix^-1 vector, and the pivots, whose product is the determinant.

    Pivots are raised to `floor`, which adds to the diagonal what the matrix needs to be positive definite.
    Plain elimination runs across a batch of small matrices, where LAPACK would take them one at a time.
    """

    def step(rows: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        row = rows[k]
        pivot = jnp.maximum(row[k], floor)
        return rows - jnp.outer(row[:-1] / pivot, row), (row[-1] * (row[-1] / pivot), pivot)

    rows = jnp.column_stack([matrix, vector])
    terms, pivots = jax.lax.scan(step, rows, jnp.arange(len(vector)), unroll=len(vector) <= 4)[1]
    return jnp.sum(terms), pivots


def _moments(simulated: Array, reference: PyTree) -> tuple[Array, Array]:
    """The mean and covariance of the values, in coordinates in which the observed ones have 0 and I."""
    mean, whitening = reference
    offset = jnp.matmul(jnp.mean(simulated - mean[None], axis=0), whitening, precision=_EXACT)
    deviations = jnp.matmul(centred(simulated), whitening, precision=_EXACT)
    return offset, jnp.matmul(deviations.T, deviations, precision=_EXACT) / (len(simulated) - 1)


def _hotelling(offset: Array, covariance: Array, m: int) -> tuple[Array, Array]:
    """T, which is infinite if the covariance is singular to rounding, and the generalised sd."""
    form, pivots = _eliminate(covariance, offset, 0.0)
    regular = jnp.min(pivots) > 16 * jnp.finfo(pivots.dtype).eps * jnp.max(jnp.diag(covariance))
    spread = jnp.exp(0.5 * jnp.mean(jnp.log(pivots)))
    return jnp.where(regular, or_infinite(m * form), jnp.inf), jnp.where(regular, spread, 0.0)


class MultivariateMean(EquivalenceTest):
    """Do normal vectors have the observed mean? Needs values of shape (n, p), with n > p.

    rho is the squared Mahalanobis distance of mu from mean(x), and T is Hotelling's T^2 of y about mean(x).
    The calibration assumes that the simulated covariance is close to the observed one. The arguments are those
    of `EquivalenceTest`.
    """

    value_shape = (None,)

    def law_for(self, dim: int | None) -> Law:
        if dim is None:
            raise InputError("The MultivariateMean test needs dim, the number of components of each value.")
        return MultivariateMeanLaw(whole_number("dim", dim))

    def reference(self, observed: np.ndarray) -> PyTree:
        """The mean, and the whitening that keeps each coordinate closest to its own standardised column."""
        require_variation(observed)
        mean, sd = location_and_scale(observed)
        _, scales, axes = np.linalg.svd((observed - mean) / sd, full_matrices=False)
        rounding = 8 * np.finfo(float).eps * np.max(np.abs(mean) / sd)
        if scales[-1] <= max(_SINGULAR, rounding) * scales[0]:
            raise InputError("the covariance is singular: drop a column that the others determine.")
        return mean, (axes.T * (math.sqrt(len(observed) - 1) / scales)) @ axes / sd[:, None]

    def statistic(self, simulated: Array, reference: PyTree) -> Array:
        return _hotelling(*_moments(simulated, reference), len(simulated))[0]

    def statistics(self, values: PyTree, reference: PyTree, xp: ModuleType) -> PyTree:
        return xp.mean(values, axis=0)

    def distance(self, statistic: Array, critical: tuple[float, float]) -> Array:
        return jnp.sqrt(statistic / critical[1])

    def smooth_minimum(self, n: int) -> int:
        """With fewer, the kernel's covariance would often be at its floor even for the observed one."""
        return math.ceil(5 * n / 3)

    def bind(self, observed: PyTree, smooth: bool) -> Rule:
        calibration = self.calibrated_for(observed, smooth)
        (n, p), m = observed.shape, calibration.m

        def score(simulated: Array, reference: PyTree) -> Score:
            offset, covariance = _moments(simulated, reference)
            statistic, spread = _hotelling(offset, covariance, m)
            out = {"statistic": statistic, "distance": self.distance(statistic, calibration.critical)}
            if smooth:
                form, variances = _eliminate(jnp.eye(p) - covariance * (n / m), offset, KERNEL_FLOOR)
                out["log_kernel"] = jnp.where(spread > 0, log_normal_kernel(n * form, variances), -jnp.inf)
            return out | {"rho": jnp.sum(offset * offset), "offset": offset, "spread": spread}

        return Rule(observed, m, self.reference(observed), score, calibration, p * math.log(KERNEL_FLOOR) / 2)

    def spread(self, observed: PyTree) -> PyTree:
        """The sd of each column given the others."""
        return 1 / np.hypot.reduce(self.reference(observed)[1], axis=1, initial=0.0)
