"""Write columns of numbers or labels as CSV."""

import csv
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from ..errors import InputError
from ..storage.atomic import PathLike, atomic_path
from .delimited import COMMENT
from .numbers import is_number

_BLOCK_CELLS = 200_000


def as_text(name: str) -> str:
    """After an apostrophe, a name passes neither for a spreadsheet's formula nor for a comment."""
    return f"'{name}" if name.lstrip()[:1] in "=+-@" or COMMENT.match(name) else name


def _cells(column: np.ndarray) -> list[Any]:
    if column.dtype.kind == "U":
        safe = {cell: cell if is_number(cell) else as_text(cell) for cell in set(column.tolist())}
        return [safe[cell] for cell in column.tolist()]
    if column.dtype == bool:
        return column.astype(int).tolist()
    # As a Python float, the float32 0.1 would be written 0.10000000149011612.
    return (column.astype(str) if column.dtype in (np.float16, np.float32) else column).tolist()


def write_columns(columns: Mapping[str, Any], stream: TextIO, delimiter: str = ",") -> None:
    """A header and then the rows. Each number has the fewest digits that give it back in its own precision."""
    writer = csv.writer(stream, delimiter=delimiter, lineterminator="\n")
    writer.writerow(map(as_text, columns))
    arrays = [np.asarray(column) for column in columns.values()]
    step = 1 + _BLOCK_CELLS // max(len(arrays), 1)
    for start in range(0, max(map(len, arrays), default=0), step):
        writer.writerows(zip(*(_cells(array[start : start + step]) for array in arrays), strict=True))


def save_columns(columns: Mapping[str, Any], path: PathLike) -> None:
    """Write a file whole or not at all, with tabs if its name ends in .tsv and commas otherwise."""
    try:
        with (
            atomic_path(path) as temporary,
            temporary.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream,
        ):
            write_columns(columns, stream, "\t" if Path(path).suffix.lower() == ".tsv" else ",")
    except OSError as error:
        raise InputError(f"Cannot write {os.fspath(path)}: {(error.strerror or str(error)).lower()}.") from error
