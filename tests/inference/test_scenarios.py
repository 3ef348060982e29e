"""Forecasts and scenarios carry on from the inferred state. A made-up result stands for the fit, so none is needed."""

import warnings
from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from made_up import result_of
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from scipy import stats

import nabc_jax as nabc
from nabc_jax.inference.predicted.start_check import differing_column

PRIOR = {"gain": stats.uniform(0, 2)}
DRAWS = 200


def saving(rng, theta, size, start=None):
    balance = (start["balance"] if start else 0) + theta["gain"] * np.arange(1, size + 1)
    return {"seen": balance + rng.normal(size=size), "balance": balance}


def fitted(simulate=saving, data=None, prior=PRIOR, latent=("balance",), **named):
    """A problem, and a result whose balance is 100 more than the simulator's own would be."""
    data = np.arange(1.0, 7.0) if data is None else data
    problem = nabc.Problem(prior, nabc.HostSimulator(simulate), data, nabc.Learned("series"), latent=latent, **named)
    gain = np.linspace(0.5, 1.5, DRAWS)
    paths = dict.fromkeys(latent, 100 + np.outer(gain, np.arange(1, 7)))
    info = {"latent": {"singles": [], "data": {"seen": np.arange(1.0, 7.0)}, "positions": None}}
    samples = {"gain": gain} | ({"twice": 2 * gain} if "twice" in prior else {})
    return problem, replace(result_of(samples), latent_as_fitted=paths, info=info)


def balances(problem, result, **named):
    found = nabc.predict(0, problem, result, draws=DRAWS, latent=True, **named)["balance"]
    return found[np.argsort(found[:, 0])]


def test_a_forecast_starts_from_each_draws_own_state_and_a_scenario_leaves_the_past():
    problem, result = fitted()
    gain = result.samples["gain"][:, None]
    np.testing.assert_allclose(balances(problem, result, ahead=50), 100 + gain * np.arange(7, 57))
    halved = balances(problem, result, rewind=2, ahead=3, do={"gain": lambda theta: theta["gain"] / 2})
    np.testing.assert_allclose(halved, 100 + 4 * gain + gain / 2 * np.arange(1, 4))
    np.testing.assert_allclose(balances(problem, result, rewind=2), 100 + gain * [5, 6])
    np.testing.assert_allclose(balances(problem, result, rewind=6), gain * np.arange(1, 7))
    np.testing.assert_allclose(balances(problem, result, do={"gain": 3}), np.tile(3 * np.arange(1, 7), (DRAWS, 1)))


def test_two_scenarios_share_their_draws_and_their_noise():
    problem, result = fitted()
    usual, more = (nabc.predict(3, problem, result, ahead=4, do=do) for do in (None, {"gain": lambda gain: gain + 1}))
    np.testing.assert_allclose(more - usual, np.tile(np.arange(1, 5), (1000, 1)))


def test_a_simulator_of_fixed_length_is_restarted_as_often_as_it_takes():
    problem, result = fitted(lambda rng, theta, start: saving(rng, theta, 6, start))
    for ahead in (2, 15):
        expected = 100 + result.samples["gain"][:, None] * np.arange(7, 7 + ahead)
        np.testing.assert_allclose(balances(problem, result, ahead=ahead), expected)


def test_a_parameter_that_is_worked_out_from_a_changed_one_follows_it():
    prior = PRIOR | {"twice": lambda theta: dist.Delta(2 * theta["gain"])}
    problem, result = fitted(
        lambda rng, theta, size, start: saving(rng, {"gain": theta["twice"] / 2}, size, start), prior=prior
    )
    assert np.allclose(np.diff(balances(problem, result, ahead=3, do={"gain": 5.0})), 5)


def test_rewound_rows_keep_their_covariates_unless_others_are_given():
    def simulate(rng, theta, covariates, start=None):
        balance = (start["balance"] if start else 0) + np.cumsum(covariates["paid"])
        return {"seen": rng.normal(balance), "balance": balance}

    problem, result = fitted(simulate, covariates={"paid": 2.0 ** np.arange(6)})
    assert np.allclose(np.diff(balances(problem, result, rewind=3)), [16, 32])
    assert np.allclose(np.diff(balances(problem, result, rewind=1, ahead=3, covariates={"paid": [0, 5, 7]})), [5, 7])
    with pytest.raises(nabc.InputError, match="give covariates=, with 3 rows"):
        nabc.predict(0, problem, result, rewind=1, ahead=3)


