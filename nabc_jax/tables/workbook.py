"""Turn one sheet of an Excel or OpenDocument workbook into rows of text cells."""

import datetime
import io
import warnings
from pathlib import Path
from typing import Any

from ..errors import InputError
from .decoding import Blocks
from .delimited import COMMENT
from .grid import Grid, Source, listed
from .numbers import decimal_evidence, is_number
from .survey import MAX_UNPACKED, Survey, survey_sheets, too_large

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


class SeveralSheetsError(InputError):
    """More than one sheet holds something, and none was chosen."""


def is_workbook(start: bytes) -> bool:
    """Whether a file that starts like this may be a workbook, whatever its name."""
    return start.startswith((_ZIP, _OLD_EXCEL))


def _choose(filled: dict[str, bool], sheet: str | None, path: Path) -> str:
    """The name of the sheet to read. `filled` tells which of them hold something."""
    if sheet is None:
        names = [name for name in filled if filled[name]]
        if len(names) > 1:
            raise SeveralSheetsError(f"{path} has {listed(names, 'sheet')}, so choose one with --sheet.")
        if not names:
            raise InputError(f"{path} is empty, so save it again with the table in a sheet.")
        return names[0]
    wanted = str(sheet).strip().casefold()
    names = [name for name in filled if name == sheet] or [name for name in filled if name.strip().casefold() == wanted]
    names = names or [name for position, name in enumerate(filled, 1) if str(position) == wanted]
    if not names:
        raise InputError(f"{path} has no sheet {sheet!r} (it has {listed(list(filled), 'sheet')}), so check the name.")
    return names[0]


def _load(data: bytes, path: Path, sheet: str | None) -> tuple[Source, list[list[Any]], Survey]:
    """The chosen sheet's values, from the cell A1 on."""
    try:
        surveys = survey_sheets(data, path) if data.startswith(_ZIP) else {}
        import python_calamine as calamine

        with calamine.CalamineWorkbook.from_filelike(io.BytesIO(data)) as book, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The default load_merged_cells", DeprecationWarning)  # we read none
            names = [entry.name for entry in book.sheets_metadata if entry.typ == calamine.SheetTypeEnum.WorkSheet]
            filled = {
                name: bool(surveys[name].rows if surveys else book.get_sheet_by_name(name).height) for name in names
            }
            name = _choose(filled, sheet, path)
            source, survey = Source(f"{path}, sheet {name!r}", "row"), surveys.get(name, Survey())
            survey.require_small(source)
            return source, book.get_sheet_by_name(name).to_python(skip_empty_area=False), survey
    except ImportError:
        raise InputError(
            f"{path} is a workbook, so install python-calamine (the extra nabc_jax[workbooks]) or save it as CSV."
        ) from None
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in calamine's Rust is not an Exception
        raise InputError(
            f"{path} is damaged, has a password or is not a workbook, so save the table again as .xlsx or CSV."
        ) from error


def _decimal_mark(rows: list[list[Any]], source: Source, notes: list[str]) -> str:
    """The mark of the numbers that were typed as text. True numbers have none, so they are no evidence."""
    texts = [(i, cell.strip()) for i, row in enumerate(rows, 1) for cell in row if cell and isinstance(cell, str)]
    if mark := decimal_evidence(text for _, text in texts):
        return mark
    for row, text in texts:
        if ("," in text or "." in text) and is_number(text):
            notes.append(
                f"{source.at(row)}: the text {text!r} was read as {text.replace(',', '')}; "
                "pass --decimal ',' if the workbook has decimal commas."
            )
            break
    return "."


def _as_text(value: Any, mark: str) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", mark)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return str(value).replace("\0", "").strip()


def read_sheet(blocks: Blocks, sheet: str | None, decimal: str | None, notes: list[str]) -> Grid:
    """The sheet's cells as a text file would hold them. A formula gives the value that was saved with it."""
    if sum(map(len, blocks)) > MAX_UNPACKED:
        raise too_large(blocks.path)
    source, rows, survey = _load(b"".join(blocks), blocks.path, sheet)
    width = max([survey.columns, *map(len, rows)])
    rows += [[] for _ in range(survey.rows - len(rows))]
    for row in rows:
        row += [""] * (width - len(row))
    for (row, column), text in survey.errors.items():
        rows[row - 1][column - 1] = text
    if survey.formula_values == {"0"}:
        notes.append(f"{source}: every formula has the saved value 0; if that is wrong, recalculate and save the file.")
    mark = decimal or _decimal_mark(rows, source, notes)
    grid = Grid(source, "\t", mark, hides_errors=blocks.start.startswith(_OLD_EXCEL))
    margin = next((i for i in range(width) if any(row[i] != "" for row in rows)), 0)
    for number, row in enumerate(rows, 1):
        cells = [_as_text(value, mark) for value in row[margin:]]
        if not any(cells):
            grid.empty_lines.append(number)
        elif COMMENT.match(cells[0]):
            grid.comments[number] = "\t".join(" ".join(cell.split()) for cell in cells)
        else:
            grid.add(number, cells)
    if not grid:
        raise InputError(f"{source} is empty, so choose another with --sheet or add the table.")
    return grid
