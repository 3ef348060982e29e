"""Standard ABC's influenza posterior has a long thin tail that a proposal can miss. A cheap problem stands in."""

from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist

import nabc_jax as nabc
from nabc_jax.samplers import mixture, smc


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
