"""NaN is a gap in the data, unless the simulator makes it too."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import nabc_jax as nabc

PRIOR = {"scale": dist.Uniform(0.1, 3.0)}
OBSERVED, OTHER = np.array([0.2, np.nan, 0.4, 0.6]), np.array([np.nan, 0.9, np.nan, 0.1])


def late(rng, theta):
    return np.where((times := rng.exponential(theta["scale"], 4)) > 1, np.nan, times)


def late_in_jax(key, theta):
    return jnp.where((times := theta["scale"] * jax.random.exponential(key, (4,))) > 1, jnp.nan, times)


def counted(times):
    return jnp.array([jnp.nanmean(times), jnp.isnan(times).sum()])


def stored():
    rng = np.random.default_rng(0)
    return nabc.Table({"scale": np.ones(30)}, np.array([late(rng, {"scale": 1.0}) for _ in range(30)]))


@pytest.mark.parametrize("simulate", [nabc.HostSimulator(late), late_in_jax, stored()])
def test_nan_that_the_simulator_makes_reaches_the_function_as_it_is(simulate):
    target = nabc.Problem(PRIOR, simulate, OBSERVED, nabc.Statistics(counted)).target()
    np.testing.assert_allclose(target.measure(OTHER), [0.5, 2])
    assert ["part of the data" in remark for remark in target.remarks] == [True]


def test_each_column_is_read_in_its_own_way():
    def simulate(rng, theta):
        return {"time": late(rng, theta), "score": rng.normal(size=4)}

    frame = pd.DataFrame({"time": OBSERVED, "score": OBSERVED})
    target = nabc.Problem(PRIOR, nabc.HostSimulator(simulate), frame, nabc.Statistics(lambda d: d.mean())).target()
    assert target.measure({"time": OTHER, "score": np.array([1.0, 50, 2, 3])}).tolist() == [0.5, 2]
    assert len(target.remarks) == 2


@pytest.mark.parametrize(
    "simulate",
    [
        lambda rng, theta: rng.normal(size=4) + OBSERVED,  # it copies the gaps
        lambda rng, theta: rng.normal(size=4) * (np.nan if theta["scale"] > 1.5 else 1),  # it fails as a whole
    ],
)
def test_other_nan_leaves_the_gaps_as_gaps_and_a_later_sign_is_warned_of(simulate):
    target = nabc.Problem(PRIOR, nabc.HostSimulator(simulate), OBSERVED, nabc.Statistics(np.nansum)).target()
    assert target.measure(np.array([1.0, 50, 2, 3])).tolist() == [6]
    assert "read as missing" in target.remarks[0] and not target.notes
    target.measure(OTHER)
    assert "now and then makes NaN" in target.notes[0]


@pytest.mark.parametrize("function", [None, np.mean])
def test_statistics_that_cannot_take_in_the_simulators_nan_are_warned_of(function):
    target = nabc.Problem(PRIOR, nabc.HostSimulator(late), OBSERVED, nabc.Statistics(function)).target()
    assert any("cannot take in" in note for note in target.notes)


@pytest.mark.slow
def test_padded_events_give_the_exact_posterior():
    def padded(count):
        return np.where(np.arange(300) < count, 1.0, np.nan)

    simulate = nabc.HostSimulator(lambda rng, theta: padded(rng.poisson(10 * theta["rate"])))
    count = nabc.Statistics(lambda times: np.isfinite(times).sum())
    problem = nabc.Problem({"rate": stats.gamma(2, scale=2)}, simulate, padded(30), count)
    result = nabc.indirect(0, problem, simulations=2000)
    exact, found = stats.gamma(32, scale=1 / 10.5), result.statistics()["rate"]
    assert abs(found["mean"] - exact.mean()) < 4.5 * exact.std() / np.sqrt(result.ess)
    assert abs(found["sd"] / exact.std() - 1) < 4.5 / np.sqrt(2 * result.ess)
    assert "NaN is read as part of the data" in result.summary()
