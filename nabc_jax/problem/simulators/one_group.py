"""A user's simulator as that of one group among many. It sees that group's rows alone.

In JAX, one compiled program serves all groups if trials show that padding the smaller ones changes none of their rows.
Otherwise each size is compiled apart, or each group if float32 would blur its covariates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from ...data.containers import rows_of
from ...data.covariates import Coding, columns_in
from ...errors import InputError
from ...host import HostSimulator
from ...host.covariates import OwnCovariates
from ...host.groups import GROUP, OneGroup
from ...numerics.compiling import quick_jit
from ...numerics.precision import default_float
from ...user_types import UserData, UserFunction, UserSimulator
from ..groups import Groups
from ..priors.prior import Theta
from .arguments import Categories, arguments_of, columns_for_jax, rewrapped, with_covariates

_SEEDS = 2**31  # a JAX key takes any seed below this, with x64 or without
_TRIALS = 32  # draws from the prior at which two ways of running a simulator are compared
_ROUNDING = 1e-3  # the share of the spread of a column, or of an output, that rounding may take

_Arguments = tuple[tuple[int, ...], dict[str, UserData]]
"""What a simulator gets after `theta`: by position, and by keyword."""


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


class GroupSimulator(NamedTuple):
    """The simulator of one group, as a function of the parameters of `Groups.prior`."""

    simulate: UserFunction
    is_padded: bool = False  # whether it may give more rows than its group has, which are then dropped


class _JaxPrograms:
    """The ways to run a JAX simulator, from one program for all groups to one for each."""

    def __init__(self, simulate: UserFunction, groups: Groups, covariates: UserData, fitted: Coding) -> None:
        self.simulate = simulate
        self.groups = groups
        self.signature = _Signature.of(simulate, covariates is not None)
        self.columns, self.levels = columns_for_jax({} if covariates is None else columns_in(covariates), fitted)
        self.too_fine = [name for name, column in self.columns.items() if self._is_too_fine(column)]

    def _is_too_fine(self, column: np.ndarray) -> bool:
        """Whether JAX's precision would blur the differences within a group, as float32 does those of Unix times."""
        if column.dtype.kind != "f":
            return not np.array_equal(column.astype(jax.dtypes.canonicalize_dtype(column.dtype)), column)
        errors = np.abs(column.astype(default_float()) - column)
        return any(errors[rows].max() > _ROUNDING * column[rows].std() > 0 for rows in self.groups.rows)

    def _arguments(self, size: int, columns: dict[str, UserData]) -> _Arguments:
        given = {name: Categories(x, self.levels[name]) if name in self.levels else x for name, x in columns.items()}
        return self.signature.arguments(size, given.get("", given))

    def at_size(self, size: int) -> OneGroup:
        """One program for all groups of up to so many rows. A group with fewer repeats its last."""

        def arguments(group: Int[Array, ""]) -> _Arguments:
            places = np.array([rows[np.minimum(np.arange(size), len(rows) - 1)] for rows in self.groups.rows])
            return self._arguments(size, {name: jnp.asarray(x[places])[group] for name, x in self.columns.items()})

        return OneGroup(self.simulate, self.groups.population, arguments)

    def of_group(self, group: int) -> OneGroup:
        """The program of one group. Columns that are too fine for JAX stay NumPy's, as they do with no groups."""
        rows = self.groups.rows[group]

        def arguments(_: object) -> _Arguments:
            own = {name: x[rows] if name in self.too_fine else jnp.asarray(x[rows]) for name, x in self.columns.items()}
            return self._arguments(len(rows), own)

        return OneGroup(self.simulate, self.groups.population, arguments)

    def _trial(self, program: OneGroup, group: int) -> list[np.ndarray]:
        prior = self.groups.prior

        def run(key: Array) -> PyTree:
            theta = prior.sample(lambda position: jax.random.fold_in(key, position + 1))
            return program(jax.random.fold_in(key, 0), theta | {GROUP: jnp.asarray(group)})

        outputs = quick_jit(jax.vmap(run))(jax.random.split(jax.random.key(0), _TRIALS))
        return [np.asarray(leaf, float).reshape(_TRIALS, -1) for leaf in jax.tree.leaves(outputs)]

    def is_exact(self, size: int, group: int) -> bool:
        """Whether the program of this size gives a group the very rows that its own program does."""
        try:
            own = self._trial(self.of_group(group), group)
        except Exception:  # the simulator needs JAX's arrays, or has a fault that the problem's own trial will name
            return True
        for shared, exact in zip(self._trial(self.at_size(size), group), own, strict=True):
            slack = _ROUNDING * np.nan_to_num(exact, posinf=0, neginf=0).std(axis=1, keepdims=True)
            if not np.isclose(shared[:, : exact.shape[1]], exact, 1e-5, slack, equal_nan=True).all():
                return False
        return True


