import csv
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import nabc_jax as nabc

TESTS = {"variance": nabc.Variance(), "rate": nabc.Rate()}
LINES = (Path(__file__).parents[1] / "data" / "calibrations.csv").read_text().splitlines()
ROWS = [row for row in csv.DictReader(LINES) if row["family"] in TESTS]
quick = settings(max_examples=100, deadline=None, derandomize=True, database=None)


def scipy_power(family, calibration, rho):
    n, m, (lower, upper) = calibration.n, calibration.m, calibration.critical
    cdf, unit = (stats.chi2.cdf, n / rho) if family == "variance" else (stats.gamma.cdf, m / rho)
    shape = m - 1 if family == "variance" else m
    return cdf(upper * unit, shape) - cdf(lower * unit, shape)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['family']}-{row['n']}-{row['m']}")
def test_reference_rows(row):
    test, n, m = TESTS[row["family"]], int(row["n"]), int(row["m"])
    if row["m_given"] == "no":
        assert abs(nabc.calibrate(test, n).m - m) <= (0.001 * m if n > 1000 else 0)
    calibration = nabc.calibrate(test, n, m=m)
    expected = [float(row[f"{name}_{end}"]) for name in ("tau", "critical") for end in ("lower", "upper")]
    assert [*calibration.tau, *calibration.critical] == pytest.approx(expected, rel=1e-6)
    assert calibration.kl == pytest.approx(float(row["kl"]), rel=0.01)


def test_the_regions_of_figure_2a():
    test = nabc.Variance()
    first = nabc.critical_region(test, 60, tau=(0.35, 1.65))
    assert first == pytest.approx((0.5085, 1.0092), abs=5e-5)
    assert nabc.region_size(test, 60, tau=(0.35, 1.65), critical=first) == pytest.approx(0.01, rel=1e-7)
    tau_lower = nabc.lower_tolerance(test, 60, tau_upper=2.2)
    assert tau_lower == pytest.approx(0.4769, abs=5e-5)
    # The paper prints (0.704, 1.368), which is this pair times 60 / 59.
    assert nabc.critical_region(test, 60, tau=(tau_lower, 2.2)) == pytest.approx((0.6928, 1.3456), abs=5e-5)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("family", TESTS)
def test_any_n_from_the_minimum_to_a_million(family, x64):
    test = TESTS[family]
    n = np.concatenate([np.arange(test.law.minimum, 40), np.geomspace(40, 1e6, 40).round()])
    with jax.enable_x64(x64):
        calibration = nabc.calibrate(test, n)
    assert scipy_power(family, calibration, 1.0) == pytest.approx(0.9, rel=1e-7)
    assert scipy_power(family, calibration, np.array(calibration.tau)) == pytest.approx(0.01, rel=1e-6)
    assert np.all(calibration.m >= n) and np.all(calibration.kl > 0.0023)


@quick
@given(
    family=st.sampled_from(list(TESTS)),
    extra=st.integers(0, 12) | st.integers(0, 10**6),
    alpha=st.floats(1e-6, 0.2),
    peak_power=st.floats(0.21, 0.9999),
)
def test_a_calibration_meets_its_definition(family, extra, alpha, peak_power):
    test = TESTS[family]
    n, levels = test.law.minimum + extra, {"alpha": alpha, "peak_power": peak_power}
    calibration = nabc.calibrate(test, n, **levels)
    m, (lower, upper) = calibration.m, calibration.tau
    assert isinstance(m, int) and m >= n and lower < 1 < upper
    assert scipy_power(family, calibration, 1.0) == pytest.approx(peak_power, rel=1e-7)
    assert scipy_power(family, calibration, upper) == pytest.approx(alpha, rel=1e-6)
    assert scipy_power(family, calibration, lower) == pytest.approx(alpha, rel=1e-6)
    assert np.all(scipy_power(family, calibration, np.array([lower, upper]) ** 0.01) < peak_power)
    step = 1 + m // 1000
    others = nabc.calibrate(test, n, m=np.array([max(m - step, n), m + step]), **levels)
    assert np.all(others.kl >= calibration.kl - 1e-12)
    assert abs(nabc.calibrate(test, n, whole=False, **levels).m - m) <= step


@pytest.mark.parametrize(("family", "n"), [("variance", 4), ("variance", 60), ("rate", 2)])
def test_kl_matches_quadrature_of_its_definition(family, n):
    calibration = nabc.calibrate(TESTS[family], n)
    log_rho = np.linspace(-5, 30, 3501)
    logs = [f(np.exp(log_rho)) + log_rho for f in (calibration.log_likelihood, calibration.log_power)]
    likelihood, power = (f - np.log(integrate.trapezoid(np.exp(f), log_rho)) for f in logs)
    kl = integrate.trapezoid(np.exp(likelihood) * (likelihood - power), log_rho)
    assert calibration.kl == pytest.approx(kl, rel=1e-4)


def test_a_failed_root_raises():
    with pytest.raises(nabc.CalibrationError, match="No lower tolerance"):
        nabc.lower_tolerance(nabc.Variance(), 60, tau_upper=1e300)
    with pytest.raises(nabc.CalibrationError, match="No critical region"):
        nabc.critical_region(nabc.Variance(), 60, tau=(-1.0, 2.0))
    with pytest.raises(nabc.CalibrationError, match="no solution at n = 1000000000"):
        nabc.calibrate(nabc.Variance(), 10**9, peak_power=0.999)  # m would pass its limit


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 3}, "n must be at least 4"),
        ({"n": np.nan}, "n must be"),
        ({"n": 1e12}, "n must be at most"),
        ({"n": "60"}, "n must be a number"),
        ({"m": 2}, "m must be at least 4"),
        ({"alpha": 0}, "alpha must be between"),
        ({"alpha": 0.5}, "alpha must be between"),
        ({"peak_power": 1}, "peak_power must be between"),
        ({"alpha": 0.2, "peak_power": 0.1}, "above alpha"),
        ({"sd_ratio": 2}, "sd_ratio does not apply"),
        ({"dim": 2}, "dim does not apply"),
        ({"test": "variance"}, "Expected an equivalence test"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(nabc.InputError, match=message):
        nabc.calibrate(**{"test": nabc.Variance(), "n": 60} | arguments)


@pytest.mark.parametrize("tau", [(2.0, 0.5), (1.0,), 1.5])
def test_bad_pairs(tau):
    with pytest.raises(nabc.InputError, match="tau"):
        nabc.critical_region(nabc.Variance(), 60, tau=tau)
