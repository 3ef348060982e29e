"""A dict of numpyro distributions as one joint prior."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import takewhile
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import constraints, transforms

from ..errors import InputError, describe

Theta = dict[str, Any]
Entry = dist.Distribution | Callable[[Theta], dist.Distribution]


class Prior:
    """Each entry is a distribution, or a function from the earlier parameters to one.

    Samplers that move parameters work in *free* coordinates: one flat vector, in which a real or interval
    parameter stands as it is and any other is mapped to the real line. All methods take one draw.
    """

    def __init__(self, entries: Mapping[str, Entry]) -> None:
        if not isinstance(entries, Mapping) or not entries:
            raise InputError("prior must be a dict from parameter names to numpyro distributions.")
        for name, entry in entries.items():
            _require_entry(name, entry)
        self.entries = dict(entries)
        self.discrete: list[str] = []
        self._free_shapes: dict[str, tuple[int, ...]] = {}
        self.example: Theta = jax.eval_shape(self._inspect)

    def _inspect(self) -> Theta:
        theta: Theta = {}
        for name in self.entries:
            try:
                law = self.law(name, theta)
                theta[name] = jnp.asarray(law.sample(jax.random.key(0)))
            except Exception as error:
                hint = " A prior sees only the parameters before it." if isinstance(error, KeyError) else ""
                raise InputError(f"The prior of {name!r} cannot be sampled: {describe(error)}{hint}") from error
            if _support(law).is_discrete:
                self.discrete.append(name)
            elif not isinstance(law, dist.Delta):
                self._free_shapes[name] = tuple(_to_support(law).inverse_shape(theta[name].shape))
        return theta

    def law(self, name: str, theta: Theta) -> dist.Distribution:
        """The distribution of one parameter, given those before it."""
        entry = self.entries[name]
        return entry if isinstance(entry, dist.Distribution) else entry(self.in_order(theta, name))

    def in_order(self, theta: Theta, before: str | None = None) -> Theta:
        """The parameters, or those before one, as the prior lists them. JAX sorts every dict that it passes on."""
        return {name: theta[name] for name in takewhile(lambda name: name != before, self.entries)}

    def sample(self, key_for: Callable[[int], Array]) -> Theta:
        """One draw. `key_for` gives the key of the parameter at each position."""
        theta: Theta = {}
        for position, name in enumerate(self.entries):
            theta[name] = jnp.asarray(self.law(name, theta).sample(key_for(position)))
        return theta

    @property
    def moving(self) -> list[str]:
        """The parameters that have free coordinates: all but point masses and discrete ones."""
        return list(self._free_shapes)

    @cached_property
    def dimension(self) -> int:
        """The number of free coordinates."""
        return sum(math.prod(shape) for shape in self._free_shapes.values())

    def to_free(self, theta: Theta) -> Array:
        """The free coordinates of a draw."""
        return jnp.concatenate(
            [jnp.ravel(_to_support(self.law(name, theta)).inv(theta[name])) for name in self._free_shapes]
        )

    def from_free(self, free: Array) -> tuple[Theta, Array]:
        """The draw at these free coordinates, and their log density: -inf outside the support."""
        theta: Theta = {}
        total, inside, start = jnp.zeros(()), jnp.asarray(True), 0
        for name in self.entries:
            law = self.law(name, theta)
            if name not in self._free_shapes:  # a point mass
                theta[name] = jnp.asarray(law.sample(jax.random.key(0)))
                continue
            shape, transform = self._free_shapes[name], _to_support(law)
            part = free[start : start + math.prod(shape)].reshape(shape)
            start += part.size
            theta[name] = value = jnp.asarray(transform(part), self.example[name].dtype)
            total += jnp.sum(law.log_prob(value)) + jnp.sum(transform.log_abs_det_jacobian(part, value))
            inside &= _inside(law, value)
        return theta, jnp.where(inside & jnp.isfinite(total), total, -jnp.inf)

    def bounds(self, name: str, draws: Theta) -> tuple[np.ndarray, np.ndarray]:
        """The ends of one parameter's support at each of many draws."""

        def ends(theta: Theta) -> tuple[Any, Any]:
            support = _support(self.law(name, theta))
            if isinstance(support, type(constraints.simplex)):
                return 0.0, 1.0
            return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)

        def broadcast(theta: Theta) -> tuple[Array, ...]:
            return tuple(jnp.broadcast_to(end, jnp.shape(theta[name])) for end in ends(theta))

        fixed = isinstance(self.entries[name], dist.Distribution)
        pair = ends({}) if fixed else jax.vmap(broadcast)(draws)
        lower, upper = (np.broadcast_to(np.asarray(end, float), draws[name].shape) for end in pair)
        return lower, upper


def _require_entry(name: Any, entry: Any) -> None:
    if not isinstance(name, str) or not name:
        raise InputError(f"Parameter names must be text, not {name!r}.")
    if isinstance(entry, dist.Distribution):
        support = _support(entry)
        lower, upper = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
        if not support.is_discrete and not np.all(np.less(lower, upper)):
            raise InputError(f"The prior of {name!r} has a lower bound, {lower}, that is not below {upper}.")
    elif isinstance(entry, type) or not callable(entry):
        raise InputError(
            f"The prior of {name!r} must be a numpyro distribution such as dist.Uniform(0, 1), or a function "
            f"that returns one, not {entry!r}."
        )


def _support(law: dist.Distribution) -> Any:
    support: Any = law.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def _to_support(law: dist.Distribution) -> Any:
    # On a logit scale, a posterior against a bound would grow a long tail that proposals cover badly.
    if isinstance(_support(law), constraints.interval):
        return transforms.IdentityTransform()
    return transforms.biject_to(law.support)


def _inside(law: Any, value: Array) -> Array:
    """`log_prob` may be finite outside the support, and a transformed law may overstate its support."""
    inside = jnp.all(law.support(value))
    while isinstance(law, dist.Independent | dist.ExpandedDistribution):
        law = law.base_dist
    if isinstance(law, dist.TransformedDistribution):
        for transform in reversed(law.transforms):
            value = jnp.asarray(transform.inv(value))
        inside &= _inside(law.base_dist, value)
    return inside
