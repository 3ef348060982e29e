"""Long tables: covariates, labels and stored rows."""

import io

import numpy as np
import pytest

from nabc_jax import InputError
from nabc_jax.tables.long import covariate_in, labels_in, stored_rows
from nabc_jax.tables.table import read_table
from nabc_jax.tables.writing import write_columns


@pytest.fixture
def table(tmp_path):
    def made(text):
        (tmp_path / "t.csv").write_text(text)
        return read_table(tmp_path / "t.csv")

    return made


def test_covariates_are_numbers_days_or_categories(table):
    found = table("x,arm,day,at,id\n1.5,None,1970-01-03,1970-01-02 06:00,007\n2,b,1970-02-01,1970-01-02 18:00,7\n")
    columns = [covariate_in(found, name).tolist() for name in ("x", "arm", "day", "at")]
    assert columns == [[1.5, 2], ["None", "b"], [2, 31], [1.25, 1.75]]
    assert labels_in(found, "id").tolist() == ["007", "7"]
    with pytest.raises(InputError, match="line 3: the covariate 'x' has no value"):
        covariate_in(table("x,y\n1,2\nNA,3\n"), "x")


def test_two_spellings_of_a_label_are_pointed_out(table):
    found = table("arm,y\nold,1\nOld.,2\n")
    assert labels_in(found, "arm").tolist() == ["old", "Old."] and "'old' and 'Old.'" in found.notes[0]


def test_stored_rows_are_gathered_by_simulation_within_each_file(table):
    files = [table("run,mu,arm,y\n9,1,a,10\n2,3,b,30\n9,1,b,11\n"), table("y,arm,mu,run\n50,a,5,9\n")]
    found = stored_rows(files, "run", ["mu"], ["y"], {"arm": np.array(["a"])})
    assert found.theta["mu"].tolist() == [1, 3, 5]
    np.testing.assert_array_equal(found.data["y"], [[10, 11], [30, np.nan], [50, np.nan]])
    assert found.covariates["arm"].tolist() == [["a", "b"], ["b", "b"], ["a", "a"]]
    with pytest.raises(InputError, match="line 3: the parameter 'mu' changes within simulation '1'"):
        stored_rows([table("run,mu,y\n1,1,0\n1,2,0\n")], "run", ["mu"], ["y"], {})


def test_a_label_is_never_written_as_a_formula():
    write_columns({"id": np.array(["=1+1", "-2", "a"])}, stream := io.StringIO())
    assert stream.getvalue().split() == ["id", "'=1+1", "-2", "a"]
