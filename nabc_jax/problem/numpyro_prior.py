"""A numpyro model as a prior. Each of its sites becomes one entry of the usual dict.

An entry runs the model with the earlier parameters put in, and takes the law that its own site then has. For a site in
plates of the groups, every group is given this one's values, and the law is that at its place along the plates.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Int
from numpyro.ops.provenance import eval_provenance

from ..data.containers import rows_of
from ..data.factors import Levels
from ..data.groups import group_rows
from ..data.table import DataTable
from ..errors import InputError
from ..host.groups import GROUP
from ..user_types import UserData, UserFunction
from .groups import PerGroup
from .priors.group_laws import DesignDependent, GroupDesign, wants_covariates
from .priors.model_trace import Model
from .priors.plates import Axes, Places, for_all_groups, law_at, value_at
from .priors.prior import Entry, Theta

_TOLERANCE = 1e-3  # relative, within which two ways of working out a site agree

_OfGroups = dict[str, Int[np.ndarray, " groups"]]
"""The place of each group along each plate. `GROUP` stands for an axis of the groups themselves."""


class _Structure(NamedTuple):
    """How a model's sites hang together."""

    parents: dict[str, list[str]]  # the sample sites that each site reads
    axes: dict[str, Axes]  # none for a shared site

    @property
    def group_level(self) -> list[str]:
        return [name for name, axes in self.axes.items() if axes]


def _structure_of(model: Model, levels: Mapping[str, Levels]) -> _Structure:
    """The structure of a model whose plates stand for these levels."""

    def laws(**values: Array) -> dict[str, list[Array]]:
        sites = model.sites(values).items()
        return {name: jax.tree.leaves(site.value if site.law is None else site.law) for name, site in sites}

    sampled = {name: jax.ShapeDtypeStruct(x.shape, x.dtype) for name, x in model.outline.items() if x.is_sampled}
    read = eval_provenance(laws, **sampled)
    parents = {name: sorted(frozenset().union(*read[name])) for name in model.outline}
    axes: dict[str, Axes] = {}
    for name, site in model.outline.items():
        axes[name] = site.axes
        plates = sorted({plate for parent in parents[name] for plate in axes[parent]})
        if site.axes or not plates:
            continue
        candidates = [*plates, GROUP] if len(plates) == 1 else [GROUP]
        fitting = [plate for plate in candidates if site.shape[:1] == (len(levels[plate].labels),)]
        if site.is_sampled or not fitting:
            raise InputError(
                f"The site {name!r} reads sites of the plate {plates[0]!r}, and has no axis of the groups. "
                "Put it in the plates, or give it one axis with the groups in order of first appearance. A value for "
                "them all can be worked out from the result's draws."
            )
        axes[name] = {fitting[0]: 0}
    return _Structure(parents, axes)


def _law_given(model: Model, structure: _Structure, name: str, theta: Theta, places: Places) -> dist.Distribution:
    """The law of a site, or of one group's part of it, given the earlier parameters of that group."""
    parents, axes = structure
    values = {other: for_all_groups(theta[other], axes[other], model.outline[other].shape) for other in parents[name]}
    return law_at(model.sites(model.placeholders | values, name)[name], axes[name], places)


def _agree(first: dist.Distribution, second: dist.Distribution, value: Array) -> Bool[Array, ""]:
    """Whether two laws have the same density at a value, or are the same point mass."""
    one, other = (law.v if isinstance(law, dist.Delta) else law.log_prob(value) for law in (first, second))
    return jnp.allclose(one, other, _TOLERANCE, _TOLERANCE * (not isinstance(first, dist.Delta)), equal_nan=True)


