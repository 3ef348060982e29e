import mpmath
import numpy as np
import pytest
from scipy import special

from nabc_jax.numerics.gamma import gamma_nodes, log_gamma_interval, log_gamma_moment, stirling_error
from nabc_jax.numerics.precision import in_float64

SHAPES = [0.5, 1.0, 1.5, 4.0, 29.5, 1e3, 5e4, 2e6]


def exact_log_interval(shape, lower, upper):
    """Integrate in t = log G, over pieces that grow away from the densest point."""
    with mpmath.workdps(25):
        shape, low, high = mpmath.mpf(shape), mpmath.log(lower), mpmath.log(upper)
        peak = min(max(mpmath.log(shape), low), high)
        top = shape * peak - mpmath.exp(peak)
        unit = 1 / (mpmath.sqrt(shape) + abs(shape - mpmath.exp(peak)))
        cuts = sorted({min(max(peak + k * unit, low), high) for k in (-80, -8, 0, 8, 80)})
        area = mpmath.quad(lambda t: mpmath.exp(shape * t - mpmath.exp(t) - top), cuts)
        return float(mpmath.log(area) + top - mpmath.loggamma(shape))


@pytest.mark.parametrize("shape", SHAPES)
def test_both_tails_match_scipy(shape):
    probability = np.array([1e-12, 1e-4, 0.05, 0.5, 0.95, 1 - 1e-9])
    x = special.gammainccinv(shape, probability)
    assert np.exp(in_float64(log_gamma_interval, shape, x, np.inf)) == pytest.approx(
        special.gammaincc(shape, x), rel=1e-8, abs=0
    )
    x = special.gammaincinv(shape, probability[1:])
    assert np.exp(in_float64(log_gamma_interval, shape, 0.0, x)) == pytest.approx(
        special.gammainc(shape, x), rel=1e-8, abs=0
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_far_and_narrow_intervals_match_mpmath(shape):
    errors = np.array([[-60, -50], [-9, -5], [-2, 1], [0.3, 0.301], [5, 9], [12, 20]])
    lower, upper = shape * np.exp(errors.T / np.sqrt(shape))
    exact = [exact_log_interval(shape, *ends) for ends in zip(lower, upper, strict=True)]
    assert in_float64(log_gamma_interval, shape, lower, upper) == pytest.approx(exact, rel=1e-12, abs=1e-8)


def test_stirling_error_and_moments_match_mpmath():
    with mpmath.workdps(40):
        shapes = [mpmath.mpf(x) for x in SHAPES]
        errors = [mpmath.loggamma(x) - (x - 0.5) * mpmath.log(x) + x - mpmath.log(2 * mpmath.pi) / 2 for x in shapes]
        moments = [mpmath.loggamma(x + 2.5) - mpmath.loggamma(x) - 2.5 * mpmath.log(x) for x in shapes]
    assert in_float64(stirling_error, SHAPES) == pytest.approx(np.array(errors, float), abs=1e-13)
    assert in_float64(log_gamma_moment, SHAPES, 2.5) == pytest.approx(np.array(moments, float), abs=1e-12)


def test_nodes_give_the_mean_of_the_logarithm():
    def mean_log(shape):
        t, weights = gamma_nodes(shape)
        return weights @ t

    shapes = np.array(SHAPES[1:])
    assert in_float64(mean_log, shapes) == pytest.approx(special.digamma(shapes) - np.log(shapes), abs=1e-7)
