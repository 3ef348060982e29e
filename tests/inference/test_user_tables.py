"""Fits of ordinary tables meet their exact answers."""

import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import nabc_jax as nabc

SERIES = nabc.Learned("series")
ROWS = nabc.Learned("independent")


def failed(result):
    return {check.name: check.message for check in nabc.diagnose(result).failed}


def in_arviz(result, path):
    result.save(path)
    with warnings.catch_warnings(action="ignore"):
        import arviz

        return arviz, arviz.from_netcdf(path)


def test_a_series_saved_newest_first_with_absent_weeks(tmp_path):
    rng = np.random.default_rng(0)
    simulate = nabc.HostSimulator(lambda rng, theta, size: rng.normal(theta["slope"] * np.arange(size), 3.0))
    every_week = pd.Series(simulate(rng, {"slope": 0.3}, 40), pd.date_range("2024-01-07", periods=40, freq="W"))
    weeks = np.setdiff1d(np.arange(40), rng.choice(np.arange(1, 39), 10, replace=False))[::-1]
    observed = every_week.iloc[weeks].rename("level")
    problem = nabc.Problem({"slope": stats.uniform(0, 1)}, simulate, observed, SERIES)
    result = nabc.indirect(0, problem, simulations=1000, draws=500)
    exact = weeks @ observed / (weeks @ weeks)
    assert result.samples["slope"].mean() == pytest.approx(exact, abs=0.5 * 3 / (weeks @ weeks) ** 0.5)

    predicted = nabc.predict(1, problem, result, draws=400)
    assert predicted.columns.equals(observed.index)
    np.testing.assert_allclose(predicted.mean(), exact * weeks, atol=1.0)
    of_rows = stats.norm.logpdf(observed, exact * weeks, 3.0)
    np.testing.assert_allclose(result.log_likelihood.mean(axis=0), of_rows, atol=0.75)
    in_order = result.likelihood.log_prob({"slope": exact}, every_week.where(np.isin(np.arange(40), weeks)).to_numpy())
    assert result.likelihood.log_prob({"slope": exact}, observed) == pytest.approx(in_order)

    data = in_arviz(result, tmp_path / "run.nc")[1]
    np.testing.assert_allclose(data["observed_data"]["level"], observed)
    assert data["observed_data"]["row"].values.tolist() == observed.index.strftime("%Y-%m-%d").tolist()


def test_arviz_gets_the_data_their_predictions_and_no_term_for_a_missing_row(tmp_path):
    level = np.random.default_rng(0).normal(1.0, 1.0, 20)
    level[7] = np.nan
    simulate = nabc.HostSimulator(lambda rng, theta: rng.normal(theta["mean"], 1.0, 20))
    problem = nabc.Problem({"mean": dist.Normal(0.0, 2.0)}, simulate, pd.Series(level, name="level"), ROWS)
    arviz, data = in_arviz(nabc.indirect(0, problem, simulations=1000, draws=400), tmp_path / "run.nc")
    np.testing.assert_array_equal(data["observed_data"]["level"], np.delete(level, 7))
    predicted = data["posterior_predictive"]["level"].values
    assert predicted.shape[-1] == 19
    assert predicted.mean() == pytest.approx(np.nansum(level) / 19.25, abs=0.1)
    assert predicted.std() == pytest.approx((1 + 1 / 19.25) ** 0.5, rel=0.1)
    shapes = np.asarray(arviz.loo(data, pointwise=True).pareto_k)
    assert shapes.size == 19 and shapes.max() < 0.7


def test_words_and_durations_are_fitted_and_predicted_in_groups():
    @nabc.HostSimulator
    def simulate(rng, theta, size):
        sides = np.where(rng.random(size) < theta["bias"], "right", "left")
        return pd.DataFrame({"time": pd.to_timedelta(rng.normal(theta["delay"], 0.1, size), "s"), "side": sides})

    trials = simulate(np.random.default_rng(0), {"bias": 0.8, "delay": 0.6}, 60)
    prior = {"bias": dist.Uniform(0.0, 1.0), "delay": nabc.PerGroup(dist.Uniform(0.3, 1.0))}
    problem = nabc.Problem(prior, simulate, trials, ROWS, groups=np.repeat(list("ABC"), 20))
    result = nabc.indirect(0, problem, simulations=1500, draws=400)
    right = np.sum(trials["side"] == "right")
    exact = stats.beta(1 + right, 61 - right)
    delays = trials["time"].dt.total_seconds().to_numpy().reshape(3, 20).mean(axis=1)
    assert result.samples["bias"].mean() == pytest.approx(exact.mean(), abs=0.5 * exact.std())
    np.testing.assert_allclose(result.samples["delay"].mean(axis=0), delays, atol=0.5 * 0.1 / 20**0.5)
    predicted = nabc.predict(1, problem, result, draws=100)
    assert np.mean(predicted["side"] == "right") == pytest.approx(exact.mean(), abs=0.05)
    assert predicted["time"].mean().total_seconds() == pytest.approx(delays.mean(), abs=0.02)


def test_columns_that_are_measured_on_alternate_days():
    simulate = nabc.HostSimulator(lambda rng, theta: rng.normal(theta["level"], 1, (40, 2)))
    observed = simulate(np.random.default_rng(0), {"level": 1.0})
    observed[0::2, 0] = observed[1::2, 1] = np.nan
    result = nabc.indirect(
        0, nabc.Problem({"level": stats.uniform(-3, 6)}, simulate, observed, SERIES), simulations=1000
    )
    assert result.samples["level"].mean() == pytest.approx(np.nanmean(observed), abs=0.5 * 40**-0.5)


