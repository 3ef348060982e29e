"""A problem reads its table once: the types of its columns, the order of its rows, and its gaps."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from table_forms import LIBRARIES, form_of, study

import nabc_jax as nabc
from nabc_jax.data.calendars import calendar_of, times_in
from nabc_jax.data.columns import typed
from nabc_jax.data.covariates import Coding
from nabc_jax.estimators.rows.design import DesignFeatures
from nabc_jax.inference.predicted.labels import next_labels
from nabc_jax.problem.problem import table_of, with_coding

PRIOR = {"mean": dist.Normal(0.0, 2.0)}
SERIES = nabc.Learned("series")
ROWS = nabc.Learned("independent")


@nabc.HostSimulator
def sized(rng, theta, size):
    return rng.normal(theta["mean"], 1.0, size)


@nabc.HostSimulator
def by_covariates(rng, theta, covariates):
    return rng.normal(theta["mean"], 1.0, len(covariates["wet"]))


def rows_in(problem):
    return problem.row_target().sets.rows[..., 0]


@pytest.mark.parametrize(
    "column",
    [
        np.array(["2024-03-01", "NaT"], "datetime64[D]"),
        np.array(["2024-03", "NaT"], "datetime64[M]"),
        [datetime.date(2024, 3, 1), None],
        [datetime.datetime(2024, 3, 1, 1, tzinfo=datetime.timezone(datetime.timedelta(hours=1))), None],
        pd.Series(pd.PeriodIndex(["2024-03", None], freq="M")),
        pd.Series(pd.to_datetime(["2024-03-01", None])).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        pl.Series([datetime.date(2024, 3, 1), None]),
        xr.DataArray(np.array(["2024-03-01", "NaT"], "datetime64[ns]")),
        np.ma.masked_array(np.array(["2024-03-01", "1900-01-01"], "datetime64[D]"), [False, True]),
    ],
)
def test_every_kind_of_date_counts_from_1970(column):
    found = typed(column)
    assert found.kind == "date"
    np.testing.assert_array_equal(found.values, [(datetime.date(2024, 3, 1) - datetime.date(1970, 1, 1)).days, np.nan])


@pytest.mark.parametrize(
    "dose",
    [
        np.ma.masked_equal([1.0, -999.0, 3.0], -999.0),
        pd.Series([True, None, False], dtype="boolean"),
        pd.Series(["low", None, "high"]),
        ["low", np.nan, "high"],
        pd.to_timedelta([1, None, 3], unit="h"),
    ],
)
def test_a_missing_covariate_is_refused_however_it_is_marked(dose):
    with pytest.raises(nabc.InputError, match="'dose' has no value in row 1"):
        nabc.Problem(PRIOR, sized, np.ones(3), ROWS, covariates={"dose": dose})


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("seed", range(4))
def test_every_form_of_a_study_gives_the_same_table(library, seed):
    rng = np.random.default_rng(seed)
    columns = study(rng)
    observed, covariates, groups, _ = form_of(rng, columns, library)
    problem = nabc.Problem(PRIOR, by_covariates, observed, SERIES, covariates=covariates, groups=groups)
    target = problem.row_target()
    days = (columns["day"] - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    arms = [columns["arm"] == "drug", columns["arm"] == "placebo"]
    design = np.column_stack([days, *arms, columns["wet"], columns["wait"] / np.timedelta64(1, "D")])
    assert target.groups.labels == ["north", "south"]
    assert not target.notes
    for site in (0, 1):
        np.testing.assert_array_equal(rows_in(problem)[site], columns["level"][site::2])
        np.testing.assert_allclose(target.uncentred(target.sets.covariates[site]), design[site::2], atol=1e-9)


def test_covariates_for_more_rows_are_chosen_by_their_labels():
    dose = pd.DataFrame({"wet": [1.0, 2.0, 3.0, 4.0]}, list("abcd"))
    problem = nabc.Problem(PRIOR, by_covariates, pd.Series([0.1, 0.2, 0.3], list("dab")), ROWS, covariates=dose)
    assert problem.covariates["wet"].tolist() == [4, 1, 2]


@pytest.mark.parametrize("step", ["h", "D", "W", "B", "MS", "ME", "QE", "YS"])
@pytest.mark.parametrize("container", ["series", "periods", "zoned", "xarray", "polars"])
def test_a_series_is_put_in_order_and_absent_periods_are_gaps(step, container):
    rng = np.random.default_rng(0)
    dates = pd.date_range("2024-03-20", periods=24, freq=step, name="day")
    values = rng.normal(size=24)
    kept = rng.permutation(np.setdiff1d(np.arange(24), [3, 4, 11, 22]))
    series = pd.Series(values, dates, name="level").iloc[kept]
    if container == "periods" and step != "B":  # pandas has none of weekdays
        series = series.to_period({"MS": "M", "ME": "M", "QE": "Q", "YS": "Y"}.get(step, step))
    elif container == "zoned":
        series = series.tz_localize("Europe/Berlin")
    elif container == "xarray":
        series = series.to_xarray()
    elif container == "polars":
        series = pl.DataFrame({"day": dates.to_numpy()[kept], "level": values[kept]})
    problem = nabc.Problem(PRIOR, sized, series, SERIES)
    np.testing.assert_array_equal(rows_in(problem)[0], np.where(np.isin(np.arange(24), kept), values, np.nan))
    np.testing.assert_array_equal(table_of(problem).positions, kept)
    assert not problem.row_target().notes


@pytest.mark.parametrize(
    ("labels", "following"),
    [
        (pd.Index([2004, 2003, 2001, 2000], name="Year"), [2005, 2006]),
        (pd.Index(["2024-12", "2024-11", "2024-09", "2024-08"]), ["2025-01", "2025-02"]),
        (
            pd.Index([datetime.date(2024, 1, day) for day in (29, 22, 8, 1)]),
            [datetime.date(2024, 2, 5), datetime.date(2024, 2, 12)],
        ),
        (pd.to_timedelta([8, 6, 2, 0], unit="h"), list(pd.to_timedelta([10, 12], unit="h"))),
    ],
)
def test_other_labels_of_time_order_a_series_and_continue_it(labels, following):
    problem = nabc.Problem(PRIOR, sized, pd.Series([4.0, 3, 1, 0], labels), SERIES)
    np.testing.assert_array_equal(rows_in(problem), [[0, 1, np.nan, 3, 4]])
    assert next_labels(table_of(problem), 2).tolist() == following


@pytest.mark.parametrize(
    ("weeks", "fault"), [([4, 3, 2, 1], "decreasing"), ([1, 2, 4, 5], "evenly"), ([51, 52, 1, 2], "")]
)
def test_numbers_that_may_be_times_are_named_if_they_are_out_of_step(weeks, fault):
    problem = nabc.Problem(PRIOR, sized, pd.Series(np.arange(4.0), pd.Index(weeks, name="week")), SERIES)
    np.testing.assert_array_equal(rows_in(problem), [np.arange(4)])
    assert [fault in note for note in problem.row_target().notes] == [True] * bool(fault)


def test_each_group_has_its_own_gaps():
    days = pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-04", "2024-02-03", "2024-02-02", "2024-02-01"])
    problem = nabc.Problem(PRIOR, sized, pd.Series(np.arange(6.0), days), SERIES, groups=list("aaabbb"))
    np.testing.assert_array_equal(rows_in(problem), [[0, 1, np.nan, 2], [5, 4, 3, np.nan]])
    assert problem.row_target().sets.lengths.tolist() == [4, 3]


def test_rows_stay_as_they_are_where_their_order_means_nothing_or_the_simulator_holds_it():
    dose = np.random.default_rng(0).normal(size=10)
    newest_first = pd.Series(np.arange(10.0), pd.date_range("2024-01-01", periods=10)[::-1])
    np.testing.assert_array_equal(rows_in(nabc.Problem(PRIOR, sized, newest_first, ROWS))[0], np.arange(10))
    problem = nabc.Problem(PRIOR, nabc.HostSimulator(lambda rng, theta: rng.normal(dose)), newest_first, SERIES)
    np.testing.assert_array_equal(rows_in(problem)[0], np.arange(10))
    assert "not in time order" in problem.row_target().notes[0]


def test_uneven_times_are_named_unless_they_are_a_covariate():
    hours = np.cumsum(np.random.default_rng(0).integers(1, 90, 12))
    series = pd.Series(np.arange(12.0), pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, unit="h"))
    assert calendar_of([times_in(series.index)]) is None
    assert "give the times as covariates" in nabc.Problem(PRIOR, sized, series, SERIES).row_target().notes[0]
    assert not nabc.Problem(PRIOR, by_covariates, series, SERIES, covariates={"wet": hours}).row_target().notes


def test_a_simulator_that_labels_its_rows_with_the_uneven_times_needs_no_warning():
    days = pd.date_range("2024-01-01", periods=10).delete(4)
    simulate = nabc.HostSimulator(lambda rng, theta: pd.Series(rng.normal(size=9), days))
    assert not nabc.Problem(PRIOR, simulate, pd.Series(np.arange(9.0), days), SERIES).row_target().notes


def test_dates_that_fall_along_a_later_axis_are_named():
    observed = xr.DataArray(np.ones((2, 5)), {"site": ["a", "b"], "day": pd.date_range("2024", periods=5)[::-1]})
    problem = nabc.Problem(PRIOR, nabc.HostSimulator(lambda rng, theta: rng.normal(size=(2, 5))), observed)
    assert "newest date to the oldest" in problem.target(joint=True).notes[0]


def test_numbers_that_were_typed_as_text_are_still_numbers():
    problem = nabc.Problem(PRIOR, sized, pd.Series(["1.5", "2"], dtype=object), ROWS)
    np.testing.assert_array_equal(rows_in(problem), [[1.5, 2]])


def test_a_simulator_of_the_rows_that_are_there_keeps_them():
    series = pd.Series(np.arange(9.0), pd.date_range("2024-01-01", periods=10).delete(4))
    problem = nabc.Problem(PRIOR, nabc.HostSimulator(lambda rng, theta: rng.normal(size=9)), series, SERIES)
    assert rows_in(problem).shape == (1, 9)
    assert "absent" in problem.row_target().notes[0]


def trials(rng, theta, size):
    return {
        "trial": np.array([f"t{k}" for k in range(size)]),
        "answer": rng.choice(["left", "right", "none"], size),
        "reaction": pd.to_timedelta(rng.uniform(0.3, 0.9, size), unit="s"),
        "onset": np.datetime64("2024-01-01") + rng.integers(0, 30, size).astype("timedelta64[D]"),
    }


@pytest.mark.parametrize("container", [dict, pd.DataFrame, pl.DataFrame])
def test_words_and_times_that_the_simulator_draws_are_outcomes(container):
    observed = {
        "trial": np.array(["t0", "t1", "t2"]),
        "answer": np.array(["right", "left", "right"]),
        "reaction": np.array([500, 750, 1250], "timedelta64[ms]"),
        "onset": np.array(["2024-01-05", "2024-01-03", "2024-01-20"], "datetime64[D]"),
    }
    target = nabc.Problem(PRIOR, nabc.HostSimulator(trials), container(observed), ROWS).row_target()
    found = dict(zip(target.layout.columns, target.sets.rows[0].T.tolist(), strict=True))
    assert found == {"answer": [2, 0, 2], "reaction": [0.5, 0.75, 1.25], "onset": [2, 0, 17]}
    assert not target.notes


def test_newer_rows_take_the_coding_of_an_earlier_fit():
    days = np.datetime64("2024-01-01") + np.array([3, 9, 1], "timedelta64[D]")
    simulate = nabc.HostSimulator(lambda rng, theta, size: days[0] + rng.integers(0, 30, size).astype("timedelta64[D]"))
    earlier, later = (nabc.Problem(PRIOR, simulate, pd.Series(x), SERIES) for x in (days[:2], days))
    np.testing.assert_array_equal(rows_in(later), [[2, 8, 0]])
    np.testing.assert_array_equal(rows_in(with_coding(later, table_of(earlier).coding)), [[0, 6, -2]])


def test_words_for_which_the_simulator_gives_numbers_are_named():
    def simulate(key, theta):
        return {"level": jax.random.normal(key, (3,)), "answer": jax.random.bernoulli(key, shape=(3,))}

    observed = pd.DataFrame({"level": [0.1, 0.2, 0.3], "answer": ["left", "right", "left"]})
    assert "'answer' holds words" in nabc.Problem(PRIOR, simulate, observed, ROWS).row_target().notes[0]
    with pytest.raises(nabc.InputError, match="The data hold words, and the simulator gives none"):
        nabc.Problem(PRIOR, lambda key, theta: simulate(key, theta)["answer"], observed["answer"], ROWS)


def test_a_table_of_simulations_keeps_its_words(tmp_path):
    simulate = nabc.HostSimulator(lambda rng, theta: rng.choice(["a", "b", "c"], 6, p=[0.1, 0.1, 0.8]))
    nabc.simulate(0, nabc.Problem(PRIOR, simulate, list("abcabc"), ROWS), simulations=100).save(tmp_path / "t.npz")
    table = nabc.Table.load(tmp_path / "t.npz")
    assert np.mean(table.data == 2) == pytest.approx(0.8, abs=4 * (0.16 / 600) ** 0.5)
    np.testing.assert_array_equal(rows_in(nabc.Problem(PRIOR, table, list("ccbccb"), ROWS)), [[2, 2, 1, 2, 2, 1]])
    with pytest.raises(nabc.InputError, match="holds 'd'"):
        nabc.Problem(PRIOR, table, list("abcabd"), ROWS)


@pytest.mark.parametrize("container", [dict, pd.DataFrame, lambda x: pd.DataFrame(x).to_xarray()])
@pytest.mark.parametrize("groups", [None, list("aabb")])
def test_a_simulator_may_change_its_covariates(container, groups):
    @nabc.HostSimulator
    def simulate(rng, theta, covariates):
        covariates["hours"] -= 1
        return np.asarray(covariates["hours"]) + 1e-3 * rng.normal()

    hours = container({"hours": np.array([3.0, 4.0, 3.0, 4.0])})
    problem = nabc.Problem(PRIOR, simulate, np.ones(4), ROWS, covariates=hours, groups=groups)
    np.testing.assert_allclose(nabc.simulate(0, problem, simulations=20).data[:, :2], [[2, 3]] * 20, atol=0.01)


def first_rows(simulate, covariates, groups=None):
    """The distinct first two rows of a simulator's outputs, which have next to no noise."""
    count = len(next(iter(covariates.values())))
    problem = nabc.Problem(
        PRIOR,
        lambda key, theta, covariates: simulate(covariates) + 1e-4 * jax.random.normal(key),
        np.ones(count),
        ROWS,
        covariates=covariates,
        groups=groups,
    )
    return np.unique(
        nabc.simulate(0, problem, simulations=30).data[:, :2].astype(float).round(2) + 0.0, axis=0
    ).tolist()


