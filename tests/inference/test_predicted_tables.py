"""Predictions have the right values under the right labels, and `predict` checks what it is given."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from table_forms import LIBRARIES, form_of, study

import nabc_jax as nabc
from nabc_jax import plots
from nabc_jax.data.columns import typed

SERIES = nabc.Learned("series")
PRIOR = {"level": nabc.PerGroup(stats.uniform(-8, 16))}


@nabc.HostSimulator
def visits(rng, theta, covariates):
    effects = (np.asarray(covariates["arm"]) == "drug") + 0.5 * typed(covariates["wait"]).values
    return rng.normal(theta["level"] + effects, 1.0)


def problem_of(form):
    return nabc.Problem(PRIOR, visits, form.observed, SERIES, covariates=form.covariates, groups=form.groups)


@cache
def fitted_study():
    rng = np.random.default_rng(0)
    columns = study(rng)
    form = form_of(rng, columns, "dict")
    result = nabc.indirect(0, problem_of(form), simulations=600, draws=200)
    predicted = nabc.predict(1, problem_of(form), result, draws=50)
    return columns, result, predicted[:, np.argsort(form.rows)]


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("seed", range(3))
def test_every_form_of_a_study_gives_the_same_labelled_predictions(library, seed):
    columns, result, expected = fitted_study()
    form = form_of(np.random.default_rng(seed), columns, library)
    predicted = nabc.predict(1, problem_of(form), result, draws=50)
    np.testing.assert_allclose(np.asarray(predicted), expected[:, form.rows])
    assert np.all(np.sign(expected.mean(axis=0)) == np.where(columns["site"] == "north", -1, 1))
    if library == "xarray":
        assert predicted["visit"].values.tolist() == (100 + form.rows).tolist()
    elif isinstance(form.observed, pd.Series):
        assert predicted.columns.equals(form.observed.index)


@pytest.mark.parametrize("groups_from", ["index", "argument"])
def test_a_groups_forecast_has_its_own_name(groups_from):
    columns, result, _ = fitted_study()
    frame = pd.DataFrame(study(np.random.default_rng(0), weeks=10)).assign(level=np.resize(columns["level"], 20))
    frame = frame.set_index(["day", "site"], drop=False).rename_axis(["date", "place"])
    known = ["day", "arm", "wet", "wait"]
    past, future = frame[:16], frame[16:].iloc[[3, 0, 2, 1]]
    problem = nabc.Problem(PRIOR, visits, past["level"], SERIES, covariates=past[known], groups=past["site"])
    if groups_from == "index":
        forecast = nabc.predict(1, problem, result, ahead=2, covariates=future[known], draws=400)
    else:
        rows = future[known].reset_index(drop=True)
        forecast = nabc.predict(1, problem, result, ahead=2, covariates=rows, groups=future["site"], draws=400)
    levels = result.samples["level"].mean(axis=0)[(future["site"] == "south").to_numpy().astype(int)]
    expected = levels + (future["arm"] == "drug") + 0.5 * future["wait"] / pd.Timedelta(days=1)
    assert forecast.columns.equals(future.index)
    np.testing.assert_allclose(forecast.mean(), expected, atol=0.3)
    median = next(line for line in plots.forecast(result, forecast, group="north").lines if len(line.get_xdata()) == 2)
    np.testing.assert_allclose(median.get_ydata(), expected[future["site"] == "north"].sort_index(), atol=0.4)


def test_a_forecast_continues_the_problems_own_rows_and_reaches_past_the_learnt_ones():
    def curve(rate, size):
        return 100 / (1 + 99 * np.exp(-rate * np.arange(size)))

    def wander(rng, size):
        return np.cumsum(rng.normal(0, 1, size))

    simulate = nabc.HostSimulator(lambda rng, theta, size: curve(theta["rate"], size) + wander(rng, size))
    days = pd.date_range("2024-01-01", periods=30)
    series = pd.Series(simulate(np.random.default_rng(0), {"rate": 0.3}, 30), days)
    prior = {"rate": stats.uniform(0.1, 0.4)}
    result = nabc.indirect(0, nabc.Problem(prior, simulate, series[:12], SERIES), simulations=1000, draws=400)
    forecast = nabc.predict(1, nabc.Problem(prior, simulate, series[:14], SERIES), result, ahead=16, draws=400)
    curves = np.array([curve(rate, 30) for rate in result.samples["rate"]])
    paths = series.iloc[13] + curves[:, 14:] - curves[:, 13:14]
    sds = np.sqrt(paths.var(axis=0) + np.arange(1, 17))
    assert forecast.columns.equals(days[14:])
    assert np.abs((forecast.mean() - paths.mean(axis=0)) / sds).max() < 0.4
    np.testing.assert_allclose(forecast.std(), sds, rtol=0.25)

    fixed = nabc.HostSimulator(lambda rng, theta: simulate(rng, theta, 12))
    with pytest.warns(nabc.NabcWarning, match="Give the simulator an argument named size"):
        nabc.predict(1, nabc.Problem(prior, fixed, series[:12], SERIES), result, ahead=16, draws=20)


@cache
def fitted_days():
    def simulate(key, theta, covariates):
        effects = jnp.array([0.0, 10.0])[covariates["arm"].codes] + jnp.log(covariates["dose"])
        return theta["level"] + effects + 0.5 * jax.random.normal(key, effects.shape)

    days = pd.Series(pd.to_datetime(["2024-03-01", "2024-03-02"]).repeat(10))
    known = {"arm": np.tile(["control", "drug"], 10), "dose": np.ones(20)}
    level = np.random.default_rng(0).normal(np.repeat([4.0, -4.0], 10) + 10 * (known["arm"] == "drug"), 0.5)
    prior = {"level": nabc.PerGroup(dist.Normal(0.0, 3.0))}
    problem = nabc.Problem(prior, simulate, level, nabc.Learned("independent"), covariates=known, groups=days)
    return problem, nabc.indirect(0, problem, simulations=400, draws=200)


@pytest.mark.parametrize(
    "day", [pd.Timestamp("2024-03-01"), np.datetime64("2024-03-01", "ns"), pd.Timestamp("2024-03-01").date()]
)
def test_a_fitted_group_and_a_category_keep_their_meaning(day):
    plan = {"arm": ["drug", "drug"], "dose": [1.0, 1.0]}
    assert nabc.predict(1, *fitted_days(), covariates=plan, groups=day, draws=200).mean() == pytest.approx(14, abs=0.6)


def test_predict_checks_its_covariates_and_the_simulators_output():
    def predict(problem=None, **plan):
        fitted, result = fitted_days()
        plan = {"arm": ["drug", "drug"], "dose": [1.0, 1.0]} | plan
        return nabc.predict(1, problem or fitted, result, covariates=plan, groups="2024-03-01", draws=20)

    with pytest.raises(nabc.InputError, match="'dose' has no value in row 1"):
        predict(dose=[1.0, np.nan])
    with pytest.warns(nabc.NabcWarning, match="'arm' is 'Drug', which is none of the fitted"):
        predict(arm=["drug", "Drug"])
    with pytest.warns(nabc.NabcWarning, match="20 of the simulations failed"):
        predict(dose=[1.0, -1.0])
    fitted = fitted_days()[0]
    always_ten = nabc.HostSimulator(lambda rng, theta, covariates: rng.normal(size=10))
    other = nabc.Problem(fitted.prior, always_ten, fitted.observed, covariates=fitted.covariates, groups=fitted.groups)
    with pytest.raises(nabc.InputError, match="gave 10 rows for 2 rows of covariates"):
        predict(other)
