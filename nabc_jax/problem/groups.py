"""Many subjects, sites or patients: parameters with a value for each, and the simulation of one."""

import inspect
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Int
from numpyro.distributions.constraints import Constraint

from ..data.covariates import columns_in, is_category, rows_of
from ..errors import InputError
from ..host import HostSimulator
from ..host.groups import GROUP, OneGroup
from ..numerics.arrays import AnyArray
from ..user_types import UserColumn, UserData, UserFunction, UserSimulator
from .priors.prior import Entry, Prior, Theta
from .simulators.table import Table

_MISSING_LABELS = ("nan", "<NA>", "NaT", "")  # how NumPy and pandas print a missing value
_SEEDS = 2**31  # a JAX key takes any seed below this, with x64 or without

_Arguments = tuple[tuple[int, ...], dict[str, UserData]]
"""What a simulator gets after `theta`: by position, and by keyword."""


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


class Categories:
    """A text column inside compiled code, where text cannot go. Compare it with `==` or `!=`, or use its `codes`."""

    def __init__(self, codes: Int[Array, " rows"], levels: list[str]) -> None:
        self.codes = codes
        self.levels = levels
        self.shape = codes.shape

    def __eq__(self, level: object) -> Bool[Array, " rows"]:  # pyright: ignore[reportIncompatibleMethodOverride]
        if level not in self.levels:
            raise InputError(f"{level!r} is none of this covariate's categories, {self.levels}.")
        return self.codes == self.levels.index(str(level))

    def __ne__(self, level: object) -> Bool[Array, " rows"]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return ~self.__eq__(level)

    def __len__(self) -> int:
        return len(self.codes)


def arguments_of(function: UserFunction) -> dict[str, inspect.Parameter]:
    """The simulator's arguments after the first two."""
    function = function.fn if isinstance(function, HostSimulator) else function
    with suppress(ValueError, TypeError):
        return dict(list(inspect.signature(function).parameters.items())[2:])
    return {}


def rewrapped(simulate: UserFunction, change: Callable[[UserFunction], UserFunction]) -> UserFunction:
    """A simulator of the same kind, whose function is changed."""
    if not isinstance(simulate, HostSimulator):
        return change(simulate)
    function = simulate.fn if type(simulate).__call__ is HostSimulator.__call__ else simulate
    timeout = getattr(simulate, "timeout", None)
    return HostSimulator(change(function), timeout, batched=getattr(simulate, "batched", False))


def with_covariates(simulate: UserSimulator, covariates: UserData) -> UserFunction:
    """The simulator with its covariates given, if it takes any.

    One in JAX gets NumPy arrays in the place of a frame.
    """
    arguments = arguments_of(simulate)
    if "covariates" not in arguments:
        return simulate
    if covariates is None:
        if arguments["covariates"].default is inspect.Parameter.empty:
            raise InputError("The simulator takes covariates, and the problem has none: give it covariates=.")
        return simulate
    if not isinstance(simulate, HostSimulator):
        columns = columns_in(covariates)
        covariates = columns.get("", columns)
    return rewrapped(simulate, lambda function: partial(function, covariates=covariates))


def _group_rows(labels: UserColumn, count: int) -> dict[Hashable, Int[np.ndarray, " rows"]]:
    """The rows that bear each label, in order of first appearance."""
    column = np.asarray(labels, object)
    if column.ndim != 1 or len(column) != count:
        raise InputError(
            f"groups must hold one label for each of the {count:,} rows of the data, not the shape {column.shape}."
        )
    rows: dict[Hashable, list[int]] = {}
    for row, label in enumerate(column):
        if label is None or str(label) in _MISSING_LABELS:
            raise InputError(f"Row {row} has no group: fill in its label, or drop the row.")
        rows.setdefault(label, []).append(row)
    return {label: np.array(numbers) for label, numbers in rows.items()}


def _label_text(label: Hashable) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


