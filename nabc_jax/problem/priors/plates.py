"""One group's part of a site that lies in plates."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Int
from numpyro.distributions.constraints import Constraint

from .model_trace import Site

Axes = Mapping[str, int]
"""The axis of a site's value that runs along each of its plates."""

Places = Mapping[str, Int[ArrayLike, ""]]
"""One group's place along each plate."""


def _take(values: ArrayLike, place: Int[ArrayLike, ""], axis: int) -> Array:
    return jnp.take(values, place, axis, mode="clip")


class _OneOfPlate(dist.Distribution):
    """The law of one place along a batch axis of another."""

    def __init__(self, whole: dist.Distribution, axis: int, place: Int[ArrayLike, ""]) -> None:
        self._whole = whole
        self._axis = axis
        self._place = place
        super().__init__(whole.batch_shape[:axis] + whole.batch_shape[axis + 1 :], whole.event_shape)

    @property
    def support(self) -> Constraint | None:  # pyright: ignore[reportIncompatibleMethodOverride]
        def own(bound: ArrayLike) -> ArrayLike:
            whole = jnp.broadcast_to(bound, self._whole.shape())
            return _take(whole, self._place, self._axis) if np.ndim(bound) else bound

        return jax.tree.map(own, self._whole.support)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        return _take(self._whole.sample(key, sample_shape), self._place, len(sample_shape) + self._axis)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        everywhere = jnp.broadcast_to(jnp.expand_dims(value, self._axis), self._whole.shape())
        return _take(self._whole.log_prob(everywhere), self._place, self._axis)


def _law_along(law: dist.Distribution, axis: int, place: Int[ArrayLike, ""]) -> dist.Distribution:
    shape = law.batch_shape
    if isinstance(law, dist.ExpandedDistribution) and len(law.base_dist.batch_shape) < len(shape) - axis:
        return law.base_dist.expand(shape[:axis] + shape[axis + 1 :])  # every place has the same
    if type(law) is dist.MultivariateNormal:  # whose density XLA would work out at every place, to give one's
        loc = jnp.broadcast_to(jnp.asarray(law.loc), law.shape())
        factor = jnp.broadcast_to(jnp.asarray(law.scale_tril), (*loc.shape, loc.shape[-1]))
        return dist.MultivariateNormal(_take(loc, place, axis), scale_tril=_take(factor, place, axis))
    return _OneOfPlate(law, axis, place)


def _last_first(axes: Axes) -> list[str]:
    """The plates in an order in which taking one axis out does not move the others."""
    return sorted(axes, key=axes.__getitem__, reverse=True)


def value_at(value: Array, axes: Axes, places: Places) -> Array:
    """One group's part of a site's value."""
    for plate in _last_first(axes):
        value = _take(value, places[plate], axes[plate])
    return value


def law_at(site: Site, axes: Axes, places: Places) -> dist.Distribution:
    """The law of one group's part of a site. That of a deterministic site is a point mass."""
    if (law := site.law) is None:
        return dist.Delta(value_at(site.value, axes, places))
    for plate in _last_first(axes):
        law = _law_along(law, axes[plate], places[plate])
    return law


def for_all_groups(value: ArrayLike, axes: Axes, shape: tuple[int, ...]) -> Array:
    """A site's value, of this shape, in which every group has one group's part."""
    return jnp.broadcast_to(jnp.expand_dims(value, sorted(axes.values())), shape)
