"""Turn a column of text cells into numbers or dates, without guessing where two readings fit.

With a warning, `1,5` under a one-name header is one number; values that are all like `1.234`, in a bare column or a TSV
file, have a decimal point; and `1,234` typed as text in a workbook is 1234.
"""

import contextlib
import datetime
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

Locate = Callable[[int], str]
"""Gives the start of a message about a row, such as "data.csv, line 7"."""

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "nan", "+nan", "-nan", "null", "none", "nil", "missing", "<na>", "nat"]
    + ["#n/a", "#na", "#nv", "\\n", "?", ".", "..", "-", "--", "\u2013", "\u2014"]
)
_AS_NAN = {spelling: "nan" for mark in MISSING for spelling in (mark, mark.upper(), mark.title())}

_YES_OR_NO = {"true": 1.0, "false": 0.0}

UNCALCULATED = "#UNCALCULATED!"
"""Stands for a workbook's formula that has no saved value."""

_TO_ASCII = str.maketrans(
    {chr(0xFF01 + i): chr(0x21 + i) for i in range(94)}  # full-width forms
    | dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | {"\u2019": "'"}
)


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    fraction = r"\.\d*" if decimal == "." else r",\d+"  # "12," is a number and an empty cell
    return re.compile(rf"[+-]?(?:(?:{whole})(?:{fraction})?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_INFINITY = re.compile(r"[+-]?(?:inf|infinity|\u221e)", re.IGNORECASE)
_MONTHS = ["january", "february", "march", "april", "may", "june", "july"]
_MONTHS += ["august", "september", "october", "november", "december"]
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?([-/.]|\.? )(\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?"
    r"(?:\2|[.,]? )(\d{1,4})"
    r"(?:(?:t|,? +)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:z|utc|gmt|[+-]\d\d:?(?:\d\d)?)?)?"
)


def _plain(cell: str) -> str:
    """Spell a number in ASCII with its sign in front: accountants write (3.5) and 3.5-."""
    if not cell.isascii():
        cell = cell.translate(_TO_ASCII)
    if cell.endswith(")") and cell.startswith("("):
        return "-" + cell[1:-1]
    return "-" + cell[:-1] if cell.endswith("-") else cell


def is_missing(cell: str) -> bool:
    """Whether the cell is empty or holds one of the usual marks for a missing value."""
    return cell.lower() in MISSING


def is_blank(cell: str) -> bool:
    """Whether a cell among words is missing. "None" and "-" are words like any other; NA, NaN and "." are not."""
    return cell.casefold() in ("", ".", "na", "n/a", "#n/a", "nan", "null", "<na>")


def is_yes_or_no(cell: str) -> bool:
    """Whether the cell is TRUE or FALSE, in any case."""
    return cell.casefold() in _YES_OR_NO


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    cell = _plain(cell)
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell) or _INFINITY.fullmatch(cell))


def is_value(cell: str) -> bool:
    """Whether the cell is a number or a date, and so is unlikely to be a column name."""
    return is_number(cell) or _date_parts(cell) is not None


