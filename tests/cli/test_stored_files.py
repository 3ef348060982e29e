"""`nabc fit table` takes each simulation's parameters and statistics from the right cells, or says why not."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nabc_jax import InputError
from nabc_jax.cli.stored import table_model
from nabc_jax.tables.table import read_table

ROWS = pd.DataFrame({"n": [1.5, 2.5, 3.5], "x": [10.0, 20.0, np.nan]})
WHOLE, APART = ["simulations=t.csv"], ["parameters=p.csv", "statistics=s.csv"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROWS.to_csv("t.csv", index=False)


def read(tables, observed="x\n3\n", **files):
    for name, text in (files | {"o": observed}).items():
        Path(f"{name}.csv").write_text(text)
    model = table_model(tables, ["n=normal(0,1)"])
    seen = model.read(read_table("o.csv"))
    table = model.simulate.for_data(seen)
    assert seen == {"x": 3} and list(table.data) == ["x"]
    np.testing.assert_array_equal([table.theta["n"], table.data["x"]], ROWS.to_numpy().T)


def test_parquet_and_npz():
    ROWS.to_parquet("t.parquet")
    np.savez("t.npz", **ROWS)
    for name in ("t.parquet", "t.npz"):
        read([f"simulations={name}"])


@pytest.mark.parametrize(
    "observed",
    ['"x"\n"north" 3\n', '"","x"\n"north",3\n', ",x\n17,3\n", "site,x,day\n12b,3,2024-01-31\n", '"x"\n"17" 3\n'],
)
def test_row_names_and_text_in_the_observed_file_are_no_statistics(observed):
    read(WHOLE, observed)


@pytest.mark.parametrize(
    ("p", "s"),
    [
        ("n\n1.5\n2.5\n3.5\n", "x\n10\n20\nNA\n"),
        ("job,n\na,1.5\nb,2.5\nc,3.5\n", "x,job\nNA,c\n10,a\n20,b\n"),
        ("n\n1.5\n2.5\n3.5\n", "n,x\n1.5,10\n2.5,20\n3.500001,NA\n"),
        ("n\n1.5\n2.5\n3.5\n", "n,x\n2.50,20\n3.5,NA\n1.5,10\n"),
        ('"n"\n"1" 1.5\n"2" 2.5\n"3" 3.5\n', '"x"\n"3" NA\n"1" 10\n"2" 20\n'),
        ("n,seconds,batch\n1.5,4,1\n2.5,5,1\n3.5,6,1\n", "x,seconds,batch\n10,7,1\n20,8,1\nNA,9,1\n"),
    ],
)
def test_two_files_are_paired_by_a_shared_label_or_else_by_position(p, s):
    read(APART, p=p, s=s)


@pytest.mark.parametrize(
    ("tables", "files", "cause"),
    [
        (WHOLE, {"observed": "x,N\n3,3.6\n"}, "no column 'N': its column 'n' stands for 'n'"),
        (WHOLE, {"observed": "x_,X\n3,3.6\n"}, "no column 'X': its column 'x' stands for 'x_'"),
        (APART, {"observed": "N\n3\n", "p": "n\n1\n", "s": "n,x\n1,2\n"}, "no column 'N'"),
        (WHOLE, {"observed": "x,y\nthree,3\n"}, "'x' is 'three', and t.csv has numbers"),
        (WHOLE, {"observed": "X,y\n#DIV/0!,3\n"}, "'X' is '#DIV/0!', and t.csv has numbers"),
        (WHOLE, {"observed": "site\nOslo\n"}, "only text"),
        (APART, {"p": "n\n1\n2\n", "s": "x\n1\n"}, "has 2 rows and s.csv has 1"),
        (APART, {"p": "id,n\n1,1\n2,2\n3,3\n", "s": "id,x\n1,1\n3,2\n4,3\n"}, "'2' in its column 'id'"),
        (APART, {"p": "a,b,n\n1,1,1\n2,2,2\n", "s": "a,b,x\n1,2,1\n2,1,2\n"}, "differently"),
        (APART, {"p": "n\n1\n2\n", "s": "n,x\n5,1\n6,2\n"}, "differ in the parameter 'n'"),
        (APART[:1], {}, "both --table parameters=FILE and --table statistics=FILE"),
        ([*WHOLE, "simulations=./t.csv"], {}, "same file twice"),
    ],
)
def test_what_could_be_misread_is_refused(tables, files, cause):
    with pytest.raises(InputError, match=cause):
        read(tables, **files)


@pytest.mark.slow
def test_arrays_in_two_archives_give_the_exact_posterior(nabc):
    rng = np.random.default_rng(0)
    mu = rng.normal(0, 2, (1500, 1))
    np.savez("p.npz", mu=mu)
    np.savez("s.npz", x=mu + rng.normal(0, 0.5**0.5, (1500, 2)))
    np.savez("seen.npz", x=[1.0, 1.6])
    tables = "--table parameters=p.npz --table statistics=s.npz"
    found = nabc(f"fit table seen.npz {tables} --prior mu=normal(0,2) --json").json["parameters"]["mu"]
    assert found["mean"] == pytest.approx(1.3 * 4 / 4.25, abs=0.25 * 0.485)
    assert found["sd"] == pytest.approx(0.485, rel=0.15)
