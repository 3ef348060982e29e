"""Results that the release saved open whole."""

import pytest
from release import records
from release.cases import FILES, stored

import nabc_jax as nabc

RESULTS = stored("results")


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_opens_whole_and_survives_another_save(name, tmp_path):
    wanted, result = RESULTS[name], nabc.load(FILES / f"{name}.nc")
    result.save(tmp_path / "again.nc")
    # A user's law comes back as a table, between whose rows the curves are interpolated.
    tolerance = 1e-3 if name.startswith("own_law") else 1e-6
    for loaded in (result, nabc.load(tmp_path / "again.nc")):
        contents, derived = records.contents(loaded), records.derived(loaded)
        assert {path: contents[path] for path in wanted["contents"]} == wanted["contents"]
        for path, value in wanted["derived"].items():
            assert derived[path] == (value if value is None else pytest.approx(value, rel=tolerance)), path
    text = str(result.summary())
    assert all(label in text for label in (*result.statistics(), *result.tests))
    assert ("NUTS" in text) == (name == "nuts")