def _dispatching(program_of: Callable[[int], UserFunction]) -> HostSimulator:
    """A simulator that calls each group's compiled program."""

    def simulate(rng: np.random.Generator, theta: Theta) -> UserData:
        return jax.device_get(program_of(int(theta[GROUP]))(jax.random.key(rng.integers(_SEEDS)), theta))

    return HostSimulator(simulate)


def _in_jax(programs: _JaxPrograms, exact_sizes: bool) -> GroupSimulator:
    """The fewest programs that give each group what it would get alone, by trials on a small and a middling one."""
    sizes = [len(rows) for rows in programs.groups.rows]
    largest = max(sizes)
    by_size = np.argsort(sizes, kind="stable").tolist()
    tried = {by_size[0], by_size[(len(sizes) - 1) // 2]}
    if programs.too_fine and not programs.is_exact(largest, by_size[-1]):
        return GroupSimulator(_dispatching(cache(lambda group: jax.jit(programs.of_group(group)))))
    if min(sizes) == largest or not programs.signature.sets_rows:
        return GroupSimulator(programs.at_size(largest), programs.signature.sets_rows)
    if not exact_sizes and all(map(partial(programs.is_exact, largest), tried)):
        return GroupSimulator(programs.at_size(largest), is_padded=True)
    of_size = {size: jax.jit(programs.at_size(size)) for size in set(sizes)}
    return GroupSimulator(_dispatching(lambda group: of_size[sizes[group]]))


def group_simulator(
    simulate: UserSimulator, groups: Groups, covariates: UserData, fitted: Coding, exact_sizes: bool = False
) -> GroupSimulator:
    """The simulator of one of these groups.

    Args:
        simulate: The user's.
        groups: Those of the rows to simulate.
        covariates: Those of the same rows, or None.
        fitted: The coding of the problem's own covariates, whose categories keep their codes.
        exact_sizes: Whether surplus rows could not be dropped, as when a function sums a group up.
    """
    signature = _Signature.of(simulate, covariates is not None)
    with_covariates(simulate, covariates)  # which refuses a simulator that needs covariates, if there are none
    if covariates is not None and not signature.takes_covariates and not groups.differ_by_design:
        raise InputError(
            "The groups have covariates, so the simulator must take them: simulate(rng, theta, covariates). Or a "
            "PerGroup law may: lambda theta, covariates: ..."
        )
    if exact_sizes and len(set(map(len, groups.rows))) > 1 and not signature.sets_rows:
        raise InputError("The groups differ in size, so the simulator must take one: simulate(rng, theta, size).")
    if getattr(simulate, "batched", False):
        raise InputError("With groups, each call is for one group, so the simulator cannot be batched.")
    if not isinstance(simulate, HostSimulator):
        return _in_jax(_JaxPrograms(simulate, groups, covariates, fitted), exact_sizes)
    arguments = [
        signature.arguments(len(rows), rows_of(covariates, rows) if signature.takes_covariates else None)
        for rows in groups.rows
    ]
    return GroupSimulator(
        rewrapped(
            simulate, lambda function: OneGroup(OwnCovariates(function), groups.population, arguments.__getitem__)
        )
    )