def test_a_jax_simulator_sees_its_own_groups_rows_alone():
    area = {"area": np.array([1.0, 3.0, 1.0, 1.0, 1.0, 1.0, 6.0])}
    assert first_rows(lambda x: x["area"] / x["area"].sum(), area, list("aabbbbb")) == [[0.1, 0.1], [0.25, 0.75]]


@pytest.mark.parametrize("groups", [None, list("aaabb")])
@pytest.mark.parametrize(
    "times",
    [1.7e9 + 6.0 * np.arange(5), 1_700_000_000_000 + 6 * np.arange(5), pd.date_range("2024", periods=5, freq="6D")],
)
def test_a_jax_simulator_can_take_differences_of_times(times, groups):
    assert first_rows(lambda x: jnp.float32(1) * (x["time"] - x["time"][0]), {"time": times}, groups) == [[0, 6]]


def test_a_jax_simulator_that_works_with_numpys_dates_still_gets_them():
    def hours(covariates):
        return (covariates["time"] - covariates["time"][0]) / np.timedelta64(1, "h")

    assert first_rows(hours, {"time": pd.date_range("2024", periods=5)}) == [[0, 24]]


def test_an_older_coding_of_dates_keeps_its_epoch():
    day = datetime.date(2024, 3, 1)
    for count in (day.toordinal(), (day - datetime.date(1970, 1, 1)).days):
        coding = Coding(["day"], [[]], [1]).with_ordinals(np.array([[count], [count + 20.0]]))
        for column in ([day], np.array([day], "datetime64[D]"), [float(count)]):
            assert coding.matrix({"day": column}, 1).item() == count


def test_fading_sums_of_earlier_doses_are_those_of_one_compartment():
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.exponential(size=11))
    doses = rng.integers(0, 2, 11) * rng.uniform(1, 5, 11)
    design = DesignFeatures(0, 12.0, np.zeros(1), np.ones(1), np.zeros((2, 0)))
    features = design(np.column_stack([times, doses])[None], np.array([11]))[0]
    since = np.subtract.outer(times, times)
    np.testing.assert_allclose(features[:, 5], ((since > 0) * np.exp(-np.abs(since) / 4)) @ doses)
