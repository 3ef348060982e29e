"""Put labelled inputs in the order of the observed rows."""

from collections.abc import Hashable, Mapping

import numpy as np

from ..errors import InputError
from ..user_types import UserColumn, UserData
from .calendars import times_in
from .containers import is_row_count, row_index, take_rows
from .named import kind_of


def _keys(index: UserColumn) -> list[Hashable]:
    """Each row's label, such that one date is the same in every type."""
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    columns = [list(level) if (times := times_in(level)) is None else times.tolist() for level in levels]
    return list(zip(*columns, strict=True))


def aligned(data: UserData, index: UserColumn, what: str, notes: list[str], strict: bool = False) -> UserData:
    """The data with their rows in the order of an index. Rows that the index lacks are left out.

    Data without labels go by position, and a plain count of rows is no label. Labels that do not match are
    refused if `strict`. Otherwise those rows go by position too, with a warning in `notes`.
    """
    if index is None:
        return data
    if isinstance(data, Mapping) and not kind_of(data):
        return {name: aligned(part, index, what, notes) for name, part in data.items()}
    own = row_index(data)
    if own is None or own.equals(index):
        return data
    if own.nlevels > 1 and None not in own.names and set(own.names) == set(index.names):
        own = own.reorder_levels(index.names)
    places = {key: place for place, key in enumerate(_keys(own))}
    wanted = _keys(index)
    if _keys(own) == wanted:
        return data
    is_counted = is_row_count(index) and len(own) != len(index)
    if len(places) == len(own) and len(set(wanted)) == len(wanted) and places.keys() >= set(wanted) and not is_counted:
        return take_rows(data, np.array([places[key] for key in wanted]))
    if len(own) != len(index) or is_row_count(own) or is_row_count(index):
        return data
    mismatch = f"The rows of the {what} are labelled {list(own[:3])}..., and the observed {list(index[:3])}..."
    if strict:
        raise InputError(f"{mismatch}: they must match.")
    notes.append(f"{mismatch}, so they were paired by position. Give them the same labels, or none.")
    return data
