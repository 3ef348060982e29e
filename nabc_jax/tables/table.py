"""Read a user's table, and give its columns by name."""

import datetime
import os
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .arrays import ArrayColumn, read_arrays
from .decoding import Blocks, read_lines
from .delimited import split_rows
from .grid import Column, Source, listed
from .layout import find_columns, is_numeric
from .numbers import decimal_evidence, is_missing, is_number, parse_dates, parse_numbers
from .parquet import PANDAS_INDEX
from .workbook import is_workbook, read_sheet
from .writing import as_text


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
    _row_names: Column | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.lines)

    def has(self, name: str) -> bool:
        """Whether a column has this name, in any case and spacing."""
        return bool(self._matches(name))

    def place(self, name: str) -> int:
        """The column's position, from 0."""
        return self._index(name)

    def numeric_names(self, others: Collection[str] = ()) -> list[str]:
        """The numeric columns but the `others` and any names of rows. With no header, they are positions from 1."""
        taken = {*map(self._index, others), *[0] * self.named_rows}
        return [self.names[i] if self.names else str(i + 1) for i in self._numeric() if i not in taken]

    @property
    def named_rows(self) -> bool:
        """Whether the first column has no name of its own, and holds those of the rows."""
        return self._columns[0] is self._row_names

    def without_rows(self, marks: NDArray[np.bool_], reason: str) -> "Table":
        """The table less some rows, with a note that gives the reason. The two share their notes."""
        lines = [line for line, mark in zip(self.lines, marks, strict=True) if mark]
        if (note := f"{self._source}: skipped {listed(lines, self._source.unit)}, {reason}.") not in self.notes:
            self.notes.append(note)
        rows = np.flatnonzero(~marks).tolist()
        columns = [column.take(rows) for column in self._columns]
        row_names = columns[0] if self.named_rows else None if self._row_names is None else self._row_names.take(rows)
        return replace(self, lines=[self.lines[row] for row in rows], _columns=columns, _row_names=row_names)

    def row_names(self) -> list[str] | None:
        """The names that R or pandas gave the rows, unless they only count them."""
        return None if self._row_names is None else list(self._row_names)

    def holds_text(self, name: str) -> bool:
        """Whether the column holds words or dates, and no number."""
        cells = self._columns[self._index(name)].sample()
        return not any(map(is_number, cells)) and not all(map(is_missing, cells))

    def several(self, names: Sequence[str], taken: Collection[str]) -> dict[str, NDArray[np.float64]]:
        """The numbers, or NaN, of each name from a column of its own. None comes from a column with a `taken` name."""
        owners: dict[int, str] = {}
        for name in names:
            index = self._index(name)
            own = self.names[index] if self.names else name
            if own not in (name, as_text(name)):
                if rival := own if own in taken else owners.get(index):
                    raise InputError(f"{self._source} has no column {name!r}: its column {own!r} stands for {rival!r}.")
                self.notes.append(f"{self._source}: {name!r} was read from the column {own!r}.")
            owners[index] = name
        return {name: self.numbers(name, allow_missing=True) for name in names}

    def text(self, name: str) -> list[str]:
        """The column's trimmed cells."""
        return list(self._columns[self._index(name)])

    def dates(self, name: str) -> list[datetime.date]:
        """The column's dates, without any time of day."""
        index = self._index(name)
        cells = list(self._columns[index])
        self._refuse_missing(index, cells, [i for i, cell in enumerate(cells) if is_missing(cell)])
        return parse_dates(cells, self.at)

    def numbers(self, name: str | None = None, *, allow_missing: bool = False) -> NDArray[np.float64]:
        """The named column, or the only numeric one. A missing cell is an error, or NaN if allowed."""
        index = self._only_numeric() if name is None else self._index(name)
        column = self._columns[index]
        if isinstance(column, ArrayColumn) and column.values is not None:
            if len(rows := np.flatnonzero(np.isinf(column.values))):
                raise InputError(
                    f"{self.at(rows[0])}: {self.names[index]!r} is infinite, so correct it or make it NaN."
                )
            if not allow_missing and len(rows := np.flatnonzero(np.isnan(column.values))):
                self._refuse_missing(index, list(column), rows.tolist())
            return column.values.copy()
        cells, notes = list(column), []
        values = parse_numbers(
            cells, decimal=self._decimal, hint=self._hint, delimiter=self._delimiter, at=self.at, notes=notes
        )
        if not allow_missing:
            self._refuse_missing(index, cells, np.flatnonzero(np.isnan(values)).tolist())
        with np.errstate(all="ignore"):
            if np.count_nonzero(values) > 4 and np.isclose(values[:-1].sum(), values[-1], rtol=1e-9, atol=0):
                notes.append(f"{self.at(-1)}: {cells[-1]!r} is the sum of the rest; remove it if it is a total.")
        self.notes.extend(note for note in notes if note not in self.notes)
        return values

    @cached_property
    def _hint(self) -> str | None:
        return decimal_evidence(cell for column in self._columns[:100] for cell in column.sample())

    def at(self, row: int) -> str:
        """The start of a message about a row, which counts from 0."""
        return self._source.at(self.lines[row])

    def _matches(self, name: str) -> list[int]:
        if not self.names:
            return [i for i in range(len(self._columns)) if name.strip() == str(i + 1)]
        exact = [i for i, own in enumerate(self.names) if own == name]
        exact = exact or [i for i, own in enumerate(self.names) if own == as_text(name)]  # as we write it ourselves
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

    def _numeric(self) -> list[int]:
        # A damaged or empty column counts too, or its neighbour would be taken in its place.
        samples = enumerate(column.sample() for column in self._columns)
        return [i for i, cells in samples if any(map(is_numeric, cells)) or all(map(is_missing, cells))]

    def _only_numeric(self) -> int:
        found = self._numeric()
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
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    one_row: bool = False,
) -> Table:
    """Read a text file, a sheet of a workbook, or a Parquet or .npz file, or raise InputError with the cause.

    `sheet` is a name or a position from 1. It is needed only if several sheets hold something. `one_row` says that the
    arrays of an .npz file hold a single row, and so need no axis of rows.
    """
    path = Path(path)
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', not {decimal!r}.")
    notes: list[str] = []
    blocks = Blocks(path)
    if arrays := read_arrays(blocks, one_row, notes):
        if sheet is not None:
            raise InputError(f"{path} is not a workbook and has no sheets, so drop --sheet.")
        labels = arrays.pop(PANDAS_INDEX, None) if len(arrays) > 1 else None
        rows, source = list(range(1, len(next(iter(arrays.values()))) + 1)), Source(str(path), "row")
        return Table(path, list(arrays), rows, notes, list(arrays.values()), source, ",", decimal, labels)
    if is_workbook(blocks.start):
        grid = read_sheet(blocks, sheet, decimal, notes)
    elif sheet is not None:
        raise InputError(f"{path} is not a workbook and has no sheets, so drop --sheet.")
    else:
        grid = split_rows(read_lines(blocks, encoding, notes), path, decimal, notes)
    names, columns, labels = find_columns(grid, notes)
    return Table(path, names, grid.lines.tolist(), notes, columns, grid.source, grid.delimiter, grid.decimal, labels)
