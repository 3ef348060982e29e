"""The gamma family, to which the Variance and Rate tests belong.

Smooth acceptance is exact: if G is rho * Gamma(s) and the likelihood is rho^-l exp(-l / rho), the weight is in
proportion to (G - l)^(s-l-1) / G^(s-1) for G > l.
"""

from abc import abstractmethod
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..numerics.arrays import Numeric
from ..numerics.gamma import gamma_nodes, log_density_ratio, log_gamma_interval, log_mode_density
from ..numerics.quadrature import legendre
from ..numerics.roots import find_root
from .law import Design, Law, Pair


@dataclass(frozen=True)
class GammaLaw(Law):
    """T is its expectation at equality times rho G / s, with G ~ Gamma(s).

    The summary likelihood is rho^-l exp(-l / rho).
    """

    equality = 1.0

    @abstractmethod
    def shapes(self, n: Numeric, m: Numeric) -> tuple[PyTree, PyTree, PyTree]:
        """s, l, and the expectation of T at equality."""

    def log_power(self, rho: Array, critical: Pair, design: Design) -> Array:
        shape, _, expected = self.shapes(design.n, design.m)
        unit = shape / (expected * jnp.where(rho <= 0, 1.0, rho))
        return jnp.where(rho <= 0, -jnp.inf, log_gamma_interval(shape, critical[0] * unit, critical[1] * unit))

    def log_likelihood(self, rho: Array, design: Design) -> Array:
        order = self.shapes(design.n, design.m)[1]
        return jnp.where(rho <= 0, -jnp.inf, log_density_ratio(order, -jnp.log(jnp.where(rho <= 0, 1.0, rho))))

    def region(self, width: Array, design: Design) -> Pair:
        """The power peaks at 1 exactly when the logarithmic mean of the two ends is the expectation of T."""
        shape, _, expected = self.shapes(design.n, design.m)
        log_ratio = 2 * width / jnp.sqrt(shape)
        lower = expected * log_ratio / jnp.expm1(log_ratio)
        return lower, lower + expected * log_ratio

    def log_peak_power(self, width: Array, design: Design) -> Array:
        """The region holds the mode and no long tail, so one plain rule serves."""
        shape = self.shapes(design.n, design.m)[0]
        log_ratio = 2 * width / jnp.sqrt(shape)
        nodes, weights = legendre(0.0, log_ratio, 32)
        t = jnp.log(log_ratio / jnp.expm1(log_ratio)) + nodes
        return jnp.log(jnp.sum(weights * jnp.exp(log_density_ratio(shape, t)))) + log_mode_density(shape)

    def rho_at(self, z: Array, design: Design) -> Array:
        return jnp.exp(z / jnp.sqrt(self.shapes(design.n, design.m)[1]))

    def centred_region(self, tau_upper: Array, alpha: Array, design: Design) -> tuple[Pair, Array]:
        errors = jnp.log(tau_upper) * jnp.sqrt(self.shapes(design.n, design.m)[0])
        return self.region_with_power(tau_upper, alpha, design, jnp.maximum(errors - 2, 0.1))

    def critical_region(self, tau: Pair, alpha: Array, design: Design) -> tuple[Pair, Array]:
        """Solve the paper's equation (12): centre the region so that both powers agree, and widen it."""
        shape, _, expected = self.shapes(design.n, design.m)
        error = 1 / jnp.sqrt(shape)
        low, high = jnp.log(tau[0]) / error, jnp.log(tau[1]) / error

        def balanced(width: Array) -> tuple[Pair, Array]:
            def region(centre: Array) -> Pair:
                return expected * jnp.exp((centre - width) * error), expected * jnp.exp((centre + width) * error)

            def imbalance(centre: Array) -> Array:
                critical = region(centre)
                return self.log_power(tau[1], critical, design) - self.log_power(tau[0], critical, design)

            root = find_root(imbalance, (low + high) / 2)
            return region(root.value), root.converged

        def excess(x: Array) -> Array:
            return self.log_power(tau[1], balanced(jax.nn.softplus(x))[0], design) - jnp.log(alpha)

        root = find_root(excess, (high - low) / 2 - 3)
        critical, found = balanced(jax.nn.softplus(root.value))
        return critical, found & root.converged

    def kl(self, critical: Pair, design: Design) -> Array:
        """Under the likelihood l / rho ~ Gamma(l - 1), and the area under the power has a closed form."""
        shape, order, expected = self.shapes(design.n, design.m)
        low, high = critical[0] / expected, critical[1] / expected
        t, weights = gamma_nodes(order - 1)
        log_rho = jnp.log1p(1 / (order - 1)) - t
        # One rule across the region serves every rho, at one exponential a node. Each sum is scaled by the
        # density at the point of the region that lies nearest to the mode, so it cannot underflow.
        ends = jnp.log(jnp.stack([low, high]))
        nodes, node_weights = (x[None] for x in legendre(ends[0], ends[1], 20))
        nearest = jnp.minimum(jnp.maximum(log_rho, ends[0]), ends[1])
        top = jax.lax.stop_gradient(log_density_ratio(shape, nearest - log_rho))
        a, b = jnp.expm1(nodes), jnp.expm1(-log_rho)[:, None]
        exponent = shape * (nodes - log_rho[:, None] - (a + b + a * b)) - top[:, None]
        log_power = jnp.log(jnp.sum(node_weights * jnp.exp(exponent), axis=-1)) + top
        modes = log_mode_density(jnp.stack([order - 1, shape]))
        mean = jnp.sum(weights * (log_density_ratio(order - 1, t) - log_rho - log_power))
        return mean + modes[0] - modes[1] + jnp.log((high - low) * shape / (shape - 1))
