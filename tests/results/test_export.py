"""The table of draws, in pandas and as a file that pandas reads."""

import errno
import os
import sys

import numpy as np
import pandas as pd
import pytest
from made_up import assert_same, result_of

import nabc_jax as nabc

RNG = np.random.default_rng(0)
DRAWS = {
    "scale": (RNG.normal(size=6) * 10.0 ** np.arange(-30, 30, 10)).astype(np.float32),
    "m": RNG.normal(size=(6, 1, 2)),
    "k": np.arange(6, dtype=np.int32),
}
EXPECTED = pd.DataFrame(
    {"scale": DRAWS["scale"], "m[0,0]": DRAWS["m"][:, 0, 0], "m[0,1]": DRAWS["m"][:, 0, 1], "k": DRAWS["k"]}
)


def test_the_dataframe_holds_the_equally_weighted_samples():
    result = result_of({name: draws[::-1] for name, draws in DRAWS.items()}, np.arange(6.0), samples=DRAWS)
    pd.testing.assert_frame_equal(result.to_dataframe(), EXPECTED, check_exact=True)


@pytest.mark.parametrize(("name", "label"), [("x", "chain"), ("chain", "chain'")])
def test_several_chains_get_a_column(name, label):
    frame = result_of({name: np.arange(4.0)}, info={"chains": 2}).to_dataframe()
    assert frame.to_dict("list") == {label: [0, 0, 1, 1], name: [0, 1, 2, 3]}


@pytest.mark.parametrize(("name", "separator"), [("draws.csv", ","), ("draws.TSV", "\t")])
def test_the_file_gives_every_number_back(tmp_path, monkeypatch, name, separator):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "pandas", None)
        result_of(DRAWS).save(tmp_path / name)
        with pytest.raises(ImportError, match="pip install pandas"):
            result_of(DRAWS).to_dataframe()
    read = pd.read_csv(tmp_path / name, sep=separator, dtype=dict(EXPECTED.dtypes))
    pd.testing.assert_frame_equal(read, EXPECTED, check_exact=True)
    with pytest.raises(nabc.InputError, match="holds only the draws"):
        nabc.load(tmp_path / name)


@pytest.mark.parametrize(("count", "rows"), [(2, "0.1,1\n1e-08,0\n"), (0, "")])
def test_short_numbers_and_no_formulas(tmp_path, count, rows):
    result_of({"=1+1": np.float32([0.1, 1e-8])[:count], "on": np.array([True, False])[:count]}).save(tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text() == "'=1+1,on\n" + rows


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / "draws.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(nabc.InputError, match="Cannot write .*draws.csv: no space left"):
        result_of(DRAWS).save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_other_table_endings_get_netcdf_and_a_warning(tmp_path):
    with pytest.warns(nabc.NabcWarning, match="written as netCDF.*cannot write .xlsx"):
        result_of(DRAWS).save(tmp_path / "draws.xlsx")
    renamed = (tmp_path / "draws.xlsx").rename(tmp_path / "draws.csv")  # as version 0.1.0 wrote under this name
    assert_same(nabc.load(renamed).samples, DRAWS)
