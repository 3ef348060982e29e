"""From the supplement: what a run on MA(1) can tell about its own assumptions."""

import numpy as np
from matplotlib.lines import Line2D

from experiments.paper.self_assessment import CHECKS, SUBSETS

from .output import GREY, VERMILION, Output, panels

_TITLES = ("Shapiro-Francia normality", "Partial autocorrelation at lag one", "Rebuilt link ρ₁", "Rebuilt link ρ₂")


def draw(output: Output) -> None:
    """Histograms of p-values, and the link beside the true one."""
    found = output.study("self_assessment").load("assessment")
    figure, axes = panels(_TITLES, 2)
    for ax, check in zip(axes, CHECKS, strict=False):
        for subset in SUBSETS:
            ax.hist(
                found[f"{check} {subset}"], np.linspace(0, 1, 21), density=True, alpha=0.55, label=f"{subset} series"
            )
        ax.axhline(1, color=GREY, linestyle=":", label="uniform")
        ax.set(xlabel="p-value", ylabel="density", ylim=(0, 1.3 * ax.get_ylim()[1]))
        ax.legend(loc="upper right")
    for k, (ax, equality) in enumerate(zip(axes[2:], (1, 0), strict=True)):
        plane, rebuilt, true = (found["a"], found["sigma2"]), found["rebuilt"][..., k], found["true"][..., k]
        filled = ax.contourf(*plane, rebuilt, 8)
        ax.contour(*plane, true, filled.levels, colors="black", linestyles="-.", linewidths=0.7)
        ax.contour(*plane, rebuilt, [equality], colors=VERMILION, linewidths=2)
        figure.colorbar(filled)
        ax.set(xlabel="a", ylabel="σ²")
    lines = [Line2D([], [], color="black", linestyle="-.", linewidth=0.7), Line2D([], [], color=VERMILION, linewidth=2)]
    figure.legend(lines, ["contours of the true link", "rebuilt level set"], loc="outside lower center", ncols=2)
    output.figure("self_assessment", figure)