def decimal_evidence(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that fits only one: 1,5 does and 1,234 does not."""
    for cell in map(_plain, cells):
        if "." in cell or "," in cell:
            fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if len(fits) == 1:
                return fits[0]
    return None


def _decimal_mark(cells: Sequence[str], hint: str | None, delimiter: str, at: Locate, notes: list[str]) -> str:
    """Judge the decimal mark from the column, then from the rest of the file."""
    if mark := decimal_evidence(cells) or hint:
        return mark
    present = [(i, _plain(cell)) for i, cell in enumerate(cells) if is_number(cell)]
    marked = [(i, cell) for i, cell in present if "." in cell or "," in cell]
    only_points = not any("," in cell for _, cell in marked)
    if not marked or (only_points and delimiter == ","):
        return "."
    row, cell = marked[0]
    if only_points and delimiter != ";" and len(marked) == len(present):
        # Programs often print three decimals, so this form gets a note instead of a refusal.
        notes.append(
            f"{at(row)}: the point in {cell!r} was read as a decimal point; "
            "pass --decimal ',' if it separates thousands."
        )
        return "."
    own, other = (".", ",") if "." in cell else (",", ".")
    raise InputError(
        f"{at(row)}: {cell!r} is ambiguous, so pass --decimal '{own}' if it means "
        f"{cell.replace(',', '.')} or --decimal '{other}' if it means {cell.replace(own, '')}."
    )


def _parse_number(cell: str, mark: str, row: int, at: Locate) -> float:
    if is_missing(cell):
        return np.nan
    if is_yes_or_no(cell):
        return _YES_OR_NO[cell.casefold()]
    plain = _plain(cell)
    other = "," if mark == "." else "."
    if _NUMBER[mark].fullmatch(plain):
        return float(plain.replace(other, "").replace(" ", "").replace("'", "").replace(",", "."))
    if _INFINITY.fullmatch(plain):
        return np.inf
    if _NUMBER[other].fullmatch(plain):
        raise InputError(
            f"{at(row)}: {cell!r} does not fit the decimal mark '{mark}', "
            "so write every number with the same mark and check any --decimal option."
        )
    if cell == UNCALCULATED:
        raise InputError(f"{at(row)}: a formula has no saved value, so open the workbook in a spreadsheet and save it.")
    raise InputError(f"{at(row)}: {cell[:40]!r} is not a number, so correct it or remove the row.")


def parse_numbers(
    cells: Sequence[str],
    *,
    decimal: str | None,
    hint: str | None,
    delimiter: str,
    at: Locate,
    notes: list[str],
) -> NDArray[np.float64]:
    """Read finite numbers, with NaN for missing cells. `hint` is the mark that other columns show."""
    joined = "".join(cells)
    mark = decimal or "."
    if decimal is None and ("." in joined or "," in joined or not joined.isascii()):
        mark = _decimal_mark(cells, hint, delimiter, at, notes)
    values = None
    if "_" not in joined and (mark == "." or "." not in joined):  # float() would take 1_000
        with contextlib.suppress(ValueError):
            plain = map(_AS_NAN.get, cells, cells)
            plain = plain if mark == "." else (cell.replace(",", ".") for cell in plain)
            values = np.fromiter(map(float, plain), np.float64, len(cells))
    if values is None:
        values = np.array([_parse_number(cell, mark, i, at) for i, cell in enumerate(cells)], np.float64)
    if (infinite := np.flatnonzero(np.isinf(values))).size:
        row = int(infinite[0])
        raise InputError(f"{at(row)}: {cells[row][:40]!r} is not finite, so correct it or remove the row.")
    return values


def _date_parts(cell: str) -> tuple[str, int, int, bool] | None:
    """The year as written, the month and the day, and whether the last two could be swapped."""
    match = _DATE.fullmatch(cell.lower())
    if match is None:
        return None
    first, second, third = match.group(1, 3, 4)
    if len(first) == 4 and first.isdigit():
        year, month, day = first, second, third
    elif first.isalpha():
        year, month, day = third, first, second
    else:
        year, month, day = third, second, first
    if not day.isdigit():
        return None
    if month.isdigit():
        return year, int(month), int(day), len(first) != 4
    named = [number for number, name in enumerate(_MONTHS, 1) if name.startswith(month)]
    return (year, named[0], int(day), False) if named else None


def parse_dates(cells: Sequence[str], at: Locate) -> list[datetime.date]:
    """Read dates, judging the order of day and month over the whole column."""
    with contextlib.suppress(ValueError):
        return [datetime.date.fromisoformat(cell) for cell in cells]
    fix = "so write the dates as YYYY-MM-DD."
    parts: list[tuple[int, int, int, bool]] = []
    for row, cell in enumerate(cells):
        found = _date_parts(cell)
        if found is None:
            kind = "is a number, perhaps a spreadsheet's day count," if is_number(cell) else "is not a date,"
            raise InputError(f"{at(row)}: {cell[:40]!r} {kind} {fix}")
        if len(found[0]) != 4:
            raise InputError(f"{at(row)}: {cell!r} is ambiguous without a four-digit year, {fix}")
        parts.append((int(found[0]), *found[1:]))
    open_rows = [i for i, (_, month, day, swappable) in enumerate(parts) if swappable and month != day]
    day_first = [i for i in open_rows if parts[i][2] > 12]
    month_first = [i for i in open_rows if parts[i][1] > 12 >= parts[i][2]]
    if day_first and month_first:
        raise InputError(
            f"{at(month_first[0])}: {cells[month_first[0]]!r} has the month first but "
            f"{cells[day_first[0]]!r} has the day first, {fix}"
        )
    if open_rows and not day_first and not month_first:
        row = open_rows[0]
        raise InputError(f"{at(row)}: {cells[row]!r} could be day/month/year or month/day/year, {fix}")
    dates = []
    for row, (year, month, day, swappable) in enumerate(parts):
        if swappable and month_first:
            month, day = day, month
        try:
            dates.append(datetime.date(year, month, day))
        except ValueError:
            raise InputError(f"{at(row)}: {cells[row]!r} is not in the calendar, so correct it.") from None
    return dates
