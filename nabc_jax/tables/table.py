"""Read a user's table, and give its columns by name."""

import datetime
import os
import re
import unicodedata
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .decoding import Blocks, read_lines
from .delimited import split_rows
from .grid import Column, Source, listed
from .layout import find_columns, is_numeric
from .numbers import decimal_evidence, is_missing, parse_dates, parse_numbers
from .workbook import is_workbook, read_sheet


def _key(name: str) -> str:
    """A column name without its case, spaces, underscores, hyphens and dots."""
    return re.sub(r"[\s_.-]+", "", unicodedata.normalize("NFKC", name).casefold())


@dataclass
class Table:
    """A file's columns. Print `notes` after reading the columns, because reading can add to them."""

    path: Path
    names: list[str]
    lines: list[int] = field(repr=False)
    notes: list[str]
    _columns: list[Column] = field(repr=False)
    _source: Source
    _delimiter: str
    _decimal: str | None

    def __len__(self) -> int:
        return len(self.lines)

    def has(self, name: str) -> bool:
        """Whether a column has this name, in any case and spacing."""
        return bool(self._matches(name))

    def text(self, name: str) -> list[str]:
        """The column's trimmed cells."""
        return list(self._columns[self._index(name)])

    def dates(self, name: str) -> list[datetime.date]:
        """The column's dates, without any time of day."""
        index = self._index(name)
        cells = list(self._columns[index])
        self._refuse_missing(index, cells, [i for i, cell in enumerate(cells) if is_missing(cell)])
        return parse_dates(cells, self._at)

    def numbers(self, name: str | None = None, *, allow_missing: bool = False) -> NDArray[np.float64]:
        """The named column, or the only numeric one. A missing cell is an error, or NaN if allowed."""
        index = self._only_numeric() if name is None else self._index(name)
        cells, notes = list(self._columns[index]), []
        values = parse_numbers(
            cells, decimal=self._decimal, hint=self._hint, delimiter=self._delimiter, at=self._at, notes=notes
        )
        if not allow_missing:
            self._refuse_missing(index, cells, np.flatnonzero(np.isnan(values)).tolist())
        with np.errstate(all="ignore"):
            if np.count_nonzero(values) > 4 and np.isclose(values[:-1].sum(), values[-1], rtol=1e-9, atol=0):
                notes.append(f"{self._at(-1)}: {cells[-1]!r} is the sum of the rest; remove it if it is a total.")
        self.notes.extend(note for note in notes if note not in self.notes)
        return values

    @cached_property
    def _hint(self) -> str | None:
        return decimal_evidence(cell for column in self._columns[:100] for cell in column.sample())

    def _at(self, row: int) -> str:
        return self._source.at(self.lines[row])

    def _matches(self, name: str) -> list[int]:
        if not self.names:
            return [i for i in range(len(self._columns)) if name.strip() == str(i + 1)]
        exact = [i for i, own in enumerate(self.names) if own == name]
        return exact or [i for i, own in enumerate(self.names) if _key(own) == _key(name)]

    def _choices(self) -> str:
        if self.names:
            return listed(self.names, "column")
        return f"no header and {listed(range(1, len(self._columns) + 1), 'column')}"

    def _index(self, name: str) -> int:
        found = self._matches(name)
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"{self._source} has {len(found)} columns named {name!r}, so rename all but one.")
        raise InputError(f"{self._source} has no column {name!r} (it has {self._choices()}), so check the name.")

    def _only_numeric(self) -> int:
        # A damaged or empty column counts too, or its neighbour would be taken in its place.
        samples = enumerate(column.sample() for column in self._columns)
        found = [i for i, cells in samples if any(map(is_numeric, cells)) or all(map(is_missing, cells))]
        if len(self._columns) > 1 and len(found) != 1:
            raise InputError(f"{self._source} has {self._choices()}, so choose one with --column.")
        return found[0] if found else 0

    def _refuse_missing(self, index: int, cells: list[str], rows: list[int]) -> None:
        if rows:
            column = repr(self.names[index]) if self.names else index + 1
            where = listed([self.lines[row] for row in rows], self._source.unit)
            raise InputError(
                f"{self._source}, {where}: column {column} has a "
                f"missing value ({cells[rows[0]]!r}), so fill it in, remove the row, or read the "
                "column in a model file with allow_missing=True."
            )


def read_table(
    path: str | os.PathLike[str], *, encoding: str | None = None, decimal: str | None = None, sheet: str | None = None
) -> Table:
    """Read a CSV, TSV or one-column text file, or a sheet of a workbook, or raise InputError with the cause.

    `sheet` is a name or a position from 1. It is needed only if several sheets hold something.
    """
    path = Path(path)
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', not {decimal!r}.")
    notes: list[str] = []
    blocks = Blocks(path)
    if is_workbook(blocks.start):
        grid = read_sheet(blocks, sheet, decimal, notes)
    elif sheet is not None:
        raise InputError(f"{path} is not a workbook and has no sheets, so drop --sheet.")
    else:
        grid = split_rows(read_lines(blocks, encoding, notes), path, decimal, notes)
    names, columns = find_columns(grid, notes)
    return Table(path, names, grid.lines.tolist(), notes, columns, grid.source, grid.delimiter, grid.decimal)