def paying(rng, theta, covariates, start=None):
    balance = (start["balance"] if start else 0) + np.cumsum(np.asarray(covariates["paid"]))
    return {"seen": rng.normal(balance), "balance": balance}


def test_covariates_of_other_dates_than_the_rewound_rows_are_pointed_out():
    days = pd.date_range("2024-03-01", periods=8)
    paid = pd.DataFrame({"paid": 1.0}, days)
    problem, result = fitted(paying, pd.Series(np.arange(1.0, 7.0), days[:6]), covariates=paid[:6])
    with warnings.catch_warnings(action="error"):
        assert nabc.predict(0, problem, result, rewind=1, ahead=2, covariates=paid[5:7]).columns.equals(days[5:7])
    with pytest.warns(nabc.NabcWarning, match="first row that is simulated is that of 2024-03-03"):
        assert nabc.predict(0, problem, result, rewind=4, ahead=2, covariates=paid[6:]).columns.equals(days[2:4])


@pytest.mark.parametrize("ahead", [2, 15])
def test_a_single_value_of_other_rows_than_those_predicted_is_left_out(ahead):
    def simulate(rng, theta, start):
        made = saving(rng, theta, 6, start)
        return made | {"most": made["balance"].max()}

    problem, result = fitted(simulate, latent=("balance", "most"))
    result.latent_as_fitted["most"] = result.latent_as_fitted["balance"][:, -1]
    result.info["latent"]["singles"] = ["most"]
    with pytest.warns(nabc.NabcWarning, match="'most' is left out"):
        assert list(nabc.predict(0, problem, result, ahead=ahead, latent=True)) == ["seen", "balance"]
    whole = nabc.predict(0, problem, result, ahead=6, latent=True)
    np.testing.assert_allclose(whole["most"], whole["balance"].max(axis=1))


def two_wards():
    """Rows in the order of their dates, so that the wards alternate."""
    wards = ["west", "east"] * 3
    index = pd.MultiIndex.from_arrays([wards, pd.date_range("2024-03-01", periods=3).repeat(2)], names=["ward", "day"])
    table = pd.DataFrame({"seen": np.arange(1.0, 7.0), "paid": [1.0, -1.0] * 3, "ward": wards}, index)
    problem, result = fitted(paying, table[["seen"]], covariates=table[["paid"]], groups=table["ward"])
    result.info["groups"] = {"labels": ["west", "east"], "own": [], "rows": [np.arange(0, 6, 2), np.arange(1, 6, 2)]}
    result.info["latent"]["labels"] = index.get_level_values("day").strftime("%Y-%m-%d").tolist()
    result.latent_as_fitted["balance"] = np.zeros((DRAWS, 6))
    return table, problem, result


def test_a_plot_of_scenarios_finds_a_groups_rows_and_their_dates_by_their_labels():
    table, problem, result = two_wards()
    made = nabc.predict(0, problem, result, draws=20, rewind=2, covariates=table[["paid"]][:1:-1], latent=True)
    ax = nabc.plots.scenarios(result, {"plan": made}, "balance", group="east", ax=Figure().subplots())
    (line,) = (line for line in ax.lines if line.get_label() == "plan")
    np.testing.assert_allclose(line.get_ydata(), [0, -1, -2])
    np.testing.assert_allclose(line.get_xdata(), date2num(pd.date_range("2024-03-01", periods=3)))


def test_a_misspelt_group_among_the_covariates_is_refused():
    _, problem, result = two_wards()
    with pytest.raises(nabc.InputError, match="'East' was not fitted"):
        nabc.predict(0, problem, result, ahead=1, covariates=pd.DataFrame({"ward": ["East", "west"], "paid": [1.0, 0]}))


@pytest.mark.parametrize("kind", ["frame", "dataset", "dict"])
def test_latent_entries_join_the_container_of_the_data(kind):
    frame = pd.DataFrame({"seen": np.arange(1.0, 7.0)}, pd.date_range("2024", periods=6, name="day"))
    data = {"frame": frame, "dataset": xr.Dataset(frame), "dict": {"seen": frame["seen"].to_numpy()}}[kind]
    problem, result = fitted(data=data)
    found = nabc.predict(0, problem, result, draws=5, rewind=1, ahead=3, do={"gain": 0.0}, latent=True)
    assert type(found) is type(data) and list(found) == ["seen", "balance"]
    assert np.all(np.ptp(np.reshape(np.asarray(found["balance"]), (5, 3)), axis=1) == 0)
    if kind != "dict":
        days = found.loc[0].index if kind == "frame" else found.indexes["day"]
        assert days.day.tolist() == [6, 7, 8]


