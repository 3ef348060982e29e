from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nabc_jax as nabc

TEST = nabc.Variance()


def numbers(point, given=False, whole=False):
    n, m, alpha, peak_power = point
    found = nabc.calibrate(TEST, n, m=m if given else None, alpha=alpha, peak_power=peak_power, whole=whole)
    return [found.m, *found.tau, *found.critical, found.kl]


def differences(function, point):
    steps = np.diag(point) * 1e-4
    return np.transpose([np.subtract(function(point + h), function(point - h)) / (2 * h.sum()) for h in steps])


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    ("point", "options"),
    [
        ([60.5, 1, 0.01, 0.9], {}),
        ([5.0, 1, 0.01, 0.3], {}),
        ([60.5, 90.5, 0.05, 0.8], {"given": True}),
        ([60.0, 1, 0.01, 0.9], {"whole": True}),
    ],
    ids=["real m", "m held at n", "given m", "whole m"],
)
def test_gradients_match_finite_differences(point, options, x64):
    function, point = partial(numbers, **options), np.array(point)
    with jax.enable_x64(x64):
        values, pull_back = jax.vjp(lambda *point: function(point), *point)
        slopes = [pull_back(list(row)) for row in np.eye(len(values), dtype=values[0].dtype)]
    assert np.array(slopes) == pytest.approx(differences(function, point), rel=1e-4, abs=1e-7)


def test_jit_and_vmap_match_single_calls_and_report_failures():
    n, peak_power = jnp.array([4, 60, 100_000, 3, 60]), jnp.array([0.5, 0.9, 0.75, 0.9, 1.5])
    batch = jax.jit(jax.vmap(lambda n, peak: nabc.calibrate(TEST, n, peak_power=peak)))(n, peak_power)
    single = nabc.calibrate(TEST, np.asarray(n[:3]), peak_power=np.asarray(peak_power[:3]))
    assert batch.m[:3].tolist() == single.m.tolist()
    assert np.array(batch.tau)[:, :3] == pytest.approx(np.array(single.tau), rel=1e-6)
    assert batch.converged.tolist() == [True, True, True, False, False] and np.isnan(batch.kl[3:]).all()
    with pytest.raises(nabc.CalibrationError, match="n = 3"):
        batch.check()


def test_the_power_has_a_finite_slope_that_vanishes_at_equality():
    calibration, rho = nabc.calibrate(TEST, 60), np.array([1.0, 0.05, 0.7, 1.5, 50.0])
    slopes = np.asarray(jax.grad(lambda rho: calibration.log_power(rho).sum())(jnp.asarray(rho)))
    expected = (calibration.log_power(rho * (1 + 1e-6)) - calibration.log_power(rho * (1 - 1e-6))) / (2e-6 * rho)
    assert abs(slopes[0]) < 1e-8
    assert slopes[1:] == pytest.approx(expected[1:], rel=1e-5)
