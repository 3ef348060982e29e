"""From the supplement: the lower bound on true positives, and the calibrated upper tolerance against m."""

import numpy as np

from experiments.paper.power_curves import FIXED_TAU

from .output import VERMILION, Output, panels


def draw(output: Output) -> None:
    """Two figures."""
    figure, (ax,) = panels(["Lower bound on true positives"], 1)
    rate = np.linspace(0.005, 0.3, 600)
    for alpha in (0.01, 0.05):
        ax.plot(100 * rate, 100 * np.maximum(1 - alpha / rate, 0), label=f"α = {alpha}")
    ax.set(xlabel="acceptance (%)", ylabel="draws within the tolerances (%)", ylim=(0, 100), xlim=(0, 30))
    ax.legend(loc="lower right")
    output.figure("true_positives", figure)

    curves = output.study("power_curves").load("curves")
    figure, (ax,) = panels(["Upper tolerance of the Variance test"], 1)
    ax.plot(curves["lengths"], curves["calibrated_upper"], label="calibrated to peak power 0.9")
    ax.axhline(FIXED_TAU, color=VERMILION, linestyle="--", label="fixed")
    ax.set(xscale="log", xlabel="n = m", ylabel="τ⁺", ylim=(1, 2.35))
    ax.legend(loc="center right")
    output.figure("calibrated_tolerance", figure)
