"""Find the header, the data and the footer among a table's rows.

These are skipped with a warning: a title above the header, units below it, a footer, a comment among the data, and R's
row names under a header that is one cell short. Of several rows of words, the fullest and then the last is the header.
A total among the data, or a last value that is the sum of the rest, is kept with a warning.
"""

import re
from collections.abc import Iterable

from ..errors import InputError
from .delimited import split_line
from .grid import Column, Grid, Row, listed, usual
from .numbers import is_missing, is_number, is_value

_TOTAL = re.compile(r"(?i)(?:(?:grand |sub-?)?totals?|sum|summe|gesamt|totaal|mean|average)\b[\W\d]*$")
_FOOTNOTE = re.compile(r"(?i)\*|[^\W\d][\w ]*: ")
_UNIT = re.compile(r"(?i)|-|%|units?:?|\(.*\)|\[.*\]")
_ROW_NUMBER = re.compile(r"\d+")
_MISTYPED = re.compile(r"#[A-Z/0]+[!?]|[<>~=$€£+-]* ?[.,]?\d[\W\d]*(?:[^\W\d][\W\d]*){0,2}")


def is_numeric(cell: str) -> bool:
    """Whether the cell is a number, or looks meant for one."""
    return is_number(cell) or (not is_value(cell) and bool(_MISTYPED.fullmatch(cell[:40])))


def _is_word(cell: str) -> bool:
    """Whether the cell could be a name. A mistyped first value such as 12x must not pass for one."""
    return not (is_missing(cell) or is_value(cell) or is_numeric(cell))


