"""Read a user's table: find the header and the data in it, and give its columns by name."""

import datetime
import os
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .decoding import SAMPLE_ROWS, Grid, Row, read_text, split_line, split_rows, usual_width
from .numbers import decimal_evidence, is_missing, is_number, is_value, parse_dates, parse_numbers

_TOTAL = re.compile(r"(?i)(?:(?:grand |sub-?)?totals?|sum|summe|gesamt|totaal|mean|average)\b[\W\d]*$")
_FOOTNOTE = re.compile(r"(?i)\*|[^\W\d][\w ]*: ")
_UNIT = re.compile(r"(?i)|-|%|units?:?|\(.*\)|\[.*\]")
_MISTYPED = re.compile(r"#[A-Z/0]+[!?]|[<>~=$€£+-]* ?[.,]?\d[\W\d]*(?:[^\W\d][\W\d]*){0,2}")


def _key(name: str) -> str:
    """A column name without its case, spaces, underscores, hyphens and dots."""
    return re.sub(r"[\s_.-]+", "", unicodedata.normalize("NFKC", name).casefold())


def _listed(items: Sequence[object], noun: str = "") -> str:
    more = f" and {len(items) - 12:,} more" if len(items) > 12 else ""
    start = f"{noun}{'s' * (len(items) > 1)} " if noun else ""
    return start + ", ".join(map(repr, items[:12])) + more


@dataclass
class Table:
    """A file's columns. Print `notes` after reading the columns, because reading can add to them."""

    path: Path
    names: list[str]
    lines: list[int] = field(repr=False)
    notes: list[str]
    _columns: list[list[str]] = field(repr=False)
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
        self._refuse_missing(index, [i for i, cell in enumerate(self._columns[index]) if is_missing(cell)])
        return parse_dates(self._columns[index], self._at)

    def numbers(self, name: str | None = None, *, allow_missing: bool = False) -> NDArray[np.float64]:
        """The named column, or the only numeric one. A missing cell is an error, or NaN if allowed."""
        index = self._only_numeric() if name is None else self._index(name)
        hint = decimal_evidence(cell for column in self._columns[:100] for cell in column[:SAMPLE_ROWS])
        cells, notes = self._columns[index], []
        values = parse_numbers(
            cells, decimal=self._decimal, hint=hint, delimiter=self._delimiter, at=self._at, notes=notes
        )
        if not allow_missing:
            self._refuse_missing(index, np.flatnonzero(np.isnan(values)).tolist())
        with np.errstate(all="ignore"):
            if np.count_nonzero(values) > 4 and np.isclose(values[:-1].sum(), values[-1], rtol=1e-9, atol=0):
                notes.append(f"{self._at(-1)}: {cells[-1]!r} is the sum of the rest; remove it if it is a total.")
        self.notes.extend(note for note in notes if note not in self.notes)
        return values

    def _at(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def _matches(self, name: str) -> list[int]:
        if not self.names:
            return [i for i in range(len(self._columns)) if name.strip() == str(i + 1)]
        exact = [i for i, own in enumerate(self.names) if own == name]
        return exact or [i for i, own in enumerate(self.names) if _key(own) == _key(name)]

    def _choices(self) -> str:
        if self.names:
            return _listed(self.names, "column")
        return f"no header and {_listed(range(1, len(self._columns) + 1), 'column')}"

    def _index(self, name: str) -> int:
        found = self._matches(name)
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"{self.path} has {len(found)} columns named {name!r}, so rename all but one.")
        raise InputError(f"{self.path} has no column {name!r} (it has {self._choices()}), so check the name.")

    def _only_numeric(self) -> int:
        # A damaged or empty column counts too, or its neighbour would be taken in its place.
        samples = enumerate(column[:SAMPLE_ROWS] for column in self._columns)
        found = [i for i, cells in samples if any(map(_is_numeric, cells)) or all(map(is_missing, cells))]
        if len(self._columns) > 1 and len(found) != 1:
            raise InputError(f"{self.path} has {self._choices()}, so choose one with --column.")
        return found[0] if found else 0

    def _refuse_missing(self, index: int, rows: list[int]) -> None:
        if rows:
            column = repr(self.names[index]) if self.names else index + 1
            raise InputError(
                f"{self.path}, {_listed([self.lines[row] for row in rows], 'line')}: column {column} has a "
                f"missing value ({self._columns[index][rows[0]]!r}), so fill it in, remove the row, or read the "
                "column in a model file with allow_missing=True."
            )


