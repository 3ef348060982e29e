"""Stored simulations, in the place of a simulator."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy, deepcopy

import jax
import numpy as np
from jaxtyping import Bool, PyTree

from ...data.columns import MOST_LEVELS, TypedColumn
from ...data.named import columns_of, has_names, kind_of
from ...data.observed import as_arrays
from ...data.outcomes import Outcome, OutcomeCoding, columns_without_numbers
from ...data.outputs import Stacked, unstack_output
from ...data.pairing import Pairing
from ...errors import InputError
from ...storage.atomic import PathLike
from ...user_types import UserData
from ..priors.prior import Prior, Theta
from .simulator import Measure, Shapes, Simulator
from .table_files import Origin, TableParts, read_table, write_table


def _is_outcome(column: TypedColumn) -> bool:
    """Whether a column of words or times has rows that differ between simulations. If not, it only labels them."""
    values = column.values
    return values.ndim > 1 and len(column.levels) <= MOST_LEVELS and bool(np.any(values != values[:1]))


class Table:
    """Stored simulations: those of `nabc.simulate`, or any that were run elsewhere.

    Give it as a problem's `simulate`, or as `reuse` to `indirect`. The simulations need not come from the prior. One
    whose data hold NaN counts as failed.

    Args:
        theta: A dict, or a DataFrame, from each parameter's name to its values, one for each simulation.
        data: What each gave, like the observed data but with a leading axis of simulations: an array, a dict of arrays
            or a DataFrame, whose names are matched with the observed ones. With groups, each is of one group, and
            those of fewer values are padded with NaN.
        covariates: If the simulations did not all have the problem's covariates: a dict of arrays like `data`.
    """

    _origin = Origin()  # a default, which also serves tables that an earlier release pickled

    def __init__(
        self, theta: Mapping[str, UserData], data: UserData, covariates: Mapping[str, UserData] | None = None
    ) -> None:
        theta = columns_of(theta) if kind_of(theta) == "DataFrame" else theta
        words_and_times = columns_without_numbers(data).items()
        outcomes = [Outcome.of(name, x) for name, x in words_and_times if _is_outcome(x)]
        self._origin = Origin(outcomes=OutcomeCoding(outcomes))
        data = self._origin.outcomes.encoded(data)
        data = columns_of(data) if kind_of(data) == "DataFrame" else data
        if not isinstance(theta, Mapping) or not theta:
            raise InputError("A Table's theta must be a dict from parameter names to arrays.")
        self.theta: Theta = {name: as_arrays(x) for name, x in theta.items()}
        self.data: PyTree = as_arrays(data)
        self._labelled = deepcopy(data) if has_names(data) else None
        if covariates is not None and not (
            isinstance(covariates, Mapping) and all(np.ndim(x) > 1 for x in covariates.values())
        ):
            raise InputError("A Table's covariates must be a dict of arrays, each by (simulations, rows of data).")
        self.covariates = {name: np.asarray(x) for name, x in covariates.items()} if covariates else None
        lengths = {len(x) if x.ndim else 0 for x in jax.tree.leaves((self.theta, self.data, self.covariates))}
        if len(lengths) != 1 or not (count := lengths.pop()):
            raise InputError(
                "A Table's parameters and data must all have the same number of rows, along the leading axis."
            )
        for name, x in self.theta.items():
            if not np.isfinite(x).all():
                raise InputError(f"Row {np.argwhere(~np.isfinite(x))[0, 0] + 1} of the table has no value of {name!r}.")
        self._count = count

    def __len__(self) -> int:
        return self._count

    def row(self, number: int) -> PyTree:
        """The data of one simulation."""
        return unstack_output(Stacked(self.data, self._origin.shapes), number)

    def save(self, path: PathLike) -> None:
        """Write an .npz archive of plain arrays, whole or not at all. `Table.load` restores it."""
        data = self.data if self._labelled is None else self._labelled
        write_table(path, TableParts(self.theta, data, self.covariates, self._origin))

    @classmethod
    def load(cls, path: PathLike) -> "Table":
        """The table that `save` wrote; or the simulations in a checkpoint of `indirect`, `learn` or `simulate`."""
        return table_from(read_table(path))

    def __repr__(self) -> str:
        return f"<Table of {len(self):,} simulations at {', '.join(self.theta)}>"


def table_from(parts: TableParts) -> Table:
    """The table with these parts."""
    table = Table(parts.theta, parts.data, parts.covariates)
    table._origin = parts.origin
    return table


def origin_of(table: Table) -> Origin:
    """What is known of how a table was made."""
    return table._origin


def recoded(table: Table, coding: OutcomeCoding) -> Table:
    """The table with its words and times in another coding."""
    own = table._origin.outcomes
    if own == coding or table._origin.is_summarised:
        return table
    changed = copy(table)
    changed.data = as_arrays(coding.encoded(own.decoded(table.data)))
    changed._origin = table._origin._replace(outcomes=coding)
    return changed


def _in_observed_order(data: PyTree, labelled: UserData, observed: UserData) -> PyTree:
    """All the simulations at once, by pairing one that holds its own positions."""
    if isinstance(data, dict):
        parts = observed if isinstance(observed, Mapping) else {}
        return {name: _in_observed_order(x, labelled[name], parts.get(name)) for name, x in data.items()}
    if not kind_of(observed) or kind_of(labelled) not in ("DataArray", "DataFrame") or data.ndim < 2:
        return data
    positions = np.arange(data[0].size).reshape(data.shape[1:])
    if kind_of(labelled) == "DataArray":
        example = labelled[0].copy(data=positions)
    else:
        example = dict(zip(columns_of(labelled), positions, strict=True))
    order = Pairing(exact=positions.size == as_arrays(observed).size)(example, observed)
    return data.reshape(len(data), -1)[:, order]


def paired_table(table: Table, observed: UserData) -> Table:
    """The table, with any labelled axes of its data in the observed order."""
    if table._labelled is None:
        return table
    paired = copy(table)
    paired.data = _in_observed_order(table.data, table._labelled, observed)
    return paired


def matched(observed: UserData, table: Table) -> UserData:
    """The observed data as a dict like the table's, matched by name, if a user gave the table's data as a dict."""
    if not isinstance(table.data, dict) or table._origin.is_simulated:
        return observed
    names = ", ".join(map(repr, table.data))
    if kind_of(observed) == "DataFrame":
        observed = {name: x[0] if len(x) == 1 else x for name, x in columns_of(observed).items()}
    if not hasattr(observed, "keys"):
        raise InputError(f"The table's data have names, so the observed must too: give a dict of {names}.")
    if lacking := [name for name in dict(observed) if name not in table.data]:
        raise InputError(f"The table has no data named {lacking[0]!r}, only {names}.")
    return dict(observed)


class Stored(Simulator):
    """A `Table` as a problem's simulator. It can make no new simulation."""

    traced = False
    source = "table"
    extracting = "on a row of the table"
    sized = False

    def __init__(self, table: Table) -> None:
        self.table = table

    @property
    def has_output(self) -> Bool[np.ndarray, " simulations"]:
        """Marks the simulations in which the simulator returned anything."""
        shapes = self.table._origin.shapes
        return np.ones(len(self.table), bool) if shapes is None else jax.tree.leaves(shapes)[0][:, -1] >= 0

    def once(self, seed: int, theta: dict[str, np.ndarray], size: int | None) -> UserData:
        raise InputError("A table cannot simulate.")

    @contextmanager
    def probing(self, prior: Prior, measure: Measure) -> Iterator[Callable[[int | None], Shapes]]:
        for name in prior.varying:
            shape = getattr(self.table.theta.get(name), "shape", None)
            if shape is None or shape[1:] != prior.example[name].shape:
                raise InputError(
                    f"The table needs the parameter {name!r}, of shape {prior.example[name].shape} in each row."
                )
        if unknown := [name for name in self.table.theta if name not in prior.entries]:
            raise InputError(f"The table has the parameter {unknown[0]!r}, and the prior does not.")
        first = self.table.row(int(np.argmax(self.has_output)))
        yield lambda _: Shapes(None if self.table._origin.is_summarised else measure(first), 1, lambda: None)
