"""Warm calibration against the paper's nested bisection, and vmapped calibrations against single ones."""

import math
from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize, special

import nabc_jax as nabc

from .measure import Measurement, best_time

ALPHA, PEAK_POWER = 0.01, 0.9
ACCURACY = 1e-6  # relative, in the tolerances and the critical values
_BRACKET = ACCURACY / 4  # the errors of the nested searches add up


def _bisect(function: Callable[[float], float], lower: float, upper: float) -> float:
    return float(optimize.bisect(function, lower, upper, xtol=1e-12, rtol=_BRACKET))  # pyright: ignore


def _power(rho: float, critical: tuple[float, float], n: int, m: int) -> float:
    """The Variance test's power. The bare ufuncs spare the baseline the overhead of `scipy.stats`."""
    lower, upper = critical[0] * n / rho, critical[1] * n / rho
    if lower > m - 1:
        return special.chdtrc(m - 1, lower) - special.chdtrc(m - 1, upper)
    return special.chdtr(m - 1, upper) - special.chdtr(m - 1, lower)


def _critical_region(tau: tuple[float, float], n: int, m: int) -> tuple[float, float]:
    """The region with power alpha at both tolerances. The paper leaves the method open; this is Brent's."""

    def region(lower: float) -> tuple[float, float]:
        below = special.chdtr(m - 1, lower * n / tau[1]) + ALPHA
        return lower, 2 * special.gammaincinv((m - 1) / 2, below) * tau[1] / n

    most = tau[1] * (m - 1) / n
    lower = optimize.brentq(lambda c: _power(tau[0], region(c), n, m) - ALPHA, 0.0, most, xtol=1e-9)
    return region(float(lower))  # pyright: ignore[reportArgumentType]


def _lower_tolerance(tau_upper: float, n: int, m: int) -> float:
    """Lemma 1. The peak of the power has a closed form, so the baseline need not search for it."""

    def peak_offset(tau_lower: float) -> float:
        lower, upper = _critical_region((tau_lower, tau_upper), n, m)
        return n * (upper - lower) / ((m - 1) * math.log(upper / lower)) - 1

    return _bisect(peak_offset, tau_upper**-1.2, 1.0)


def _tolerances(n: int, m: int) -> tuple[float, float]:
    """Lemma 2, from a bracket of three to five standard errors."""

    def excess(tau_upper: float) -> float:
        critical = _critical_region((_lower_tolerance(tau_upper, n, m), tau_upper), n, m)
        return _power(1.0, critical, n, m) - PEAK_POWER

    error = math.sqrt(2 / (m - 1))
    tau_upper = _bisect(excess, math.exp(3 * error), math.exp(5 * error))
    return _lower_tolerance(tau_upper, n, m), tau_upper


def _kl(critical: tuple[float, float], n: int, m: int) -> float:
    order = n / 2
    log_normaliser = special.gammaln(order - 1) - (order - 1) * math.log(order)
    area = (critical[1] - critical[0]) * n / (m - 3)

    def integrand(rho: float) -> float:
        log_likelihood = -order * (math.log(rho) + 1 / rho) - log_normaliser
        return math.exp(log_likelihood) * (log_likelihood - math.log(_power(rho, critical, n, m) / area))

    lower, upper = order / special.gammaincinv(order - 1, [1 - 1e-10, 1e-10])
    return integrate.quad(integrand, lower, upper, epsabs=1e-8)[0]


def nested_bisection(n: int) -> tuple[int, tuple[float, float], tuple[float, float], float]:
    """m, tau, the critical region and the KL of the Variance test, by the paper's Lemmas 1 to 3."""

    @cache
    def calibrated(m: int) -> tuple[tuple[float, float], tuple[float, float], float]:
        tau = _tolerances(n, m)
        critical = _critical_region(tau, n, m)
        return tau, critical, _kl(critical, n, m)

    lower, upper = n, 3 * n
    while lower < upper:
        middle = (lower + upper) // 2
        if calibrated(middle + 1)[2] > calibrated(middle)[2]:
            upper = middle
        else:
            lower = middle + 1
    return lower, *calibrated(lower)


def _against_bisection(repeats: int, n: int = 60, calls: int = 200) -> Measurement:
    test = nabc.Variance()
    ours, (m, tau, critical, kl) = nabc.calibrate(test, n), nested_bisection(n)
    gap = float(np.max(np.abs(np.divide([*tau, *critical], [*ours.tau, *ours.critical]) - 1)))
    agree = m == ours.m and gap <= ACCURACY and math.isclose(kl, ours.kl, rel_tol=0.01)
    baseline = best_time(lambda: nested_bisection(n), repeats=repeats)
    warm = best_time(lambda: [nabc.calibrate(test, n) for _ in range(calls)], repeats=repeats) / calls
    return Measurement(
        "warm calibration, times as fast as nested bisection",
        baseline / warm,
        "at least 100",
        agree and baseline / warm >= 100,
        f"Variance, n = {n}: {warm * 1e3:.2f} ms against {baseline * 1e3:.0f} ms; "
        f"m = {ours.m} and {m}; tolerances and critical values differ by {gap:.0e}",
    )


def _vmapped(repeats: int, count: int = 1000) -> Measurement:
    test, sizes = nabc.Variance(), range(20, 20 + count)
    together, array = jax.jit(jax.vmap(lambda n: nabc.calibrate(test, n))), jnp.asarray(sizes)
    singles = [nabc.calibrate(test, n) for n in sizes]
    agree = bool(np.allclose(together(array).tau[1], [one.tau[1] for one in singles], rtol=ACCURACY, atol=0))
    vmapped = best_time(lambda: jax.block_until_ready(together(array)), repeats=repeats)
    single = best_time(lambda: [nabc.calibrate(test, n) for n in sizes], repeats=repeats)
    return Measurement(
        f"cost of {count:,} vmapped calibrations over {count:,} single ones",
        vmapped / single,
        "at most 0.2",
        agree and vmapped / single <= 0.2,
        f"Variance, n = {sizes[0]} to {sizes[-1]}: {vmapped * 1e3:.0f} ms against {single * 1e3:.0f} ms; "
        f"the results {'agree' if agree else 'differ'}",
    )


def run(quick: bool = False) -> list[Measurement]:
    """Measure both ratios. `quick` takes fewer repeats of the same work."""
    repeats = 2 if quick else 5
    return [_against_bisection(repeats), _vmapped(repeats)]
