"""Look through a zipped workbook for what calamine cannot tell us.

calamine gives an error cell and a formula with no saved value as empty cells. It also makes room for the whole
rectangle around a sheet's cells, so one stray cell in a far corner could use up the memory.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import Element, iterparse

from ..errors import InputError
from .numbers import UNCALCULATED

MAX_UNPACKED = 200_000_000
MAX_CELLS = 10_000_000

_REFERENCE = re.compile(r"([A-Z]{1,3})(\d+)")


@dataclass
class Survey:
    """One sheet. Rows and columns count from 1."""

    rows: int = 0
    columns: int = 0
    characters: int = 0
    errors: dict[tuple[int, int], str] = field(default_factory=dict)
    formula_values: set[str] = field(default_factory=set)  # the first two that differ

    def reach(self, row: int, column: int, characters: int) -> None:
        """Count in a cell that holds something."""
        self.rows, self.columns = max(self.rows, row), max(self.columns, column)
        self.characters += characters

    def require_small(self, place: object) -> None:
        """Refuse a sheet that would take too much memory."""
        if self.rows * self.columns > MAX_CELLS:
            raise InputError(
                f"{place} reaches row {self.rows:,} and column {self.columns:,}, over the limit of {MAX_CELLS:,} "
                "cells, so delete any stray cell or save the table as a CSV file."
            )
        if self.characters > MAX_UNPACKED:
            raise too_large(place)


def too_large(place: object) -> InputError:
    """The refusal of a workbook that is over the limit."""
    return InputError(f"{place} unpacks to over the limit of {MAX_UNPACKED // 10**6} MB, so save it as a CSV file.")


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: Element) -> dict[str, str]:
    return {_local(name): value for name, value in element.attrib.items()}


def _elements(archive: zipfile.ZipFile, member: str, *tags: str) -> Iterator[Element]:
    """Each element with one of these tags, in any namespace. It is emptied after use."""
    with archive.open(member) as stream:
        for _, element in iterparse(stream):
            if _local(element.tag) in tags:
                yield element
                element.clear()


def _column_number(letters: str) -> int:
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number


def _excel_sheet(archive: zipfile.ZipFile, member: str, lengths: list[int]) -> Survey:
    survey, row = Survey(), 0
    for element in _elements(archive, member, "row"):
        row, column = int(element.get("r", row + 1)), 0
        for cell in element:
            place = _REFERENCE.fullmatch(cell.get("r", "").upper())
            row, column = (int(place[2]), _column_number(place[1])) if place else (row, column + 1)
            parts, kind = {_local(part.tag): part.text or "" for part in cell}, cell.get("t")
            if not parts:  # only a style
                continue
            value = parts.get("v", "")
            survey.reach(row, column, lengths[int(value)] if kind == "s" and value else 0)
            if kind == "e":
                survey.errors[row, column] = value or "#VALUE!"
            elif "f" in parts and not value and "is" not in parts and (kind != "str" or "v" not in parts):
                survey.errors[row, column] = UNCALCULATED
            elif "f" in parts and len(survey.formula_values) < 2:
                survey.formula_values.add(value)
    return survey


def _excel(archive: zipfile.ZipFile, members: dict[str, str]) -> dict[str, Survey]:
    strings = members.get("xl/sharedstrings.xml")
    lengths = [sum(map(len, item.itertext())) for item in _elements(archive, strings, "si")] if strings else []
    links = _elements(archive, members["xl/_rels/workbook.xml.rels"], "Relationship")
    targets = {link.attrib["Id"]: link.attrib["Target"] for link in links}
    surveys = {}
    for sheet in map(_attributes, _elements(archive, members["xl/workbook.xml"], "sheet")):
        if target := targets.get(sheet.get("id", "")):
            member = posixpath.normpath(posixpath.join("xl", target)).lstrip("/")
            surveys[sheet["name"]] = _excel_sheet(archive, members[member.lower()], lengths)
    return surveys


def _open_document(archive: zipfile.ZipFile, path: Path) -> dict[str, Survey]:
    surveys, survey, row = {}, Survey(), 0
    for element in _elements(archive, "content.xml", "table-row", "table"):
        own = _attributes(element)
        if _local(element.tag) == "table":
            surveys[own.get("name", "")], survey, row = survey, Survey(), 0
            continue
        rows, column = range(row + 1, row + 1 + int(own.get("number-rows-repeated", 1))), 0
        row += len(rows)
        for cell in element:
            own = _attributes(cell)
            columns = range(column + 1, column + 1 + int(own.get("number-columns-repeated", 1)))
            column += len(columns)
            if "value-type" not in own and "formula" not in own:
                continue
            text = "".join(cell.itertext()).strip()
            survey.reach(row, column, len(text) * len(rows) * len(columns))
            survey.require_small(path)
            # LibreOffice marks an error with a second value-type, in a namespace of its own.
            failed = any(_local(name) == "value-type" and value == "error" for name, value in cell.attrib.items())
            if failed or ("value-type" not in own and not len(cell)):
                shown = (text if text.startswith("#") else "#VALUE!") if failed else UNCALCULATED
                survey.errors |= {(i, j): shown for i in rows for j in columns}
    if sum(sheet.rows * sheet.columns for sheet in surveys.values()) > 2 * MAX_CELLS:  # calamine loads them all
        raise too_large(path)
    return surveys


def survey_sheets(data: bytes, path: Path) -> dict[str, Survey]:
    """Each sheet of an .xlsx or .ods file, by name."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
        if "xl/workbook.xml" not in members and "content.xml" not in members:
            kind = "a binary workbook (.xlsb)" if "xl/workbook.bin" in members else "a zip archive and not a workbook"
            raise InputError(f"{path} is {kind}, so save the table as a CSV or .xlsx file and use that.")
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED:
            raise too_large(path)
        if archive.testzip() is not None:  # which also finds a member that is larger than it claims
            raise zipfile.BadZipFile
        return _excel(archive, members) if "xl/workbook.xml" in members else _open_document(archive, path)
