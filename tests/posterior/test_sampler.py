"""`sample` and `temper` on exact densities.

Errors are bounded by five standard errors: the exact sd over the root of a fixed least effective sample size. Some
thousands of such errors are looked at, so a right sampler fails a run with a chance of under 1 in 200.
"""

from dataclasses import replace

import numpy as np
import pytest
from posterior import targets
from scipy.special import ndtri

from nabc_jax.errors import InputError
from nabc_jax.posterior.density import LogDensity
from nabc_jax.posterior.sampler import SamplerSettings, sample
from nabc_jax.posterior.tempering import temper

EASY = targets.normal(3, condition=100, width=3)


def sampled(known, key, draws=4000, **settings):
    rng = np.random.default_rng(key)
    return sample(known.density, known.starts(rng), rng, SamplerSettings(draws, **settings))


def assert_right(known, runs, least_ess):
    """Each run, and the mean of all. The log evidence is 0, and the bridge's variance is at most 1 / ESS."""
    errors = np.array([[*known.errors(run.positions), run.log_evidence] for run in runs]) * np.sqrt(least_ess)
    assert np.abs(errors).max() < 5
    assert np.abs(errors.mean(axis=0)).max() * np.sqrt(len(runs)) < 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("known", "keys", "least_ess"),
    [
        pytest.param(targets.normal(30, condition=3000, width=30), 2, 2000, id="normal in 30 dimensions"),
        pytest.param(targets.banana(), 3, 2000, id="banana"),
        pytest.param(targets.funnel(), 2, 200, id="funnel"),
        pytest.param(targets.two_modes(), 5, 2000, id="two modes"),
        pytest.param(targets.count_and_level(), 3, 2000, id="discrete"),
        pytest.param(targets.against_bounds(), 3, 2000, id="bounds"),
    ],
)
def test_hard_densities_are_sampled_within_monte_carlo_error(known, keys, least_ess):
    runs = [sampled(known, key) for key in range(keys)]
    assert all(run.diagnostics.trusted for run in runs)
    assert_right(known, runs, least_ess)


@pytest.mark.parametrize("dimension", [2, 5])
def test_an_easy_density_is_cheap_and_needs_no_gradient(dimension):
    calls = []

    def counted(known):
        def evaluate(positions):
            calls.append(len(positions))
            return known.density.evaluate(positions)

        return known._replace(density=LogDensity(evaluate, lambda positions: pytest.fail("The gradient was called.")))

    wide = counted(targets.normal(dimension, condition=100, width=3))
    runs = [temper(wide.density, wide.starts(rng), rng, 768) for rng in map(np.random.default_rng, range(3))]
    assert sum(calls) == sum(run.evaluations for run in runs) <= 3 * 4200
    assert_right(wide, runs, 300)

    calls.clear()
    right = counted(targets.normal(dimension, condition=100, width=1))
    runs = [sampled(right, key) for key in range(3)]
    assert sum(calls) == sum(run.diagnostics.evaluations for run in runs) <= 3 * 11_000
    assert all(len(np.unique(run.positions[:, 0])) > 0.99 * 4000 for run in runs)
    assert_right(right, runs, 3000)


@pytest.mark.slow
def test_the_stated_errors_are_the_real_ones():
    """Correlated chains are in `test_driver.py`. Here the draws are nearly independent, and must be worth as much."""
    known = targets.normal(2, condition=100, width=3)
    runs = [sampled(known, key, 1000, particles=256) for key in range(30)]
    sizes = np.array([run.diagnostics.effective_sample_size for run in runs])
    scores = np.array([known.errors(run.positions)[:2] for run in runs]) * np.sqrt(sizes)[:, None]
    evidence_scores = np.array([run.log_evidence / run.log_evidence_error for run in runs])
    # The root mean square of n standard normals has sd 1 / sqrt(2 n). The evidence's error may be up to 1.4 too large.
    assert abs(np.sqrt(np.mean(scores**2)) - 1) < 4 / np.sqrt(2 * scores.size)
    assert 0.7 * (1 - 4 / np.sqrt(60)) < np.sqrt(np.mean(evidence_scores**2)) < 1 + 4 / np.sqrt(60)


