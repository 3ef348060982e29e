"""Laws that differ between groups by what is known of each, such as a patient's weight."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Int

from ...data.containers import is_pandas, rows_of
from ...data.covariates import Coding, columns_in
from ...data.factors import Levels
from ...data.groups import label_text
from ...errors import InputError
from ...host.groups import GROUP
from ...user_types import UserData, UserFunction
from ..simulators.arguments import Categories, all_arguments_of, columns_for_jax
from .prior import Entry, Theta

_TRIAL_VALUE = 0.6  # of every parameter, which suits a scale, a probability and a slope alike


@dataclass(frozen=True, eq=False)
class GroupDesign:
    """What is known of each group beforehand.

    Attributes:
        labels: The groups' labels, in order of first appearance.
        covariates: A row for each group, of the covariates that are constant within every group. They are a pandas
            frame or an array if the user's were, and else a dict of arrays. None if the problem has no covariates.
        varying: The names of the other covariates.
        coding: That of the fitted covariates, whose categories keep their codes.
    """

    labels: list[Hashable]
    covariates: UserData
    varying: list[str]
    coding: Coding

    @classmethod
    def of(
        cls, rows: Mapping[Hashable, Int[np.ndarray, " rows"]], covariates: UserData, fitted: Coding | None = None
    ) -> "GroupDesign":
        """The design of the groups that have these rows. `fitted` is needed if those are not the problem's own."""
        labels = list(rows)
        coding = fitted or Coding.of(covariates)
        if covariates is None:
            return cls(labels, None, [], coding)
        if fitted is None:
            coding.matrix(covariates, sum(map(len, rows.values())))  # which checks them
        columns = columns_in(covariates)
        varying = [name for name, x in columns.items() if any(np.any(x[own] != x[own[:1]]) for own in rows.values())]
        firsts = np.array([own[0] for own in rows.values()])
        if is_pandas(covariates) and "" not in columns:
            frame = rows_of(covariates, firsts)
            return cls(labels, frame[[name for name in frame if str(name) not in varying]], varying, coding)
        constant = {name: x[firsts] for name, x in columns.items() if name not in varying}
        return cls(labels, constant.get("", constant), varying, coding)

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The groups' covariates as arrays by name."""
        if self.covariates is None or len(self.varying) == len(self.coding.names):
            return {}
        return {name: np.asarray(x) for name, x in columns_in(self.covariates).items()}

    def constant_within(self, levels: Levels) -> "GroupDesign":
        """The design with only the covariates that are the same for all the groups of each level."""
        columns = self.columns
        varying = [name for name, x in columns.items() if np.any(x != x[levels.firsts][levels.of_groups])]
        constant = {name: x for name, x in columns.items() if name not in varying}
        return replace(self, covariates=constant, varying=[*self.varying, *varying]) if varying else self

    def why_not(self, name: object) -> str:
        """Why a prior cannot have the covariate of this name."""
        if name in self.varying:
            return f"The covariate {name or 'array'!r} differs within a group or level, so this law cannot use it."
        known = ", ".join(map(repr, self.columns)) or "none"
        return f"There is no covariate {name!r}. Those that are constant within each group are: {known}."


class DesignDependent(ABC):
    """The law of a group-level parameter, which must know the groups before it can be a prior's entry."""

    @abstractmethod
    def for_design(self, design: GroupDesign) -> Entry:
        """The entry. Among the earlier parameters it gets `GROUP`, the place of its group in the design."""


class _OwnCovariates(dict[str, UserData]):
    """One group's covariates, which note the names that are read, and explain why one is not among them."""

    def __init__(self, values: Mapping[str, UserData], design: GroupDesign, names_read: set[str]) -> None:
        super().__init__(values)
        self.design = design
        self.names_read = names_read

    def __getitem__(self, name: str) -> UserData:
        value = super().__getitem__(name)
        self.names_read.add(name)
        return value

    def __missing__(self, name: str) -> NoReturn:
        raise LookupError(self.design.why_not(name))


def wants_covariates(function: object, are_given: bool, subject: str) -> bool:
    """Whether to pass `covariates` to a function of the prior. One that cannot do without them is refused."""
    if not callable(function) or isinstance(function, dist.Distribution):
        return False
    argument = all_arguments_of(function).get("covariates")
    if argument is not None and not are_given and argument.default is argument.empty:
        raise InputError(f"{subject} takes covariates, and the problem has none: give it covariates=.")
    return argument is not None and are_given


class LawOfCovariates:
    """A user's law that takes `covariates`, as an entry that reads `GROUP`."""

    def __init__(self, law: UserFunction, design: GroupDesign) -> None:
        self._law = law
        self._design = design
        self._numbers, self._levels = columns_for_jax(design.columns, design.coding)
        self._names_read: set[str] = set()

    def _at(self, theta: Theta, values: dict[str, Array]) -> dist.Distribution:
        categories = {name: Categories(values[name], levels) for name, levels in self._levels.items()}
        own = _OwnCovariates(values | categories, self._design, self._names_read)
        covariates = own[""] if self._design.coding.names == [""] else own
        if len(all_arguments_of(self._law)) > 1:
            return self._law(theta, covariates=covariates)
        return self._law(covariates=covariates)

    def __call__(self, theta: Theta) -> dist.Distribution:
        return self._at(theta, {name: jnp.asarray(column)[theta[GROUP]] for name, column in self._numbers.items()})

    def doubts(self, name: str, example: Theta) -> Iterator[str]:
        """Warnings for the law of this parameter, from a trial at parameters of the shapes of the `example`."""

        @jax.jit
        @jax.vmap
        def arguments(values: dict[str, Array]) -> Array:
            theta = {other: jnp.full(x.shape, _TRIAL_VALUE).astype(x.dtype) for other, x in example.items()}
            return ravel_pytree(jax.tree.leaves(self._at(theta, values)))[0]

        if not self._names_read:
            return
        found = np.asarray(arguments(self._numbers))
        is_nan = np.isnan(found).any(axis=1)
        if is_nan.any() and not is_nan.all():
            label = label_text(self._design.labels[int(is_nan.argmax())])
            yield f"The prior of {name!r} can be NaN at the covariates of the group {label!r}."
        for covariate in sorted(self._names_read):
            column = self._numbers[covariate]
            changed = arguments(self._numbers | {covariate: np.roll(column, 1, axis=0)})
            if np.any(column != column[:1]) and np.array_equal(changed, found):
                yield (
                    f"The prior of {name!r} reads the covariate {covariate or 'array'!r}, which makes no difference "
                    "to it. A law gets one group's value, so centre a covariate beforehand, and not by mean() there."
                )


def entry_by_group(name: str, law: Entry | DesignDependent, design: GroupDesign, levels: Levels) -> Entry | None:
    """A `PerGroup` law as an entry that reads `GROUP`; or None, if the law is the same for every group."""
    if isinstance(law, DesignDependent):
        return law.for_design(design)
    if wants_covariates(law, design.covariates is not None, f"The prior of {name!r}"):
        return LawOfCovariates(law, design.constant_within(levels))
    return None
