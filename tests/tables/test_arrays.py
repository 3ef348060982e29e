"""Parquet and .npz files give their values exactly, and R's files are read or named."""

import bz2
import gzip
import lzma
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest

from nabc_jax.errors import InputError
from nabc_jax.tables.table import read_table
from nabc_jax.tables.writing import save_columns

X = np.array([2460000.123456789, np.nan, -1e-300])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


def npz(path, save=np.savez, **arrays):
    with path.open("wb") as file:
        save(file, **arrays)
    return path


@pytest.mark.parametrize("writer", ["pandas", "polars", "savez", "savez_compressed", "records"])
def test_each_type_of_column_is_read(writer, path):
    columns = {"x": X, "n": np.array([1, 2, 3]), "flag": np.array([True, False, True]), "site": np.array(list("abc"))}
    if writer == "pandas":
        pd.DataFrame(columns, index=[7, 3, 4]).to_parquet(path)
    elif writer == "polars":
        pl.DataFrame(columns, nan_to_null=True).write_parquet(path)
    elif writer == "records":
        npz(path, table=np.rec.fromarrays(list(columns.values()), names=list(columns)))
    else:
        npz(path, getattr(np, writer), **columns)
    table = read_table(path)
    assert (table.names, table.text("site"), table.notes) == (list(columns), ["a", "b", "c"], [])
    assert table.row_names() == (["7", "3", "4"] if writer == "pandas" else None)
    for name in ("x", "n", "flag"):
        np.testing.assert_array_equal(table.numbers(name, allow_missing=True), columns[name])
    with pytest.raises(InputError, match="row 2: column 'x' has a missing value"):
        table.numbers("x")
    with pytest.raises(InputError, match="row 1: 'a' is not a number"):
        table.numbers("site")


def test_an_array_gives_a_column_for_each_entry(path):
    wide = np.arange(6.0).reshape(3, 2)
    table = read_table(npz(path, theta=wide, x=wide[:, :1], seed=np.array(5), junk=np.array([{}, {}, {}])))
    assert table.names == ["theta[0]", "theta[1]", "x"] and table.numbers("theta[1]").tolist() == [1, 3, 5]
    assert "'junk'" in table.notes[0] and "'seed'" in table.notes[1]
    for seen in (wide[0], wide[:1]):
        assert read_table(npz(path, theta=seen, x=1.5), one_row=True).names == ["theta[0]", "theta[1]", "x"]
    pl.DataFrame({"theta": [[0.0, 1.0], None], "ragged": [[1], [1, 2]]}).write_parquet(path)
    assert (table := read_table(path)).names == ["theta[0]", "theta[1]", "ragged"]
    np.testing.assert_array_equal(table.numbers("theta[1]", allow_missing=True), [1, np.nan])


def test_bad_files_name_their_fault(path, monkeypatch):
    with pytest.raises(InputError, match="row 2: 'x' is infinite"):
        read_table(npz(path, x=[1, np.inf])).numbers("x")
    for arrays in ({"x": np.zeros(0)}, {"x": 1.0}):
        with pytest.raises(InputError, match="no rows"):
            read_table(npz(path, **arrays))
    parquet = pd.DataFrame({"x": X}).to_parquet()
    for content in (npz(path, x=X).read_bytes(), parquet):
        path.write_bytes(content[:-30])
        with pytest.raises(InputError, match="damaged or unfinished"):
            read_table(path)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"nabc_jax\[parquet\]"):
        read_table(path)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("start", [b"RDX3\nX\n\0\0\0\3", b"X\n\0\0\0\2\0\4\3\1", b"A\n3\n262913\n197888\n"])
def test_an_r_data_file_is_named(start, pack, path):
    path.write_bytes(pack(start + bytes(50)))
    with pytest.raises(InputError, match="is an R data file.*write.csv"):
        read_table(path)


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        ('"a" "b"\n"north pole" 1 0.25\n"south" 2 0.5\n', ["north pole", "south"]),
        ('"a","b"\n"7",1,0.25\n"3",2,0.5\n', ["7", "3"]),
        ('"","a","b"\n"7",1,0.25\n"3",2,0.5\n', ["7", "3"]),
        ("a\tb\nnorth\t1\t0.25\nsouth\t2\t0.5\n", ["north", "south"]),
        ('"a" "b"\n"1" 1 0.25\n"2" 2 0.5\n', None),
    ],
)
def test_rs_row_names_are_no_column(content, rows, path):
    path.write_text(content)
    table = read_table(path)
    assert (table.names, table.numbers("b").tolist(), table.row_names()) == (["a", "b"], [0.25, 0.5], rows)


@pytest.mark.parametrize("content", ["a b\n7 1 2\n3 4 5\n", '"a","b"\n"0.5",1,2\n', '"a" "b"\n"x" 1 2\n"x" 3 4\n'])
def test_values_under_a_header_that_lacks_a_name_do_not_pass_for_row_names(content, path):
    path.write_text(content)
    with pytest.raises(InputError, match="3 cell.s. where 2 are expected"):
        read_table(path)


@pytest.mark.parametrize("name", ["=a", "+a", "-a", "@a", "#a", "//a", "'a", "a b", "a;b", 'a"b', "mu[0,1]", "σ²"])
def test_a_header_that_we_wrote_is_read(name, path):
    for others in ({}, {"x": [3.5, 4.25]}):
        save_columns({name: [1.5, -0.25]} | others, path)
        assert read_table(path).several([name], [name])[name].tolist() == [1.5, -0.25]
