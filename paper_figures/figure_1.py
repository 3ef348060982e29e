"""Figure 1B: the notation of an equivalence test, on the normal variance."""

import numpy as np
from jax.scipy.stats import chi2

import nabc_jax as nabc

from .output import GREY, Output, panels

_N = 60


def draw(output: Output) -> None:
    """The law of T = S²(y) / S²(x) at both tolerances and at equality, over the region that accepts."""
    calibration, (figure, (ax,)) = nabc.calibrate(nabc.Variance(), _N), panels(["An equivalence test"], 1, height=3.4)
    figure.set_figwidth(6.4)
    (lower, upper), statistic = map(float, calibration.critical), np.linspace(0.5, 4.5, 1200)
    ax.axvspan(lower, upper, color=GREY, alpha=0.12, linewidth=0, label="accept: c⁻ ≤ T ≤ c⁺")
    for name, rho in (("τ⁻", float(calibration.tau[0])), ("ρ*", 1.0), ("τ⁺", float(calibration.tau[1]))):
        density = np.asarray(chi2.pdf(statistic, int(calibration.m) - 1, scale=rho / _N))
        label = f"ρ = {name} = {rho:.3g}: accepts {float(calibration.power(rho)):.0%}"
        (line,) = ax.plot(statistic, density, label=label)
        inside = (statistic >= lower) & (statistic <= upper)
        ax.fill_between(statistic[inside], density[inside], color=line.get_color(), alpha=0.35, linewidth=0)
    ax.secondary_xaxis("top").set_ticks([lower, upper], [f"c⁻ = {lower:.2f}", f"c⁺ = {upper:.2f}"])
    ax.set(xlabel=f"T = S²(y) / S²(x), with n = {_N} and m = {int(calibration.m)}", ylabel="density", ylim=(0, None))
    ax.legend(loc="upper right")
    output.figure("figure_1b", figure)