def _is_numeric(cell: str) -> bool:
    return is_number(cell) or (not is_value(cell) and bool(_MISTYPED.fullmatch(cell[:40])))


def _is_word(cell: str) -> bool:
    """Whether the cell could be a name. A mistyped first value such as 12x must not pass for one."""
    return not (is_missing(cell) or is_value(cell) or _is_numeric(cell))


def _find_header(rows: list[Row]) -> int | None:
    """The index of the header: the fullest and then the last row of words above the first row of values."""
    sample = rows[:SAMPLE_ROWS]
    body = sample[len(sample) // 2 :]
    width = usual_width(body)
    body = [row for row in body if len(row) == width]
    valued = [i for i in range(width) if 2 * sum(is_value(row[i]) for row in body) >= len(body)]
    valued = valued or [i for i in range(width) if any(is_value(row[i]) for row in body)]
    if not valued:  # only words, so nothing but its width marks the header
        first = next(i for i, row in enumerate(sample) if len(row) == width)
        return first if any(map(_is_word, sample[first])) else None
    best, most = None, 0
    for index, row in enumerate(sample):
        if best is None and len(row) > 1 and list(row) == ["", *map(str, range(len(row) - 1))]:
            return index  # what pandas writes for unnamed columns
        if not any(row):
            continue
        label, cells = next(iter(row)), [row[i] for i in valued if i < len(row)]
        if not any(map(_is_word, cells)):
            holds_values = (len(row) >= width and any(cells)) or not _is_word(label)
            if holds_values and (best is not None or not _FOOTNOTE.match(label + " ")):
                break
        if best is not None and most == width and _is_damaged_data(row, valued, sample[index + 1 :]):
            break
        filled = sum(map(_is_word, row[:width]))
        if filled >= max(most, 1) and (best is None or not all(map(_UNIT.fullmatch, row))):
            best, most = index, filled
    return best


def _holds_number(cell: str) -> bool:
    """Whether a number stands among the words, as in "about 12"."""
    return any(map(is_number, cell.split()))


def _is_damaged_data(row: Row, valued: list[int], below: list[Row]) -> bool:
    """Whether a row under a full header is data with a bad cell, and not a second header."""
    cells = [row[i] for i in valued if i < len(row)]
    labels = {(i, cell) for i, cell in enumerate(row) if cell and i not in valued}
    if not all(map(_is_word, cells)) or any(map(_holds_number, cells)):
        return any(cells)
    return any(pair in labels for other in below for pair in enumerate(other))


def _take_header(grid: Grid, path: Path, notes: list[str]) -> list[str]:
    """Remove the header and the rows around it from the grid, and return the names."""
    index = _find_header(grid.rows)
    if index is None:  # NumPy writes the header as a comment
        names = split_line(grid.comments.get(grid.lines[0] - 1, "#"), grid.delimiter)
        names = [name.lstrip("# ") or "#" for name in names[names[0] == "#" and grid.delimiter == " " :]]
        fits = len(names) == len(grid.rows[0]) and names != ["#"] and not names[0].startswith(("`", "/"))
        return names if fits and all(_is_word(name) and ": " not in name for name in names) else []
    names, end = list(grid.rows[index]), index + 1
    if any(map(is_value, names)) or all(map(_holds_number, names)):
        notes.append(f"{path}, line {grid.lines[index]}: {_listed(names)} was read as the header.")
    skipped = grid.lines[:index]
    below = grid.rows[end] if end < len(grid.rows) else ()
    is_units = any(below) and all(map(_UNIT.fullmatch, below)) and not any(map(is_value, below))
    if is_units and below != ("-",):  # alone, a dash is a missing value
        skipped.append(grid.lines[end])
        end += 1
    if skipped:
        notes.append(f"{path}: skipped {_listed(skipped, 'line')} as a title or units beside {_listed(names)}.")
    del grid.rows[:end], grid.lines[:end]
    return names


def _drop_footer(grid: Grid, path: Path, notes: list[str]) -> None:
    """Remove totals and footnotes below the data, and point out a total among the data."""
    while len(grid.rows) > 1:
        row, first = grid.rows[-1], grid.rows[0]
        label = next((cell for cell in row if cell), "")
        alone = _is_word(row[0]) and not any(row[1:])
        if not (_TOTAL.match(label) or alone and (_FOOTNOTE.match(label) or len(row) < len(first))):
            break
        grid.rows.pop()
        notes.append(f"{path}, line {grid.lines.pop()}: skipped the footer {label[:40]!r}.")
    if totals := [line for line, row in zip(grid.lines, grid.rows, strict=True) if _TOTAL.match(row[0])]:
        notes.append(f"{path}: kept what looks like a total on {_listed(totals, 'line')}; remove it if it is.")


def _is_counter(cells: Sequence[str]) -> bool:
    return cells[0] in ("0", "1") and all(cell == str(i) for i, cell in enumerate(cells, int(cells[0])))


def _split_columns(grid: Grid, names: list[str], path: Path) -> tuple[list[str], list[list[str]]]:
    """Check the rows' lengths, and leave out row numbers and columns with neither a name nor a value."""
    rows = grid.rows
    while names and not names[-1] and not any(any(row[len(names) - 1 :]) for row in rows):
        names.pop()
    one_more = names and all(len(row) == len(names) + 1 for row in rows) and any(row[-1] for row in rows)
    if one_more and (grid.quoted_start or grid.delimiter != ",") and _is_counter([row[0] for row in rows]):
        names = ["", *names]  # R gives its row numbers no header cell
    width = len(names) or usual_width(rows)
    for line, row in zip(grid.lines, rows, strict=True):
        if len(row) != width and (len(row) < width or any(row[width:])):
            raise InputError(
                f"{path}, line {line}: the row has {len(row)} cell(s) where {width} are expected "
                f"({_listed([cell[:20] for cell in row])}), "
                "so fill it in or quote any cell with a separator."
            )
    columns = [[row[i] for row in rows] for i in range(width)]
    keep = [i for i in range(width) if any(columns[i]) or (names and names[i])] or [0]
    if names and len(keep) > 1 and names[0] in ("", "Unnamed: 0") and _is_counter(columns[0]):
        keep.remove(0)
    if not names:  # positions must stay as the user counts them
        return [], columns[: keep[-1] + 1]
    return [names[i] or f"column {i + 1}" for i in keep], [columns[i] for i in keep]


def read_table(path: str | os.PathLike[str], *, encoding: str | None = None, decimal: str | None = None) -> Table:
    """Read a CSV, TSV or one-column text file, or raise InputError with the cause."""
    path = Path(path)
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', not {decimal!r}.")
    notes: list[str] = []
    grid = split_rows(read_text(path, encoding, notes), path, decimal, notes)
    names = _take_header(grid, path, notes)
    if not grid.rows:
        raise InputError(f"{path} has a header ({_listed(names)}) but no rows, so add the data below it.")
    _drop_footer(grid, path, notes)
    names, columns = _split_columns(grid, names, path)
    first, last = grid.lines[0], grid.lines[-1]
    if len(columns) == 1 and (empty := [line for line in grid.empty_lines if first < line < last]):
        notes.append(f"{path}: skipped empty {_listed(empty, 'line')}; write NA where a value is missing.")
    if comments := [line for line in grid.comments if first < line < last]:
        notes.append(f"{path}: skipped comment {_listed(comments, 'line')} among the data.")
    return Table(path, names, grid.lines, notes, columns, grid.delimiter, decimal)
