"""Nothing broadcasts between arrays of different rank, which a user's program may have told JAX to refuse."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from made_up import result_of

import nabc_jax as nabc
from nabc_jax.models import influenza, ma1

KEY = jax.random.key(0)
NOISE = np.random.default_rng(0).normal(size=(30, 2))
TESTS = [
    (nabc.Mean(), NOISE[:, 0], {}),
    (nabc.Variance(), NOISE[:, 0], {}),
    (nabc.Rate(), NOISE[:, 0] ** 2, {}),
    (nabc.Correlation(), NOISE, {}),
    (nabc.MultivariateMean(), NOISE, {"dim": 2}),
]


@pytest.fixture(autouse=True)
def strict():
    """The setting is part of JAX's cache keys, so what other tests compiled is traced again."""
    with jax.numpy_rank_promotion("raise"):
        yield


def trace_score(rule):
    values = jnp.ones((3, rule.count or len(rule.observed), *rule.observed.shape[1:]))
    assert jax.eval_shape(jax.vmap(rule.score, (0, None)), values, rule.reference)["distance"].shape == (3,)


@pytest.mark.parametrize(("test", "observed", "options"), TESTS, ids=[test.kind for test, *_ in TESTS])
def test_the_tests_and_their_power(test, observed, options):
    def total(rho):
        return jnp.sum(nabc.power(test, rho, jnp.full(2, 30.0), critical=(lower, 1.5), **options))

    lower = {"Mean": -1.5, "Correlation": -1.5, "MultivariateMean": 0.0}.get(test.kind, 0.5)
    assert jax.eval_shape(jax.grad(total), jnp.ones((3, 2))).shape == (3, 2)
    for smooth in (False, True):
        trace_score(test.bind(observed, smooth))


def test_the_gradient_of_a_calibration():
    """It is slow to trace, and all of it but the law is the same for every test."""

    def total(n):
        found = nabc.calibrate(nabc.Correlation, n, whole=False)
        region = nabc.critical_region(nabc.Correlation, n, tau=found.tau)
        return jnp.sum(found.kl + region[1] + nabc.lower_tolerance(nabc.Correlation, n, tau_upper=found.tau[1]))

    assert jax.eval_shape(jax.grad(total), jnp.full(2, 30.0)).shape == (2,)


@pytest.mark.parametrize("combine", ["intersection", "mahalanobis"])
def test_standard_abc(combine):
    trace_score(nabc.StandardABC(lambda x: x[:2], tolerance=1.0, combine=combine).bind(NOISE, False))


def test_the_models():
    data = jax.eval_shape(lambda key: influenza.simulate(key, influenza.THETA0, 8), KEY)
    observed = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), data)
    for test in (influenza.summaries(observed) | influenza.standard_summaries(observed)).values():
        assert jax.eval_shape(test.extract, data).ndim == 1
    assert jax.eval_shape(lambda: influenza.deterministic(influenza.THETA0, 2)).shape == (2, 52)
    grid = {"a": np.full((3, 2), 0.1), "sigma2": np.ones(2)}
    assert jax.eval_shape(ma1.jacobian, grid).shape == (3, 2, 2, 2)
    assert jax.eval_shape(ma1.link, grid).shape == (3, 2, 2)


def test_random_counts():
    assert jax.eval_shape(lambda: nabc.random.binomial(KEY, np.arange(2), np.ones((3, 2)), (4, 3, 2))).ndim == 3
    assert jax.eval_shape(lambda: nabc.random.poisson(KEY, np.ones(2), (4, 2))).ndim == 2


def test_the_mode():
    result = result_of({"x": np.random.default_rng(1).normal([1.0, -2.0], 0.1, (2000, 2))})
    np.testing.assert_allclose(result.map["x"], [1, -2], atol=0.05)


def test_the_link():
    theta = np.random.default_rng(1).uniform(-1, 1, (2000, 2))
    result = result_of({"a": theta[:, 0], "b": theta[:, 1]})
    result.proposals.update(result.particles)
    result.tests["rate"].proposal_scores.update(rho=theta @ [2.0, -1.0])
    result.tests["rate"].scores.update(rho=theta @ [2.0, -1.0])
    result.tests["rate"] = replace(result.tests["rate"], kind="StandardABC", calibration=None)
    np.testing.assert_allclose(nabc.diagnostics.link_function(result).jacobian([0.1, 0.2]), [[2, -1]], atol=0.01)
