"""The quicker normal draws are JAX's own but for rounding, and no less accurate."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.special import erfinv

import nabc_jax as nabc
from nabc_jax.numerics.unstable.inverse_erf import with_quick_normals

QUICK = jax.jit(with_quick_normals(jax.lax.erf_inv))


def test_the_error_at_every_number_that_a_normal_draw_can_start_from():
    x = np.concatenate([1 - np.arange(1, 2**24, 2) / 2**24, np.geomspace(1e-30, 0.5, 10**4)]).astype(np.float32)
    assert np.max(np.abs(np.asarray(QUICK(x)) / erfinv(x.astype(float)) - 1)) < 3e-7
    np.testing.assert_array_equal(QUICK(-x[::99]), -QUICK(x[::99]))


def test_the_ends_and_beyond():
    x = np.array([-1, 0, 1, 1.5, -2, np.inf, np.nan], np.float32)
    np.testing.assert_array_equal(QUICK(x), erfinv(x))


@pytest.mark.parametrize(("x64", "tolerance"), [(False, 1e-5), (True, 1e-14)])
def test_a_function_keeps_its_form_and_its_draws(x64, tolerance):
    def draw(key, theta):
        walk = jax.lax.scan(lambda x, key: (x + jax.random.normal(key),) * 2, 0.0, jax.random.split(key, 5))[1]
        return {"y": theta["sd"] * jax.random.normal(key, (50,)), "rest": (walk, jnp.arange(3))}

    with jax.enable_x64(x64):
        arguments = jax.random.split(jax.random.key(0), 7), {"sd": jnp.arange(7.0)}
        ours, theirs = (jax.jit(jax.vmap(f))(*arguments) for f in (with_quick_normals(draw), draw))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=tolerance, strict=True), ours, theirs)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="only a CPU gets the quicker draws")
def test_a_sampler_uses_them():
    """The fall-back is silent, so a change in JAX could otherwise turn them off unseen."""
    model = {"sd": dist.Uniform(0.5, 2.0)}, lambda key, theta, size: theta["sd"] * jax.random.normal(key, (size,))
    problem = nabc.Problem(*model, np.random.default_rng(0).normal(size=60), {"spread": nabc.Variance()})
    nabc.rejection(0, problem, draws=20)
    program = str(jax.make_jaxpr(problem.target().compiled["simulator"])(jax.random.key(0), {"sd": 1.0}))
    assert "quick_erf_inv" in program and "key<ufry>" in program
