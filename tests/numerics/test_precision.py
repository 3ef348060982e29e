import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nabc_jax.numerics.precision import default_float, in_float64
from nabc_jax.numerics.roots import find_root


def fragile(a, b):
    """The cube root of a b, and b, after a step that float32 cannot survive."""
    product = (a * b + np.float64(1e9) * b) - 1e9 * b
    return find_root(lambda x: x**3 - product, 1.0).value, b


def root(a, b=2.0):
    return in_float64(fragile, a, b)[0]


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def x64(request):
    with jax.enable_x64(request.param):
        yield request.param


def test_concrete_arguments_broadcast_and_give_float64(x64):
    a, b = np.linspace(1, 2, 300)[:, None], np.array([1.0, 3.0])
    out = in_float64(fragile, a, b)
    assert out.dtype == np.float64 and out.shape == (2, 300, 2)
    assert out[0] == pytest.approx(np.cbrt(a * b), rel=1e-6)
    assert jax.config.jax_enable_x64 == x64


@pytest.mark.parametrize(
    ("function", "shape", "expected"),
    [
        (jax.jit(root), (), 2),
        (jax.grad(root), (), 1 / 6),
        (jax.vmap(jax.vmap(root)), (2, 150), 2),
        (jax.grad(jax.jit(root)), (), 1 / 6),
        (jax.jit(jax.vmap(jax.grad(root))), (3,), 1 / 6),
        (jax.grad(lambda a: jax.jit(jax.vmap(root))(a).sum()), (3,), 1 / 6),
        (jax.grad(lambda a: root(a, a / 2)), (), 1 / 3),
        (jax.grad(jax.grad(root)), (), -1 / 36),
    ],
    ids=[
        "jit",
        "grad",
        "vmap-vmap",
        "grad-jit",
        "jit-vmap-grad",
        "grad-jit-vmap",
        "two arguments",
        "grad-grad",
    ],
)
def test_transformations_compose(x64, function, shape, expected):
    out = function(jnp.full(shape, 4.0))
    assert out.dtype == default_float() and out.shape == shape
    assert np.asarray(out) == pytest.approx(expected, rel=1e-6)
