"""Priors over many groups, as the sampler of groups needs them."""

import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...host.groups import GROUP
from ...posterior.groups.hierarchy import GroupLevel, Hierarchy, PriorPoint, Shared
from .coordinates import Coordinates, support_transform
from .prior import Prior, Theta

if TYPE_CHECKING:
    from ..groups import Groups

_MOMENT_DRAWS = 64  # that show roughly where a group's prior lies
_PLACEHOLDER = "(nothing)"  # a fixed parameter for when none is shared, since a prior must have an entry
_LARGEST = 1e15  # of a coordinate, so that its square is finite in float32
_LEAST_SD = 1e-12  # for a coordinate in which all the draws agree
_CURVATURE_RATIO = 4.0  # to that which the draws' sd implies. Beyond it either way, a law is too far from normal.


class Separate(Hierarchy):
    """Data sets that share nothing, each under the same prior. `draws` come from that prior."""

    def __init__(self, coordinates: Coordinates, draws: Theta, rng: np.random.Generator) -> None:
        self.coordinates = coordinates
        positions = coordinates.to_free(draws, rng)
        self._mean = positions.mean(axis=0)
        self._sd = positions.std(axis=0) + _LEAST_SD

    def at(self, shared: Shared, group_level: GroupLevel) -> PriorPoint:
        chains, groups, size = group_level.shape
        theta, log_density = self.coordinates.from_free(group_level.reshape(chains * groups, size))
        return PriorPoint(
            theta={name: values.reshape(chains, groups, *values.shape[1:]) for name, values in theta.items()},
            log_shared=np.zeros(chains),
            log_group_level=log_density.reshape(chains, groups),
            mean=np.tile(self._mean, (chains, 1)),
            sd=np.tile(self._sd, (chains, 1)),
        )

    def unconstrain(
        self, theta: Theta, rng: np.random.Generator
    ) -> tuple[Float[np.ndarray, "draws shared"], Float[np.ndarray, "draws group_level"]]:
        group_level = self.coordinates.to_free(theta, rng)
        return np.zeros((len(group_level), 0)), group_level


