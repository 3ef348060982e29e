import csv
import datetime
import os
from collections import Counter
from pathlib import Path

import jax
import numpy as np
import pytest

from nabc_jax import InputError, NabcWarning
from nabc_jax.models import influenza
from nabc_jax.models.influenza.demography import sink_by_season
from nabc_jax.tables.table import read_table

DAYS = [datetime.date.fromisocalendar(2001, 27, 1) + datetime.timedelta(weeks=k) for k in range(470)]
"""Nine seasons, of which 2004/05 and 2009/10 have 53 weeks."""


def records():
    years, weeks, _ = np.array([day.isocalendar() for day in DAYS]).T
    seasons = years - 2001 - (weeks < 27)
    cases = np.where(seasons % 2, 100.0, 10.0) + seasons
    return {"year": years, "week": weeks, "ili_cases": cases, "infections": 10 * cases}


def rows(kept):
    return {name: column[kept] for name, column in records().items()}


def table(tmp_path, columns):
    with (tmp_path / "data.csv").open("w", newline="") as stream:
        csv.writer(stream).writerows([columns, *zip(*columns.values(), strict=True)])
    return read_table(tmp_path / "data.csv")


def totals(data):
    return influenza.summary_values(data)["aILI"] * data["scale"]


WEEKLY = np.array([10, 101, 12, 103, 14, 105, 16, 107, 18])
LENGTHS = np.array([52, 52, 52, 53, 52, 52, 52, 52, 53])


def test_week_53_counts_and_the_order_of_rows_does_not():
    data = influenza.by_season(*rows(np.random.default_rng(0).permutation(470)).values())
    assert data["year"].tolist() == list(range(2001, 2010))
    np.testing.assert_allclose(totals(data), WEEKLY * LENGTHS)


@pytest.mark.parametrize("name", ["date", "Week ending", "week"])
def test_dates_stand_for_weeks(tmp_path, name):
    counts = {key: records()[key] for key in ("ili_cases", "infections")}
    data = influenza.MODEL.read(table(tmp_path, {name: [day + datetime.timedelta(5) for day in DAYS]} | counts))
    np.testing.assert_allclose(totals(data), WEEKLY * LENGTHS)


def test_partial_seasons_at_the_ends_are_left_out():
    with pytest.warns(NabcWarning, match="2001/02 and 2009/10"):
        data = influenza.by_season(*rows(slice(26, -20)).values())
    np.testing.assert_allclose(totals(data), (WEEKLY * LENGTHS)[1:-1])


def test_missing_summers_count_in_no_season_observed_or_simulated():
    years, weeks = records()["year"], records()["week"]
    with pytest.warns(NabcWarning, match="weeks 21-39,"):
        data = influenza.by_season(*rows((years > 2004) | (weeks < 21) | (weeks > 39)).values())
    np.testing.assert_allclose(totals(data), WEEKLY * (LENGTHS - 19))
    ones = {"ili_cases": np.ones((9, 52)), "infections": np.ones((9, 52)), "scale": np.ones(9)}
    np.testing.assert_allclose(jax.jit(influenza.summaries(data)["aINC_odd"].values)(ones), 33)


def test_odd_values_are_those_of_large_seasons_in_either_phase():
    data = influenza.by_season(*records().values())
    tests, rates = influenza.summaries(data), WEEKLY * LENGTHS / 15e6
    np.testing.assert_allclose(tests["aILI_odd"].values(data), rates[1::2], rtol=1e-6)
    np.testing.assert_allclose(tests["aINC_even"].values(data), 10 * rates[::2], rtol=1e-6)
    np.testing.assert_allclose(tests["fdILI_odd"].values(data), np.log(rates[1::2] / rates[2::2]), rtol=1e-5)
    for start in (0, 1):
        other = {name: values[start : start + 8] for name, values in data.items()}
        assert np.all(jax.jit(tests["aILI_odd"].values)(other) >= 0.99 * rates[1])
        assert np.all(jax.jit(tests["aILI_even"].values)(other) <= 1.01 * rates[-1])


