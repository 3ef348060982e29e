"""A numpyro model as a prior. Each of its sites becomes one entry of the usual dict.

An entry runs the model with the earlier parameters put in, and takes the law that its own site then has. For a site in
the plate of the groups, every group is given this one's values, and the law is that of its place along the plate.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool, Int
from numpyro.distributions.constraints import Constraint
from numpyro.ops.provenance import eval_provenance

from ..data.containers import rows_of
from ..data.groups import label_key
from ..errors import InputError
from ..host.groups import GROUP
from ..user_types import UserData, UserFunction
from .groups import PerGroup
from .priors.group_laws import DesignDependent, GroupDesign, wants_covariates
from .priors.model_trace import Model, Site
from .priors.prior import Entry, Theta

_TOLERANCE = 1e-3  # relative, within which two ways of working out a site agree


class _OneOfPlate(dist.Distribution):
    """The law of one place along a batch axis of another."""

    def __init__(self, whole: dist.Distribution, axis: int, place: Int[ArrayLike, ""]) -> None:
        self._whole = whole
        self._axis = axis
        self._place = place
        super().__init__(whole.batch_shape[:axis] + whole.batch_shape[axis + 1 :], whole.event_shape)

    def _own(self, values: ArrayLike, leading: int = 0) -> Array:
        return jnp.take(values, self._place, leading + self._axis, mode="clip")

    @property
    def support(self) -> Constraint | None:  # pyright: ignore[reportIncompatibleMethodOverride]
        def own(bound: ArrayLike) -> ArrayLike:
            return self._own(jnp.broadcast_to(bound, self._whole.shape())) if np.ndim(bound) else bound

        return jax.tree.map(own, self._whole.support)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        return self._own(self._whole.sample(key, sample_shape), len(sample_shape))

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        return self._own(self._whole.log_prob(_for_all(value, self._axis, self._whole.shape())))


def _for_all(value: ArrayLike, axis: int | None, shape: tuple[int, ...]) -> Array:
    """One group's value of a site, as that of every group."""
    return jnp.asarray(value) if axis is None else jnp.broadcast_to(jnp.expand_dims(value, axis), shape)


def _law_at(site: Site, axis: int | None, place: Int[ArrayLike, ""]) -> dist.Distribution:
    """A site's law, or that of one group along its `axis`."""
    if site.law is None:
        return dist.Delta(site.value if axis is None else jnp.take(site.value, place, axis, mode="clip"))
    if axis is None:
        return site.law
    shape = site.law.batch_shape
    if isinstance(site.law, dist.ExpandedDistribution) and len(site.law.base_dist.batch_shape) < len(shape) - axis:
        return site.law.base_dist.expand(shape[:axis] + shape[axis + 1 :])  # every group has the same
    if type(site.law) is dist.MultivariateNormal:  # whose density XLA would work out for all groups, to give one's
        loc = jnp.broadcast_to(site.law.loc, site.law.shape())
        factor = jnp.broadcast_to(site.law.scale_tril, (*loc.shape, loc.shape[-1]))
        return dist.MultivariateNormal(
            loc.take(place, axis, mode="clip"), scale_tril=factor.take(place, axis, mode="clip")
        )
    return _OneOfPlate(site.law, axis, place)


class _Structure(NamedTuple):
    """How a model's sites hang together."""

    parents: dict[str, list[str]]  # the sample sites that each site reads
    axes: dict[str, int | None]  # of the groups in each site's value; None for a shared site


def _structure_of(model: Model, count: int) -> _Structure:
    """The structure of a model whose plate, if it has one, is for `count` groups."""

    def laws(**values: Array) -> dict[str, list[Array]]:
        sites = model.sites(values).items()
        return {name: jax.tree.leaves(site.value if site.law is None else site.law) for name, site in sites}

    sampled = {name: jax.ShapeDtypeStruct(x.shape, x.dtype) for name, x in model.outline.items() if x.is_sampled}
    read = eval_provenance(laws, **sampled)
    parents = {name: sorted(frozenset().union(*read[name])) for name in model.outline}
    axes: dict[str, int | None] = {}
    for name, site in model.outline.items():
        is_from_groups = any(axes[parent] is not None for parent in parents[name])
        axes[name] = site.axis
        if site.axis is None and is_from_groups:
            if site.is_sampled or site.shape[:1] != (count,):
                raise InputError(
                    f"The site {name!r} reads sites of the plate {model.plate!r}, and does not have a value for each "
                    "group. Put it in that plate, or work it out from the result's draws."
                )
            axes[name] = 0
    return _Structure(parents, axes)


def _law_given(model: Model, structure: _Structure, name: str, theta: Theta, place: ArrayLike) -> dist.Distribution:
    """The law of a site, or of one group's part of it, given the earlier parameters of that group."""
    parents, axes = structure
    values = {other: _for_all(theta[other], axes[other], model.outline[other].shape) for other in parents[name]}
    return _law_at(model.sites(model.placeholders | values, name)[name], axes[name], place)


def _agree(first: dist.Distribution, second: dist.Distribution, value: Array) -> Bool[Array, ""]:
    """Whether two laws have the same density at a value, or are the same point mass."""
    one, other = (law.v if isinstance(law, dist.Delta) else law.log_prob(value) for law in (first, second))
    return jnp.allclose(one, other, _TOLERANCE, _TOLERANCE * (not isinstance(first, dist.Delta)), equal_nan=True)


