"""The faster keys give JAX's own numbers, and a simulator that refuses them still runs."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import nabc_jax as nabc
from nabc_jax.numerics.unstable.threefry import unrolled


@pytest.mark.parametrize("partitionable", [True, False])
def test_the_numbers_are_those_of_the_default_key(partitionable):
    def draw(key):
        first, second = jax.random.split(jax.random.fold_in(key, 3))
        shapes = ((), (107,), (5, 3, 4))
        return [jax.random.bits(first, shape) for shape in shapes], jax.random.bits(second, (40,), np.uint8)

    keys = jax.random.split(jax.random.key(0), 9)
    with jax.threefry_partitionable(partitionable):
        ours, theirs = jax.jit(jax.vmap(lambda key: (draw(unrolled(key)), draw(key))))(keys)
    jax.tree.map(np.testing.assert_array_equal, ours, theirs)


def test_a_simulator_may_use_jax_poisson():
    def simulate(key, theta, size):
        return jax.random.poisson(key, theta["rate"], (size,))

    counts = np.random.default_rng(0).poisson(30, 20)
    test = nabc.StandardABC(lambda y: y.mean(), tolerance=0.3)
    result = nabc.rejection(0, nabc.Problem({"rate": dist.Uniform(20, 40)}, simulate, counts, {"m": test}), draws=200)
    assert abs(result.samples["rate"].mean() - (counts.sum() + 1) / 20) < 5 * np.sqrt(30 / 20 / 200)
