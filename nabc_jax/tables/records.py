"""The conventions of two kinds of table: NONMEM's records of doses and observations, and a log of trials."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from .numbers import is_blank, is_missing
from .table import Table

OBSERVATION = "DV"
"""The column that holds the data in a NONMEM table."""

_EVENT_COLUMNS = ("AMT", "EVID", "MDV")


def is_nonmem(table: Table) -> bool:
    """Whether the columns are named as NONMEM's are."""
    return bool(table.names) and table.has(OBSERVATION) and any(map(table.has, _EVENT_COLUMNS))


def rows_without_observation(table: Table) -> Bool[np.ndarray, " rows"]:
    """Marks the records of a NONMEM table whose DV means nothing, as EVID and MDV say, or else as a dose shows."""
    flags = [name for name in ("EVID", "MDV") if table.has(name)] or ["AMT"]
    return np.any([np.nan_to_num(table.numbers(name, allow_missing=True)) != 0 for name in flags], axis=0)


def _lacks_any(table: Table, names: Sequence[str]) -> Bool[np.ndarray, " rows"]:
    return np.any([[is_blank(cell) for cell in table.text(name)] for name in names], axis=0)


def _without_trials(table: Table, marks: Bool[np.ndarray, " rows"]) -> Table:
    if not marks.any() or marks.all():
        return table
    return table.without_rows(marks, "with no data and no value of a covariate or group, as no trial")


def without_empty_rows(table: Table, data: Sequence[str], others: Sequence[str]) -> Table:
    """The table less the rows that hold no trial: those with no data, that also lack a covariate or a group.

    A row that lacks only its data stays, as a gap.
    """
    if not others or not data or is_nonmem(table):
        return table
    is_empty = np.all([[is_missing(cell) for cell in table.text(name)] for name in data], axis=0)
    return _without_trials(table, is_empty & _lacks_any(table, others)) if is_empty.any() else table


def sure_trials(table: Table, others: Sequence[str]) -> Table:
    """The rows that hold a trial whichever columns are the data, since they have all their covariates and groups."""
    return table if not others or is_nonmem(table) else _without_trials(table, _lacks_any(table, others))