@dataclass(frozen=True)
class _Signature:
    """How the simulator of one group takes that group's covariates and size."""

    takes_covariates: bool
    size_by_keyword: bool
    size_by_position: bool  # as a required argument of any other name

    @classmethod
    def of(cls, simulate: UserFunction, has_covariates: bool) -> "_Signature":
        arguments = arguments_of(simulate)
        another_is_required = any(
            argument.default is argument.empty and argument.kind <= argument.POSITIONAL_OR_KEYWORD
            for name, argument in arguments.items()
            if name != "covariates"
        )
        return cls(
            takes_covariates="covariates" in arguments and has_covariates,
            size_by_keyword="size" in arguments,
            size_by_position=another_is_required and "size" not in arguments,
        )

    @property
    def sets_rows(self) -> bool:
        """Whether the arguments tell the simulator how many rows to make."""
        return self.takes_covariates or self.size_by_keyword or self.size_by_position

    def arguments(self, size: int, covariates: UserData) -> _Arguments:
        """The arguments for a group of this size, with these covariates."""
        keywords = {}
        if self.takes_covariates:
            keywords["covariates"] = covariates
        if self.size_by_keyword:
            keywords["size"] = size
        return ((size,) if self.size_by_position else ()), keywords


class Groups:
    """The groups of a problem's rows, and the prior and the simulator of one of them.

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
        rows = _group_rows(labels, count)
        self.labels = [_label_text(label) for label in rows]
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

    def simulator(self, simulate: UserSimulator, covariates: UserData, exact_sizes: bool) -> UserFunction:
        """The simulator of one group, as a function of `prior`'s parameters.

        One in JAX is compiled once, at the largest size, and its surplus rows are dropped, unless `exact_sizes` rules
        that out.
        """
        signature = _Signature.of(simulate, covariates is not None)
        sizes = [len(rows) for rows in self.rows]
        needs_each_size = exact_sizes and len(set(sizes)) > 1
        with_covariates(simulate, covariates)  # which refuses a simulator that needs covariates, if there are none
        if covariates is not None and not signature.takes_covariates:
            raise InputError(
                "The groups have covariates, so the simulator must take them: simulate(rng, theta, covariates)."
            )
        if needs_each_size and not signature.sets_rows:
            raise InputError("The groups differ in size, so the simulator must take one: simulate(rng, theta, size).")
        if getattr(simulate, "batched", False):
            raise InputError("With groups, each call is for one group, so the simulator cannot be batched.")
        if isinstance(simulate, HostSimulator):
            return self._host_simulator(simulate, signature, covariates)

        self.padded = signature.sets_rows
        columns = columns_in(covariates) if signature.takes_covariates else {}

        def at_size(size: int) -> OneGroup:
            return OneGroup(simulate, self.population, partial(self._traced_arguments, signature, columns, size))

        if not needs_each_size:
            return at_size(max(sizes))
        programs = {size: jax.jit(at_size(size)) for size in set(sizes)}

        def at_the_groups_size(rng: np.random.Generator, theta: Theta) -> UserData:
            program = programs[sizes[theta[GROUP]]]
            return jax.device_get(program(jax.random.key(rng.integers(_SEEDS)), theta))

        return HostSimulator(at_the_groups_size)

    def _host_simulator(self, simulate: HostSimulator, signature: _Signature, covariates: UserData) -> UserFunction:
        arguments = [
            signature.arguments(len(rows), rows_of(covariates, rows) if signature.takes_covariates else None)
            for rows in self.rows
        ]
        return rewrapped(simulate, lambda function: OneGroup(function, self.population, arguments.__getitem__))

    def _traced_arguments(
        self, signature: _Signature, columns: dict[str, AnyArray], size: int, group: Int[Array, ""]
    ) -> _Arguments:
        """The arguments for a group whose number is traced. One with fewer rows than `size` repeats its last."""
        padded_rows = np.array([rows[np.minimum(np.arange(size), len(rows) - 1)] for rows in self.rows])
        covariates: dict[str, Array | Categories] = {}
        for name, column in columns.items():
            if is_category(column):
                levels, codes = np.unique(cast(np.ndarray, column).astype(str), return_inverse=True)
                covariates[name] = Categories(jnp.asarray(codes[padded_rows])[group], levels.tolist())
            else:
                covariates[name] = jnp.asarray(column[padded_rows])[group]
        return signature.arguments(size, covariates.get("", covariates))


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
        return self._first.support

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(cast(Array, key), self.batch_shape[0])
        return cast(Array, jax.vmap(lambda key, values: self._law(values).sample(key))(keys, self._group_level))