class Pooled(Hierarchy):
    """The prior of a problem with groups, in the centred form: a group's coordinates are not standardised."""

    def __init__(self, groups: "Groups") -> None:
        self.prior = groups.prior
        self._group_level_names = groups.own
        shared_entries = {name: self.prior.entries[name] for name in groups.shared}
        self._shared = Coordinates(Prior(shared_entries or {_PLACEHOLDER: dist.Delta(0.0)}))
        names = [name for name, size in self._shared.sizes.items() for _ in range(size)]
        self.in_likelihood = np.flatnonzero([name not in groups.population for name in names])
        self.population = np.flatnonzero([name in groups.population for name in names])
        self._shapes = {name: part.shape for name, part in jax.eval_shape(self._parts, self.prior.example).items()}
        self._at_chains = jax.jit(jax.vmap(self._at_chain))
        self._unconstrain_groups = jax.jit(jax.vmap(self._unconstrain_group))

    def at(self, shared: Shared, group_level: GroupLevel) -> PriorPoint:
        chains, groups, _ = group_level.shape
        theta, *others = jax.device_get(self._at_chains(shared, group_level))
        theta = self.assign(theta, np.broadcast_to(np.arange(groups), (chains, groups)))
        return PriorPoint(self.prior.in_order(theta), *(np.asarray(values, float) for values in others))

    def unconstrain(
        self, theta: Theta, rng: np.random.Generator
    ) -> tuple[Float[np.ndarray, "draws shared"], Float[np.ndarray, "draws group_level"]]:
        group_level = np.asarray(self._unconstrain_groups(theta), float)
        group_level = np.clip(np.nan_to_num(group_level), -_LARGEST, _LARGEST)
        if not self._shared.dimension:
            return np.zeros((len(group_level), 0)), group_level
        return self._shared.to_free({name: theta[name] for name in self._shared.prior.entries}, rng), group_level

    def assign(self, theta: Theta, group: Int[np.ndarray, "*draws"]) -> Theta:
        return theta | {GROUP: group.astype(self.prior.example[GROUP].dtype)}

    # The methods below are traced.

    def _law(self, name: str, earlier: Theta) -> dist.Distribution:
        """The law of a group-level parameter. It reads only some of those before it, so the others may be absent."""
        return self.prior.law(name, dict.fromkeys(self.prior.entries) | earlier)

    def _parts(self, theta: Theta) -> dict[str, Array]:
        """The coordinates of each group-level parameter that varies."""
        varying = [name for name in self._group_level_names if name in self.prior.varying]
        return {name: jnp.asarray(support_transform(self._law(name, theta)).inv(theta[name])) for name in varying}

    def _unconstrain_group(self, theta: Theta) -> Float[Array, " group_level"]:
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(part) for part in self._parts(theta).values())])

    def _draw_group(self, shared: Theta, key: PRNGKeyArray) -> Float[Array, " group_level"]:
        """Draw one group's coordinates, given the shared parameters."""
        theta = dict(shared)
        for place, name in enumerate(self._group_level_names):
            theta[name] = jnp.asarray(self._law(name, theta).sample(jax.random.fold_in(key, place)))
        return self._unconstrain_group(theta)

    def _at_group(self, shared: Theta, position: Float[Array, " group_level"]) -> tuple[Theta, Float[Array, ""]]:
        """One group's parameters at its coordinates, and the log density of those: -inf outside the support."""
        theta = dict(shared)
        log_density = jnp.zeros(())
        start = 0
        for name in self._group_level_names:
            law = self._law(name, theta)
            if name not in self._shapes:  # a point mass
                theta[name] = jnp.asarray(law.sample(jax.random.key(0)))
                continue
            part = position[start : start + math.prod(self._shapes[name])].reshape(self._shapes[name])
            start += part.size
            transform = support_transform(law)
            theta[name] = transform(part)
            log_jacobian = jnp.sum(transform.log_abs_det_jacobian(part, theta[name]))
            log_density += jnp.sum(law.log_prob(theta[name])) + log_jacobian
            if law.support is not None:
                log_density = jnp.where(jnp.all(law.support(theta[name])), log_density, -jnp.inf)
        return theta, jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf)

    def _at_chain(
        self, shared_position: Float[Array, " shared"], group_level: Float[Array, "groups group_level"]
    ) -> tuple[Theta, Array, Array, Array, Array]:
        """The fields of a `PriorPoint`, for one chain.

        The normal approximation starts from the moments of some draws, with fixed keys so that it is a function of the
        shared coordinates. A parabola through three values of the log density makes them exact if the law is normal.
        """
        groups, size = group_level.shape
        shared, log_shared = self._shared.theta_of(shared_position)
        shared.pop(_PLACEHOLDER, None)
        keys = jax.random.split(jax.random.key(0), _MOMENT_DRAWS)
        draws = jax.vmap(self._draw_group, (None, 0))(shared, keys)
        draws = jnp.clip(jnp.nan_to_num(draws), -_LARGEST, _LARGEST)
        mean = draws.mean(axis=0)
        sd = draws.std(axis=0) + _LEAST_SD

        # The groups and the parabolas' points go through one call, so that the prior is compiled only once.
        probes = mean + jnp.concatenate([jnp.diag(sd), -jnp.diag(sd), jnp.zeros((1, size))])
        theta, log_densities = jax.vmap(self._at_group, (None, 0))(shared, jnp.concatenate([group_level, probes]))
        log_group_level, above, below, middle = jnp.split(log_densities, groups + size * np.arange(3))
        curvature = 2 * middle - above - below
        is_normal = (curvature > 1 / _CURVATURE_RATIO) & (curvature < _CURVATURE_RATIO)
        mean += jnp.where(is_normal, sd * (above - below) / (2 * curvature), 0.0)
        sd = jnp.where(is_normal, sd / jnp.sqrt(curvature), sd)
        return {name: values[:groups] for name, values in theta.items()}, log_shared, log_group_level, mean, sd
