"""Fits that learn the law of each row, against exact posteriors. Problems of one shape share their programs."""

import zlib
from functools import cache

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import nabc_jax as nabc
from experiments.answers import on_grid

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::nabc_jax.NabcWarning")]
N, BUDGET = 40, 2000
GRID = np.linspace(0.2, 3, 4001)
PRIOR = {"a": stats.uniform(0.2, 2.8)}


def checks(result):
    return {verdict.name: verdict for verdict in nabc.diagnose(result)}


def assert_exact(result, logs, most_error=0.4):
    """The bounds are about four times the error at this budget, which is 0.1 sd in a mean and 5% in an sd."""
    (mean, sd), draws = on_grid(GRID, np.exp(logs - logs.max())), result.samples["a"]
    assert abs(draws.mean() - mean) / sd < most_error and abs(draws.std() / sd - 1) < most_error / 2


def late(times):
    return np.where(times > 1.5, np.nan, times)


# For each kind of rows: the simulator, the exact log likelihood on the grid, and what the summary must say.
KINDS = {
    "skewed": (
        lambda rng, a: rng.gamma(3, a, N),
        lambda x, a: stats.gamma.logpdf(x, 3, scale=a).sum(1),
        "no dependence",
    ),
    "sorted": (
        lambda rng, a: np.sort(rng.normal(a, 1, N)),
        lambda x, a: stats.norm.logpdf(x, a).sum(1),
        "no dependence",
    ),
    "counts": (lambda rng, a: rng.poisson(a, N), lambda x, a: stats.poisson.logpmf(x, a).sum(1), "each row"),
    "deadline": (
        lambda rng, a: late(rng.exponential(a, N)),
        lambda x, a: np.where(np.isnan(x), -1.5 / a, stats.expon.logpdf(x, scale=a)).sum(1),
        "NaN is read as a value",
    ),
    "limit": (
        lambda rng, a: np.maximum(rng.normal(a, 1, N), 1.0),
        lambda x, a: np.where(x == 1, stats.norm.logcdf(1, a), stats.norm.logpdf(x, a)).sum(1),
        "each row",
    ),
    "hidden cause": (
        lambda rng, a: a + 0.3 * rng.normal() + 0.5 * rng.normal(size=N),
        lambda x, a: stats.norm.logpdf(x.mean(), a[:, 0], np.sqrt(0.09 + 0.25 / N)),
        "show that they are not",
    ),
}


@cache
def problem_of(kind):
    draw = KINDS[kind][0]
    simulate = nabc.HostSimulator(lambda rng, theta: draw(rng, theta["a"]))
    return nabc.Problem(PRIOR, simulate, draw(np.random.default_rng(0), 1.3), nabc.Learned("independent"))


@cache
def fitted(kind):
    return nabc.indirect(zlib.crc32(kind.encode()), problem_of(kind), simulations=BUDGET)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_rows(kind):
    result, (_, log_likelihood, words) = fitted(kind), KINDS[kind]
    assert_exact(result, log_likelihood(problem_of(kind).observed, GRID[:, None]))
    assert nabc.diagnose(result).ok and words in result.summary()


def test_the_evidence_and_each_rows_likelihood_are_those_of_the_data(tmp_path):
    result, x = fitted("skewed"), problem_of("skewed").observed
    exact = special.logsumexp(KINDS["skewed"][1](x, GRID[:, None])) - np.log(len(GRID))
    assert result.log_evidence == pytest.approx(exact, abs=0.8)  # a row's error is about 0.03, so theirs is 0.2
    result.save(tmp_path / "run.nc")
    loaded, logs = nabc.load(tmp_path / "run.nc"), stats.gamma.logpdf(x, 3, scale=result.samples["a"][:, None])
    assert np.std(arviz.from_netcdf(tmp_path / "run.nc").log_likelihood["rows"][0].values - logs) < 0.1
    at, emulator = np.array([1.1, 1.4]), loaded.emulator
    np.testing.assert_allclose(emulator.log_likelihood({"a": at}), result.emulator.log_likelihood({"a": at}))
    slopes = jax.vmap(jax.grad(lambda a: emulator.log_likelihood({"a": a})))(at)
    np.testing.assert_allclose(slopes, x.sum() / at**2 - 3 * N / at, atol=0.5 * np.sqrt(3 * N) / 1.1)
    assert emulator.mean({"a": at}).shape == (2, len(emulator.labels)) == (2, len(emulator.observed))


@pytest.mark.parametrize("count", [0, 3])
def test_the_number_of_rows_is_data_even_when_it_is_0(count):
    simulate = nabc.HostSimulator(lambda rng, theta: rng.uniform(0, 10, rng.poisson(2 * theta["a"])))
    problem = nabc.Problem(PRIOR, simulate, np.linspace(2, 7, count), nabc.Learned("independent"))
    result = nabc.indirect(count, problem, simulations=BUDGET)
    assert_exact(result, stats.poisson.logpmf(count, 2 * GRID))
    assert "number of rows is part of the data" in result.summary()


