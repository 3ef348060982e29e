"""Pair the rows of two tables that tell of the same simulations."""

from collections.abc import Collection, Iterator
from contextlib import suppress

import numpy as np

from ..errors import InputError
from .table import Table

_ROUNDING = 1e-4  # of a parameter that a program has read and written again


def _cells(table: Table, name: str) -> list[str]:
    """With each number in one spelling."""

    def spelling(cell: str) -> str:
        with suppress(ValueError):
            return cell if cell.isdigit() else repr(float(cell)).removesuffix(".0")
        return cell

    return list(map(spelling, table.text(name)))


def _labels(first: Table, second: Table, others: Collection[str]) -> Iterator[tuple[str, list[str], list[str]]]:
    """What may name the rows in both: each shared column but the `others`, and then the rows' own names."""
    for name in first.names[first.named_rows :]:
        if name not in others and first.names.count(name) == second.names.count(name) == 1:
            yield f"column {name!r}", _cells(first, name), _cells(second, name)
    ours, theirs = first.row_names(), second.row_names()
    if ours or theirs:  # names that are numbers may be places in the other table
        start = 0 if "0" in (ours or theirs or ()) else 1
        ours, theirs = (x or list(map(str, range(start, start + len(t)))) for x, t in ((ours, first), (theirs, second)))
        yield "row names", ours, theirs


def paired_rows(
    first: Table, second: Table, parameters: Collection[str], statistics: Collection[str], notes: list[str]
) -> np.ndarray:
    """For each row of parameters in `first`, that of its statistics in `second`: by a label, or else by position."""
    if len(first) != len(second):
        raise InputError(
            f"{first.path} has {len(first):,} rows and {second.path} has {len(second):,}, so they cannot be paired. "
            "Give each simulation a row in both, with NA for the statistics of one that failed."
        )
    order, chosen = np.arange(len(first)), None
    shared = {
        name: [table.numbers(name, allow_missing=True) for table in (first, second)]
        for name in parameters
        if name in first.names and name in second.names
    }

    def unequal() -> list[str]:
        return [name for name, (a, b) in shared.items() if np.any(np.abs(a - b[order]) > _ROUNDING * np.abs(a))]

    for what, ours, theirs in _labels(first, second, [*statistics, *(() if unequal() else shared)]):
        places = {label: row for row, label in enumerate(theirs)}
        lacking = [label for label in ours if label not in places]
        if min(len(places), len(set(ours))) < len(ours) or 2 * len(lacking) > len(ours):
            continue  # it repeats or means something else in each, so it names no rows
        if lacking:
            raise InputError(f"{first.path} has {lacking[0]!r} in its {what} and {second.path} does not, so mend one.")
        found = np.array([places[label] for label in ours])
        if np.array_equal(found, np.arange(len(found))) and what == "row names":
            continue  # they may merely count the rows
        if chosen is not None and not np.array_equal(found, order):
            raise InputError(f"The {chosen} and the {what} pair {first.path} with {second.path} differently: drop one.")
        order, chosen = found, what
    if names := unequal():
        raise InputError(f"{first.path} and {second.path} differ in the parameter {names[0]!r}, so they are no pair.")
    if np.any(order != np.arange(len(order))):
        notes.append(f"{first.path} and {second.path} are in different orders, and were paired by their {chosen}.")
    return order
