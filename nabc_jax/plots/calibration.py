"""Plots of a calibration."""

import numpy as np
from matplotlib.axes import Axes

from ..equivalence.calibration import Calibration
from .style import BLUE, GREY, VERMILION, axes, legend_above


def power_and_likelihood(calibration: Calibration, *, ax: Axes | None = None) -> Axes:
    """Draw the power function, the tolerances, and the summary likelihood that the power should match.

    The likelihood is scaled to the power's area or, where rho is a distance, to its peak.

    Args:
        calibration: From `calibrate`, or from `Problem.calibrations`.
        ax: Where to draw. By default, on a new figure.
    """
    ax, law = axes(ax), calibration.law
    lower, upper = float(law.equality if law.one_sided else calibration.tau[0]), float(calibration.tau[1])
    if lower > 0 and not law.one_sided:  # rho is a ratio
        margin = (upper / lower) ** 0.15
        rho = np.geomspace(lower / margin, upper * margin, 512)
        ax.set_xscale("log" if upper > 30 * lower else "linear")
    else:
        margin = 0.15 * (upper - lower)
        rho = np.linspace(lower if law.one_sided else lower - margin, upper + margin, 512)
    power, likelihood = np.nan_to_num([calibration.power(rho), calibration.likelihood(rho)])
    scale = power[0] if law.one_sided else np.trapezoid(power, rho) / np.trapezoid(likelihood, rho)
    ax.plot(rho, power, color=BLUE, label="power")
    ax.plot(rho, scale * likelihood, color=VERMILION, linestyle="--", label="summary likelihood, scaled")
    ends = [upper] if law.one_sided else [lower, upper]
    ax.vlines(ends, 0, power.max(), color=GREY, linestyle=":", label="tolerances")
    ax.set(xlabel="discrepancy ρ", ylabel="probability of acceptance")
    ax.set_title(f"n = {calibration.n:.10g}, m = {calibration.m:.10g}, KL = {calibration.kl:.2g}")
    legend_above(ax)
    ax.set_yticks(np.linspace(0, 1, 6))
    return ax
