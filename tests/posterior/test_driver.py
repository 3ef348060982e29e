"""When `run_chains` stops, and what it states, on autoregressive chains of known effective sample size."""

import numpy as np
import pytest

from nabc_jax.posterior.chains import Chains
from nabc_jax.posterior.density import Points
from nabc_jax.posterior.sampler import SamplerSettings, run_chains
from nabc_jax.posterior.weights import effective_sample_size, next_temperature, normalize_weights


class Autoregressive(Chains):
    """32 chains on standard normals, with a lag-one correlation for each coordinate."""

    def __init__(self, correlations, key=0):
        self.correlations = np.array(correlations)
        self.rng = np.random.default_rng(key)
        self.evaluations = 0
        self.positions = self.rng.normal(size=(32, len(correlations)))

    def sweep(self):
        noise = np.sqrt(1 - self.correlations**2) * self.rng.normal(size=self.positions.shape)
        self.positions = self.correlations * self.positions + noise
        self.evaluations += 32

    @property
    def points(self):
        return Points(self.positions, np.zeros(32), None)

    @property
    def monitored(self):
        return self.positions


def test_the_stated_effective_sample_size_gives_the_real_error():
    settings = SamplerSettings(4000, target_ess=800)
    runs = [run_chains(Autoregressive([0.8] * 3, key), settings) for key in range(20)]
    stated = np.array([run.diagnostics.effective_sample_size for run in runs])
    exact = np.array([32 * run.diagnostics.sweeps * 0.2 / 1.8 for run in runs])
    assert stated.min() >= 800
    assert 0.75 < np.mean(stated / exact) < 1  # the least of three estimates, each within about 15%
    scores = np.array([run.positions.mean(axis=0) for run in runs]) * np.sqrt(stated)[:, None]
    assert abs(np.sqrt(np.mean(scores**2)) - 1) < 4 / np.sqrt(2 * scores.size)


def test_trusted_draws_stop_at_half_the_budget_and_others_use_it_all():
    settings = SamplerSettings(4000, max_evaluations=32 * 800)
    slow = run_chains(Autoregressive([0.0, 0.8]), settings).diagnostics
    assert slow.trusted and slow.sweeps == 400 and slow.effective_sample_size < 3000
    stuck = run_chains(Autoregressive([0.0, 1.0]), settings).diagnostics
    assert not stuck.trusted and stuck.sweeps == 800 and stuck.r_hat > 2


def test_a_restart_discards_the_run_so_far():
    class Mended(Autoregressive):
        def restart(self, diagnostics):
            self.correlations = np.zeros(1)
            return not diagnostics.trusted

    run = run_chains(Mended([1.0]), SamplerSettings(1000))
    assert run.diagnostics.trusted
    assert len(np.unique(run.positions)) == 1000


def test_weights_and_the_next_temperature():
    log_weights = np.array([-np.inf, 1000, 1000, 1000 + np.log(2)])
    np.testing.assert_allclose(normalize_weights(log_weights), [0, 0.25, 0.25, 0.5])
    assert effective_sample_size(log_weights) == pytest.approx(8 / 3)
    assert next_temperature(log_weights, 0.4, 0.8) == 0.4
    log_likelihood = -1e20 * np.random.default_rng(0).chisquare(3, 1000)
    step = next_temperature(log_likelihood, 1.0, 0.5)
    assert 500 <= effective_sample_size(step * log_likelihood) < 510
