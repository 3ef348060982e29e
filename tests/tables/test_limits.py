"""What a Parquet or .npz file keeps in its metadata: its size, and an index of pandas."""

import io
import zipfile

import numpy as np
import pandas as pd
import pyarrow as arrow
import pytest
from pyarrow import parquet

from nabc_jax import InputError
from nabc_jax.tables import limits
from nabc_jax.tables.pairing import paired_rows
from nabc_jax.tables.table import read_table


@pytest.mark.parametrize(
    "column",
    [arrow.array(np.ones(2000)), arrow.array([np.ones(100)] * 200), arrow.array([f"{k:900}" for k in range(200)])],
)
def test_parquet_is_refused_before_it_is_read(column, tmp_path, monkeypatch):
    parquet.write_table(arrow.table({"x": column}), tmp_path / "x.parquet")
    monkeypatch.setattr(limits, "MAX_LINES", 1000)
    monkeypatch.setattr(limits, "MAX_BYTES", 100_000)
    monkeypatch.setattr(parquet.ParquetFile, "read", lambda *_: pytest.fail("it was read"))
    with pytest.raises(InputError, match="over the limit"):
        read_table(tmp_path / "x.parquet")


@pytest.mark.parametrize(("shape", "kind"), [((60_000_000,), "<f8"), ((10, 30_000), "<f8"), ((2_000_000, 100), "|b1")])
def test_npz_is_refused_from_its_headers(shape, kind, tmp_path):
    """The file holds no values, so reading them would call it damaged."""
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": kind, "fortran_order": False, "shape": shape})
    with zipfile.ZipFile(tmp_path / "x.npz", "w") as archive:
        archive.writestr("x.npy", header.getvalue())
    with pytest.raises(InputError, match="over the limit"):
        read_table(tmp_path / "x.npz")


def test_an_index_that_is_a_range_is_a_column_and_pairs_two_tables(tmp_path):
    jobs = pd.DataFrame({"rate": np.arange(6) / 2}, pd.RangeIndex(11, 23, 2, name="job"))
    jobs.to_parquet(tmp_path / "jobs.parquet")
    pd.DataFrame({"total": 10 * jobs["rate"]}).iloc[[3, 0, 5, 1, 4, 2]].to_parquet(tmp_path / "outputs.parquet")
    first, second = read_table(tmp_path / "jobs.parquet"), read_table(tmp_path / "outputs.parquet")
    assert first.numbers("job").tolist() == list(range(11, 23, 2))
    order = paired_rows(first, second, ["rate"], ["total"], [])
    np.testing.assert_array_equal(second.numbers("total")[order], 10 * first.numbers("rate"))
