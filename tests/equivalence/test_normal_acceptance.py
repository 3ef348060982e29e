import jax
import numpy as np
import pytest
from equivalence.scoring import correlated, scorer, white
from scipy import stats

import nabc_jax as nabc
from nabc_jax.equivalence.mean_table import mean_table

DRAWS = 20_000
MIXING = np.array([[2.0, 1.0, 0.0], [0.0, 0.5, -30.0], [0.0, 0.0, 10.0]])
SERIES = 3 + 2 * white(np.random.default_rng(1), 30, 1)[:, 0]
PAIRS = correlated(white(np.random.default_rng(2), 49, 2), 0.3)
VECTORS = 5 + white(np.random.default_rng(3), 30, 3) @ MIXING
CASES = [(nabc.Mean(), SERIES), (nabc.Correlation(), PAIRS), (nabc.MultivariateMean(), VECTORS)]
each_test = pytest.mark.parametrize(("test", "observed"), CASES, ids=[test.kind for test, _ in CASES])


def check_power(rule, calibration, simulate):
    rng, score, (lower, upper) = np.random.default_rng(0), scorer(rule), calibration.tau
    for rho in {lower, lower / 2, 0.0, upper / 2, upper}:
        values = simulate(rng.normal(size=(DRAWS, rule.count, *rule.observed.shape[1:])), rho)
        rate, power = np.mean(score(values)["distance"] <= 1), calibration.power(rho)
        assert abs(rate - power) < 5 * np.sqrt(power * (1 - power) / DRAWS)


def test_correlation_accepts_as_its_power_says():
    rule = nabc.Correlation().bind(PAIRS, False)
    check_power(rule, rule.calibration, lambda z, rho: correlated(z, np.tanh(np.arctanh(0.3) + rho)))


def test_multivariate_mean_accepts_as_its_power_says():
    rule = nabc.MultivariateMean().bind(VECTORS, False)
    check_power(rule, rule.calibration, lambda z, rho: 5 + (z + np.sqrt(rho / 3)) @ MIXING)


def test_mean_with_a_given_m_accepts_as_its_power_says():
    rule = nabc.Mean(m=12).bind(SERIES, False)
    assert rule.count == 12
    check_power(rule, rule.calibration, lambda z, rho: 3 + 2 * (rho + z))


@pytest.mark.parametrize("ratio", [0.3, 1.0, 1.5])
def test_recalibrated_mean_accepts_as_the_power_at_its_spread_says(ratio):
    """The power takes the spread as known, so the values come from a pool that has exactly that spread."""
    rule = nabc.Mean(headroom=8).bind(SERIES, False)

    def simulate(z, rho):
        z[:, 200:] -= z[:, 200:].mean(axis=1, keepdims=True) - z[:, :200].mean(axis=1, keepdims=True)
        centre = z.mean(axis=1, keepdims=True)
        used, spare = (np.sum((part - centre) ** 2, axis=1, keepdims=True) for part in np.split(z, [200], 1))
        z[:, 200:] = centre + (z[:, 200:] - centre) * np.sqrt((rule.count - 1 - used) / spare)
        return 3 + 2 * (rho + ratio * z)

    check_power(rule, nabc.calibrate(nabc.Mean, 30, sd_ratio=ratio), simulate)


@pytest.mark.parametrize(
    ("n", "count", "peak_power"), [(3, 100, 0.9), (8, 110, 0.9), (60, 228, 0.5), (10**5, 10**6, 0.99)]
)
def test_the_table_matches_direct_calibration(n, count, peak_power):
    table = mean_table(n, count, 0.01, peak_power)
    ratio = np.random.default_rng(0).uniform(0.02, table.largest, 40)
    m, critical, tau = map(np.asarray, jax.jit(jax.vmap(table.at))(ratio))
    direct = nabc.calibrate(nabc.Mean, n, sd_ratio=ratio, peak_power=peak_power)
    assert np.all(np.abs(m - direct.m) <= 1 + 1e-3 * m) and np.mean(np.abs(m - direct.m) <= 1e-3 * m) > 0.85
    same = np.abs(m - direct.m) <= 1e-3 * m
    assert critical[same] == pytest.approx(direct.critical[1][same], rel=5e-3)
    assert tau[same] == pytest.approx(direct.tau[1][same], rel=5e-3)
    assert table.rows[-1, 0] >= 0.999 * count


def test_mean_is_the_t_test_of_the_first_m_values():
    rule, rng = nabc.Mean().bind(SERIES, False), np.random.default_rng(0)
    values = rng.normal(3.2, rng.uniform(1.8, 2.6, (200, 1)), (200, rule.count))
    out = scorer(rule)(values)
    statistic = [stats.ttest_1samp(y[:m], 3).statistic for y, m in zip(values, out["m"], strict=True)]
    assert out["statistic"] == pytest.approx(statistic, abs=1e-4) and np.ptp(out["m"]) > 30
    assert out["distance"] == pytest.approx(np.abs(statistic) / stats.t.ppf(0.95, out["m"] - 1), abs=1e-4)
    assert out["sd_ratio"] == pytest.approx(values.std(axis=1, ddof=1) / 2, rel=1e-5)
    assert out["rho"] == pytest.approx((values.mean(axis=1) - 3) / 2, abs=1e-5)


