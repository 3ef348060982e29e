"""Workbooks give the values that were put in them. flow.xls was written by xlwt: DAYS, VALUES, then an error cell."""

import datetime
import re
import sys
import zipfile
from pathlib import Path

import openpyxl
import pytest

from nabc_jax.errors import InputError
from nabc_jax.tables import survey
from nabc_jax.tables.table import read_table

DAYS, VALUES = [datetime.date(2024, 2, day) for day in (1, 2, 3)], [1120.5, -3, 1.234]
ROWS = [["day", "flow"], *map(list, zip(DAYS, VALUES, strict=True))]
SPACES = {name: f"urn:oasis:names:tc:opendocument:xmlns:{name}:1.0" for name in ("office", "table", "text")}
SPACES["calcext"] = "urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"


def write_xlsx(path, sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def ods_cell(value):
    if value is None:
        return "<table:table-cell/>"
    if isinstance(value, datetime.date):
        marks = f'office:value-type="date" office:date-value="{value}"'
    elif not isinstance(value, str):
        marks = f'office:value-type="float" office:value="{value}"'
    elif value.startswith("<"):
        return value
    elif value.startswith("="):
        return f'<table:table-cell table:formula="of:{value}"/>'
    elif value.startswith("#"):
        marks = 'office:value-type="string" office:string-value="" calcext:value-type="error"'
    else:
        marks = 'office:value-type="string"'
    return f"<table:table-cell {marks}><text:p>{value}</text:p></table:table-cell>"


def write_ods(path, sheets, repeat=1):
    """With the million empty rows that LibreOffice leaves below a styled table."""
    blank = '<table:table-row table:number-rows-repeated="1048000">'
    blank += '<table:table-cell table:number-columns-repeated="1024"/></table:table-row>'
    body = ""
    for name, rows in sheets.items():
        start = f'<table:table-row table:number-rows-repeated="{repeat}">'
        cells = "".join(f"{start}{''.join(map(ods_cell, row or [None]))}</table:table-row>" for row in rows)
        body += f'<table:table table:name="{name}">{cells}{blank}</table:table>'
    spaces = " ".join(f'xmlns:{name}="{address}"' for name, address in SPACES.items())
    body = f"<office:body><office:spreadsheet>{body}</office:spreadsheet></office:body>"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", f"<office:document-content {spaces}>{body}</office:document-content>")
    return path


@pytest.fixture(params=[write_xlsx, write_ods])
def book(request, tmp_path):
    return lambda **sheets: request.param(tmp_path / "book", sheets)


def rewrite(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert any(re.search(old, content) for content in members.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, re.sub(old, new, content))
    return path


def test_a_table_among_a_title_a_margin_and_a_total(book):
    rows = [["Flow at Aswan"], [], *ROWS, ["Total", sum(VALUES)]]
    table = read_table(book(Empty=[], Data=[[None, *row] for row in rows]))
    assert (table.names, table.lines) == (["day", "flow"], [4, 5, 6])
    assert (table.numbers().tolist(), table.dates("day")) == (VALUES, DAYS)
    assert len(table.notes) == 2 and "sheet 'Data', row 7: skipped the footer" in table.notes[1]


def test_the_choice_of_a_sheet(book):
    path = book(Notes=[["x"], [7]], Empty=[], Data=ROWS)
    with pytest.raises(InputError, match="sheets 'Notes', 'Data', so choose one with --sheet"):
        read_table(path)
    for sheet in ("Data", "data", "3"):
        assert read_table(path, sheet=sheet).numbers().tolist() == VALUES
    for sheet, cause in [("Other", "no sheet 'Other'.*'Notes'"), ("Empty", "'Empty' is empty")]:
        with pytest.raises(InputError, match=cause):
            read_table(path, sheet=sheet)


@pytest.mark.parametrize(("cell", "cause"), [("#DIV/0!", "'#DIV/0!' is not a number"), ("=1+1", "a formula has no")])
def test_errors_and_uncalculated_formulas_do_not_pass_for_empty_cells(book, cell, cause):
    table = read_table(book(Data=[["x"], [1], [2], [cell]]))
    with pytest.raises(InputError, match=f"row 4: {cause}"):
        table.numbers(allow_missing=True)


def test_a_formula_gives_its_saved_value(tmp_path):
    for saved in (0, 2):
        path = write_xlsx(tmp_path / "book.xlsx", {"Data": [["x"], [1], ["=1+1"]]})
        table = read_table(rewrite(path, rb"</f>.*?</c>", b"</f><v>%d</v></c>" % saved))
        assert table.numbers().tolist() == [1, saved]
        assert ["saved value 0" in note for note in table.notes] == [True] * (saved == 0)


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_decimal_comma_in_text_does_not_change_true_numbers(book, decimal):
    table = read_table(book(Data=[["x", "y"], [1.234, "1,5"], [2.345, 2.5]]), decimal=decimal)
    assert (table.numbers("x").tolist(), table.numbers("y").tolist()) == ([1.234, 2.345], [1.5, 2.5])


def test_ambiguous_text_leaves_a_note(book):
    table = read_table(book(Data=[["x"], [1.5], ["1,234"]]))
    assert table.numbers().tolist() == [1.5, 1234] and "row 3: the text '1,234' was read as 1234" in table.notes[0]


def test_the_old_excel_format():
    table = read_table(Path(__file__).with_name("flow.xls"))
    assert (table.numbers().tolist(), table.dates("day")) == (VALUES, DAYS)
    assert "skipped empty row 5; in an .xls file an error" in table.notes[0]


def test_small_files_that_stand_for_huge_sheets_are_refused(tmp_path, monkeypatch):
    corner = rewrite(write_xlsx(tmp_path / "corner.xlsx", {"Data": ROWS}), b'r="B4"', b'r="Z500000"')
    cells = '<table:table-cell table:number-columns-repeated="20" office:value-type="float" office:value="1"/>'
    for path in (corner, write_ods(tmp_path / "repeats.ods", {"Data": [[cells]]}, repeat=600_000)):
        with pytest.raises(InputError, match="over the limit of 10,000,000 cells"):
            read_table(path)
    monkeypatch.setattr(survey, "MAX_UNPACKED", 10**6)
    text = "a" * 30_000
    padded = write_xlsx(tmp_path / "padded.xlsx", {"Data": [[f"{i}{text}"] for i in range(40)]})
    for path in (padded, write_ods(tmp_path / "text.ods", {"Data": [[text]]}, repeat=40)):
        with pytest.raises(InputError, match="unpacks to over the limit of 1 MB"):
            read_table(path)


def test_other_refusals(tmp_path, monkeypatch):
    path = write_xlsx(tmp_path / "book.xlsx", {"Data": ROWS})
    (tmp_path / "cut.xlsx").write_bytes(path.read_bytes()[:-200])
    (tmp_path / "plain.csv").write_text("x\n1\n")
    with zipfile.ZipFile(tmp_path / "plain.zip", "w") as archive:
        archive.writestr("plain.csv", "x\n1\n")
    for name, cause in [("cut.xlsx", "damaged"), ("plain.zip", "a zip archive"), ("plain.csv", "drop --sheet")]:
        with pytest.raises(InputError, match=f"{name}.*{cause}"):
            read_table(tmp_path / name, sheet="Data")
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(InputError, match=r"nabc_jax\[workbooks\]"):
        read_table(path)