def _sites_that_differ(
    model: Model, structure: _Structure, places: _OfGroups, other: Model, other_places: _OfGroups
) -> list[str]:
    """The sites whose law for some group, in a run of the whole model, is not what `_law_given` finds in the other."""

    def compare(pair: tuple[Places, Places]) -> dict[str, Bool[Array, ""]]:
        here, there = pair
        sites = model.sites(model.placeholders)
        own = {name: value_at(site.value, structure.axes[name], here) for name, site in sites.items()}
        whole = {name: law_at(sites[name], structure.axes[name], here) for name in structure.group_level}
        return {name: _agree(x, _law_given(other, structure, name, own, there), own[name]) for name, x in whole.items()}

    agreed = jax.device_get(jax.lax.map(compare, (places, other_places)))
    return [name for name in structure.group_level if not agreed[name].all()]


@dataclass(frozen=True, eq=False)
class _ModelOfGroups:
    """A model with plates of groups, and the groups that it was fitted to."""

    model: Model
    structure: _Structure
    fitted: GroupDesign
    places: _OfGroups

    def _with_rows(self, covariates: UserData, count: int) -> Model:
        return replace(self.model, covariates=covariates, count=count)

    @property
    def _goes_by_covariates(self) -> bool:
        """Whether other groups take a run of the model on their own covariates, and not the first group's law."""
        return self.model.covariates is not None and len(self.model.factors) == 1

    @cached_property
    def _tied_to_fitted_groups(self) -> list[str]:
        """The sites whose law for a fitted group is not the one that it would have as a new group."""
        at_start = {plate: 0 * own for plate, own in self.places.items()}
        if not self._goes_by_covariates:
            return _sites_that_differ(self.model, self.structure, self.places, self.model, at_start)
        last = {plate: own[-1:] for plate, own in self.places.items()}
        alone = self._with_rows(rows_of(self.model.covariates, last[GROUP]), 1)
        try:
            axes = self.structure.axes
            if long := [name for name in axes if any(alone.outline[name].shape[k] > 1 for k in axes[name].values())]:
                return long
            return _sites_that_differ(self.model, self.structure, last, alone, {x: 0 * own for x, own in last.items()})
        except InputError:  # the model holds an array with a value for each fitted group
            return self.structure.group_level

    def _among_the_fitted(self, design: GroupDesign) -> Int[np.ndarray, " groups"] | None:
        """The places of some groups among the fitted ones; None if one is new, or has other covariates."""
        places = Levels.of(design.labels, None).places_among(Levels.of(self.fitted.labels, None))
        columns = {} if self.model.covariates is None else self.fitted.columns
        are_same = (np.array_equal(design.columns.get(name, ()), x[places]) for name, x in columns.items())
        return places if places.min() >= 0 and all(are_same) else None

    def entry(self, name: str, design: GroupDesign) -> Entry:
        """A site's entry, for the groups of a design."""
        model = self.model
        count = len(design.labels)
        if (fitted := self._among_the_fitted(design)) is not None:
            places = {plate: own[fitted] for plate, own in self.places.items()}
        elif tied := self._tied_to_fitted_groups:
            raise InputError(
                f"The site {tied[0]!r} rests on the fitted groups as a whole, so it has no law for a new group, or for "
                "new covariates. Give the model what it needs of each group in covariates=, and work out such numbers "
                "as their mean beforehand. With several factors, write the prior as a dict."
            )
        elif self._goes_by_covariates:
            model = self._with_rows(design.covariates, count)
            places = dict.fromkeys(self.places, np.arange(count))
        else:
            places = dict.fromkeys(self.places, np.zeros(count, int))

        def law(theta: Theta) -> dist.Distribution:
            own = {plate: jnp.asarray(x)[theta[GROUP]] for plate, x in places.items()}
            return _law_given(model, self.structure, name, theta, own)

        return law


@dataclass(frozen=True)
class _SiteInPlates(DesignDependent):
    model: _ModelOfGroups
    name: str

    def for_design(self, design: GroupDesign) -> Entry:
        return self.model.entry(self.name, design)


def _shared_entry(model: Model, structure: _Structure, name: str) -> Entry:
    """A plain distribution if the site reads no other, as a user's dict would have."""
    entry = partial(_law_given, model, structure, name, places={})
    return entry if structure.parents[name] else entry({})