def _sites_that_differ(model: Model, structure: _Structure, other: Model, places: list[tuple[int, int]]) -> list[str]:
    """The sites whose law for a group, in a run of the whole model, is not what `_law_given` finds in the other.

    Each of the `places` is that of one group, in the first model and in the other.
    """
    axes = structure.axes

    @jax.jit
    def compare(place: Int[ArrayLike, ""], other_place: Int[ArrayLike, ""]) -> dict[str, Bool[Array, ""]]:
        sites = model.sites(model.placeholders)
        own = {name: x.value if axes[name] is None else x.value.take(place, axes[name]) for name, x in sites.items()}
        return {
            name: _agree(_law_at(site, axis, place), _law_given(other, structure, name, own, other_place), own[name])
            for name, site in sites.items()
            if (axis := axes[name]) is not None
        }

    found = [compare(*pair) for pair in places]
    return [name for name in axes if not all(agreed.get(name, True) for agreed in found)]


@dataclass(frozen=True, eq=False)
class _Plate:
    """A model with a plate of groups, and the groups that it was fitted to."""

    model: Model
    structure: _Structure
    fitted: GroupDesign

    def _with_rows(self, covariates: UserData, count: int) -> Model:
        return replace(self.model, covariates=None if self.model.covariates is None else covariates, count=count)

    @cached_property
    def _ties_to_other_groups(self) -> list[str]:
        """The sites whose law for a group changes when that group stands alone."""
        last = len(self.fitted.labels) - 1
        covariates = self.model.covariates
        alone = self._with_rows(None if covariates is None else rows_of(covariates, np.array([last])), 1)
        own = [name for name, axis in self.structure.axes.items() if axis is not None]
        try:
            if misshapen := [name for name in own if alone.outline[name].shape[self.structure.axes[name] or 0] != 1]:
                return misshapen
            return _sites_that_differ(self.model, self.structure, alone, [(last, 0)])
        except InputError:  # the model holds an array with a value for each fitted group
            return own

    def _fitted_places(self, design: GroupDesign) -> Int[np.ndarray, " groups"] | None:
        """The places of some groups among the fitted ones; None if one is new, or has other covariates."""
        known = {label_key(label): place for place, label in enumerate(self.fitted.labels)}
        places = np.array([known.get(label_key(label), -1) for label in design.labels])
        columns = {} if self.model.covariates is None else self.fitted.columns
        are_same = (np.array_equal(design.columns.get(name, ()), x[places]) for name, x in columns.items())
        return places if places.min() >= 0 and all(are_same) else None

    def entry(self, name: str, design: GroupDesign) -> Entry:
        """A site's entry, for the groups of a design."""
        model = self.model
        places = self._fitted_places(design)
        if places is None:
            if tied := self._ties_to_other_groups:
                raise InputError(
                    f"The site {tied[0]!r} rests on the fitted groups as a whole, so it has no law for a new group, or "
                    "for new covariates. Give the model what it needs of each group in covariates=, and work out such "
                    "numbers as their mean beforehand."
                )
            model = self._with_rows(design.covariates, len(design.labels))
            places = np.arange(len(design.labels))
        return lambda theta: _law_given(model, self.structure, name, theta, jnp.asarray(places)[theta[GROUP]])


@dataclass(frozen=True)
class _SiteInPlate(DesignDependent):
    plate: _Plate
    name: str

    def for_design(self, design: GroupDesign) -> Entry:
        return self.plate.entry(self.name, design)


def _shared_entry(model: Model, structure: _Structure, name: str) -> Entry:
    """A plain distribution if the site reads no other, as a user's dict would have."""
    entry = partial(_law_given, model, structure, name, place=0)
    return entry if structure.parents[name] else entry({})


def _plate_of_groups(model: Model, column: str | None, count: int) -> str | None:
    """The name of the groups' plate. If their column has no name, it is the one plate of their size."""
    of_their_size = [name for name, size in model.plates.items() if size == count]
    if column in model.plates:
        if column not in of_their_size:
            raise InputError(f"The plate {column!r} has the size {model.plates[column]}, and there are {count} groups.")
        return column
    if column is None and len(of_their_size) == 1:
        return of_their_size[0]
    if of_their_size:
        raise InputError(
            f"No plate of the prior is named as the column of groups, {column!r}. If {of_their_size[0]!r} is theirs, "
            f"give groups={{{of_their_size[0]!r}: labels}}."
        )
    return None


def is_model(prior: object) -> bool:
    """Whether a user's prior is a numpyro model, and not a dict or a mistake."""
    return callable(prior) and not isinstance(prior, Mapping | dist.Distribution | type)


def entries_of_model(function: UserFunction, covariates: UserData = None) -> dict[str, Entry]:
    """The prior of a problem with no groups. A model that takes `covariates` gets them all."""
    is_wanted = wants_covariates(function, covariates is not None, "The prior's model")
    model = Model(function, covariates if is_wanted else None)
    structure = _structure_of(model, 0)
    return {name: _shared_entry(model, structure, name) for name in model.outline}


def entries_with_groups(function: UserFunction, design: GroupDesign, column: str | None) -> dict[str, Entry | PerGroup]:
    """The prior of a problem with these groups, whose labels are a column of this name."""
    count = len(design.labels)
    is_wanted = wants_covariates(function, design.covariates is not None, "The prior's model")
    model = Model(function, design.covariates if is_wanted else None, explain=design.why_not)
    model = replace(model, plate=_plate_of_groups(model, column, count))
    structure = _structure_of(model, count)
    if coupled := _sites_that_differ(model, structure, model, [(0, 0), (count - 1, count - 1)]):
        raise InputError(
            f"The site {coupled[0]!r} of one group reads the values of other groups. Each may read only its own, and "
            "the sites outside the plate."
        )
    plate = _Plate(model, structure, design)
    return {
        name: _shared_entry(model, structure, name) if axis is None else PerGroup(_SiteInPlate(plate, name))
        for name, axis in structure.axes.items()
    }
