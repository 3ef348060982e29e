"""Laws that differ between groups by what is known of each, such as a patient's weight."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NoReturn

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Int

from ...data.containers import is_pandas, rows_of
from ...data.covariates import Coding, columns_in, is_category
from ...data.factors import Levels
from ...errors import InputError
from ...host.groups import GROUP
from ...user_types import UserData, UserFunction
from ..simulators.arguments import Categories, as_numbers, category_codes
from .prior import Entry, Theta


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
            return f"The covariate {name or 'array'!r} differs within a group, so this law cannot use it."
        known = ", ".join(map(repr, self.columns)) or "none"
        return f"There is no covariate {name!r}. Those that are constant within each group are: {known}."


class DesignDependent(ABC):
    """The law of a group-level parameter, which must know the groups before it can be a prior's entry."""

    @abstractmethod
    def for_design(self, design: GroupDesign) -> Entry:
        """The entry. Among the earlier parameters it gets `GROUP`, the place of its group in the design."""


class _OwnCovariates(dict[str, UserData]):
    """One group's covariates, which explain why a name is not among them."""

    def __init__(self, values: Mapping[str, UserData], design: GroupDesign) -> None:
        super().__init__(values)
        self.design = design

    def __missing__(self, name: str) -> NoReturn:
        raise LookupError(self.design.why_not(name))


def argument_names(function: object) -> dict[str, inspect.Parameter]:
    """A function's arguments by name; none for a distribution, or if Python cannot tell."""
    if callable(function) and not isinstance(function, dist.Distribution):
        with suppress(ValueError, TypeError):
            return dict(inspect.signature(function).parameters)
    return {}


def wants_covariates(function: object, are_given: bool, subject: str) -> bool:
    """Whether to pass `covariates` to a function of the prior. One that cannot do without them is refused."""
    argument = argument_names(function).get("covariates")
    if argument is not None and not are_given and argument.default is argument.empty:
        raise InputError(f"{subject} takes covariates, and the problem has none: give it covariates=.")
    return argument is not None and are_given


def _with_own_covariates(law: UserFunction, design: GroupDesign) -> Callable[[Theta], dist.Distribution]:
    takes_theta = len(argument_names(law)) > 1
    known = dict(zip(design.coding.names, design.coding.levels, strict=True))
    numbers: dict[str, np.ndarray] = {}
    levels: dict[str, list[str]] = {}
    for name, column in design.columns.items():
        if is_category(column):
            numbers[name], levels[name] = category_codes(column, known.get(name, []))
        else:
            numbers[name] = np.asarray(as_numbers(column))

    def entry(theta: Theta) -> dist.Distribution:
        group = theta[GROUP]
        values = {name: jnp.asarray(column)[group] for name, column in numbers.items()}
        own = _OwnCovariates(values | {name: Categories(values[name], x) for name, x in levels.items()}, design)
        covariates = own[""] if design.coding.names == [""] else own
        return law(theta, covariates=covariates) if takes_theta else law(covariates=covariates)

    return entry


def entry_by_group(name: str, law: Entry | DesignDependent, design: GroupDesign, levels: Levels) -> Entry | None:
    """A `PerGroup` law as an entry that reads `GROUP`; or None, if the law is the same for every group."""
    if isinstance(law, DesignDependent):
        return law.for_design(design)
    if wants_covariates(law, design.covariates is not None, f"The prior of {name!r}"):
        return _with_own_covariates(law, design.constant_within(levels))
    return None
