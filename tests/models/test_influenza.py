import itertools

import jax
import numpy as np
import pytest

from experiments.validation.influenza_exact import SETTINGS, exact_chain, run_values, settings, z_score
from nabc_jax import InputError
from nabc_jax.models import influenza
from nabc_jax.models.influenza.stochastic import trajectory

RUNS, SIZE, BURN_IN = 32, 7, 9
LANES, USUAL, KEY = RUNS * len(SETTINGS), influenza.MODEL.defaults, jax.random.key(0)
batch = jax.jit(jax.vmap(lambda key, theta: influenza.simulate(key, theta, SIZE, burn_in=BURN_IN)))


def simulated(theta):
    """Every test here runs the one compiled batch, so values are repeated to fill it."""
    theta = {name: np.resize(np.float32(value), LANES) for name, value in (USUAL | theta).items()}
    return jax.tree.map(np.asarray, batch(jax.random.split(KEY, LANES), theta))


@pytest.fixture(scope="module")
def runs():
    return simulated(settings(RUNS))


def test_theta0_is_biennial(runs):
    values = run_values(runs)
    assert np.all((values["aINC_odd"][:RUNS] > 0.1) & (values["aINC_odd"][:RUNS] < 0.2))
    assert np.all(values["aINC_even"][:RUNS] < 0.03)


def test_summary_values_match_those_of_exact_draws(runs):
    ours, exact = run_values(runs), run_values(exact_chain(np.random.default_rng(0), settings(RUNS), SIZE, BURN_IN))
    assert exact["empty_weeks"][RUNS : 2 * RUNS].mean() > 5  # the sink does die out in the second setting
    for name, rows, moment in itertools.product(ours, np.arange(LANES).reshape(-1, RUNS), (np.mean, np.std)):
        assert abs(z_score(moment(ours[name][rows], axis=1), moment(exact[name][rows], axis=1))) < 5, name


def test_large_populations_follow_the_equations():
    """Short immunity gives a mild yearly cycle, which forgets its start and is slow beside the step."""
    theta = {"R0": 2.0, "immunity_years": 0.4, "reporting": 0.5, "sink_seasonality": 0.1, "sink_size": 1e9}
    weekly, solved = simulated(theta)["infections"].mean(axis=0), influenza.deterministic(theta, SIZE, burn_in=BURN_IN)
    np.testing.assert_allclose(weekly.sum(axis=1), solved.sum(axis=1), rtol=0.01)
    assert np.abs(weekly - solved).max() < 0.05 * solved.max()


def test_reports_are_poisson(runs):
    mean = 0.08 * runs["infections"][runs["infections"] > 0]
    squares = (runs["ili_cases"][runs["infections"] > 0] - mean) ** 2 / mean
    assert abs(squares.mean() - 1) < 5 * np.sqrt(np.mean(2 + 1 / mean) / mean.size)
    assert not runs["ili_cases"][runs["infections"] == 0].any()


def test_every_corner_of_the_prior_gives_finite_values(runs):
    laws = influenza.prior(nuisance=True)
    corners = np.array(list(itertools.product(*((law.low, law.high) for law in laws.values()))))
    tests = influenza.summaries(jax.tree.map(lambda x: x[0], runs))
    extract = jax.jit(jax.vmap(lambda data: [test.values(data) for test in tests.values()]))
    for start in range(0, len(corners), LANES):
        data = simulated(dict(zip(laws, corners[start : start + LANES].T, strict=True)))
        assert all(np.isfinite(values).all() for values in extract(data))
        assert min(data["infections"].min(), data["ili_cases"].min()) >= 0


def test_without_a_source_an_epidemic_stays_extinct():
    data = simulated({"sink_size": 2e4, "travellers": 0.0})
    assert not data["infections"].any()
    assert influenza.summary_values(jax.tree.map(lambda x: x[0], data))["fdILI"].tolist() == [0] * (SIZE - 1)


def test_a_run_does_not_depend_on_its_neighbours(runs):
    """In `runs`, the last setting makes the whole batch take the source's slow path."""
    np.testing.assert_array_equal(simulated({})["ili_cases"][:RUNS], runs["ili_cases"][:RUNS])


def test_a_traced_value_out_of_range_gives_nan():
    data = simulated({"R0": [3.5, -1, np.nan, 50]})
    assert np.isnan(data["attack_rate"][:4]).all(axis=1).tolist() == [False, True, True, True]


@pytest.mark.parametrize(("x64", "steps"), [(False, 56), (True, 28)])
def test_counts_are_whole_conserved_and_never_negative(x64, steps):
    sizes = np.array([15_000_001, 1_999_999_999, 1_999_999_999, 40, 1, 1000], np.int32)
    extremes = [
        {},
        {"R0": 20, "immunity_years": 0.25, "incubation_days": 0.5, "infectious_days": 1},
        {"source_size": 9},
    ]
    for changes in extremes:
        theta = {name: np.float32(value) for name, value in (USUAL | changes).items()}
        with jax.enable_x64(x64):
            _, pair = trajectory(KEY, theta, sizes, np.full(len(sizes), 0.5, np.float32), steps)
        for counts, total in zip(map(np.array, pair), (sizes, int(theta["source_size"])), strict=True):
            assert counts.dtype == np.int32 and counts.min() >= 0
            np.testing.assert_array_equal(counts.sum(axis=0, dtype=np.int64), total)


@pytest.mark.parametrize(
    ("theta", "options", "cause"),
    [
        ({"r0": 2}, {}, "no parameter 'r0'"),
        ({"reporting": 1.5}, {}, "reporting must lie between 0 and 1"),
        ({"R0": np.ones(2)}, {}, "one number"),
        ({}, {"steps_per_day": 1}, "steps_per_day"),
        ({}, {"burn_in": 10**6}, "at most"),
        ({"sink_size": 5}, {"demography": influenza.Demography(2000, (9,), (0.01,))}, "gives sink_size"),
    ],
)
def test_bad_arguments_are_refused(theta, options, cause):
    with pytest.raises(InputError, match=cause):
        influenza.simulate(KEY, influenza.THETA0 | theta, 3, **options)