def _levels_of_plates(model: Model, design: GroupDesign, factors: list[str]) -> dict[str, Levels]:
    """What each plate that is named as a factor stands for. If the groups have no name, it is the one of their size."""
    groups = Levels.of(design.labels, None)
    count = len(groups.labels)
    of_their_size = [name for name, size in model.plates.items() if size == count]
    levels = {name: Levels.of(design.labels, [name]) for name in factors if name in model.plates}
    if not factors and len(of_their_size) == 1:
        levels = {of_their_size[0]: groups}
    elif of_their_size and not levels:
        raise InputError(
            f"No plate of the prior is named as a column of groups, which has {factors}. If {of_their_size[0]!r} is "
            f"theirs, give groups={{{of_their_size[0]!r}: labels}}."
        )
    for name, own in levels.items():
        if model.plates[name] not in (len(own.labels), count):
            raise InputError(
                f"The plate {name!r} has the size {model.plates[name]}, and there are {len(own.labels)} labels."
            )
    return {name: own if model.plates[name] == len(own.labels) else groups for name, own in levels.items()} | {
        GROUP: groups
    }


def is_model(prior: object) -> TypeGuard[UserFunction]:
    """Whether a user's prior is a numpyro model, and not a dict or a mistake."""
    return callable(prior) and not isinstance(prior, Mapping | dist.Distribution | type)


def _model_of_all_rows(function: UserFunction, covariates: UserData) -> Model:
    is_wanted = wants_covariates(function, covariates is not None, "The prior's model")
    return Model(function, covariates if is_wanted else None)


def plates_of(function: UserFunction, covariates: UserData) -> list[str]:
    """The names of a model's plates; none, if it cannot be run with these covariates."""
    try:
        return list(_model_of_all_rows(function, covariates).plates)
    except InputError:
        return []


def entries_of_model(function: UserFunction, covariates: UserData = None) -> dict[str, Entry]:
    """The prior of a problem with no groups. A model that takes `covariates` gets them all."""
    model = _model_of_all_rows(function, covariates)
    structure = _structure_of(model, {})
    return {name: _shared_entry(model, structure, name) for name in model.outline}


def entries_with_groups(function: UserFunction, design: GroupDesign, factors: list[str]) -> dict[str, Entry | PerGroup]:
    """The prior of a problem with these groups, whose columns have the names of the `factors`."""
    is_wanted = wants_covariates(function, design.covariates is not None, "The prior's model")
    model = Model(function, design.covariates if is_wanted else None, explain=design.why_not)
    levels = _levels_of_plates(model, design, factors)
    model = replace(model, factors=tuple(plate for plate in levels if plate != GROUP))
    structure = _structure_of(model, levels)
    places = {plate: own.of_groups for plate, own in levels.items()}
    if coupled := _sites_that_differ(model, structure, places, model, places):
        raise InputError(
            f"The site {coupled[0]!r} of one group reads the values of other groups. Each may read only its own, and "
            "the sites outside the plates. Along a plate, the labels stand in their order of first appearance."
        )
    of_groups = _ModelOfGroups(model, structure, design, places)

    def entry(name: str, axes: Axes) -> Entry | PerGroup:
        if not axes:
            return _shared_entry(model, structure, name)
        is_by_group = any(levels[plate].factor == levels[GROUP].factor for plate in axes)
        return PerGroup(_SiteInPlates(of_groups, name), None if is_by_group else list(axes))

    return {name: entry(name, axes) for name, axes in structure.axes.items()}


def entries_in_table(model: UserFunction, table: DataTable, factors: list[str]) -> Mapping[str, Entry | PerGroup]:
    """A numpyro model as a dict of entries. The `factors` are the columns of the table's groups."""
    if table.groups is None:
        return entries_of_model(model, table.covariates)
    rows = group_rows(table.groups, sum(map(len, table.series)))
    return entries_with_groups(model, GroupDesign.of(rows, table.covariates), factors)
