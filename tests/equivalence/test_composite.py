import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from equivalence.scoring import correlated, white

import nabc_jax as nabc
from nabc_jax.extract import chain, even, odd

SERIES = white(np.random.default_rng(0), 30, 1)[:, 0]


def simulate(key, theta, size):
    series, pairs, vectors = (jax.random.normal(part, (size, 2)) for part in jax.random.split(key, 3))
    mixed = jnp.stack([jnp.tanh(theta["z"]), 1 / jnp.cosh(theta["z"])])
    return {
        "series": theta["mu"] + series.ravel(),
        "pairs": pairs.at[:, 1].set(pairs @ mixed),
        "vectors": vectors + theta["shift"],
    }


@pytest.fixture(scope="module")
def problem():
    rng = np.random.default_rng(0)
    observed = {
        "series": np.c_[SERIES + 0.1, SERIES - 0.1].ravel(),
        "pairs": correlated(white(rng, 40, 2), np.tanh(0.2)),
        "vectors": white(rng, 30, 2),
    }
    prior = {"mu": dist.Normal(0.1, 0.2), "z": dist.Normal(0.0, 0.2), "shift": dist.Normal(0.1, 0.2)}
    summaries = {
        "odd": nabc.Mean(chain(lambda data: data["series"], odd)),
        "even": nabc.Mean(chain(lambda data: data["series"], even)),
        "pairs": nabc.Correlation(lambda data: data["pairs"]),
        "vectors": nabc.MultivariateMean(lambda data: data["vectors"]),
    }
    return nabc.Problem(prior, simulate, observed, summaries)


@pytest.mark.parametrize("acceptance", ["test", "smooth"])
def test_mixed_tests_give_the_conjugate_posterior(problem, acceptance):
    result = nabc.rejection(jax.random.key(0), problem, draws=2000, acceptance=acceptance)
    conjugate = {"mu": (0.1 * 25, 25 + 60), "z": (0.2 * 37, 25 + 37), "shift": (0.1 * 25, 25 + 60)}
    for name, (pull, precision) in conjugate.items():
        found, sd = result.statistics()[name], precision**-0.5
        assert abs(found["mean"] - pull / precision) < 5 * sd / np.sqrt(result.ess)
        assert abs(found["sd"] - sd) < 5 * sd / np.sqrt(2 * result.ess)
    assert all(result.acceptance_rate < test.acceptance_rate < 1 for test in result.tests.values())
    scores = result.tests["odd"].scores
    assert len(scores["m"]) == len(scores["tau"]) == len(result.weights) and np.ptp(scores["m"]) > 10
    assert result.tests["vectors"].scores["offset"].shape == (len(result.weights), 2)


def test_the_predicted_kl_is_the_sum(problem):
    parts = [(nabc.Mean, 30, None)] * 2 + [(nabc.Correlation, 40, None), (nabc.MultivariateMean, 30, 2)]
    assert problem.kl == pytest.approx(sum(nabc.calibrate(test, n, dim=dim).kl for test, n, dim in parts))


def location_problem(shift, ratio=1.0):
    def simulate(key, theta, size):
        return theta["mu"] + ratio * jax.random.normal(key, (size,))

    return nabc.Problem({"mu": dist.Normal(shift, 1.0)}, simulate, SERIES + shift, {"level": nabc.Mean()})


def test_a_large_mean_asks_for_float64_and_then_works():
    with pytest.raises(nabc.PrecisionError, match="float64"):
        location_problem(1e8)
    with jax.enable_x64(True):
        draws = nabc.rejection(jax.random.key(0), location_problem(1e8), draws=2000).samples["mu"] - 1e8
    assert abs(draws.mean()) < 5 / np.sqrt(31 * 2000) and abs(draws.std() * np.sqrt(31) - 1) < 5 / np.sqrt(4000)


def test_too_little_headroom_is_reported():
    with pytest.warns(nabc.NabcWarning, match="raise its headroom"):
        nabc.rejection(jax.random.key(0), location_problem(0.0, ratio=3.0), draws=200)
