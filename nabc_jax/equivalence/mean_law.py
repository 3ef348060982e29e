"""The law of the two one-sided t tests (TOST) for the equivalence of means."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics.gamma import log_gamma_moment
from ..numerics.noncentral import log_noncentral_t_within, log_t_within
from ..numerics.roots import find_root
from .law import Design, Law, Pair
from .normal_family import normal_kl, require_lower_end

LEAST_RATIO = 1e-4
"""A smaller sd(simulated) / sd(observed) counts as this one, so that a spread of zero has a t statistic."""

_STEP = 2e-5  # in log width, for the slope of the KL


def _error(design: Design) -> Array:
    """The standard error of the simulated mean, in units of sd(observed)."""
    return jnp.maximum(design.sd_ratio, LEAST_RATIO) / jnp.sqrt(design.m)


def _quantile(alpha: Array, design: Design) -> Pair:
    """The upper `alpha` quantile of t, and whether it was found."""

    def excess(log_t: Array) -> Array:
        return jnp.log(jnp.log1p(-2 * alpha) / log_t_within(design.m - 1, jnp.exp(log_t)))

    root = find_root(excess, 0.9, max_move=0.5)
    return jnp.exp(root.value), root.converged


@dataclass(frozen=True)
class MeanLaw(Law):
    """T is non-central t with m - 1 degrees of freedom, and rho is in units of sd(observed)."""

    @property
    def minimum(self) -> int:
        return 3

    def require_region(self, critical: Pair) -> None:
        require_lower_end(critical, -1.0, "(-c, c)")

    def log_power(self, rho: Array, critical: Pair, design: Design) -> Array:
        log_power = log_noncentral_t_within(design.m - 1, rho / _error(design), critical[1])
        return jnp.where(jnp.abs(critical[0] + critical[1]) <= 1e-6 * critical[1], log_power, jnp.nan)

    def log_likelihood(self, rho: Array, design: Design) -> Array:
        return -0.5 * design.n * rho * rho

    def log_peak_power(self, width: Array, design: Design) -> Array:
        return log_t_within(design.m - 1, width)

    def tolerances(self, critical: Pair, alpha: Array, design: Design) -> tuple[Pair, Array]:
        """Those at which two one-sided t tests, each of level `alpha`, accept just when |T| <= c."""
        quantile, found = _quantile(alpha, design)
        tau = (critical[1] + quantile) * _error(design)
        return (-tau, tau), found

    def centred_region(self, tau_upper: Array, alpha: Array, design: Design) -> tuple[Pair, Array]:
        quantile, found = _quantile(alpha, design)
        width = tau_upper / _error(design) - quantile
        return self.region(width, design), found & (width > 0)

    def critical_region(self, tau: Pair, alpha: Array, design: Design) -> tuple[Pair, Array]:
        critical, found = self.centred_region(tau[1], alpha, design)
        return critical, found & (jnp.abs(tau[0] + tau[1]) <= 1e-6 * tau[1])

    def kl(self, critical: Pair, design: Design) -> Array:
        """The area under the power is the mean length of the interval that the test accepts."""
        bound, freedom, error = critical[1], design.m - 1, _error(design) * jnp.sqrt(design.n)
        return normal_kl(
            lambda z: log_noncentral_t_within(freedom, z / error, bound),
            jnp.log(2 * bound * error) + log_gamma_moment(freedom / 2, 0.5),
            bound * error,
            error * jnp.sqrt(1 + bound * bound / (2 * freedom)),
        )

    def adjust(self, critical: Pair, design: Design) -> tuple[Pair, Array]:
        """If even the least m leaves the power narrower than the likelihood, widen it to the least KL."""
        at_least, narrowest = design.m <= jnp.ceil(design.n), jnp.log(critical[1])

        def slope(log_width: Array) -> Array:
            # A central difference spares the program a second derivative of the quadrature.
            widths = jnp.exp(log_width + np.array([-_STEP, _STEP]))
            kl = jax.vmap(lambda width: self.kl((-width, width), design))(widths)
            return jnp.where(at_least, (kl[1] - kl[0]) / (2 * _STEP), 1.0)

        start = jnp.where(at_least, jnp.log(1.5 / (_error(design) * jnp.sqrt(design.n))), narrowest)
        root = find_root(slope, start, narrowest, tolerance=1e-7, max_move=0.3)
        return self.region(jnp.exp(root.value), design), root.converged | root.at_lower
