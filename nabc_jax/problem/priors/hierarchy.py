"""A prior over many groups, in free coordinates: one vector for the shared parameters, and one for each group's own."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

from ...host.groups import GROUP
from ..groups import Groups
from .bare import bare_support
from .coordinates import Coordinates
from .prior import Prior, Theta

_DRAWS = 64  # that show roughly where a group's law lies
_NOTHING = "(nothing)"  # a fixed parameter, since a prior must have an entry


def _transform(law: Any) -> Any:
    """An interval stands as it is: on a logit scale, a posterior near its end would bend, and grow a long tail."""
    interval = isinstance(bare_support(law), constraints.interval)
    return transforms.IdentityTransform() if interval else transforms.biject_to(law.support)


class Point(NamedTuple):
    """What the prior says of some chains' coordinates. All have the chains along their first axis."""

    theta: Theta  # of one simulation, by (chains, groups)
    log_shared: Any
    log_own: Any  # by (chains, groups)
    centre: Any  # of a normal law close to that of a group's coordinates
    spread: Any


class Hierarchy(ABC):
    """`seen` and `hidden` are the positions of the shared coordinates that the simulator gets, and of the others."""

    seen = hidden = np.zeros(0, int)

    @abstractmethod
    def at(self, shared: np.ndarray, own: np.ndarray) -> Point:
        """`shared` is by (chains, coordinates), and `own` by (chains, groups, coordinates)."""

    @abstractmethod
    def free(self, theta: Theta, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The shared and the own coordinates of some simulations' parameters, a row for each."""


class Separate(Hierarchy):
    """Data sets that share nothing, each under the same prior. `draws` are some of its own."""

    def __init__(self, coordinates: Coordinates, draws: Theta, rng: np.random.Generator) -> None:
        self.coordinates = coordinates
        free = coordinates.to_free(draws, rng)
        self._moments = free.mean(axis=0), free.std(axis=0) + 1e-12

    def at(self, shared: np.ndarray, own: np.ndarray) -> Point:
        found = self.coordinates.from_free(own.reshape(-1, own.shape[2]))
        theta, log_own = jax.tree.map(lambda x: x.reshape(*own.shape[:2], *x.shape[1:]), found)
        return Point(theta, np.zeros(len(own)), log_own, *(np.tile(x, (len(own), 1)) for x in self._moments))

    def free(self, theta: Theta, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((len(own := self.coordinates.to_free(theta, rng)), 0)), own


class Pooled(Hierarchy):
    """The prior of a problem with groups. A group's coordinates do not depend on the population's parameters."""

    def __init__(self, groups: Groups) -> None:
        self.prior, self.own = groups.prior, groups.own
        entries = {name: self.prior.entries[name] for name in groups.shared}
        self.shared = Coordinates(Prior(entries or {_NOTHING: dist.Delta(0.0)}))
        names = np.repeat(list(self.shared.sizes), list(self.shared.sizes.values()))
        self.seen, self.hidden = (np.flatnonzero(np.isin(names, groups.population) == x) for x in (False, True))
        self._shapes = {name: x.shape for name, x in jax.eval_shape(self._parts, self.prior.example).items()}
        self._at, self._own_free = jax.jit(jax.vmap(self._chain)), jax.jit(jax.vmap(self._free))

    def _parts(self, theta: Theta) -> Theta:
        moving = (name for name in self.own if name in self.prior.varying)
        return {name: _transform(self.prior.law(name, theta)).inv(theta[name]) for name in moving}

    def _free(self, theta: Theta) -> Any:
        parts = self._parts(theta)
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(parts[name]) for name in self.own if name in parts)])

    def _group(self, shared: Theta, free: Any = None, key: Any = None) -> tuple[Theta, Any]:
        """One group's parameters at these coordinates, with their log density; or else drawn with the key."""
        theta, total, start = dict(shared), 0.0, 0
        for place, name in enumerate(self.own):
            law = self.prior.law(name, dict.fromkeys(self.prior.entries) | theta)
            if free is None or name not in self._shapes:
                theta[name] = jnp.asarray(
                    law.sample(jax.random.key(0) if key is None else jax.random.fold_in(key, place))
                )
                continue
            part, transform = (
                free[start : start + math.prod(self._shapes[name])].reshape(self._shapes[name]),
                _transform(law),
            )
            theta[name], start = transform(part), start + part.size
            total += jnp.sum(law.log_prob(theta[name])) + jnp.sum(transform.log_abs_det_jacobian(part, theta[name]))
            if law.support is not None:
                total = jnp.where(jnp.all(law.support(theta[name])), total, -jnp.inf)
        return theta, jnp.where(jnp.isfinite(total), total, -jnp.inf)

    def _chain(self, shared_free: Any, own: Any) -> Point:
        shared, log_shared = self.shared.theta_of(shared_free)
        shared.pop(_NOTHING, None)
        at = jax.vmap(lambda free: self._group(shared, free))
        draws = jax.vmap(lambda key: self._free(self._group(shared, key=key)[0] | {GROUP: 0}))(
            jax.random.split(jax.random.key(0), _DRAWS)
        )
        # A parabola through three points of the log density makes the draws' moments exact, if the law is normal.
        draws = jnp.clip(jnp.nan_to_num(draws), -1e15, 1e15)
        centre, spread = draws.mean(axis=0), draws.std(axis=0) + 1e-12
        steps = jnp.concatenate([jnp.diag(spread), -jnp.diag(spread), jnp.zeros((1, len(spread)))])
        theta, logs = at(jnp.concatenate([own, centre[None] + steps]))
        log_own, up, down, middle = jnp.split(logs, len(own) + len(spread) * np.arange(3))
        curvature = 2 * middle - up - down
        normal = (curvature > 0.25) & (curvature < 4)
        centre += jnp.where(normal, spread * (up - down) / (2 * curvature), 0.0)
        theta = {name: x[: len(own)] for name, x in theta.items()}
        return Point(theta, log_shared, log_own, centre, jnp.where(normal, spread / jnp.sqrt(curvature), spread))

    def at(self, shared: np.ndarray, own: np.ndarray) -> Point:
        theta, *others = jax.device_get(self._at(shared, own))
        theta[GROUP] = np.broadcast_to(np.arange(own.shape[1], dtype=self.prior.example[GROUP].dtype), own.shape[:2])
        return Point(self.prior.in_order(theta), *(np.asarray(x, float) for x in others))

    def free(self, theta: Theta, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        own = np.clip(np.nan_to_num(np.asarray(self._own_free(theta), float)), -1e15, 1e15)
        if not self.shared.dimension:
            return np.zeros((len(own), 0)), own
        return self.shared.to_free({name: theta[name] for name in self.shared.prior.entries}, rng), own