def test_past_the_headroom_the_region_never_widens():
    rule, ratio = nabc.Mean(headroom=2).bind(SERIES, False), np.array([1, 1.5, 3, 100])
    noise = white(np.random.default_rng(0), rule.count, 1)[:, 0]
    out = scorer(rule)(3 + 2 * (0.2 + ratio[:, None] * noise))
    assert out["short"].tolist() == [False, True, True, True] and np.all(out["m"][1:] == rule.count)
    assert out["distance"][1:] == pytest.approx(0.2 * np.sqrt(30) / 1.2, rel=0.03)
    assert out["distance"][1:] == pytest.approx(out["distance"][1], rel=1e-3)


def test_mean_takes_a_spread_of_zero():
    rule, rho = nabc.Mean().bind(SERIES, False), np.array([0, 0.1, 0.3, 0.5, 10, 1e4])
    out = scorer(rule)(np.repeat(3 + 2 * rho[:, None], rule.count, axis=1))
    reach = nabc.calibrate(nabc.Mean, 30, sd_ratio=0).critical[1] * 1e-4 / np.sqrt(30)
    assert out["distance"] == pytest.approx(rho / reach, rel=1e-3, abs=1e-5) and 0.3 < reach < 0.5


def test_hotellings_statistic_in_more_dimensions_than_are_unrolled():
    rng = np.random.default_rng(0)
    observed = rng.normal(size=(40, 6)) @ rng.normal(size=(6, 6))
    rule = nabc.MultivariateMean().bind(observed, False)
    y = observed[rng.integers(40, size=rule.count)] * 1.3 + 0.1
    out, offset = scorer(rule)(y[None]), y.mean(axis=0) - observed.mean(axis=0)
    simulated, seen = np.cov(y.T), np.cov(observed.T)
    assert out["statistic"] == pytest.approx(len(y) * offset @ np.linalg.solve(simulated, offset), rel=1e-4)
    assert out["rho"] == pytest.approx(offset @ np.linalg.solve(seen, offset), rel=1e-4)
    assert out["spread"] == pytest.approx((np.linalg.det(simulated) / np.linalg.det(seen)) ** (1 / 12), rel=1e-4)


@each_test
def test_degenerate_simulations_are_rejected_without_nan(test, observed):
    rule = test.bind(observed, True)
    noise = np.random.default_rng(0).normal(size=(rule.count, *observed.shape[1:]))
    noise -= noise.mean(axis=0)
    cases = [noise * 1e30, np.full_like(noise, 1e30), np.full_like(noise, 0.1)]
    if observed.ndim == 2:  # on the observed mean, but with a constant column, or with all of them in line
        cases += [observed.mean(axis=0) + x for x in (noise * (np.arange(noise.shape[1]) > 0), noise[:, :1])]
        cases = [np.broadcast_to(x, noise.shape) for x in cases]
    out = scorer(rule)(np.array(cases))
    assert np.all(out["distance"] > 1) and np.all(out["log_kernel"] < -20)
    assert not np.isnan(out["statistic"]).any()


@each_test
def test_scores_do_not_depend_on_the_units(test, observed):
    def scores(scale, shift):
        rule = test.bind(observed * scale + shift, True)
        picks = np.random.default_rng(0).integers(len(observed), size=(50, rule.count))
        out = scorer(rule)(observed[picks] * scale + shift)
        return np.array([out["distance"], out["log_kernel"], out["rho"]])

    plain = pytest.approx(scores(1, 0), rel=1e-4, abs=1e-4)
    assert scores(1e-12, 0) == plain and scores(1e12, 0) == plain
    with jax.enable_x64(True):
        assert scores(1, 1e8) == plain


@pytest.mark.parametrize(
    ("test", "observed", "message"),
    [
        (nabc.Mean(), SERIES[:2], "at least 3 values"),
        (nabc.Mean(), np.ones(9), "constant"),
        (nabc.Mean(m=40), SERIES, "needs m >= 45"),
        (nabc.Mean(headroom=1e12), SERIES, "asks for more than"),
        (nabc.Correlation(), SERIES, r"shape \(n, 2\)"),
        (nabc.Correlation(), PAIRS[:3], "at least 4 values"),
        (nabc.Correlation(), np.c_[SERIES, SERIES], "perfectly correlated"),
        (nabc.Correlation(), np.c_[SERIES, 1 - 0.3 * SERIES], "perfectly correlated"),
        (nabc.Correlation(), np.c_[SERIES, np.ones(30)], "constant"),
        (nabc.Correlation(m=49), PAIRS, "too small for smooth"),
        (nabc.MultivariateMean(), VECTORS[:3], "at least 4 values"),
        (nabc.MultivariateMean(), np.c_[VECTORS, VECTORS.sum(axis=1)], "singular"),
        (nabc.MultivariateMean(), SERIES, r"shape \(n, p\)"),
        (nabc.MultivariateMean(m=30), VECTORS, "too small for smooth"),
    ],
)
def test_unfit_observations_are_refused(test, observed, message):
    with pytest.raises(nabc.InputError, match=message):
        test.bind(observed, smooth=True)


def test_m_rises_by_itself_for_the_smooth_rule():
    test = nabc.Correlation(peak_power=0.3)
    assert test.bind(PAIRS, False).count < test.bind(PAIRS, True).count == test.smooth_minimum(49)
