"""Posteriors that a proposal can miss: a long thin tail, as standard ABC has for influenza, and a narrow peak."""

from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import nabc_jax as nabc
from experiments.validation import statistics_coverage
from nabc_jax.abc import smc
from nabc_jax.posterior import mixture


def test_smc_starts_a_last_stage_again_if_its_proposal_is_too_narrow(monkeypatch):
    def narrow_at_first(rows, *others):
        fitted = mixture.fit_mixture(rows, *others)
        return replace(fitted, factor=fitted.factor * (0.1 if len(rows["weight"]) < 1000 else 1))

    monkeypatch.setattr(smc, "fit_mixture", narrow_at_first)
    near = {"near": nabc.StandardABC(lambda y: y[0], tolerance=1.0)}
    prior, key = {"mu": dist.Uniform(-2.0, 2.0)}, jax.random.key(0)
    problem = nabc.Problem(prior, lambda key, theta, size: theta["mu"] + 0.01 * jax.random.normal(key, (1,)), [0], near)
    result, again = (nabc.smc(key, problem, draws=1000, population=100, batch_size=size) for size in (None, 32))
    assert np.sum(result.info["schedule"]["scale"] == 1) > 1
    # The posterior is U(-1, 1), whose square has mean 1/3 and variance 4/45.
    assert abs(result.weights @ result.particles["mu"] ** 2 - 1 / 3) < 5 * np.sqrt(4 / 45 / result.ess)
    np.testing.assert_array_equal(again.particles["mu"], result.particles["mu"])
    assert again.simulations == result.simulations == result.info["schedule"]["simulations"].sum()


@pytest.mark.filterwarnings("ignore:The posterior .* piles")
def test_tuning_follows_a_funnel_down_to_its_narrow_peak():
    """With little noise, the wide mouth of the funnel can hold the proposals still, and so look like the posterior."""
    problem, design = statistics_coverage._problem("fixed design"), statistics_coverage._DESIGN
    for key in range(4):
        seen = design @ [-1.7, 0.2] + 0.22 * np.random.default_rng(1 + key).normal(size=40)  # 0 made the design
        problem.target().observe(seen)
        result, line = nabc.smc(key, problem, draws=300, max_simulations=10**6), np.linalg.pinv(design) @ seen
        assert result.stop_reason == "completed" and all(check["passed"] for check in result.info["checks"])
        slope = result.statistics()["slope"]
        assert abs(slope["mean"] - line[1]) < 4.5 * slope["sd"] / np.sqrt(result.ess)
