"""Priors over many groups, as the sampler of groups needs them."""

import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...host.groups import GROUP
from ...posterior.groups.hierarchy import GroupLevel, Hierarchy, PriorPoint, Shared, Which
from ...posterior.groups.ties import Ties
from .coordinates import Coordinates, support_transform
from .parabolas import normal_through, probe_offsets
from .prior import Prior, Theta

if TYPE_CHECKING:
    from ..groups import Groups

_MOMENT_DRAWS = 64  # that show roughly where a group's prior lies
_PLACEHOLDER = "(nothing)"  # a fixed parameter for when none is shared, since a prior must have an entry
_LARGEST = 1e15  # of a coordinate, so that its square is finite in float32
_LEAST_SD = 1e-12  # for a coordinate in which all the draws agree


class Separate(Hierarchy):
    """Data sets that share nothing, each under the same prior. `draws` come from that prior."""

    def __init__(self, coordinates: Coordinates, draws: Theta, rng: np.random.Generator) -> None:
        self.coordinates = coordinates
        positions = coordinates.to_free(draws, rng)
        self._mean = positions.mean(axis=0)
        self._precision = np.diag((positions.std(axis=0) + _LEAST_SD) ** -2.0)

    def at(self, shared: Shared, group_level: GroupLevel, which: Which | None = None) -> PriorPoint:
        chains, groups, size = group_level.shape
        theta, log_density = self.coordinates.from_free(group_level.reshape(chains * groups, size))
        return PriorPoint(
            theta={name: values.reshape(chains, groups, *values.shape[1:]) for name, values in theta.items()},
            log_shared=np.zeros(chains),
            log_group_level=log_density.reshape(chains, groups),
            log_tied=np.zeros((chains, groups)),
            mean=np.tile(self._mean, (chains, 1, 1)),
            precision=np.tile(self._precision, (chains, 1, 1, 1)),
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
        self.in_likelihood = np.flatnonzero([name in groups.behind_seen for name in names])
        self.population = np.flatnonzero([name not in groups.behind_seen for name in names])
        self._differ_by_design = groups.differ_by_design
        self._shapes = {name: part.shape for name, part in jax.eval_shape(self._parts, self.prior.example).items()}
        self._shapes = {name: self._shapes[name] for name in groups.own if name in self._shapes}  # JAX sorted them
        levels = np.array([groups.levels[name].of_groups for name in self._shapes], int).reshape(-1, len(groups.rows)).T
        self.ties = Ties(np.repeat(levels, [math.prod(shape) for shape in self._shapes.values()] or 0, axis=1))
        self._of_parameters = Ties(levels)
        self._at_chains = jax.jit(jax.vmap(self._at_chain))
        self._unconstrain_groups = jax.jit(jax.vmap(self._unconstrain_group))

    def at(self, shared: Shared, group_level: GroupLevel, which: Which | None = None) -> PriorPoint:
        chains, groups, _ = group_level.shape
        which = np.broadcast_to(np.arange(groups) if which is None else which, (chains, groups))
        which = which.astype(self.prior.example[GROUP].dtype)
        theta, *others = jax.device_get(self._at_chains(shared, group_level, which))
        log_shared, of_parameters, centre, sd, at_probes = (np.asarray(values, float) for values in others)
        mean, precision = normal_through(centre[:, None], sd[:, None], at_probes)
        shared_out = self._of_parameters.shares[which] * of_parameters
        log_tied = shared_out[..., self._of_parameters.tied].sum(axis=2)
        return PriorPoint(self.prior.in_order(theta), log_shared, shared_out.sum(axis=2), log_tied, mean, precision)

    def unconstrain(
        self, theta: Theta, rng: np.random.Generator
    ) -> tuple[Float[np.ndarray, "draws shared"], Float[np.ndarray, "draws group_level"]]:
        group_level = np.asarray(self._unconstrain_groups(theta), float)
        group_level = np.clip(np.nan_to_num(group_level), -_LARGEST, _LARGEST)
        if not self._shared.dimension:
            return np.zeros((len(group_level), 0)), group_level
        return self._shared.to_free({name: theta[name] for name in self._shared.prior.entries}, rng), group_level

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

    def _at_group(
        self, shared: Theta, position: Float[Array, " group_level"], group: Int[Array, ""]
    ) -> tuple[Theta, Float[Array, " parameters"]]:
        """One group's parameters at its coordinates, and the log density of each that varies, or -inf."""
        theta = shared | {GROUP: group}
        log_densities = []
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
            log_density = jnp.sum(law.log_prob(theta[name])) + log_jacobian
            if law.support is not None:
                log_density = jnp.where(jnp.all(law.support(theta[name])), log_density, -jnp.inf)
            log_densities.append(jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf))
        return theta, jnp.array(log_densities, float)

    def _at_chain(
        self,
        shared_position: Float[Array, " shared"],
        group_level: Float[Array, "groups group_level"],
        which: Int[Array, " groups"],
    ) -> tuple[Theta, Array, Array, Array, Array, Array]:
        """For one chain, the parameters, their log densities, and the arguments of `normal_through`.

        The log densities are those of all the shared coordinates, and of each parameter of each group.

        The probes lie about the mean of some draws, whose keys are fixed so that it is a function of the shared
        coordinates. One group's probes serve all, unless their laws differ.
        """
        groups, size = group_level.shape
        shared, log_shared = self._shared.theta_of(shared_position)
        shared.pop(_PLACEHOLDER, None)
        keys = jax.random.split(jax.random.key(0), _MOMENT_DRAWS)
        draws = jax.vmap(self._draw_group, (None, 0))(shared | {GROUP: which[0]}, keys)
        draws = jnp.clip(jnp.nan_to_num(draws), -_LARGEST, _LARGEST)
        centre = draws.mean(axis=0)
        sd = draws.std(axis=0) + _LEAST_SD

        # The groups and the probes go through one call, so that the prior is compiled only once.
        probes = centre[None] + sd[None] * probe_offsets(size)
        probed = which if self._differ_by_design else which[:1]
        positions = jnp.concatenate([group_level, jnp.tile(probes, (len(probed), 1))])
        owners = jnp.concatenate([which, jnp.repeat(probed, len(probes))])
        theta, log_densities = jax.vmap(self._at_group, (None, 0, 0))(shared, positions, owners)
        theta = {name: values[:groups] for name, values in theta.items()}
        at_probes = log_densities[groups:].sum(axis=1).reshape(len(probed), -1)
        return theta, log_shared, log_densities[:groups], centre, sd, at_probes
