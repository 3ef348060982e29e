"""Many subjects, sites or patients: parameters with a value for each, and the prior of one."""

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, PyTree
from numpyro.distributions import constraints
from numpyro.distributions.constraints import Constraint

from ..data.covariates import Coding
from ..data.factors import Levels
from ..data.groups import group_rows, label_text
from ..errors import InputError
from ..host.groups import GROUP
from ..numerics.compiling import quick_jit
from ..user_types import UserColumn, UserData
from .priors.bare import bare_support
from .priors.group_laws import DesignDependent, GroupDesign, LawOfCovariates, entry_by_group
from .priors.prior import Entry, Prior, Theta
from .simulators.table import Table

_TRIAL_DRAWS = 8  # from the prior, that show whether a law changes with the other parameters


class PerGroup:
    """A prior entry with a value for each group.

    The simulator gets its own group's value. It also gets the shared parameters, but for those that a `PerGroup` law
    reads, which belong to the population. In `samples`, the groups follow the draws' axis, in order of first
    appearance.

    Args:
        law: Any prior entry. A function of earlier parameters pools the groups; a plain distribution leaves them
            separate. A function with an argument named `covariates` also gets those that are constant within its
            group, as in `lambda theta, covariates: dist.Normal(theta["slope"] * covariates["weight"], 1)`.
        by: With several columns of `groups`, the one or those for whose labels the parameter differs: by default, all.
            In `samples` it then has a value for each of those labels. A parameter that the law of a finer one reads,
            as a person's may read their site's, belongs to the population too.
    """

    by: tuple[str, ...] | None = None  # the default also serves entries that an earlier release pickled

    def __init__(
        self, law: Entry | Callable[..., dist.Distribution] | DesignDependent, by: str | Iterable[str] | None = None
    ) -> None:
        if isinstance(law, PerGroup):
            raise InputError("A PerGroup cannot hold another. For several factors, give each entry its own by=.")
        self.law = law
        if by is not None:
            self.by = tuple(map(str, by)) if isinstance(by, Iterable) and not isinstance(by, str) else (str(by),)

    def __repr__(self) -> str:
        return f"PerGroup({self.law!r}{'' if self.by is None else f', by={self.by!r}'})"


def require_factors(entries: Mapping[str, Entry | PerGroup], factors: list[str] | None) -> None:
    """Refuse a `PerGroup` that names other columns than these, of a problem's groups. None stands for no groups."""
    for name, entry in entries.items():
        if not isinstance(entry, PerGroup):
            continue
        if factors is None:
            raise InputError(
                f"The prior of {name!r} is a PerGroup, so the problem needs groups=, a label for each row."
            )
        if entry.by is not None and not (entry.by and set(entry.by) <= set(factors)):
            raise InputError(
                f"The prior of {name!r} differs by {list(entry.by)}, and the columns of groups are {factors}. Give "
                "groups as a frame or a dict, with a column for each factor, and not as their names."
            )


class _RecordingParameters(dict[str, Array]):
    """Parameters that record in `names_read` which of them a prior's function asks for.

    The inputs that its jaxpr uses would not do: a parameter that is read only for its shape is not among them.
    """

    def __init__(self, theta: Theta, names_read: set[str]) -> None:
        super().__init__(theta)
        self.names_read = names_read

    def __getitem__(self, name: str) -> Array:
        self.names_read.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: object = None) -> object:  # pyright: ignore[reportIncompatibleMethodOverride]
        self.names_read.add(name)
        return super().get(name, default)


def _parents(prior: Prior) -> dict[str, set[str]]:
    """The earlier parameters that each entry of a prior reads."""
    parents: dict[str, set[str]] = {name: set() for name in prior.entries}

    def trace(theta: Theta) -> None:
        for name, entry in prior.entries.items():
            if not isinstance(entry, dist.Distribution):
                entry(_RecordingParameters(prior.in_order(theta, name), parents[name]))

    jax.eval_shape(trace, prior.example)
    return parents


def _sources(prior: Prior, parents: dict[str, set[str]]) -> dict[str, set[str]]:
    """For each point mass, the parameters that vary and that it is worked out from, directly or through others."""
    sources: dict[str, set[str]] = {}
    for name in prior.entries:
        if name not in prior.varying:
            sources[name] = set().union(*(sources.get(parent, {parent}) for parent in parents[name]))
    return sources