def moving(keeps):
    def simulate(rng, theta, size, start=None):
        start = {name: start[name] for name in keeps} if start else {}
        speed = start.get("speed", rng.normal()) + np.cumsum(rng.normal(0, 0.3, size))
        balance = start.get("balance", 0) + np.cumsum(speed)
        return {"seen": rng.normal(balance), "balance": balance, "speed": speed}

    return simulate


@pytest.mark.parametrize("keeps", [(), ("balance",), ("balance", "speed")])
def test_a_start_that_loses_part_of_the_state_is_noticed(keeps):
    problem, result = fitted(moving(keeps), latent=("balance", "speed"))
    with warnings.catch_warnings(record=True, action="always") as told:
        nabc.predict(0, problem, result, ahead=2, draws=10)
    assert ["does not restore the whole state" in str(x.message) for x in told] == [True] * (len(keeps) < 2)


def test_a_state_that_is_not_among_the_latent_entries_is_noticed():
    def simulate(rng, theta, size, start=None):
        return {name: x for name, x in moving(["balance"])(rng, theta, size, start).items() if name != "speed"}

    with pytest.warns(nabc.NabcWarning, match="does not restore"):
        nabc.predict(0, *fitted(simulate), ahead=2, draws=10)


def test_sound_restarts_raise_no_alarm():
    for rng in map(np.random.default_rng, range(40)):
        before = np.cumsum(rng.poisson(0.3, (500, 5, 2)), axis=1).astype(float)
        went_on, restarted = before[:, -1:] + np.cumsum(rng.poisson(0.3, (2, 500, 8, 2)), axis=2)
        assert differing_column(before, went_on, restarted) is None


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"do": {"rate": 1}}, "the parameters are 'gain'"),
        ({"do": 0.5}, "must map parameters"),
        ({"do": {"gain": [1, 2]}}, "one number"),
        ({"do": {"gain": "none"}}, "one number"),
        ({"do": {"gain": lambda theta: theta["rate"]}}, "KeyError"),
        ({"do": {"gain": np.nan}}, "NaN"),
        ({"rewind": 7}, "the data have 6 row"),
        ({"rewind": -1}, "rewind"),
        ({"latent": ["balance"]}, "True or False"),
    ],
)
def test_a_scenario_that_makes_no_sense_is_refused(arguments, cause):
    with pytest.raises(nabc.InputError, match=cause):
        nabc.predict(0, *fitted(), **arguments)


def test_a_scenario_with_no_start_or_for_other_data_is_refused():
    problem, result = fitted(lambda rng, theta, size: saving(rng, theta, size))
    with pytest.raises(nabc.InputError, match=r"def simulate\(rng, theta, size, start=None\)"):
        nabc.predict(0, problem, result, ahead=2, do={"gain": 0})
    with pytest.raises(nabc.InputError, match="other data"):
        nabc.predict(0, *fitted(data=np.arange(8.0)), rewind=1)


def returning(**entries):
    return lambda rng, theta: {"seen": rng.normal(size=6)} | entries


@pytest.mark.parametrize(
    ("simulate", "data", "latent", "cause"),
    [
        (returning(balance=np.ones(6)), None, ["credit"], "'credit', and the simulations have only 'seen', 'balance'"),
        (lambda rng, theta: rng.normal(size=6), None, ["balance"], "return a dict"),
        (returning(balance=np.ones(7)), None, ["balance"], r"shape \(7,\), and the simulated data have 6"),
        (returning(balance=np.array(list("abcdef"))), None, ["balance"], "array of numbers"),
        (returning(balance=np.ones((6, 30))), None, ["balance"], "at most 24"),
        (returning(balance=np.ones(6), debt=np.ones(6)), None, ["balance"], "2 entries that are not latent"),
        (returning(balance=np.ones(6)), dict.fromkeys(("seen", "balance"), np.ones(6)), ["balance"], "in every row"),
        (returning(balance=np.ones(6)), None, [3], "must name entries"),
    ],
)
def test_latent_entries_that_make_no_sense_are_refused_before_any_fit(simulate, data, latent, cause):
    with pytest.raises(nabc.InputError, match=cause):
        fitted(simulate, data, latent=latent)


def test_only_a_problem_with_latent_entries_passes_start():
    def simulate(rng, theta, start=7):
        return rng.normal(start, 0.01, 3)

    problem = nabc.Problem(PRIOR, nabc.HostSimulator(simulate), np.zeros(3))
    np.testing.assert_allclose(nabc.simulate(0, problem, simulations=2).data, 7, atol=0.1)
