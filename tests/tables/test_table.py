"""The table reader gives the clean file's values, or names the cause."""

import datetime
import tracemalloc
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nabc_jax.errors import InputError
from nabc_jax.tables import decoding, delimited, grid
from nabc_jax.tables.table import read_table

CLEAN = "year,flow_rate\n1871,1120.5\n1872,-3\n1873,0.25\n"
VALUES = [1120.5, -3, 0.25]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return write_and_read


@pytest.mark.parametrize(
    "content",
    [CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")]
    + [CLEAN.replace("\n", ending) for ending in ("\r", "\r\n", "\n\n", ",\n", "\n,\n")]
    + [CLEAN.replace(",", separator) for separator in ("\t", ";", "|", ", ", "   ")]
    + [top + CLEAN for top in ("Nile\n\n", "Nile,\n", "Nile, Aswan\n", "# a, b\n", "Year:,2020\n", "# ")]
    + [CLEAN + end for end in ("Total,1117.75\n", "\nSource: a survey\n", "\x1a")]
    + [
        EUROPEAN,
        "sep=;\n" + EUROPEAN,
        EUROPEAN.replace("1120", "1.120"),
        EUROPEAN.replace("1120", "1\u00a0120"),
        ("Débit\n" + EUROPEAN).encode("cp1252"),
        CLEAN.replace("1120.5", '"1,120.5"'),
        CLEAN.replace("-3", "\u22123"),
        CLEAN.replace("-3", "(3)"),
        CLEAN.replace("flow_rate", " Flow Rate "),
        CLEAN.replace("rate\n", "rate\n(yr),(m3/s)\n"),
        'note,flow_rate\n"a,\n\n# b",1120.5\nc,-3\nd,0.25\n',
    ],
)
def test_saved_forms_give_the_clean_values(read, content):
    assert read(content).numbers("flow_rate").tolist() == VALUES


@pytest.mark.parametrize(
    "content",
    [
        "1120.5\n-3\n0.25",
        "1120,5\n-3\n0,25\n",
        'Title\n""\nx\n1120.5\n-3\n0.25\n',
        "flow rate\n1120,5\n-3,0\n0,25\n",
        "Title\nflow\n1 120.5\n-3\n0.25\nTotal: 1117.75\n",
        ",x\n0,1120.5\n1,-3\n2,0.25\n",
        ",0\n0,1120.5\n1,-3\n2,0.25\n",
        '"x"\n"1" 1120.5\n"2" -3\n"3" 0.25\n',
        "day,site,x\n2020-01-01,a,1120.5\n2020-01-02,b,-3\n2020-01-03,c,0.25\n",
    ],
)
def test_the_only_numeric_column_needs_no_name(read, content):
    assert read(content).numbers().tolist() == VALUES


def test_names_lines_and_text(read):
    table = read("Title\n\nSite name,x\n a ,1\n\nb,2\n")
    assert (table.names, table.lines, len(table)) == (["Site name", "x"], [4, 6], 2)
    assert table.has("site_name") and not table.has("y")
    assert table.text("SITE NAME") == ["a", "b"]


def test_a_headerless_file_selects_by_position(read):
    table = read("1,2.5\n3,4.5\n")
    assert table.names == []
    assert table.numbers("2").tolist() == [2.5, 4.5]


@pytest.mark.parametrize("mark", ["NA", "nan", "null", "#N/A", '""', "-"])
@pytest.mark.parametrize("header", ["", "x\n"])
def test_missing_values_are_reported_or_kept(read, header, mark):
    table = read(f"{header}{mark}\n1\n{mark}\n2\n")
    with pytest.raises(InputError, match=f"lines {'2, 4' if header else '1, 3'}: .* missing"):
        table.numbers()
    np.testing.assert_array_equal(table.numbers(allow_missing=True), [np.nan, 1, np.nan, 2])


@pytest.mark.parametrize(
    ("content", "values", "note"),
    [
        ("x\n1\n\n2\n", [1, 2], "empty line 3"),
        ("x\n1\n#5\n2\n", [1, 2], "comment line 3"),
        ("k,x\na,1\nb,2\nTotal,3\n", [1, 2], "line 4: skipped the footer"),
        ("1\n2\n3\n4\n10\n", [1, 2, 3, 4, 10], "sum of the rest"),
        ("about 5\n1\n2\n", [1, 2], "read as the header"),
        ("1.234\n2.345\n", [1.234, 2.345], "decimal point"),
        ("é\n1\n".encode("cp1252"), [1], "--encoding"),
    ],
)
def test_judgements_leave_a_note(read, content, values, note):
    table = read(content)
    assert table.numbers().tolist() == values
    assert len(table.notes) == 1 and note in table.notes[0]


@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [('x\n"1,234"\n5\n', 1234, 1.234), ("x\n1,234\n5\n", 1234, 1.234), ("k;x\na;1.234\n", 1.234, 1234)],
)
def test_ambiguous_thousands_need_the_option(read, content, point, comma):
    with pytest.raises(InputError, match="line 2.*ambiguous.*--decimal"):
        read(content).numbers()
    assert read(content, decimal=".").numbers()[0] == point
    assert read(content, decimal=",").numbers()[0] == comma


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows"),
        (CLEAN, "'year', 'flow_rate'.*--column"),
        ("year,x\n1871,\n1872,\n", "--column"),
        ("1,5\n2,5\n", "one number or separate columns"),
        ("x\n1\nabc\n2\n", "line 3: 'abc' is not a number"),
        ("x\n1\n2\nabc\n", "line 4: 'abc' is not a number"),
        ("k,x\na,oops\na,1\nc,2\n", "line 2: 'oops' is not a number"),
        ("x\nabout 5\n1\n2\n", "line 2: 'about 5' is not a number"),
        ("12x\n1\n2\n", "line 1: '12x' is not a number"),
        ("x\n#DIV/0!\n1\n2\n", "line 2: '#DIV/0!' is not a number"),
        ("x\n1_0\n2\n", "not a number"),
        ("x\n1\n-inf\n", "line 3.*not finite"),
        ("k;x\na;1.5\nb;2,5\n", "line 3.*decimal mark"),
        ("a,b\n1,2\n3\n4,5\n", "line 3: the row has 1"),
        ("a,b\n1,2,5\n2,3,5\n", "line 2: the row has 3"),
        ('a,b\n1,"2\n3,4\n', "line 2: a quote"),
        (b"PK\x03\x04rest", "damaged"),
        (b"\xd0\xcf\x11\xe0rest", "damaged"),
        (bytes(range(256)), "binary"),
        ("x\r\n1\r\n\x1b[0m2\r\n", "line 3: .*x1b. is a control character"),
        ('{"x": [1, 2]}', "JSON"),
    ],
)
def test_refusals_name_the_file_and_the_cause(read, content, cause):
    with pytest.raises(InputError, match=f"data.csv.*{cause}"):
        read(content).numbers()