def _find_header(sample: list[Row]) -> int | None:
    """The index of the header: the fullest and then the last row of words above the first row of values."""
    body = sample[len(sample) // 2 :]
    width = usual(map(len, body))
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


def _take_header(grid: Grid, notes: list[str]) -> list[str]:
    """Remove the header and the rows around it from the grid, and return the names."""
    index = _find_header(grid.sample())
    if index is None:  # NumPy writes the header as a comment
        names = split_line(grid.comments.get(grid.lines[0] - 1, "#"), grid.delimiter)
        names = [name.lstrip("# ") or "#" for name in names[names[0] == "#" and grid.delimiter == " " :]]
        fits = len(names) == len(grid.row(0)) and names != ["#"] and not names[0].startswith(("`", "/"))
        return names if fits and all(_is_word(name) and ": " not in name for name in names) else []
    names, end = list(grid.row(index)), index + 1
    if any(map(is_value, names)) or all(map(_holds_number, names)):
        notes.append(f"{grid.source.at(grid.lines[index])}: {listed(names)} was read as the header.")
    skipped = grid.lines[:index].tolist()
    below = grid.row(end) if end < len(grid) else ()
    is_units = any(below) and all(map(_UNIT.fullmatch, below)) and not any(map(is_value, below))
    if is_units and below != ("-",):  # alone, a dash is a missing value
        skipped.append(grid.lines[end])
        end += 1
    if skipped:
        where = listed(skipped, grid.source.unit)
        notes.append(f"{grid.source}: skipped {where} as a title or units beside {listed(names)}.")
    grid.remove(slice(end))
    return names


def _drop_footer(grid: Grid, notes: list[str]) -> None:
    """Remove totals and footnotes below the data, and point out a total among the data."""
    while len(grid) > 1:
        row, first = grid.row(-1), grid.row(0)
        label = next((cell for cell in row if cell), "")
        alone = _is_word(row[0]) and not any(row[1:])
        if not (_TOTAL.match(label) or alone and (_FOOTNOTE.match(label) or len(row) < len(first))):
            break
        notes.append(f"{grid.source.at(grid.lines[-1])}: skipped the footer {label[:40]!r}.")
        grid.remove(slice(-1, None))
    if totals := [line for line, cell in zip(grid.lines, grid.first_cells(), strict=True) if _TOTAL.match(cell)]:
        where = listed(totals, grid.source.unit)
        notes.append(f"{grid.source}: kept what looks like a total on {where}; remove it if it is.")


def _is_counter(cells: Iterable[str]) -> bool:
    cells = iter(cells)
    first = next(cells)
    return first in ("0", "1") and all(cell == str(i) for i, cell in enumerate(cells, int(first) + 1))


def _are_row_names(grid: Grid) -> bool:
    """Whether first cells that have no header cell are R's names of the rows, and not values with a name missing."""
    cells = list(grid.first_cells())
    if grid.quoted_start:  # R quotes them all, even the numbers that are left of a larger table
        fits = all(not is_number(cell) or _ROW_NUMBER.fullmatch(cell) for cell in cells)
    else:
        fits = grid.delimiter != "," and all(map(_is_word, cells))
    return fits and len(set(cells)) == len(cells)


def _split_columns(grid: Grid, names: list[str], notes: list[str]) -> tuple[list[str], list[Column], Column | None]:
    """Check the rows' lengths, and leave out row numbers and columns with neither a name nor a value."""
    widths, filled = list(grid.widths()), list(grid.filled_widths())
    reach = max(filled)
    while len(names) > reach and not names[-1]:
        names.pop()
    headed = True
    if names and set(widths) == {len(names) + 1} and reach > len(names):  # R gives its rows' names no header cell
        if (grid.quoted_start or grid.delimiter != ",") and _is_counter(grid.first_cells()):
            names = ["", *names]
        elif _are_row_names(grid):
            notes.append(f"{grid.source}: the header is one cell short, so each row's first was read as its name in R.")
            names, headed = ["", *names], False
    width = len(names) or usual(widths)
    if min(widths) < width or reach > width:
        index = next(i for i in range(len(grid)) if widths[i] < width or filled[i] > width)
        raise InputError(
            f"{grid.source.at(grid.lines[index])}: the row has {widths[index]} cell(s) where {width} are expected "
            f"({listed([cell[:20] for cell in grid.row(index)])}), "
            "so fill it in or quote any cell with a separator."
        )
    columns = grid.take_columns(width)
    keep = [i for i in range(width) if (names and names[i]) or any(columns[i])] or [0]
    labels = None
    if names and len(keep) > 1 and keep[0] == 0 and names[0] in ("", "Unnamed: 0"):
        labels = None if _is_counter(columns[0]) else columns[0]
        if labels is None or not headed or (grid.quoted_start and all(map(_ROW_NUMBER.fullmatch, labels))):
            keep.remove(0)
    if not names:  # positions must stay as the user counts them
        return [], columns[: keep[-1] + 1], None
    return [names[i] or f"column {i + 1}" for i in keep], [columns[i] for i in keep], labels


def _note_gaps(grid: Grid, width: int, notes: list[str]) -> None:
    """Point out the lines among the data that were left out, and that may have held a value."""
    source, first, last = grid.source, grid.lines[0], grid.lines[-1]
    if grid.hides_errors and (empty := [line for line in grid.empty_lines if line >= first - 1]):
        notes.append(
            f"{source}: skipped empty {listed(empty, source.unit)}; in an .xls file an error such as #DIV/0! "
            "looks empty too, so save it as .xlsx to be sure."
        )
    elif width == 1 and (empty := [line for line in grid.empty_lines if first < line < last]):
        notes.append(f"{source}: skipped empty {listed(empty, source.unit)}; write NA where a value is missing.")
    if comments := [line for line in grid.comments if first < line < last]:
        notes.append(f"{source}: skipped comment {listed(comments, source.unit)} among the data.")


def find_columns(grid: Grid, notes: list[str]) -> tuple[list[str], list[Column], Column | None]:
    """Any names, the columns of data, and any names of the rows. The grid keeps only the data's line numbers."""
    names = _take_header(grid, notes)
    if not grid:
        raise InputError(f"{grid.source} has a header ({listed(names)}) but no rows, so add the data below it.")
    _drop_footer(grid, notes)
    names, columns, labels = _split_columns(grid, names, notes)
    _note_gaps(grid, len(columns), notes)
    return names, columns, labels
