"""A problem's latent entries: which they are, and its simulator or its table with those set apart."""

from collections.abc import Iterable
from copy import copy
from functools import partial

import jax
import numpy as np
from jaxtyping import PyTree

from ..data.containers import is_table
from ..data.latent import DATA, LatentEntries, Restartable, SplitSimulator, entries_in, takes_start
from ..data.layout import MOST_COLUMNS
from ..data.named import is_text, kind_of
from ..data.observed import arrays_by_name, data_length
from ..data.outcomes import OutcomeCoding
from ..data.table import DataTable
from ..errors import InputError
from ..host import HostSimulator
from ..user_types import UserData, UserFunction, UserSimulator
from .simulators.arguments import rewrapped
from .simulators.likelihood import Likelihood
from .simulators.table import Table

MOST_LATENT = 24
"""The latent values in a row, or in a data set as a whole. Each has networks of its own."""

_UNNAMED = "data"  # the entry that stands for the data, if neither they nor a trial call name it


def latent_names(latent: object) -> tuple[str, ...]:
    """The names that a user gave as `latent`, which may be one, or None."""
    if latent is None:
        return ()
    names = list(latent) if isinstance(latent, Iterable) and not isinstance(latent, str) else [latent]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f'latent must name entries of the simulator\'s output, as ["infected"] does, not {latent!r}.')
    return tuple(dict.fromkeys(map(str, names)))


def can_start(simulate: UserSimulator) -> bool:
    """Whether a user's simulator takes `start`."""
    return callable(simulate) and takes_start(simulate.fn if isinstance(simulate, HostSimulator) else simulate)


def restartable(simulate: UserFunction) -> UserFunction:
    """The simulator with no argument `start`: one that has it gets None, unless its parameters hold a start."""
    return rewrapped(simulate, Restartable) if can_start(simulate) else simulate


def _require_shapes(entries: LatentEntries, output: UserData, leading: int) -> None:
    """Refuse latent entries that are not numbers, or are of other rows than the data. A table has a `leading` axis."""
    data, latent = entries.split(output).values()
    columns = list(entries_in(data).values()) or [data]
    rows = max((np.shape(column)[leading] for column in columns if np.ndim(column) > leading), default=1)
    values = 0
    for name, part in latent.items():
        if is_table(part) or is_text(part):
            raise InputError(f"The latent entry {name!r} must be an array of numbers, such as 0 and 1 for two states.")
        shape = np.shape(part)[leading:]
        if shape not in ((), (1,)) and shape[0] != rows:
            raise InputError(
                f"The latent entry {name!r} has the shape {shape}, and the simulated data have {rows:,} row(s). It "
                "must have a value for each row, along its first axis, or be one number."
            )
        values += int(np.prod(shape[1:]))
    if values > MOST_LATENT:
        raise InputError(f"The latent entries have {values:,} columns, and at most {MOST_LATENT} can be learnt.")


def _lone_entry(names: tuple[str, ...], given: list[str], observed: UserData) -> str:
    """The entry that stands for observed data that are one array."""
    own = str(observed.name) if kind_of(observed) and observed.name is not None else _UNNAMED
    others = [name for name in given if name not in names]
    if own not in given and len(others) == 1:
        return others[0]
    return names[0] if given and not others and len(names) == 1 else own


def latent_entries(
    names: tuple[str, ...], simulate: UserSimulator, observed: UserData, trial: UserData
) -> LatentEntries:
    """Sort out the entries of a problem's simulations, of which `trial` is one if they come from a simulator."""
    if isinstance(simulate, Likelihood):
        layout = simulate.latent_layout
        given = [] if layout is None else [entry.name for entry in layout.entries]
        if lacking := [name for name in names if name not in given]:
            raise InputError(
                f"The likelihood was learnt without the latent entry {lacking[0]!r}. Give latent= to the problem that "
                "it is learnt from."
            )
        data = [] if layout is None else [entry.name for entry in layout.data]
        lone = None if is_table(observed) else data[0]
        return LatentEntries(names, tuple(name for name in names if name not in data), lone)
    output = simulate.data if isinstance(simulate, Table) else trial
    lone = None if is_table(observed) else _lone_entry(names, list(entries_in(output)), observed)
    columns = [lone] if lone else entries_in(observed)
    entries = LatentEntries(names, tuple(name for name in names if name not in columns), lone)
    if output is not None:
        _require_shapes(entries, output, leading=int(isinstance(simulate, Table)))
    return entries


def data_by_name(table: DataTable, entries: LatentEntries) -> dict[str, np.ndarray]:
    """The observed columns under the simulator's names for them."""
    arrays: dict[str, PyTree] = arrays_by_name(table.observed)
    return arrays if entries.lone is None else {entries.lone: next(iter(arrays.values()))}


def require_rows(table: DataTable, entries: LatentEntries) -> None:
    """Refuse observed data on which latent values cannot be conditioned."""
    arrays = data_by_name(table, entries)
    rows = data_length(table.observed)
    is_tabular = all(isinstance(x, np.ndarray) and (x.size == 1 or len(x) == rows) for x in arrays.values())
    if not is_tabular or sum(x.size for x in arrays.values()) > MOST_COLUMNS * rows:
        raise InputError(
            f"With latent entries, the data must be up to {MOST_COLUMNS} columns of one length, beside any single "
            f"numbers. Their shapes are {jax.tree.map(np.shape, arrays)}."
        )
    for name in entries.names:
        if name not in entries.hidden and not (name in arrays and np.isnan(arrays[name]).any()):
            raise InputError(
                f"{name!r} is latent, and yet the data have a value of it in every row. Drop it from the data. If it "
                "is observed, and part of the state for start, have the simulator return a copy under another name."
            )


def split_simulator(simulate: UserFunction, entries: LatentEntries, coding: OutcomeCoding) -> UserFunction:
    """The simulator with its latent entries apart from its data, whose outcomes are numbers."""
    return rewrapped(restartable(simulate), partial(SplitSimulator, entries=entries, coding=coding))


def has_latent(table: Table, names: tuple[str, ...]) -> bool:
    """Whether a table holds all these entries."""
    return set(names) <= set(entries_in(table.data))


def without_latent(table: Table, entries: LatentEntries) -> Table:
    """The table of the data alone."""

    def data_in(tree: PyTree) -> PyTree:
        return None if tree is None else entries.split(tree)[DATA]

    changed = copy(table)
    changed.data = data_in(table.data)
    changed._labelled = data_in(table._labelled)
    changed._origin = table._origin._replace(shapes=data_in(table._origin.shapes))
    if entries.lone is not None:
        changed._origin = changed._origin._replace(outcomes=table._origin.outcomes.of_lone(entries.lone))
    return changed
