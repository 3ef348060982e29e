import csv
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import nabc_jax as nabc

TESTS = {"correlation": nabc.Correlation, "mean": nabc.Mean, "multivariate-mean": nabc.MultivariateMean}
OPTIONS = {"correlation": {}, "mean": {}, "multivariate-mean": {"dim": 3}}
LINES = (Path(__file__).parents[1] / "data" / "calibrations.csv").read_text().splitlines()
ROWS = [row for row in csv.DictReader(LINES) if row["family"] not in ("variance", "rate")]


def scipy_power(family, calibration, rho):
    m, c = calibration.m, calibration.critical[1]
    if family == "correlation":
        shift = np.abs(rho) * np.sqrt(m - 3)
        return special.ndtr(c - shift) - special.ndtr(-c - shift)
    if family == "mean":
        return special.ncfdtr(1, m - 1, m * (rho / calibration.sd_ratio) ** 2, c * c)
    p = calibration.law.dim
    return special.ncfdtr(p, m - p, m * rho, c * (m - p) / (p * (m - 1)))


def level(family, calibration):
    """The level at tau. For Mean it is that of each one-sided t test."""
    m, tau, c = calibration.m, calibration.tau[1], calibration.critical[1]
    if family == "mean":
        return stats.t.sf(tau * np.sqrt(m) / calibration.sd_ratio - c, m - 1)
    return scipy_power(family, calibration, tau)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: "-".join(list(row.values())[:6]))
def test_reference_rows(row):
    test, n, m = TESTS[row["family"]], int(row["n"]), int(row["m"])
    options = {name: float(row[name]) for name in ("dim", "sd_ratio") if row[name]}
    if row["m_given"] == "no":
        assert abs(nabc.calibrate(test, n, **options).m - m) <= (0.001 * m if n > 1000 else 0)
    calibration = nabc.calibrate(test, n, m=m, **options)
    expected = [float(row[f"{name}_{end}"]) for name in ("tau", "critical") for end in ("lower", "upper")]
    assert [*calibration.tau, *calibration.critical] == pytest.approx(expected, rel=1e-6)
    assert calibration.kl == pytest.approx(float(row["kl"]), rel=0.01)


@settings(max_examples=120, deadline=None, derandomize=True, database=None)
@given(
    family=st.sampled_from(list(TESTS)),
    n=st.integers(4, 16) | st.integers(4, 10**6),
    alpha=st.floats(1e-6, 0.2),
    peak_power=st.floats(0.21, 0.9999),
)
def test_a_calibration_meets_its_definition(family, n, alpha, peak_power):
    test, options = TESTS[family], OPTIONS[family] | {"alpha": alpha, "peak_power": peak_power}
    calibration = nabc.calibrate(test, n, **options)
    m, step = calibration.m, 1 + calibration.m // 1000
    assert isinstance(m, int) and m >= n
    assert scipy_power(family, calibration, 0.0) == pytest.approx(calibration.peak_power, rel=1e-7)
    assert calibration.peak_power == pytest.approx(peak_power) or (family == "mean" and m == n)
    assert level(family, calibration) == pytest.approx(alpha, rel=1e-6)
    others = nabc.calibrate(test, n, m=np.array([max(m - step, n), m + step]), **options)
    assert np.all(others.kl >= calibration.kl - 2e-7)


def mean_kl(n, sd_ratio, m, c):
    rho = np.linspace(0, 12, 4801) / np.sqrt(n)
    power = nabc.log_power(nabc.Mean, rho, n, m=m, critical=(-c, c), sd_ratio=sd_ratio)
    likelihood, power = (f - np.log(integrate.simpson(np.exp(f), x=rho)) for f in (-n * rho**2 / 2, power))
    return integrate.simpson(np.exp(likelihood) * (likelihood - power), x=rho)


@pytest.mark.parametrize(("n", "sd_ratio"), [(7, 0.3), (7, 0.0), (60, 0.6), (10_000, 0.01)])
def test_a_narrow_power_is_widened_to_the_least_kl(n, sd_ratio):
    calibration = nabc.calibrate(nabc.Mean, n, sd_ratio=sd_ratio)
    assert calibration.m == n and 0.9 < calibration.peak_power <= 1
    narrower, kl, wider = (mean_kl(n, sd_ratio, n, calibration.critical[1] * f) for f in (0.995, 1, 1.005))
    assert calibration.kl == pytest.approx(kl, rel=1e-4) and kl < min(narrower, wider)