def test_a_stray_row_is_named_and_then_set_aside_with_no_new_simulation(tmp_path):
    calls, clean = [], pd.Series(problem_of("skewed").observed, [f"visit {k}" for k in range(N)], name="wait")
    simulate = nabc.HostSimulator(lambda rng, theta: (calls.append(0), rng.gamma(3, theta["a"], N))[1])
    problem = nabc.Problem(PRIOR, simulate, clean.mask(clean.index == "visit 7", 90.0), nabc.Learned("independent"))
    plain = checks(nabc.indirect(1, problem, simulations=BUDGET, checkpoint=tmp_path / "run.npz"))["rows"]
    assert not plain.passed and "row visit 7 has wait = 90" in plain.message and "robust=True" in plain.advice
    before, result = (
        len(calls),
        nabc.indirect(1, problem, simulations=BUDGET, checkpoint=tmp_path / "run.npz", robust=True),
    )
    assert len(calls) - before < 16 and nabc.diagnose(result).ok and "visit 7" in result.summary()
    np.testing.assert_array_equal(result.outliers > 0.5, np.arange(N) == 7)
    assert_exact(result, KINDS["skewed"][1](clean.drop("visit 7").values, GRID[:, None]))


def test_many_stray_rows_are_still_not_to_be_trusted():
    problem = problem_of("skewed")
    observed = np.where(np.arange(N) % 3, problem.observed, -5.0)
    result = nabc.indirect(
        2, nabc.Problem(PRIOR, problem.simulate, observed, problem.summaries), simulations=BUDGET, robust=True
    )
    assert "Do not trust" in result.summary()


def test_stored_rows_are_compared_by_the_evidence_of_the_whole_data():
    rng, x, problems, evidence = np.random.default_rng(1), problem_of("skewed").observed, {}, []
    for shape in (3, 2):
        a = rng.uniform(0.2, 3, 3000)
        table = nabc.Table({"a": a}, rng.gamma(shape, a[:, None], (3000, N)))
        problems[f"shape {shape}"] = nabc.Problem(PRIOR, table, x, nabc.Learned("independent"))
        evidence.append(special.logsumexp(stats.gamma.logpdf(x, shape, scale=GRID[:, None]).sum(1)))
    found = nabc.compare(3, problems, draws=500)
    odds = np.subtract(*(result.log_evidence for result in found.results.values()))
    assert odds == pytest.approx(evidence[0] - evidence[1], abs=1.1) and np.mean(list(found.accuracy.values())) > 0.7


def test_a_series_is_continued_from_its_past_and_a_wild_value_does_not_pass_into_it():
    def simulate(key, theta):
        return jax.lax.scan(lambda x, z: (0.8 * x + theta["a"] * z,) * 2, 0.0, jax.random.normal(key, (N,)))[1]

    x = np.asarray(simulate(jax.random.key(0), {"a": 1.0}), float)
    series = pd.Series(np.where(np.arange(N) == 20, 25, x), pd.date_range("2020-01-05", periods=N, freq="W"))
    problem = nabc.Problem(PRIOR, simulate, series, nabc.Learned("series"))
    result = nabc.indirect(4, problem, simulations=BUDGET, robust=True)
    np.testing.assert_array_equal(result.outliers > 0.5, np.arange(N) == 20)
    steps = np.r_[np.delete(x - 0.8 * np.r_[0, x[:-1]], [20, 21]), (x[21] - 0.64 * x[19]) / np.sqrt(1.64)]
    assert_exact(result, stats.norm.logpdf(steps, 0, GRID[:, None]).sum(1))
    future, noise = nabc.predict(5, problem, result, draws=2000, ahead=3), np.sqrt(np.mean(result.samples["a"] ** 2))
    assert list(future.columns) == list(pd.date_range(series.index[-1], periods=4, freq="W")[1:])
    sds = noise * np.sqrt(np.cumsum(0.64 ** np.arange(3)))
    assert np.all(np.abs(future.mean() - x[-1] * 0.8 ** np.arange(1, 4)) < 0.25 * sds)
    np.testing.assert_allclose(future.std(), sds, rtol=0.15)


def test_an_idle_parameter_with_very_heavy_tails_keeps_its_prior():
    data = np.random.default_rng(0).normal(3, 1, 30)
    prior = {"mean": dist.Normal(0.0, 2.0), "idle": dist.LogNormal(0.0, 4.0)}
    problem = nabc.Problem(
        prior, lambda key, theta: theta["mean"] + jax.random.normal(key, (30,)), data, nabc.Learned("independent")
    )
    result = nabc.indirect(0, problem, simulations=1000, draws=1000)
    assert result.samples["mean"].mean() == pytest.approx(data.sum() / 30.25, abs=0.5 / 30.25**0.5)
    assert stats.kstest(np.log(result.samples["idle"]), stats.norm(0, 4).cdf).statistic < 0.2


def test_an_image_with_no_summaries():
    """Errors add up over rows, and these are eleven times as many. The edge that wraps round is not learnt at all."""

    def simulate(key, theta):
        noise = jax.random.normal(key, (21, 21))
        return noise + (theta["a"] / 4) * jnp.roll(noise, 1, 0)

    image, turns = np.asarray(simulate(jax.random.key(0), {"a": 1.5})), np.cos(2 * np.pi * np.arange(21) / 21)
    spectra, power = (
        1 + GRID[:, None] / 2 * turns + GRID[:, None] ** 2 / 16,
        np.abs(np.fft.fft(image, axis=0)) ** 2 / 21,
    )
    result = nabc.indirect(6, nabc.Problem(PRIOR, simulate, image), simulations=BUDGET)
    assert_exact(result, -0.5 * np.sum(21 * np.log(spectra) + power.sum(axis=1) / spectra, axis=1), most_error=0.8)
    assert result.info["learnt"]["kind"] == "grid"