def test_each_group_has_its_own_bounds():
    @nabc.HostSimulator
    def simulate(rng, theta, size):
        return rng.normal([theta["peak"], theta["trough"]], 0.3, (size, 2))

    prior = {
        "peak": nabc.PerGroup(dist.Uniform(1.0, 10.0)),
        "trough": nabc.PerGroup(lambda theta: dist.Uniform(0.0, theta["peak"])),
    }
    data = np.random.default_rng(0).normal(np.repeat([[3.0, 1.5], [8.0, 5.5]], 10, axis=0), 0.3)
    problem = nabc.Problem(prior, simulate, data, ROWS, groups=np.repeat(["A", "B"], 10))
    result = nabc.indirect(0, problem, simulations=600, draws=400)
    assert result.statistics()["trough[B]"]["map"] == pytest.approx(data[10:, 1].mean(), abs=2 * 0.3 / 10**0.5)
    assert not [text for text in result.warnings if "bound" in text]


@pytest.mark.filterwarnings("ignore::nabc_jax.NabcWarning")
def test_many_small_groups_and_a_large_one_raise_no_alarm():
    simulate = nabc.HostSimulator(lambda rng, theta, size: rng.normal(theta["level"], 1, size))
    rng = np.random.default_rng(0)
    layout = nabc.Problem({"level": stats.uniform(-10, 20)}, simulate, rng.normal(size=20), ROWS)
    likelihood = nabc.learn(0, layout, simulations=1000)
    sizes = np.r_[rng.integers(2, 5, 200), 80]
    who = np.repeat(np.arange(201), sizes)
    observed = rng.normal(rng.normal(0, 2, 201)[who], 1)
    prior = {"level": nabc.PerGroup(dist.Normal(0.0, 2.0))}
    result = nabc.indirect(0, nabc.Problem(prior, likelihood, observed, groups=who), draws=400)
    precisions = sizes + 1 / 4
    errors = (result.samples["level"].mean(axis=0) - np.bincount(who, observed) / precisions) * precisions**0.5
    assert np.sqrt(np.mean(errors**2)) < 0.25 and abs(errors[-1]) < 0.5
    assert not failed(result).keys() & {"fit", "rows", "residuals", "groups"}
    shared = observed + rng.normal(0, 1.5, len(who))
    assert "residuals" in failed(nabc.indirect(0, nabc.Problem(prior, likelihood, shared, groups=who), draws=400))


@pytest.mark.filterwarnings("ignore::nabc_jax.NabcWarning")
def test_a_likelihood_knows_its_times_and_the_values_for_which_it_holds():
    start = 1.7e9

    @nabc.HostSimulator
    def simulate(rng, theta, covariates):
        return rng.normal(theta["slope"] * (covariates["time"] - start) + covariates["dose"] / 20)

    known = {
        "time": start + np.arange(0.0, 60.0, 3.0),
        "dose": np.tile([1.0, 20.0], 10),
        "day": pd.date_range("2024", periods=20),
    }
    prior = {"slope": dist.Uniform(0.1, 0.5)}
    level = simulate(np.random.default_rng(0), {"slope": 0.3}, known)
    likelihood = nabc.learn(0, nabc.Problem(prior, simulate, level, ROWS, covariates=known), simulations=1000)
    means = 0.3 * (known["time"] - start) + known["dose"] / 20
    drawn = likelihood.distribution({"slope": 0.3}, known).sample(jax.random.key(0), (2000,))
    np.testing.assert_allclose(drawn.mean(axis=0), means, atol=0.3)
    as_dates = known | {"day": known["day"].date}
    under_jit = jax.jit(lambda level: likelihood.log_prob({"slope": 0.3}, level, as_dates))(level)
    assert under_jit == pytest.approx(stats.norm.logpdf(level, means).sum(), abs=1.0)
    with pytest.raises(nabc.PrecisionError, match="'time'"):
        jax.grad(lambda time: likelihood.log_prob({"slope": 0.3}, level, known | {"time": time}))(known["time"])

    def faults(**changes):
        return failed(nabc.indirect(0, nabc.Problem(prior, likelihood, level, covariates=known | changes), draws=200))

    assert "range" not in faults()
    assert "no value of the covariate 'dose' between 1 and 20" in faults(dose=np.full(20, 5.0))["range"]
    assert "'day' goes beyond 2024-01-01 to 2024-01-20" in faults(day=pd.date_range("2025", periods=20))["range"]


@pytest.mark.filterwarnings("ignore::nabc_jax.NabcWarning")
def test_a_likelihood_of_statistics_holds_for_its_own_size_and_covariates(tmp_path):
    simulate = nabc.HostSimulator(lambda rng, theta, covariates: rng.poisson(theta["rate"] * covariates["hours"]))
    prior, total = {"rate": stats.uniform(0.5, 7.5)}, nabc.Statistics(np.sum)
    first = nabc.Problem(prior, simulate, np.tile([1, 3], 20), total, covariates={"hours": np.ones(40)})
    nabc.learn(0, first, simulations=1000).save(tmp_path / "sum.npz")
    likelihood = nabc.load(tmp_path / "sum.npz")

    def faults(counts, hours):
        problem = nabc.Problem(prior, likelihood, counts, total, covariates={"hours": np.full(len(counts), hours)})
        return failed(nabc.indirect(0, problem, draws=200))

    assert "range" not in faults(np.tile([2, 3], 20), 1)
    assert "40 rows, and these have 80" in faults(np.tile([1, 3], 40), 1)["range"]
    assert "other values of the covariate 'hours'" in faults(np.tile([3, 5], 20), 2)["range"]
