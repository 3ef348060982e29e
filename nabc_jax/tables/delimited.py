"""Split lines of text into rows of cells, having found their separator."""

import csv
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from ..errors import InputError
from .decoding import MAX_LINE_LENGTH, too_long
from .grid import MAX_COLUMNS, SAMPLE_ROWS, Grid, Row, Source, usual
from .numbers import is_missing, is_number, is_value

ONE_COLUMN = "\0"
"""The separator of a bare column: a character that no accepted file holds."""

_SEP_LINE = re.compile(r'"?sep=([^\w"])"?[,;\t ]*', re.IGNORECASE)
_ROW_NUMBER = re.compile(r'"(\d+)"')
# A spreadsheet's error value, such as #N/A or #DIV/0!, is data and not a comment.
COMMENT = re.compile(r" *(?:```|//|#(?!N/?A\b|NV\b|[A-Z/0]+[!?]|#+ *(?:$|[,;\t])))")


def split_line(line: str, delimiter: str) -> Row:
    """Split one line on its own, forgiving bad quotes."""
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    cells = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True))
    return tuple(map(str.strip, cells))


def _find_delimiter(sample: list[tuple[int, str]], path: Path, decimal: str | None, notes: list[str]) -> str:
    """Pick the separator that leaves most of the text as numbers and dates."""
    scores: dict[str, int] = {}
    for delimiter in ("\t", ";", "|", ",", " ", ONE_COLUMN):  # the first wins a tie
        rows = [split_line(line, delimiter) for _, line in sample]
        values = [[cell for cell in row if is_value(cell)] for row in rows]
        with_values = [row for row, found in zip(rows, values, strict=True) if found]
        if delimiter == ONE_COLUMN or (usual(map(len, with_values or rows)) > 1 and (with_values or delimiter != " ")):
            body = values[1:] if len(values) > 2 else values  # a year in a title must not outweigh a short table
            scores[delimiter] = sum(len(cell) + 1 for found in body for cell in found)
    if any(mark in scores for mark in "\t;|,") and scores.get(" ", 0) < 2 * max(
        scores.get(mark, 0) for mark in "\t;|,"
    ):
        scores.pop(" ", None)  # spaces inside cells are far more common than spaces between them
    best = max(scores, key=lambda delimiter: scores[delimiter])
    if best not in ", ":
        return best

    # 1,5 and 1 234 are one number or two, and only the header or the other rows can tell.
    cells = [(number, line.strip()) for number, line in sample if not is_missing(line.strip(' "'))]
    start = next((i for i, (_, line) in enumerate(cells) if any(map(is_value, split_line(line, best)))), 0)
    body = [(number, line) for number, line in cells[start:] if any(map(is_value, split_line(line, best)))]
    body = [(number, line) for number, line in body if not line[0].isalpha()]  # a labelled total
    if not body or not all(is_number(line) for _, line in body):
        return best
    widths = {len(split_line(line, best)) for _, line in body}
    header = split_line(cells[start - 1][1], best) if start else ()
    if len(header) > 1 and (len(header) in widths if best == "," else widths == {len(header)}):
        return best
    number, line = next(((n, line) for n, line in body if best in line), body[0])
    if not header and len(widths) == 1 and (best == " " or decimal != ","):
        if best == " " or decimal == ".":
            return best
        raise InputError(
            f"{path}, line {number}: {line!r} could be one number or separate columns, so add a header, "
            "or pass --decimal ',' for decimal commas or --decimal '.' for columns."
        )
    if decimal is None:
        notes.append(f"{path}, line {number}: {line!r} was read as one number; name each column if it is not.")
    return ONE_COLUMN


def _plain(line: str, delimiter: str) -> str | None:
    """The line without the quotes of R's row number, if it then needs no more than cutting at each delimiter.

    Such lines are most of a large file, and this saves about a sixth of its reading time.
    """
    if delimiter == " " or len(line) >= MAX_COLUMNS or not line.isascii():
        return None
    if (number := _ROW_NUMBER.match(line)) and line.startswith(delimiter, number.end()):
        line = number[1] + line[number.end() :]
    if '"' in line or " " in line or "\v" in line or "\f" in line or (delimiter != "\t" and "\t" in line):
        return None
    return line if line.strip(delimiter) else None


def split_rows(lines: Iterator[str], path: Path, decimal: str | None, notes: list[str]) -> Grid:
    """Split the lines into trimmed cells, setting comments and empty rows aside."""
    first = next(lines)
    declared = _SEP_LINE.fullmatch(first)
    head: list[str] = []
    sample: list[tuple[int, str]] = []
    size = 0
    for line in chain(["" if declared else first], lines):
        head.append(line)
        if line.strip(" \t,;") and not COMMENT.match(line):
            sample.append((len(head), line[:10_000]))
            size += len(line)
            if len(sample) == SAMPLE_ROWS or size > 200_000:
                break
    if not sample:
        raise InputError(f"{path} is empty, so save it again with one value or row per line.")
    grid = Grid(Source(str(path)), declared[1] if declared else _find_delimiter(sample, path, decimal, notes), decimal)
    start, opening = 0, ""  # the number and text of the first line of the row being read; 0 between rows

    def content() -> Iterator[str]:
        nonlocal start, opening
        length = 0
        for number, line in enumerate(chain(head, lines), 1):
            if not start:
                if not line.strip(" \t,;\u00a0"):
                    grid.empty_lines.append(number)
                    continue
                if COMMENT.match(line):
                    grid.comments[number] = line
                    continue
                if plain := _plain(line, grid.delimiter):
                    grid.add_unsplit(number, plain)
                    grid.quoted_start = line.startswith('"')
                    continue
                start, opening, length = number, line, 0
            length += len(line)
            if length > MAX_LINE_LENGTH:  # quotes can join many lines into one row
                raise too_long(grid.source.at(start))
            yield (line.replace("\t", " ").strip() if grid.delimiter == " " else line) + "\n"
        if start:
            raise csv.Error

    try:
        for cells in csv.reader(content(), delimiter=grid.delimiter, skipinitialspace=True):
            row = tuple(map(str.strip, cells))
            if any(row) or (len(row) == 1 and '"' in opening):
                grid.add(start, row)
                grid.quoted_start = opening.startswith('"')
            else:
                grid.empty_lines.append(start)
            start = 0
    except csv.Error:
        raise InputError(
            f"{path}, line {start}: a quote is never closed or a cell is too long, so correct that line."
        ) from None
    if not grid:
        raise InputError(f"{path} is empty, so save it again with one value or row per line.")
    return grid
