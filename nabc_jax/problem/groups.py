"""Many subjects, sites or patients: parameters with a value for each, and the simulation of one."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import copy
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ..data.covariates import columns_in, is_category, rows_of
from ..errors import InputError
from ..host import HostSimulator
from ..host.groups import GROUP, OneGroup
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


class _Watched(dict[str, Any]):
    """Notes the names that are read from it."""

    read: set[str]

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        self.read.add(name)
        return super().get(name, default)


def _reads(prior: Prior) -> dict[str, set[str]]:
    """The earlier parameters that each entry reads."""
    found = {name: set() for name in prior.entries}

    def trace(theta: Theta) -> None:
        for name, entry in prior.entries.items():
            if not isinstance(entry, dist.Distribution):
                watched = _Watched(prior.in_order(theta, name))
                watched.read = found[name]
                entry(watched)

    jax.eval_shape(trace, prior.example)
    return found


class Categories:
    """A text column inside compiled code, where text cannot go. Compare it with `==` or `!=`, or use its `codes`."""

    def __init__(self, codes: Any, levels: list[str]) -> None:
        self.codes, self.levels, self.shape = codes, levels, codes.shape

    def __eq__(self, level: object) -> Any:
        if level not in self.levels:
            raise InputError(f"{level!r} is none of this covariate's categories, {self.levels}.")
        return self.codes == self.levels.index(str(level))

    def __ne__(self, level: object) -> Any:
        return ~self.__eq__(level)

    def __len__(self) -> int:
        return len(self.codes)


def arguments_of(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The simulator's arguments after the first two."""
    function = function.fn if isinstance(function, HostSimulator) else function
    with suppress(ValueError, TypeError):
        return dict(list(inspect.signature(function).parameters.items())[2:])
    return {}


def rewrapped(simulate: Any, change: Callable[[Any], Any]) -> Any:
    """A simulator of the same kind, whose function is changed."""
    if not isinstance(simulate, HostSimulator):
        return change(simulate)
    own = simulate.fn if type(simulate).__call__ is HostSimulator.__call__ else simulate
    return HostSimulator(change(own), getattr(simulate, "timeout", None), batched=getattr(simulate, "batched", False))


def with_covariates(simulate: Any, covariates: Any) -> Any:
    """The simulator with its covariates given, if it takes any.

    One in JAX gets NumPy arrays in the place of a frame.
    """
    if "covariates" not in (arguments := arguments_of(simulate)):
        return simulate
    if covariates is None:
        if arguments["covariates"].default is inspect.Parameter.empty:
            raise InputError("The simulator takes covariates, and the problem has none: give it covariates=.")
        return simulate
    if not isinstance(simulate, HostSimulator):
        covariates = (columns := columns_in(covariates)).get("", columns)
    return rewrapped(simulate, lambda function: partial(function, covariates=covariates))


def _group_rows(labels: Any, count: int) -> dict[Any, np.ndarray]:
    column = np.asarray(labels, object)
    if column.ndim != 1 or len(column) != count:
        raise InputError(
            f"groups must hold one label for each of the {count:,} rows of the data, not the shape {column.shape}."
        )
    rows: dict[Any, list[int]] = {}
    for at, label in enumerate(column):
        if label is None or str(label) in ("nan", "<NA>", "NaT", ""):
            raise InputError(f"Row {at} has no group: fill in its label, or drop the row.")
        rows.setdefault(label, []).append(at)
    return {label: np.array(own) for label, own in rows.items()}