def test_bad_names_and_options(read):
    with pytest.raises(InputError, match="2 columns named"):
        read("x,x\n1,2\n").numbers("x")
    with pytest.raises(InputError, match="no column 'y'.*'flow_rate'"):
        read(CLEAN).numbers("y")
    with pytest.raises(InputError, match="--encoding"):
        read(CLEAN, encoding="nonsense")
    with pytest.raises(InputError, match="--decimal"):
        read(CLEAN, decimal=";")
    assert read("сток\n1\n".encode("cp1251"), encoding="cp1251").names == ["сток"]


def test_bad_paths_and_the_size_limit(tmp_path):
    with (tmp_path / "large").open("wb") as file:
        file.truncate(decoding.MAX_BYTES + 1)
    for name, cause in [(".", "directory"), ("absent", "does not exist"), ("large", "1 GB")]:
        with pytest.raises(InputError, match=cause):
            read_table(tmp_path / name)


@pytest.mark.parametrize(
    "cells",
    [
        ("2024-02-01", "2024-01-31"),
        ("2024-02-01T23:00:00Z", "2024/1/31 08:30"),
        ("01/02/2024", "31/01/2024"),
        ("2/1/2024", "1/31/2024 1:00 PM"),
        ("01.02.2024", "31.01.2024"),
        ("1 Feb 2024", '"January 31, 2024"'),
    ],
)
def test_dates(read, cells):
    table = read("date,n\n{},1\n{},2\n".format(*cells))
    assert table.dates("date") == [datetime.date(2024, 2, 1), datetime.date(2024, 1, 31)]


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (("01/02/2024", "03/04/2024"), "day/month/year or month/day/year"),
        (("31/01/2024", "01/31/2024"), "month first"),
        (("31/01/24", "30/01/24"), "four-digit year"),
        (("2024-02-30", "2024-01-01"), "calendar"),
        (("45000", "45007"), "day count"),
        (("2024-01-01", "NA"), "line 3.*missing"),
    ],
)
def test_bad_dates(read, cells, cause):
    with pytest.raises(InputError, match=cause):
        read("date,n\n{},1\n{},2\n".format(*cells)).dates("date")


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(
    values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=12),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from([[], ["Débit, 2024", ""]]),
)
def test_round_trip(tmp_path_factory, values, marks, encoding, ending, title):
    separator, decimal = marks
    rows = [f"{i}{separator}{repr(value).replace('.', decimal)}" for i, value in enumerate(values)]
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    path.write_bytes(ending.join([*title, f"step{separator}Flow Rate", *rows]).encode(encoding))
    assert read_table(path, decimal=decimal).numbers("flow_rate").tolist() == values


