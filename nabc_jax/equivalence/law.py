"""The mathematics of an equivalence test, and the levels of calibration that all tests share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics.quadrature import log_weighted_sum
from ..numerics.roots import find_root

Pair = tuple[Array, Array]


class Design(NamedTuple):
    """The numbers of observed and simulated values and, for `Mean`, sd(simulated) / sd(observed)."""

    n: Array
    m: Array
    sd_ratio: Array


def _squared_width(probability: Array) -> Array:
    """Roughly the squared half-width of the central normal interval with this probability (Polya's bound)."""
    return -np.pi / 2 * jnp.log1p(-probability * probability)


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

    def log_peak_power(self, width: Array, design: Design) -> Array:
        """The log power of `region` at equality. The search for m runs on it, so a cheaper form pays."""
        return self.log_power(jnp.asarray(self.equality), self.region(width, design), design)

    def peak_region(self, peak_power: Array, design: Design) -> tuple[Pair, Array]:
        """The critical region whose power peaks at equality, at `peak_power` (the paper's Lemmas 1 and 2)."""

        def excess(log_width: Array) -> Array:
            return self.log_peak_power(jnp.exp(log_width), design) - jnp.log(peak_power)

        root = find_root(excess, 0.5 * jnp.log(_squared_width(peak_power)), tolerance=1e-7)
        return self.region(jnp.exp(root.value), design), root.converged

    def tolerance(self, side: Array, critical: Pair, alpha: Array, design: Design) -> Pair:
        """The rho below (`side` -1) or above (1) equality at which the power has fallen to `alpha`."""

        def shortfall(log_z: Array) -> Array:
            return jnp.log(alpha) - self.log_power(self.rho_at(side * jnp.exp(log_z), design), critical, design)

        root = find_root(shortfall, 1.05, tolerance=1e-7, max_move=0.5)
        return self.rho_at(side * jnp.exp(root.value), design), root.converged

    def tolerances(self, critical: Pair, alpha: Array, design: Design) -> tuple[Pair, Array]:
        """The two values of rho at which the power has fallen to `alpha`."""
        tau, found = jax.vmap(lambda side: self.tolerance(side, critical, alpha, design))(jnp.array([-1.0, 1.0]))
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

    def first_m(self, peak_power: Array, design: Design) -> Array:
        """Where the search for m starts: about where a normal power has the variance of the likelihood."""
        return design.n * design.sd_ratio**2 * (1 + _squared_width(peak_power) / 3)

    def adjust(self, critical: Pair, design: Design) -> tuple[Pair, Array]:
        """A last change to the region once m has been chosen freely. Only `Mean` makes one."""
        return critical, jnp.asarray(True)