class Groups:
    """`prior` is that of one simulation: every parameter, with one group's values, and the place of a group at random.

    `own` names the parameters with a value for each group, and `population` the shared ones that their laws read.
    """

    def __init__(self, entries: Mapping[str, Any], labels: Any, count: int) -> None:
        found = _group_rows(labels, count)
        self.labels = [str(int(x) if isinstance(x, float) and x.is_integer() else x) for x in found]
        self.rows, self.padded = list(found.values()), False
        self.own = [name for name, entry in entries.items() if isinstance(entry, PerGroup)]
        plain = {name: entry.law if name in self.own else entry for name, entry in entries.items()}
        self.prior = Prior(plain | {GROUP: dist.DiscreteUniform(0, len(self.rows) - 1)})
        reads = _reads(self.prior)
        self.shared = [name for name in entries if name not in self.own]
        for name in self.shared:
            if wrong := reads[name] & set(self.own):
                raise InputError(
                    f"The prior of {name!r} reads {wrong.pop()!r}, which differs by group: make it a PerGroup too."
                )
        self.population = [name for name in self.shared if any(name in reads[x] for x in self.own)]
        if whole := [name for name in self.prior.discrete if name != GROUP]:
            raise InputError(f"With groups, every parameter must be continuous, and {whole[0]!r} is a whole number.")

    @property
    def seen(self) -> list[str]:
        """The parameters that vary, and that the simulator gets."""
        return [name for name in self.prior.varying if name != GROUP and name not in self.population]

    def whole_prior(self) -> Prior:
        """That of all the groups together, as a result has it."""

        def for_all(name: str, theta: Theta) -> dist.Distribution:
            own = {label: theta[label] for label in self.own if label in theta}
            return _Stacked(lambda own: self.prior.law(name, theta | own), own, len(self.rows))

        return Prior(
            {x: partial(for_all, x) if x in self.own else y for x, y in self.prior.entries.items() if x != GROUP}
        )

    def completed(self, table: Table) -> Table:
        """The table, with placeholders for the parameters that the simulator does not get, which it need not hold."""
        table, shapes = copy(table), {name: self.prior.example[name].shape for name in (*self.population, GROUP)}
        table.theta = {name: np.zeros((len(table), *shape)) for name, shape in shapes.items()} | table.theta
        return table

    def simulator(self, simulate: Any, covariates: Any, exact_sizes: bool) -> Any:
        """Of one group, as a simulator of `prior`'s parameters.

        One in JAX is compiled once, at the largest size, and its surplus rows are dropped, unless `exact_sizes` rules
        that out.
        """
        arguments, sizes = arguments_of(simulate), [len(which) for which in self.rows]
        takes = "covariates" in arguments and covariates is not None
        with_covariates(simulate, covariates)  # which refuses one that lacks them
        if covariates is not None and not takes:
            raise InputError(
                "The groups have covariates, so the simulator must take them: simulate(rng, theta, covariates)."
            )
        sized = "size" in arguments or any(
            x.default is x.empty and x.kind <= x.POSITIONAL_OR_KEYWORD and label != "covariates"
            for label, x in arguments.items()
        )
        if not takes and not sized and len(set(sizes)) > 1 and exact_sizes:
            raise InputError("The groups differ in size, so the simulator must take one: simulate(rng, theta, size).")
        if getattr(simulate, "batched", False):
            raise InputError("With groups, each call is for one group, so the simulator cannot be batched.")

        def design(size: int, own: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
            named = ({"covariates": own} if takes else {}) | ({"size": size} if "size" in arguments else {})
            return (size,) * (sized and "size" not in arguments), named

        if isinstance(simulate, HostSimulator):
            designs = [design(len(which), rows_of(covariates, which) if takes else None) for which in self.rows]
            return rewrapped(simulate, lambda function: OneGroup(function, self.population, designs.__getitem__))
        columns = columns_in(covariates) if takes else {}

        def given(place: Any, size: int) -> tuple[tuple[Any, ...], dict[str, Any]]:
            which, own = np.array([x[np.minimum(np.arange(size), len(x) - 1)] for x in self.rows]), {}
            for name, column in columns.items():
                levels, codes = (
                    np.unique(column.astype(str), return_inverse=True) if is_category(column) else (None, column)
                )
                picked = jnp.asarray(codes[which])[place]
                own[name] = picked if levels is None else Categories(picked, levels.tolist())
            return design(size, own.get("", own))

        self.padded = takes or sized
        if not exact_sizes or len(set(sizes)) == 1:
            return OneGroup(simulate, self.population, partial(given, size=max(sizes)))
        programs = {
            size: jax.jit(OneGroup(simulate, self.population, partial(given, size=size))) for size in set(sizes)
        }
        return HostSimulator(
            lambda rng, theta: jax.device_get(programs[sizes[theta[GROUP]]](jax.random.key(rng.integers(2**31)), theta))
        )


class _Stacked(dist.Distribution):
    """One law for each group, which may read that group's values in `own`.

    It serves only to draw and to show bounds.
    """

    def __init__(self, law: Callable[[Theta], Any], own: Theta, count: int) -> None:
        self._law, self._own, self._first = law, own, law({name: x[0] for name, x in own.items()})
        super().__init__((count, *self._first.batch_shape), self._first.event_shape)

    @property
    def support(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self._first.support

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        return jax.vmap(lambda key, own: self._law(own).sample(key))(
            jax.random.split(key, self.batch_shape[0]), self._own
        )
