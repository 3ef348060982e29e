"""Turn a file's bytes into rows of text cells: find its encoding and its separator."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ..errors import InputError
from .numbers import is_missing, is_number, is_value

MAX_BYTES = 100_000_000
MAX_LINES = 5_000_000
SAMPLE_ROWS = 1000
ONE_COLUMN = "\0"
"""The separator of a bare column: a character that no accepted file holds."""

Row = tuple[str, ...]

_BOMS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SIGNATURES = {
    b"PK\x03\x04": "a spreadsheet (.xlsx, .ods) or a zip archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet (.xls)",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF-": "a PDF document",
    b"\x89HDF": "an HDF5 or NetCDF file",
    b"\x93NUMPY": "a NumPy array",
    b"{\\rtf": "a rich text document",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_MARKUP = re.compile(r'\s*(?:<[?!]|<html|<table|\{\s*"|\[\s*[\[{\d"-][^\]\n]*[,:{\n])', re.IGNORECASE)
_SEP_LINE = re.compile(r'"?sep=([^\w"])"?[,;\t ]*', re.IGNORECASE)
# A spreadsheet's error value, such as #N/A or #DIV/0!, is data and not a comment.
_COMMENT = re.compile(r" *(?:```|//|#(?!N/?A\b|NV\b|[A-Z/0]+[!?]|#+ *(?:$|[,;\t])))")


@dataclass
class Grid:
    """The rows that hold something, with their line numbers, and what was left out."""

    delimiter: str
    rows: list[Row] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    empty_lines: list[int] = field(default_factory=list)
    comments: dict[int, str] = field(default_factory=dict)
    quoted_start: bool = False
    """Whether the last row opens with a quote, as R's row names do."""


def _read_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise InputError(f"{path} is a directory, so give the path of a CSV or text file.")
        if path.stat().st_size <= MAX_BYTES:
            with path.open("rb") as file:
                data = file.read(MAX_BYTES + 1)  # a pipe reports no size
            if len(data) <= MAX_BYTES:
                return data
    except FileNotFoundError:
        raise InputError(f"{path} does not exist, so check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}), so check the file.") from None
    raise InputError(
        f"{path} is over the limit of {MAX_BYTES // 10**6} MB, so save only the rows and columns you need."
    )


def _marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark gives, or UTF-16 if every other byte is zero."""
    for bom, name in _BOMS.items():
        if data.startswith(bom):
            return name
    even, odd = data[0:2000:2], data[1:2000:2]
    for high, low, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return name
    return None


def read_text(path: Path, encoding: str | None, notes: list[str]) -> str:
    """Decode a text file, with every line ending as a newline."""
    data = _read_bytes(path)
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise InputError(f"{path} is {kind}, so save the table as a CSV file and use that.")
    declared = encoding or _marked_encoding(data)
    try:
        text = data.decode(declared or "utf-8")
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is unknown, so use a name like utf-8 or cp1252.") from None
    except UnicodeError:
        if declared:
            raise InputError(f"{path} is not valid {declared}, so name its encoding with --encoding.") from None
        # Digits and separators are the same in all Windows code pages, so only text can come out wrong.
        text = data.decode("cp1252", errors="replace")
        notes.append(f"{path} is not UTF-8 and was read as Windows-1252; pass --encoding if names look wrong.")
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    if _CONTROL.search(text):
        raise InputError(f"{path} holds binary data, so save the table as a CSV file or pass --encoding.")
    if _MARKUP.match(text[:1000]):
        raise InputError(f"{path} looks like JSON, XML or HTML, so save the table as a CSV file.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path} is over the limit of {MAX_LINES:,} lines, so save only the rows you need.")
    return text


def split_line(line: str, delimiter: str) -> Row:
    """Split one line on its own, forgiving bad quotes."""
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    cells = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True))
    return tuple(map(str.strip, cells))


def usual_width(rows: Iterable[Row]) -> int:
    """The most common number of cells, and the larger one in a tie."""
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width))


def _find_delimiter(sample: list[tuple[int, str]], path: Path, decimal: str | None, notes: list[str]) -> str:
    """Pick the separator that leaves most of the text as numbers and dates."""
    scores: dict[str, int] = {}
    for delimiter in ("\t", ";", "|", ",", " ", ONE_COLUMN):  # the first wins a tie
        rows = [split_line(line, delimiter) for _, line in sample]
        values = [[cell for cell in row if is_value(cell)] for row in rows]
        with_values = [row for row, found in zip(rows, values, strict=True) if found]
        if delimiter == ONE_COLUMN or (usual_width(with_values or rows) > 1 and (with_values or delimiter != " ")):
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


def split_rows(text: str, path: Path, decimal: str | None, notes: list[str]) -> Grid:
    """Split the text into trimmed cells, setting comments and empty rows aside."""
    lines = text.split("\n")
    declared = _SEP_LINE.fullmatch(lines[0])
    if declared:
        lines[0] = ""
    sample: list[tuple[int, str]] = []
    size = 0
    for number, line in enumerate(lines, 1):
        if line.strip(" \t,;") and not _COMMENT.match(line):
            sample.append((number, line[:10_000]))
            size += len(line)
            if len(sample) == SAMPLE_ROWS or size > 200_000:
                break
    if not sample:
        raise InputError(f"{path} is empty, so save it again with one value or row per line.")
    grid = Grid(declared[1] if declared else _find_delimiter(sample, path, decimal, notes))
    start = 0  # the first line of the row being read, or 0 between rows

    def content() -> Iterator[str]:
        nonlocal start
        for number, line in enumerate(lines, 1):
            if not start:
                if not line.strip(" \t,;\u00a0"):
                    grid.empty_lines.append(number)
                    continue
                if _COMMENT.match(line):
                    grid.comments[number] = line
                    continue
                start = number
            yield (line.replace("\t", " ").strip() if grid.delimiter == " " else line) + "\n"
        if start:
            raise csv.Error

    try:
        for cells in csv.reader(content(), delimiter=grid.delimiter, skipinitialspace=True):
            row = tuple(map(str.strip, cells))
            if any(row) or (len(row) == 1 and '"' in lines[start - 1]):
                grid.rows.append(row)
                grid.lines.append(start)
            else:
                grid.empty_lines.append(start)
            start = 0
    except csv.Error:
        raise InputError(
            f"{path}, line {start}: a quote is never closed or a cell is too long, so correct that line."
        ) from None
    if not grid.rows:
        raise InputError(f"{path} is empty, so save it again with one value or row per line.")
    grid.quoted_start = lines[grid.lines[-1] - 1].startswith('"')
    return grid
