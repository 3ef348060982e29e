"""The gamma family, to which the Variance and Rate tests belong."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics.gamma import gamma_nodes, log_density_ratio, log_gamma_interval, log_mode_density
from ..numerics.quadrature import legendre, log_weighted_sum
from ..numerics.roots import find_root
from .law import Design, Law, Pair


@dataclass(frozen=True)
class GammaLaw(Law):
    """T is its expectation at equality times rho G / s, with G ~ Gamma(s).

    The summary likelihood is rho^-l exp(-l / rho).
    """

    equality = 1.0

    @abstractmethod
    def shapes(self, n: Any, m: Any) -> tuple[Any, Any, Any]:
        """s, l, and the expectation of T at equality."""

    def log_power(self, rho: Array, critical: Pair, design: Design) -> Array:
        shape, _, expected = self.shapes(design.n, design.m)
        unit = shape / (expected * jnp.where(rho <= 0, 1.0, rho))
        return jnp.where(
            rho <= 0, -jnp.inf, log_gamma_interval(shape, critical[0] * unit, critical[1] * unit)
        )

    def log_likelihood(self, rho: Array, design: Design) -> Array:
        order = self.shapes(design.n, design.m)[1]
        return jnp.where(
            rho <= 0, -jnp.inf, log_density_ratio(order, -jnp.log(jnp.where(rho <= 0, 1.0, rho)))
        )

    def region(self, width: Array, design: Design) -> Pair:
        """The power peaks at 1 exactly when the logarithmic mean of the two ends is the expectation of T."""
        shape, _, expected = self.shapes(design.n, design.m)
        log_ratio = 2 * width / jnp.sqrt(shape)
        return expected * log_ratio / jnp.expm1(log_ratio), -expected * log_ratio / jnp.expm1(-log_ratio)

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
                return expected * jnp.exp((centre - width) * error), expected * jnp.exp(
                    (centre + width) * error
                )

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
        # One rule across the region serves every rho, at one exponential a node.
        nodes, node_weights = legendre(jnp.log(low), jnp.log(high), 20)
        exponent = shape * (nodes - log_rho[:, None] + 1 - jnp.exp(nodes) * jnp.exp(-log_rho)[:, None])
        log_power = log_weighted_sum(exponent, node_weights) + log_mode_density(shape)
        log_likelihood = log_density_ratio(order - 1, t) + log_mode_density(order - 1) - log_rho
        return weights @ (log_likelihood - log_power) + jnp.log((high - low) * shape / (shape - 1))