def test_a_season_without_cases_takes_the_least_rate():
    data = influenza.by_season(*records().values())
    data["ili_cases"][2] = 0
    assert influenza.summary_values(data)["fdILI"][1] == pytest.approx(np.log(101 / 10))


def test_attack_rates_come_from_a_column_or_a_table(tmp_path):
    weekly, rates = records(), WEEKLY / 1000
    del weekly["infections"]
    side = table(tmp_path, {"season": [f"{year}/{year - 1999:02}" for year in range(2001, 2010)], "attack_rate": rates})
    from_table = influenza.MODEL.configure({"attack_rates": side}).read(table(tmp_path, weekly))
    column = np.where(weekly["week"] == 5, (weekly["ili_cases"] / 1000).astype(str), "")
    for data in (from_table, influenza.MODEL.read(table(tmp_path, weekly | {"attack_rate": column}))):
        np.testing.assert_allclose(influenza.summary_values(data)["aINC"], rates)


def test_the_simulator_keeps_to_the_demography_of_the_observed_years(tmp_path):
    years = np.arange(1990, 2020)
    side = table(tmp_path, {"year": years, "population": 1000 * years, "births_per_1000": years - 1980})
    model = influenza.MODEL.configure({"demography": side})
    data = model.read(table(tmp_path, records()))
    np.testing.assert_array_equal(data["scale"], 1000 * np.arange(2001, 2010))
    sizes, births = sink_by_season({}, model.simulate.for_data(data).demography, np.arange(-2, 11))
    expected = np.array([2001, 2001, *range(2001, 2010), 2009, 2008])
    np.testing.assert_array_equal(sizes, 1000 * expected)
    np.testing.assert_allclose(births, (expected - 1980) / 1000, rtol=1e-6)


def changed(name, row, value):
    columns = {key: column.astype(float) for key, column in records().items()}
    columns[name][row] = value
    return columns


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        (changed("week", 1, 27), "Week 27 of 2001 is a duplicate"),
        (changed("week", 1, 54), "from 1 to 53"),
        (changed("year", 1, 2001.5), "whole number"),
        (changed("infections", 2, -1), "negative.*week 29 of 2001"),
        (changed("ili_cases", slice(120, 150), np.nan), "2003/04 has reports for only"),
        (changed("ili_cases", slice(14, 470, 25), np.nan), "reported in every season"),
        (changed("ili_cases", slice(None), np.nan), "No week"),
        (rows(slice(313)), "at least 7 whole seasons, and there are 6"),
    ],
)
def test_bad_records_are_refused(columns, cause):
    with pytest.raises(InputError, match=cause):
        influenza.by_season(*columns.values())


@pytest.mark.parametrize(("rates", "cause"), [({2001: 15}, "not a percentage"), ({2001: 0, 2003: 0}, "2002/03 has no")])
def test_bad_attack_rates_are_refused(rates, cause):
    with pytest.raises(InputError, match=cause):
        influenza.by_season(*list(records().values())[:3], attack_rates=rates)


def test_ilinet(tmp_path):
    path = Path(os.environ.get("NABC_REFERENCE_DATA", tmp_path), "data", "us_ilinet_weekly.csv")
    if not path.exists():
        pytest.skip("NABC_REFERENCE_DATA does not name a folder with the ILINet series")
    side = table(tmp_path, {"year": range(1990, 2025), "attack_rate": [0.1] * 35})
    with pytest.warns(NabcWarning) as caught:
        data = influenza.MODEL.configure({"attack_rates": side}).read(read_table(path))
    assert "season 2019/20" in str(caught[0].message) and "weeks 21-39," in str(caught[1].message)
    winters = Counter()
    for row in csv.DictReader(path.read_text().splitlines()):
        if not 20 < int(row["week"]) < 40:
            winters[int(row["year"]) - (int(row["week"]) < 40)] += int(row["ili_visits"])
    np.testing.assert_allclose(totals(data), [winters[year] for year in range(1997, 2019)])
