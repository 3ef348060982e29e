"""One table, as different programs write it to Parquet and to .npz."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as arrow
import pytest
from pyarrow import parquet

from nabc_jax import InputError
from nabc_jax.tables.long import covariate_in, outcome_in
from nabc_jax.tables.table import read_table

DAYS = np.array(["2024-03-01", "2024-04-01", "2024-05-01"], "datetime64[D]")
COLUMNS = {
    "day": DAYS.astype("datetime64[us]"),
    "wait": np.array([6, 12, 18], "timedelta64[h]").astype("timedelta64[us]"),
    "side": np.array(["left", "é", "left"]),
    "hit": np.array([True, False, True]),
    "rt": np.array([0.5, np.nan, 1.25]),
}
FRAME = pd.DataFrame(COLUMNS)


def in_arrow(name, column, **options):
    return lambda path: parquet.write_table(arrow.table(COLUMNS | {name: column}), path, **options)


def in_npz(save=np.savez, **changed):
    def write(path):
        with open(path, "wb") as stream:
            save(stream, **COLUMNS | changed)

    return write


WRITERS = {
    "pandas": FRAME.to_parquet,
    "polars": pl.DataFrame(COLUMNS).with_columns(pl.col("side").cast(pl.Categorical)).write_parquet,
    "row groups": lambda path: FRAME.to_parquet(path, row_group_size=1, compression="zstd"),
    "no dictionary": lambda path: FRAME.to_parquet(path, use_dictionary=False, compression=None),
    "nullable": FRAME.convert_dtypes().to_parquet,
    "index": FRAME.set_index(["day", "side"]).to_parquet,
    "periods": FRAME.assign(day=FRAME["day"].dt.to_period("M")).to_parquet,
    "zone": FRAME.assign(day=FRAME["day"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")).to_parquet,
    "spark's times": in_arrow("day", COLUMNS["day"], use_deprecated_int96_timestamps=True),
    "dates": in_arrow("day", arrow.array(DAYS)),
    "times of day": in_arrow("wait", arrow.array([datetime.time(hour) for hour in (6, 12, 18)])),
    "nanoseconds": in_arrow("wait", COLUMNS["wait"].astype("timedelta64[ns]")),
    "bytes": in_arrow("side", arrow.array([b"left", "é".encode(), b"left"])),
    "large text": in_arrow("side", arrow.array(COLUMNS["side"], arrow.large_string())),
    "yes or no as text": in_arrow("hit", arrow.array(["TRUE", "FALSE", "TRUE"])),
    "decimals": in_arrow("rt", arrow.array([Decimal("0.50"), None, Decimal("1.25")])),
    "half floats": in_arrow("rt", COLUMNS["rt"].astype(np.float16)),
    "numbers as text": in_arrow("rt", arrow.array(["0.5", None, "1.25"])),
    "a nested column": in_arrow("notes", arrow.array([{"by": "a", "tags": ["x"]}] * 3)),
    "an empty column": in_arrow("notes", arrow.nulls(3)),
    "npz": in_npz(),
    "compressed": in_npz(np.savez_compressed),
    "big-endian": in_npz(rt=COLUMNS["rt"].astype(">f4")),
    "npz of bytes": in_npz(side=np.char.encode(COLUMNS["side"], "utf-8")),
    "npz of days": in_npz(day=DAYS, wait=COLUMNS["wait"].astype("timedelta64[h]")),
    "npz of months": in_npz(day=DAYS.astype("datetime64[M]")),
    "npz of nanoseconds": in_npz(day=DAYS.astype("datetime64[ns]")),
    "npz with a scalar and objects": in_npz(seed=np.array(3), notes=np.array([{}, {}, {}])),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_the_columns_keep_their_meaning(writer, tmp_path):
    WRITERS[writer](tmp_path / "table")
    table = read_table(tmp_path / "table")
    assert covariate_in(table, "day").tolist() == DAYS.astype(int).tolist()
    assert covariate_in(table, "wait").tolist() == [0.25, 0.5, 0.75]
    assert covariate_in(table, "hit").tolist() == [1, 0, 1]
    assert outcome_in(table, "side", True).tolist() == ["left", "é", "left"]
    np.testing.assert_array_equal(outcome_in(table, "rt", True), COLUMNS["rt"])


@pytest.mark.parametrize("writer", ["pandas", "npz"])
@pytest.mark.parametrize("share", [0.2, 0.5, 0.99])
def test_a_file_that_was_cut_short_is_called_damaged(writer, share, tmp_path):
    WRITERS[writer](path := tmp_path / "table")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match="damaged or unfinished"):
        read_table(path)