def test_extras_stay_with_their_points():
    def evaluate(positions):
        values = EASY.density.evaluate(positions)[0]
        return values, {"double": 2 * positions, "more": (values.astype(np.float32), positions[:, 0] > 3)}

    known = EASY._replace(density=LogDensity(evaluate))
    rng = np.random.default_rng(0)
    for run, count in ((sampled(known, 0, 77), 77), (temper(known.density, known.starts(rng), rng, 200), 200)):
        assert run.positions.shape == (count, 3)
        np.testing.assert_array_equal(run.extras["double"], 2 * run.positions)
        np.testing.assert_array_equal(run.extras["more"][1], run.positions[:, 0] > 3)
        np.testing.assert_allclose(run.log_density, evaluate(run.positions)[0])


def test_a_key_fixes_the_draws():
    np.testing.assert_array_equal(sampled(EASY, 1, 100).positions, sampled(EASY, 1, 100).positions)


@pytest.mark.parametrize(
    "starts",
    [
        pytest.param(np.zeros((1, 3)), id="one"),
        pytest.param(np.repeat(np.eye(3), 500, axis=0), id="repeats"),
        pytest.param(np.random.default_rng(0).normal(size=(300, 3)) * [1, 0, 1], id="in a plane"),
        pytest.param(np.random.default_rng(0).normal(3, 0.01, (300, 3)), id="too narrow"),
        pytest.param(np.r_[np.random.default_rng(0).normal(-50, 1, (8000, 3)), [[np.nan] * 3, [2] * 3]], id="outside"),
    ],
)
def test_poor_starts_will_do(starts):
    def log_density(positions):
        return np.where(positions[:, 0] > -20, EASY.density.evaluate(positions)[0], np.nan)

    known = EASY._replace(density=targets.of_values(log_density), starts=lambda rng: starts)
    assert_right(known, [sampled(known, 0, 1000, particles=512)], 500)


def test_a_uniform_density_is_trusted_though_its_log_density_never_moves():
    density = targets.of_values(lambda x: np.zeros(len(x)), lower=np.zeros(1), upper=np.ones(1))
    known = targets.Known(density, lambda rng: rng.random((500, 1)), lambda x: x, 0.5, 12**-0.5)
    run = sampled(known, 0, 1000)
    assert run.diagnostics.trusted
    assert_right(known, [run], 500)


def test_a_jax_function_serves():
    density = LogDensity.from_jax(lambda x: -2 * (x**2).sum() - np.log(np.pi / 2))
    known = targets.from_standard(density, lambda rng: rng.normal(size=(500, 2)), lambda x: 2 * x, 2)
    assert_right(known, [sampled(known, 0, 1000)], 500)
    np.testing.assert_allclose(density.gradient(np.ones((3, 2))), -4)


@pytest.mark.slow
def test_starved_chains_are_not_trusted():
    run = sampled(targets.normal(30, condition=3000, width=30), 0, max_evaluations=10_000)
    assert not run.diagnostics.trusted
    assert run.diagnostics.evaluations < 20_000
    assert len(run.positions) == 4000


@pytest.mark.slow
def test_chains_that_cannot_mix_use_the_whole_budget_and_are_not_trusted():
    def rugged(positions):
        """Its noise is a fixed function of the position, at a scale far below any step."""
        return EASY.density.evaluate(positions)[0] + 6 * ndtri(np.abs(1e9 * positions.sum(axis=1)) % 1)

    run = sampled(EASY._replace(density=targets.of_values(rugged)), 0, 1000, particles=128, max_evaluations=150_000)
    assert not run.diagnostics.trusted
    assert 150_000 <= run.diagnostics.evaluations < 160_000


def test_mistakes_are_named():
    nowhere = targets.of_values(lambda x: np.full(len(x), -np.inf))
    with pytest.raises(InputError, match="not finite at any of the 2,000"):
        sampled(EASY._replace(density=nowhere), 0)
    with pytest.raises(InputError, match="one value for each"):
        sampled(EASY._replace(density=replace(nowhere, evaluate=lambda x: (x, None))), 0)
    with pytest.raises(InputError, match="a row for each point"):
        sampled(EASY._replace(starts=lambda rng: np.zeros(5)), 0)
    with pytest.raises(InputError, match="draws must be positive"):
        SamplerSettings(0)
