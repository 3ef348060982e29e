import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from problems import assert_follows, assert_same_run, exponential, plain, rate_acceptance, rate_problem
from scipy import stats

import nabc_jax as nabc
from experiments.examples import LOWER, UPPER, N, variance_problem
from nabc_jax.runs.progress import Progress

KEY = jax.random.key(0)


def test_normal_variance_example_has_the_predicted_acceptance_and_posterior():
    problem = variance_problem()
    result, calibration = nabc.rejection(KEY, problem, draws=40_000), problem.calibrations["spread"]
    grid = np.linspace(LOWER, UPPER, 4001)
    lower, upper = (stats.chi2.cdf(N * end / grid, calibration.m - 1) for end in calibration.critical)
    rate = np.mean(upper - lower)
    assert round(rate, 2) == 0.12
    assert abs(result.acceptance_rate - rate) < 5 * np.sqrt(rate * (1 - rate) / result.simulations)
    assert result.acceptance_rate == 40_000 / result.simulations == result.tests["spread"].acceptance_rate
    assert_follows(result.samples["sigma2"], result.ess, grid, upper - lower)
    # The examples are the very simulations that were accepted.
    test = result.tests["spread"]
    statistics = test.examples.var(axis=1) * calibration.m / N
    np.testing.assert_allclose(statistics, test.scores["statistic"][: len(statistics)], rtol=1e-4)


@pytest.mark.parametrize("acceptance", ["test", "smooth"])
def test_batch_size_does_not_change_the_draws(acceptance):
    first, second = (nabc.rejection(KEY, plain(), draws=700, acceptance=acceptance, batch_size=b) for b in (None, 37))
    np.testing.assert_array_equal(first.samples["scale"], second.samples["scale"])
    assert first.simulations == second.simulations and len(first.samples["scale"]) == 700


def test_number_of_devices_does_not_change_the_draws(tmp_path):
    script = (
        "import sys, jax; jax.config.update('jax_num_cpu_devices', 3); sys.path[:0] = sys.argv[2:]\n"
        "import nabc_jax as nabc, problems\n"
        "assert jax.device_count() == 3\n"
        "nabc.rejection(jax.random.key(0), problems.plain(), draws=700).save(sys.argv[1])"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "run.nc", *sys.path], check=True, timeout=200)
    assert_same_run(nabc.load(tmp_path / "run.nc"), nabc.rejection(KEY, plain(), draws=700))


def test_keys_of_every_style_agree_and_other_keys_differ():
    draws = [nabc.rejection(key, plain(), draws=20).samples["scale"] for key in (KEY, jax.random.PRNGKey(0), 0, 1)]
    assert [np.array_equal(draws[0], other) for other in draws[1:]] == [True, True, False]


def test_a_prior_that_misses_the_data_stops_at_the_budget_with_a_hint():
    with pytest.warns(nabc.NabcWarning, match="'rate' rejects most.*too high.*prior covers"):
        result = nabc.rejection(KEY, rate_problem(dist.Uniform(50.0, 60.0)), max_simulations=12_345)
    assert (result.stop_reason, result.simulations, result.ess) == ("max_simulations", 12_345, 0)
    assert result.samples["scale"].shape == (0,)


def test_a_short_budget_returns_the_first_draws():
    with pytest.warns(nabc.NabcWarning, match="Raise max_simulations"):
        short = nabc.rejection(KEY, plain(), draws=700, max_simulations=1000).samples["scale"]
    np.testing.assert_array_equal(short, nabc.rejection(KEY, plain(), draws=700).samples["scale"][: len(short)])
    assert len(short) > 50


def test_non_finite_simulations_are_rejected_counted_and_warned_of():
    def simulate(key, theta, size):
        return exponential(key, theta, size).at[3].mul(jnp.where(theta["scale"] > 1.1, jnp.nan, 1.0))

    with pytest.warns(nabc.NabcWarning, match="NaN or infinite"):
        result = nabc.rejection(KEY, rate_problem(simulate=simulate), draws=500)
    share = 2.9 / 3.8
    assert result.samples["scale"].max() <= 1.1
    assert abs(result.non_finite / result.simulations - share) < 5 * np.sqrt(share * (1 - share) / result.simulations)


def test_frozen_numpy_noise_is_warned_of():
    noise = np.random.default_rng(0).exponential(size=500)
    with pytest.warns(nabc.NabcWarning, match="never uses its key"):
        nabc.rejection(KEY, rate_problem(simulate=lambda key, theta, size: theta["scale"] * noise[:size]), draws=20)


def test_ctrl_c_keeps_the_draws_so_far(monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "show", interrupt)
    with pytest.warns(nabc.NabcWarning, match="interrupted"):
        result = nabc.rejection(KEY, plain(), draws=10**7)
    assert result.stop_reason == "interrupted" and 0 < result.ess == len(result.samples["scale"]) < 10**7


def test_progress_shows_acceptance_and_time_left_on_standard_error(capsys):
    nabc.rejection(KEY, plain(), draws=100, progress=True)
    out, err = capsys.readouterr()
    assert out == "" and "acceptance" in err and "left" in err


def test_discrete_parameters_work_in_rejection():
    def simulate(key, theta, size):
        return exponential(key, {"scale": theta["scale"] / 10}, size)

    problem = rate_problem(dist.DiscreteUniform(1, 30), simulate)
    draws = nabc.rejection(KEY, problem, draws=3000).samples["scale"]
    mass = rate_acceptance(np.arange(1, 31) / 10, "test")
    expected = mass[9] / mass.sum()
    assert draws.dtype.kind == "i"
    assert abs(np.mean(draws == 10) - expected) < 5 * np.sqrt(expected * (1 - expected) / 3000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "draws"),
        ({"draws": 2.5}, "draws"),
        ({"max_simulations": np.inf}, "max_simulations"),
        ({"acceptance": "soft"}, "test, smooth"),
        ({"executor": object()}, "HostSimulator"),
        ({"checkpoint": "no/such/folder/run.npz"}, "no/such/folder"),
        ({"key": jax.random.split(KEY)}, "one JAX key"),
        ({"problem": {}}, "nabc.Problem"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(nabc.InputError, match=message):
        nabc.rejection(**({"key": KEY, "problem": plain()} | options))


def test_small_blocks_keep_as_many_examples_as_large_ones():
    small, large = (nabc.rejection(0, plain(), draws=300, batch_size=size) for size in (8, None))
    for name, test in small.tests.items():
        assert len(test.examples) == 200
        np.testing.assert_allclose(test.examples, large.tests[name].examples, rtol=1e-6)
