import jax
import numpy as np
import pytest
from scipy import integrate, stats

import nabc_jax as nabc

DRAWS = 20_000


def normal_values(rng, observed, rho, size):
    return rng.normal(5.0, np.sqrt(rho * np.var(observed)), size)


def centred_values(rng, observed, rho, size):
    return rng.normal(0.0, np.sqrt(rho * np.mean(observed**2)), size)


def waiting_times(rng, observed, rho, size):
    return rng.exponential(rho * np.mean(observed), size)


CASES = {
    "variance": (nabc.Variance(), normal_values),
    "known mean": (nabc.Variance(mean=0.0), centred_values),
    "rate": (nabc.Rate(), waiting_times),
}


@pytest.mark.parametrize("name", CASES)
def test_simulated_acceptance_matches_the_power(name):
    (test, simulate), rng = CASES[name], np.random.default_rng(0)
    observed = rng.exponential(3.0, 12)
    rule = test.bind(observed, smooth=False)
    score = jax.jit(jax.vmap(lambda values: rule.score(values, rule.reference)))
    lower, upper = rule.calibration.tau
    for rho in (lower, np.sqrt(lower), 1.0, np.sqrt(upper), upper):
        rate = np.mean(np.asarray(score(simulate(rng, observed, rho, (DRAWS, rule.count)))["distance"]) <= 1)
        power = rule.calibration.power(rho)
        assert abs(rate - power) < 5 * np.sqrt(power * (1 - power) / DRAWS)


def test_the_mean_smooth_weight_is_proportional_to_the_likelihood():
    test, rho = nabc.Variance(), np.array([0.6, 1.0, 1.4, 2.0])
    calibration, statistic = nabc.calibrate(test, 60), np.linspace(0.5, 10, 4001)
    with jax.enable_x64(True):
        weight = np.exp(np.asarray(jax.jit(lambda t: test.log_kernel(t, calibration))(statistic)))
    density = stats.chi2.pdf(statistic, calibration.m - 1, scale=rho[:, None] / 60)
    mean = integrate.trapezoid(weight * density, statistic)
    assert mean / mean[1] == pytest.approx(calibration.likelihood(rho), rel=1e-8)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("n", [4, 5, 60, 10**6 + 1])
def test_smooth_minimum_is_the_least_m_with_a_kernel(name, n):
    test = CASES[name][0]
    m = test.smooth_minimum(n)
    (shape, order, _), fewer = test.law.shapes(n, m), test.law.shapes(n, m - 1)[0]
    assert fewer <= order + 1 < shape


@pytest.mark.parametrize(
    ("test", "observed", "message"),
    [
        (nabc.Variance(), [1.0, 2.0, 3.0], "at least 4 values"),
        (nabc.Variance(), [2.0] * 9, "constant"),
        (nabc.Variance(), [[1.0, 2.0]] * 9, "shape"),
        (nabc.Rate(), [1.0, -2.0, 3.0], "value 2 is -2"),
        (nabc.Rate(m=4), [1.0, 2.0, 3.0], "needs m >= 5"),
    ],
)
def test_unfit_observations_are_refused(test, observed, message):
    with pytest.raises(nabc.InputError, match=message):
        test.bind(np.array(observed), smooth=True)
