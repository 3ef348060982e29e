import jax
import jax.numpy as jnp
import pytest

from nabc_jax.numerics.roots import find_minimum, find_root


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def test_converges_where_plain_newton_diverges():
    root = find_root(lambda x: jnp.arctan(x - 300), 0.0)
    assert root.converged and root.value == pytest.approx(300, abs=1e-9)


@pytest.mark.parametrize("function", [lambda x: 2 + jnp.tanh(x), jnp.log], ids=["no root", "NaN"])
def test_a_failure_says_so(function):
    assert not find_root(function, -1.0).converged


def test_implicit_derivatives_of_two_orders():
    def cube_root(a):
        return find_root(lambda x: x**3 - a, 1.0).value

    slope, bend = jax.jit(jax.value_and_grad(jax.grad(cube_root)))(8.0)
    assert (slope, bend) == pytest.approx((1 / 12, -1 / 144), rel=1e-9)


def test_a_minimum_follows_its_bound_only_when_it_lies_there():
    def least(lower):
        root = find_minimum(lambda x: jnp.cosh(x - 2), 4.0, lower)
        return root.value, root

    slope, root = jax.jit(jax.vmap(jax.grad(least, has_aux=True)))(jnp.array([0.0, 3.0]))
    assert root.converged.all() and root.at_lower.tolist() == [False, True]
    assert root.value.tolist() == pytest.approx([2, 3]) and slope.tolist() == [0, 1]
