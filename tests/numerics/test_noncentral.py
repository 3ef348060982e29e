import itertools

import jax
import mpmath
import numpy as np
import pytest
from scipy import integrate, special, stats

from nabc_jax.numerics.beta import log_beta_cdf
from nabc_jax.numerics.noncentral import log_noncentral_f_cdf, log_noncentral_t_within, log_t_within
from nabc_jax.numerics.normal import log_normal_cdf, log_normal_interval
from nabc_jax.numerics.precision import in_float64

SHAPES = [0.5, 1.0, 2.5, 30.0, 1e3, 2e6]
FREEDOMS = [2.0, 2.5, 14.0, 113.0, 1e4, 4e6]
CLOSE = {"rel": 1e-12, "abs": 1e-8}


def grid(*axes):
    return np.array(list(itertools.product(*axes))).T


def test_the_normal_law_matches_mpmath():
    x = np.array([-1e5, -40, -20.001, -19.999, -3, 0, 2, 9])
    assert in_float64(log_normal_cdf, x) == pytest.approx(special.log_ndtr(x), rel=1e-13, abs=1e-14)
    centre, reach = grid([-300, -21, 0, 0.5, 7], [1e-5, 1.6, 30])
    with mpmath.workdps(40):
        ends = zip(map(mpmath.mpf, np.abs(centre)), reach, strict=True)
        exact = [float(mpmath.log(mpmath.ncdf(r - c) - mpmath.ncdf(-r - c))) for c, r in ends]
    assert in_float64(log_normal_interval, centre, reach) == pytest.approx(exact, **CLOSE)


def test_the_beta_law_matches_scipy():
    a, b, errors = grid(SHAPES, SHAPES, [-25, -8, -2, -0.1, 0, 0.1, 2, 8])
    logit = np.log(a / b) + errors * np.sqrt(1 / a + 1 / b)
    lower, upper = special.betainc(a, b, special.expit(logit)), special.betaincc(b, a, special.expit(-logit))
    exact = np.where(logit < 0, lower, upper)
    kept = exact > 1e-280
    assert kept.mean() > 0.9
    assert in_float64(log_beta_cdf, a, b, logit)[kept] == pytest.approx(np.log(exact[kept]), **CLOSE)


def test_beta_tails_beyond_float64_match_mpmath():
    cases = [(30, 0.5, -50), (1e3, 1e3, -5), (2e6, 2.5, 1), (1e3, 2e6, -12), (0.5, 30, -500)]
    with mpmath.workdps(30):
        exact = [mpmath.log(mpmath.betainc(a, b, 0, mpmath.sigmoid(x), regularized=True)) for a, b, x in cases]
    assert in_float64(log_beta_cdf, *np.transpose(cases)) == pytest.approx(np.array(exact, float), **CLOSE)


def test_the_t_law_matches_scipy():
    freedom, bound = grid(FREEDOMS, [1e-3, 0.5, 1.7, 6, 1e3])
    logs = in_float64(log_t_within, freedom, bound)
    assert logs == pytest.approx(np.log1p(-2 * stats.t.sf(bound, freedom)), rel=1e-8, abs=1e-300)


def over_the_numerator(freedom, shift, bound):
    """P(S >= |Z + shift| / bound), integrated adaptively over Z, where the library integrates over S."""

    def integrand(u):
        density = stats.norm.pdf(u, shift) + stats.norm.pdf(u, -shift)
        return density * special.gammaincc(freedom / 2, freedom / 2 * (u / bound) ** 2)

    steps = np.array([-12, -6, -3, -1, 0, 1, 3, 6, 12])
    cuts = np.concatenate([[0], shift + 3 * steps, bound * (1 + steps / np.sqrt(2 * freedom))])
    cuts = np.unique(np.maximum(cuts, 0))
    return integrate.tanhsinh(integrand, cuts[:-1], cuts[1:], rtol=1e-12, minlevel=5, maxlevel=8).integral.sum()


def test_the_noncentral_t_matches_an_adaptive_integral():
    freedom, bound, errors = grid(FREEDOMS, [0.3, 1.7, 6, 200, 4e4], [-1e9, -3, 0, 2, 8, 20])
    shift = np.maximum(bound + errors * np.sqrt(1 + bound**2 / (2 * freedom)), 0)
    exact = np.array([over_the_numerator(*case) for case in zip(freedom, shift, bound, strict=True)])
    kept = exact > 1e-280
    assert kept.mean() > 0.9
    for sign in (1, -1):
        logs = in_float64(log_noncentral_t_within, freedom, sign * shift, bound)
        assert logs[kept] == pytest.approx(np.log(exact[kept]), **CLOSE)


def test_the_noncentral_f_matches_scipy():
    first, second, scaled, errors = grid([1, 2, 7, 100], [1, *FREEDOMS], [0.2, 2, 10], [0, 0.3, 2, 5, 8, 12])
    noncentrality, bound = errors**2 * np.sqrt(first), 1 + scaled / np.sqrt(first)
    exact = special.ncfdtr(first, second, noncentrality, bound)
    kept = exact > 1e-100
    assert kept.mean() > 0.9
    logs = in_float64(log_noncentral_f_cdf, first, second, noncentrality, bound)
    assert logs[kept] == pytest.approx(np.log(exact[kept]), **CLOSE)


def test_the_two_noncentral_laws_agree_beyond_the_range_of_float64():
    freedom, shift, bound = grid(FREEDOMS, [0, 1, 15, 60, 400], [0.3, 1.7, 40])
    logs = in_float64(log_noncentral_t_within, freedom, shift, bound)
    assert logs.min() < -5e4
    assert in_float64(log_noncentral_f_cdf, 1, freedom, shift**2, bound**2) == pytest.approx(logs, **CLOSE)


@pytest.mark.parametrize(
    ("function", "points"),
    [
        (log_beta_cdf, [[2.5, 30, -4], [30, 0.7, 6], [4, 4, 0]]),
        (log_noncentral_t_within, [[14, 0, 1.7], [2.5, -3, 4], [1e4, 40, 1.7]]),
        (log_noncentral_f_cdf, [[3, 60, 1e-4, 2], [1.5, 4, 30, 5], [6, 1e4, 900, 2]]),
    ],
)
def test_slopes_in_every_argument_match_finite_differences(function, points):
    points = np.array(points, float).T
    with jax.enable_x64(True):
        slopes = jax.jit(jax.vmap(jax.jacfwd(lambda point: function(*point)), 1, 1))(points)
    for slope, which in zip(np.asarray(slopes), np.eye(len(points)), strict=True):
        step = 1e-5 * (which @ np.abs(points) + 1)
        ahead, behind = (in_float64(function, *(points + s * which[:, None] * step)) for s in (1, -1))
        assert slope == pytest.approx((ahead - behind) / (2 * step), rel=1e-5, abs=1e-8)
