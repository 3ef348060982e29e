"""What needs no simulation: the power curves of Fig. 2A-C, calibrated tolerances, and the price of accuracy."""

from typing import Any

import jax
import numpy as np
from scipy import stats

import nabc_jax as nabc

from .. import pools
from ..examples import LOWER, UPPER, N, log_likelihood, log_probability
from ..study import Arrays, Study

RHO = np.linspace(0.02, 3.2, 400)
FIXED_TAU = 2.2
"""The paper's upper tolerance, where it does not calibrate one."""


def centred(n: int, tau_upper: float) -> tuple[Any, Any]:
    """The tolerances and the critical region, at m = n, whose power peaks at equality."""
    tau = float(nabc.lower_tolerance(nabc.Variance, n, tau_upper=tau_upper)), tau_upper
    return tau, nabc.critical_region(nabc.Variance, n, tau=tau)


def _curves() -> Arrays:
    def power(n: int, critical: Any) -> Any:
        return nabc.power(nabc.Variance, RHO, n, critical=critical)

    tau = np.array([(0.35, 1.65), centred(N, FIXED_TAU)[0]])
    critical = np.array([nabc.critical_region(nabc.Variance, N, tau=tuple(pair)) for pair in tau])
    sizes, uppers = np.array([30, 60, 120, 500]), np.array([1.5, 1.8, 2.2, 2.8])
    lengths = np.geomspace(N, 5000, 30).round()
    return {
        "tau": tau,
        "critical": critical,
        "regions": np.array([power(N, region) for region in critical]),
        "two_sample": np.diff(stats.f.cdf(critical[1][:, None] / RHO, N - 1, N - 1), axis=0)[0],
        "sizes": sizes,
        "by_size": np.array([power(n, centred(n, FIXED_TAU)[1]) for n in sizes]),
        "uppers": uppers,
        "by_upper": np.array([power(N, centred(N, upper)[1]) for upper in uppers]),
        "lengths": lengths,
        "calibrated_upper": np.array([nabc.calibrate(nabc.Variance, n, m=n).tau[1] for n in lengths]),
    }


def _trade_off() -> list[dict[str, Any]]:
    """KL to the exact posterior and acceptance, by quadrature, as the peak power or the tolerance varies."""
    sigma2, peaks = np.linspace(LOWER, UPPER, 4000), np.array([0.1, 0.2, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99, 0.999])
    with jax.enable_x64(True):
        found = jax.vmap(lambda peak: nabc.calibrate(nabc.Variance, N, peak_power=peak))(peaks).check()
    rules = [("ABC*", *row) for row in np.column_stack([peaks, found.m, *(N * np.asarray(c) for c in found.critical)])]
    # Standard ABC gets the sufficient statistic, the mean of the squares, which has N degrees of freedom.
    rules += [("standard", c, N, N * (1 - c), N * (1 + c)) for c in np.geomspace(0.02, 0.8, 25)]
    rows = []
    for method, setting, m, lower, upper in rules:
        power = log_probability(lower, upper, m + (method == "standard"), sigma2)
        row = {"method": method, "setting": setting, "m": m, "acceptance": np.exp(power).mean()}
        rows.append(row | pools.divergences(log_likelihood(sigma2), power))
    return rows


def _calibrations(curves: Arrays) -> list[dict[str, Any]]:
    """Those that the paper prints."""
    cases = {
        "normal": nabc.calibrate(nabc.Variance, N),
        "normal, m = 108": nabc.calibrate(nabc.Variance, N, m=108),
        "ma1 variance": nabc.calibrate(nabc.Variance, 150),
        "ma1 correlation": nabc.calibrate(nabc.Correlation, 149),
    }
    rows = [(name, c.m, *c.tau, *c.critical, c.kl) for name, c in cases.items()]
    rows += [(f"region {k + 1}", N, *curves["tau"][k], *curves["critical"][k], None) for k in range(2)]
    names = ("case", "m", "tau_lower", "tau_upper", "critical_lower", "critical_upper", "kl")
    return [dict(zip(names, row, strict=True)) for row in rows]


def run(study: Study) -> None:
    """The same at every scale."""
    study.table("calibrations", _calibrations(study.part("curves", _curves)))
    study.table("trade_off", _trade_off())