def _is_noise(prior: Prior, name: str, parents: dict[str, set[str]]) -> bool:
    """Whether a parameter has one law whatever the others are. It may still read them, as numpyro's `reparam` does."""
    if not parents[name]:
        return True

    def log_densities(keys: Array) -> Array:
        draws = jax.vmap(lambda key: prior.sample(partial(jax.random.fold_in, key)))(keys)
        return jax.vmap(lambda theta: jnp.sum(prior.law(name, theta).log_prob(draws[name][0])))(draws)

    return bool(np.ptp(quick_jit(log_densities)(jax.random.split(jax.random.key(0), _TRIAL_DRAWS))) == 0)


def _prior_of_one(entries: Mapping[str, Entry | PerGroup], design: GroupDesign, levels: dict[str, Levels]) -> Prior:
    """The prior of one simulation. Its group is drawn just before the first law that needs it, or else last."""
    any_group = dist.DiscreteUniform(0, len(design.labels) - 1)
    laws: dict[str, Entry] = {}
    for name, entry in entries.items():
        if not isinstance(entry, PerGroup):
            laws[name] = entry
        elif (by_group := entry_by_group(name, entry.law, design, levels[name])) is not None:
            laws |= {GROUP: any_group, name: by_group}
        else:
            laws[name] = cast(Entry, entry.law)
    return Prior(laws | {GROUP: any_group})