def test_a_year_in_the_title_does_not_choose_the_separator(read):
    assert read("Flow, 2024\nstep;flow\n0;1\n").numbers("flow").tolist() == [1]


def test_an_empty_cell_is_not_taken_for_a_decimal_comma(read):
    table = read("year,volume\n1871,\n1872,1160\n")
    np.testing.assert_array_equal(table.numbers("volume", allow_missing=True), [np.nan, 1160])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("x\n1\n" + "12," * 400_000, "line 3 is over the limit of 1,000,000 characters"),
        ("x,y\n1,2\n" + ('"' + "a" * 1000 + '\n",') * 1100, "line 3 is over the limit of 1,000,000 characters"),
        ("x,y\n1,2\n" + "1," * 20_000 + "1", "line 3: 20,001 cells are over the limit of 20,000 columns"),
    ],
    ids=["line", "quoted row", "columns"],
)
def test_the_limits_on_a_line(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@pytest.mark.parametrize("size", [4, 5, 7])
@pytest.mark.parametrize(("encoding", "ending"), [("utf-8", "\r\n"), ("utf-16", "\r\r\n"), ("cp1252", "\r")])
def test_blocks_may_end_anywhere(read, monkeypatch, size, encoding, ending):
    monkeypatch.setattr(decoding, "_BLOCK_BYTES", size)
    monkeypatch.setattr(grid, "_BLOCK_CELLS", 20)
    table = read((ending.join(["x,site", *(f"{i}.5,Zürich€" for i in range(25))]) + "\x1a").encode(encoding))
    assert table.numbers("x").tolist() == [i + 0.5 for i in range(25)]
    assert (table.lines, set(table.text("site"))) == (list(range(2, 27)), {"Zürich€"})


def test_a_long_table_from_r_takes_little_more_memory_than_its_file(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "_BLOCK_BYTES", 2**14)
    monkeypatch.setattr(grid, "_BLOCK_CELLS", 2000)
    values = np.random.default_rng(0).normal(size=(3000, 20))
    values[::7, 3] = values[::11, 19] = np.nan
    rows = [f'"{i}",' + ",".join(map(repr, row)) for i, row in enumerate(values.tolist(), 1)]
    text = "\n".join(['""' + "".join(f',"s{k}"' for k in range(20)), *rows]).replace("nan,", "NA,").replace("nan", "")
    (path := tmp_path / "long.csv").write_text(text.replace('"2500",', '"2500",oops'))
    tracemalloc.start()
    try:
        table = read_table(path)
        assert tracemalloc.get_traced_memory()[1] < 2.5 * len(text)  # a string a cell would take over 4 times
    finally:
        tracemalloc.stop()
    for k in range(1, 20):
        np.testing.assert_array_equal(table.numbers(f"s{k}", allow_missing=True), values[:, k])
    with pytest.raises(InputError, match="line 2501: 'oops"):
        table.numbers("s0")


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(
    rows=st.lists(st.lists(st.sampled_from(["1", "2.5", "", '"3"', '"4"5', "NA", " 6", "7\t", "8\f", '"', "é"]))),
    separator=st.sampled_from(",;|\t"),
)
def test_plain_lines_are_split_as_the_csv_module_splits_them(rows, separator):
    def outcome():
        try:
            return delimited.split_rows(iter([f"sep={separator}", *map(separator.join, rows)]), "a.csv", None, [])
        except InputError as error:
            return str(error)

    with mock.patch.object(delimited, "_plain", return_value=None):
        expected = outcome()
    assert outcome() == expected
