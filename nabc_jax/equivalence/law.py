"""The mathematics of an equivalence test, and the levels of calibration that all tests share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array

from ..numerics.quadrature import log_weighted_sum
from ..numerics.roots import find_minimum, find_root

Pair = tuple[Array, Array]


class Design(NamedTuple):
    """The numbers of observed and simulated values and, for `Mean`, sd(simulated) / sd(observed)."""

    n: Array
    m: Array
    sd_ratio: Array


@dataclass(frozen=True)
class Law(ABC):
    """How a test's statistic depends on rho, the discrepancy between simulation and data.

    A subclass gives `log_power` and `log_likelihood`. The defaults of `region` and `rho_at` suit a statistic
    that is symmetric about 0 with a spread near 1. All methods take float64 scalars and must be traceable.
    Those that search for a root also return whether they found it.
    """

    equality: ClassVar[float] = 0.0
    """The value of rho at which simulation and data agree."""

    one_sided: ClassVar[bool] = False
    """Whether rho is a distance, so that equality is the lower end of its range."""

    @property
    def minimum(self) -> int:
        """The fewest values, observed or simulated, for which the test can be calibrated."""
        return 2

    @abstractmethod
    def log_power(self, rho: Array, critical: Pair, design: Design) -> Array:
        """log P(critical[0] <= T <= critical[1] | rho)."""

    @abstractmethod
    def log_likelihood(self, rho: Array, design: Design) -> Array:
        """The log summary likelihood, less its value at equality."""

    def require_region(self, critical: Pair) -> None:  # noqa: B027 (most laws take any region)
        """Refuse a user's critical region if `log_power` does not serve it. Called outside any tracing."""

    def region(self, width: Array, design: Design) -> Pair:
        """The critical region, about `width` standard errors each way, whose power peaks at equality."""
        return -width, width

    def rho_at(self, z: Array, design: Design) -> Array:
        """The rho that lies about `z` standard deviations of the likelihood from equality."""
        return self.equality + z / jnp.sqrt(design.n)

    def region_with_power(self, rho: Array, power: Array, design: Design, start: Array) -> tuple[Pair, Array]:
        """The `region` that has the given power at `rho`, searched for from the width `start`."""

        def excess(log_width: Array) -> Array:
            return self.log_power(rho, self.region(jnp.exp(log_width), design), design) - jnp.log(power)

        root = find_root(excess, jnp.log(start))
        return self.region(jnp.exp(root.value), design), root.converged

    def peak_region(self, peak_power: Array, design: Design) -> tuple[Pair, Array]:
        """The critical region whose power peaks at equality, at `peak_power` (the paper's Lemmas 1 and 2)."""
        start = ndtri(jax.lax.stop_gradient(1 + peak_power) / 2)
        return self.region_with_power(jnp.asarray(self.equality), peak_power, design, start)

    def tolerances(self, critical: Pair, alpha: Array, design: Design) -> tuple[Pair, Array]:
        """The two values of rho at which the power has fallen to `alpha`."""

        def one_side(side: Array) -> Pair:
            def shortfall(log_z: Array) -> Array:
                rho = self.rho_at(side * jnp.exp(log_z), design)
                return jnp.log(alpha) - self.log_power(rho, critical, design)

            root = find_root(shortfall, 1.05, max_move=0.5)
            return self.rho_at(side * jnp.exp(root.value), design), root.converged

        tau, found = jax.vmap(one_side)(jnp.array([-1.0, 1.0]))
        return (tau[0], tau[1]), jnp.all(found)

    def centred_region(self, tau_upper: Array, alpha: Array, design: Design) -> tuple[Pair, Array]:
        """The region that has power `alpha` at `tau_upper` and peaks at equality (the paper's Lemma 1)."""
        return self.region_with_power(tau_upper, alpha, design, jnp.asarray(1.0))

    def critical_region(self, tau: Pair, alpha: Array, design: Design) -> tuple[Pair, Array]:
        """The size-`alpha` region for the tolerances `tau`. The default serves symmetric tolerances."""
        critical, found = self.centred_region(tau[1], alpha, design)
        return critical, found & (jnp.abs(self.log_power(tau[0], critical, design) - jnp.log(alpha)) < 1e-6)

    def kl(self, critical: Pair, design: Design) -> Array:
        """KL(likelihood || power), both normalised over rho. The default sums over a grid in `rho_at`."""
        z = np.sinh(np.linspace(-3.5, 3.5, 201))
        rho, step = jax.jvp(lambda z: self.rho_at(z, design), (z,), (np.sqrt(1 + z**2),))
        likelihood = jax.vmap(lambda rho: self.log_likelihood(rho, design))(rho)
        power = jax.vmap(lambda rho: self.log_power(rho, critical, design))(rho)
        likelihood -= log_weighted_sum(likelihood, step)
        return jnp.sum(step * jnp.exp(likelihood) * (likelihood - power + log_weighted_sum(power, step)))

    def kl_at_peak(self, peak_power: Array, design: Design) -> Array:
        """The KL of the calibrated test at this m; NaN if its region was not found."""
        critical, found = self.peak_region(peak_power, design)
        return self.kl(critical, design) * jnp.where(found, 1.0, jnp.nan)

    def best_m(self, peak_power: Array, design: Design, whole: bool) -> Pair:
        """The m >= n with the least KL (the paper's Lemma 3). `design.m` is ignored."""

        def kl(m: Array) -> Array:
            return self.kl_at_peak(peak_power, design._replace(m=m))

        start = jnp.log(1.88 * design.n * design.sd_ratio**2)
        root = find_minimum(lambda log_m: kl(jnp.exp(log_m)), start, jnp.log(design.n))
        m = jnp.where(root.at_lower, design.n, jnp.exp(root.value))
        if whole:
            either = jnp.maximum(jnp.floor(m) + jnp.array([0.0, 1.0]), jnp.ceil(design.n))
            m = either[jnp.argmin(jax.vmap(kl)(either))]
        return m, root.converged

    def adjust(self, critical: Pair, design: Design) -> tuple[Pair, Array]:
        """A last change to the region once m has been chosen freely. Only `Mean` makes one."""
        return critical, jnp.asarray(True)