@pytest.mark.parametrize("family", TESTS)
def test_the_lower_levels_invert_the_calibration(family):
    test, design = TESTS[family], OPTIONS[family] | {"m": 100}
    found = nabc.calibrate(test, 60, **design)
    assert nabc.critical_region(test, 60, tau=found.tau, **design) == pytest.approx(found.critical, rel=1e-7)
    assert nabc.lower_tolerance(test, 60, tau_upper=found.tau[1], **design) == pytest.approx(found.tau[0])
    size = nabc.region_size(test, 60, tau=found.tau, critical=found.critical, **design)
    assert size == pytest.approx(scipy_power(family, found, found.tau[1]), rel=1e-8) and size < 0.01 + 1e-9


def test_correlation_takes_lopsided_tolerances():
    critical = nabc.critical_region(nabc.Correlation, 60, tau=(-0.2, 0.7))
    shifts = np.array([-0.2, 0.7]) * np.sqrt(57)
    assert special.ndtr(critical[1] - shifts) - special.ndtr(critical[0] - shifts) == pytest.approx(0.01)


@pytest.mark.parametrize("family", TESTS)
def test_gradients_match_finite_differences(family):
    def numbers(n, alpha, peak_power, *ratio):
        options = OPTIONS[family] | dict(zip(["sd_ratio"], ratio, strict=False))
        found = nabc.calibrate(TESTS[family], n, alpha=alpha, peak_power=peak_power, whole=False, **options)
        return [found.m, found.tau[1], found.critical[1], found.kl]

    ratios = [[1.3], [0.3]] if family == "mean" else [[]]  # the second is widened
    for point in (np.array([30.5, 0.02, 0.85, *ratio]) for ratio in ratios):
        with jax.enable_x64(True):
            values, pull_back = jax.vjp(numbers, *point)
            slopes = np.array([pull_back(list(row)) for row in np.eye(len(values))])
        steps = np.diag(point) * 3e-4
        expected = [np.subtract(numbers(*point + h), numbers(*point - h)) / (2 * h.sum()) for h in steps]
        assert slopes == pytest.approx(np.transpose(expected), rel=2e-4, abs=1e-6)


@pytest.mark.parametrize("family", TESTS)
def test_the_power_has_the_right_slope_at_equality(family):
    calibration, rho = nabc.calibrate(TESTS[family], 60, **OPTIONS[family]), np.array([0.0, 0.1, 0.5])
    slopes = jax.grad(lambda rho: calibration.log_power(rho).sum())(jnp.asarray(rho))
    logs = np.log([scipy_power(family, calibration, rho + k * 1e-6) for k in range(3)])
    assert np.asarray(slopes) == pytest.approx(np.array([-1.5, 2, -0.5]) @ logs / 1e-6, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nabc.calibrate(nabc.Correlation, 3), "n must be at least 4"),
        (lambda: nabc.calibrate(nabc.Mean, 2), "n must be at least 3"),
        (lambda: nabc.calibrate(nabc.Mean, 9, sd_ratio=-1), "sd_ratio must be"),
        (lambda: nabc.calibrate(nabc.MultivariateMean, 9), "needs dim"),
        (lambda: nabc.calibrate(nabc.MultivariateMean, 9, dim=0), "dim must be"),
        (lambda: nabc.calibrate(nabc.MultivariateMean, 3, dim=3), "n must be at least 4"),
        (lambda: nabc.power(nabc.Mean, 0, 9, critical=(-1, 2)), r"\(-c, c\)"),
        (lambda: nabc.power(nabc.MultivariateMean, 0, 9, critical=(1, 2), dim=2), r"\(0, c\)"),
        (lambda: nabc.Mean(headroom=0.5), "headroom must be at least 1"),
        (lambda: nabc.Mean(headroom=2, m=30), "not both"),
        (lambda: nabc.Mean(alpha=0.3, peak_power=0.2), "above alpha"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(nabc.InputError, match=message):
        call()


@pytest.mark.parametrize("tau", [(-0.01, 0.01), (-0.5, 0.9)])
def test_mean_has_no_region_for_narrow_or_lopsided_tolerances(tau):
    with pytest.raises(nabc.CalibrationError, match="No critical region"):
        nabc.critical_region(nabc.Mean, 60, tau=tau)