class Groups:
    """The groups of a problem's rows, and the prior of one of them.

    A group's value may be a point mass that is worked out from the population or from covariates, as `mean + sd * z`
    is in a non-centred model. The likelihood then takes that value, and not the `z`.

    Args:
        entries: The user's prior.
        labels: The group of each row.
        count: The number of rows.
        covariates: Those of each row, or None.
        fitted: The coding of the problem's own covariates, if these rows are others.

    Attributes:
        labels: The groups' names, in order of first appearance.
        rows: The observed rows of each group.
        prior: The prior of one simulation: every parameter, with one group's values, and a group's number at random.
        own: The names of the group-level parameters, which have a value for each group.
        levels: For each of those, the labels for which it differs.
        parents: The parameters that each law reads.
        shared: The names of the other parameters.
        population: The parameters that the simulator does not get: those that the law of a finer one reads,
            shared point masses that are worked out from those, and any such `z`.
        seen: The parameters that the likelihood takes.
        behind_seen: The parameters on which those rest: themselves, and any that they are worked out from.
        differ_by_design: Whether a law depends on which group it is for.
        padded: Whether a simulation may have more rows than its group, which are then dropped.
    """

    def __init__(
        self,
        entries: Mapping[str, Entry | PerGroup],
        labels: UserColumn,
        count: int,
        covariates: UserData = None,
        fitted: Coding | None = None,
    ) -> None:
        rows = group_rows(labels, count)
        design = GroupDesign.of(rows, covariates, fitted)
        self.labels = [label_text(label) for label in rows]
        self.rows = list(rows.values())
        self.padded = False
        self.levels = {name: Levels.of(design.labels, x.by) for name, x in entries.items() if isinstance(x, PerGroup)}
        self.own = list(self.levels)
        self.shared = [name for name in entries if name not in self.own]
        self.prior = _prior_of_one(entries, design, self.levels)
        self.differ_by_design = list(self.prior.entries)[-1] != GROUP
        parents = self.parents = _parents(self.prior)
        self._require_nesting(parents)
        if discrete := [name for name in self.prior.discrete if name != GROUP]:
            raise InputError(f"With groups, every parameter must be continuous, and {discrete[0]!r} is a whole number.")
        sources = _sources(self.prior, parents)
        hidden = {GROUP} | {name for child in self.own for name in parents[child] if self._is_coarser(name, child)}
        behind_point_masses = set().union(*(sources[name] for name in self.own if sources.get(name, set()) & hidden))
        hidden |= {name for name in self.own if name in behind_point_masses and _is_noise(self.prior, name, parents)}
        from_hidden = [name for name in sources if sources[name] & hidden]
        hidden |= {name for name in from_hidden if name in self.shared}
        self.population = [name for name in entries if name in hidden]
        self.seen = [name for name in entries if name not in hidden and name in (*self.prior.varying, *from_hidden)]
        self.behind_seen = set(self.seen).union(*(sources.get(name, ()) for name in self.seen))

    def _is_coarser(self, name: str, other: str) -> bool:
        """Whether a parameter is shared, or differs by other factors than one whose law reads it."""
        return name not in self.levels or self.levels[name].factor != self.levels[other].factor

    def _require_nesting(self, parents: dict[str, set[str]]) -> None:
        """Refuse a law that reads a parameter which has several values where it has one."""
        for name, read in parents.items():
            for other in sorted(read & set(self.own)):
                if name not in self.levels:
                    raise InputError(
                        f"The prior of {name!r} reads {other!r}, which differs by group: make it a PerGroup too."
                    )
                if not self.levels[name].is_within(self.levels[other]):
                    raise InputError(
                        f"The prior of {name!r} reads {other!r}, which differs within a level of "
                        f"{self.levels[name].factor!r}. If labels repeat, as when every site has a person 1, name both "
                        "columns in its by=."
                    )

    def doubts(self) -> list[str]:
        """Warnings on the laws that take covariates."""
        laws = {name: law for name, law in self.prior.entries.items() if isinstance(law, LawOfCovariates)}
        return [text for name, law in laws.items() for text in law.doubts(name, self.prior.example)]

    @property
    def record(self) -> dict[str, PyTree]:
        """The groups, as a result's `info` holds them."""
        levels = {name: own._asdict() for name, own in self.levels.items() if own.labels != self.labels}
        return {"labels": self.labels, "own": self.own, "rows": list(self.rows)} | (
            {"levels": levels} if levels else {}
        )

    def whole_prior(self) -> Prior:
        """The prior of all the groups together, as a result has it."""

        def for_all_groups(name: str, theta: Theta) -> dist.Distribution:
            firsts = self.levels[name].firsts
            group_level = {
                other: theta[other][x.of_groups[firsts]] for other, x in self.levels.items() if other in theta
            }
            if self.differ_by_design:
                group_level[GROUP] = jnp.asarray(firsts)
            return _Stacked(lambda values: self.prior.law(name, theta | values), group_level, len(firsts))

        entries = {name: entry for name, entry in self.prior.entries.items() if name != GROUP}
        return Prior(entries | {name: partial(for_all_groups, name) for name in self.own})

    def completed(self, table: Table) -> Table:
        """The table, with placeholders for the parameters that the simulator does not get, which it need not hold."""
        if lacking := [name for name in self.seen if name not in self.prior.varying and name not in table.theta]:
            raise InputError(f"The table lacks the parameter {lacking[0]!r}, which its simulator must have been given.")
        shapes = {name: self.prior.example[name].shape for name in (*self.population, GROUP)}
        table = copy(table)
        table.theta = {name: np.zeros((len(table), *shape)) for name, shape in shapes.items()} | table.theta
        return table


class _Stacked(dist.Distribution):
    """One law for each group, which may read that group's values in `group_level`.

    It serves only to draw and to show bounds.
    """

    def __init__(self, law: Callable[[Theta], dist.Distribution], group_level: Theta, count: int) -> None:
        self._law = law
        self._group_level = group_level
        self._first = law({name: values[0] for name, values in group_level.items()})
        super().__init__((count, *self._first.batch_shape), self._first.event_shape)

    @property
    def support(self) -> Constraint | None:  # pyright: ignore[reportIncompatibleMethodOverride]
        """Each group's own interval, where its bounds may rest on that group's values."""
        first = bare_support(self._first)
        if not self._group_level or not (hasattr(first, "lower_bound") or hasattr(first, "upper_bound")):
            return self._first.support

        def ends(values: Theta) -> list[Array]:
            support = bare_support(self._law(values))
            bounds = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
            return [jnp.broadcast_to(bound, self._first.shape()) for bound in bounds]

        return constraints.interval(*jax.vmap(ends)(self._group_level))

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(cast(Array, key), self.batch_shape[0])
        return cast(Array, jax.vmap(lambda key, values: self._law(values).sample(key))(keys, self._group_level))
