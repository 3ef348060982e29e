"""Many subjects, sites or patients: parameters with a value for each, and the prior of one."""

from collections.abc import Callable, Mapping
from copy import copy
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import constraints
from numpyro.distributions.constraints import Constraint

from ..data.groups import group_rows, label_text
from ..errors import InputError
from ..host.groups import GROUP
from ..user_types import UserColumn
from .priors.bare import bare_support
from .priors.prior import Entry, Prior, Theta
from .simulators.table import Table


class PerGroup:
    """A prior entry with a value for each group.

    The simulator gets its own group's value. It also gets the shared parameters, but for those that a `PerGroup` law
    reads, which belong to the population. In `samples`, the groups follow the draws' axis, in order of first
    appearance.

    Args:
        law: Any prior entry. A function of earlier parameters pools the groups; a plain distribution leaves them
            separate.
    """

    def __init__(self, law: Entry) -> None:
        if isinstance(law, PerGroup):
            raise InputError("A PerGroup cannot hold another: there is one level of groups.")
        self.law = law

    def __repr__(self) -> str:
        return f"PerGroup({self.law!r})"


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


class Groups:
    """The groups of a problem's rows, and the prior of one of them.

    Attributes:
        labels: The groups' names, in order of first appearance.
        rows: The observed rows of each group.
        prior: The prior of one simulation: every parameter, with one group's values, and a group's number at random.
        own: The names of the group-level parameters, which have a value for each group.
        shared: The names of the other parameters.
        population: The shared parameters that the laws of group-level ones read.
        padded: Whether a simulation may have more rows than its group, which are then dropped.
    """

    def __init__(self, entries: Mapping[str, Entry | PerGroup], labels: UserColumn, count: int) -> None:
        rows = group_rows(labels, count)
        self.labels = [label_text(label) for label in rows]
        self.rows = list(rows.values())
        self.padded = False
        self.own = [name for name, entry in entries.items() if isinstance(entry, PerGroup)]
        self.shared = [name for name in entries if name not in self.own]
        laws = {name: entry.law if isinstance(entry, PerGroup) else entry for name, entry in entries.items()}
        self.prior = Prior(laws | {GROUP: dist.DiscreteUniform(0, len(self.rows) - 1)})
        parents = _parents(self.prior)
        for name in self.shared:
            if wrong := parents[name] & set(self.own):
                raise InputError(
                    f"The prior of {name!r} reads {wrong.pop()!r}, which differs by group: make it a PerGroup too."
                )
        self.population = [name for name in self.shared if any(name in parents[child] for child in self.own)]
        if discrete := [name for name in self.prior.discrete if name != GROUP]:
            raise InputError(f"With groups, every parameter must be continuous, and {discrete[0]!r} is a whole number.")

    @property
    def seen(self) -> list[str]:
        """The parameters that vary, and that the simulator gets."""
        return [name for name in self.prior.varying if name != GROUP and name not in self.population]

    def whole_prior(self) -> Prior:
        """The prior of all the groups together, as a result has it."""

        def for_all_groups(name: str, theta: Theta) -> dist.Distribution:
            group_level = {other: theta[other] for other in self.own if other in theta}
            return _Stacked(lambda values: self.prior.law(name, theta | values), group_level, len(self.rows))

        entries = {name: entry for name, entry in self.prior.entries.items() if name != GROUP}
        return Prior(entries | {name: partial(for_all_groups, name) for name in self.own})

    def completed(self, table: Table) -> Table:
        """The table, with placeholders for the parameters that the simulator does not get, which it need not hold."""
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
