"""Fig. 2: the power of the Variance test, and ABC* inference of a normal variance."""

from typing import Any

import numpy as np

from experiments.paper.normal_example import EDGES, GRID, exact_density
from experiments.paper.power_curves import FIXED_TAU, RHO
from experiments.study import Study

from .output import BLUE, GREY, VERMILION, Output, column, map_errors, panels

_TITLES = (
    "Two tolerance regions, n = m = 60",
    f"More values, τ⁺ = {FIXED_TAU}",
    "Wider tolerances, n = m = 60",
    "Posterior of the variance",
    "KL against the number simulated",
    "Error of the MAP estimate",
)


def _power(axes: list[Any], study: Study) -> None:
    curves = study.load("curves")
    for (lower, upper), power in zip(curves["tau"], curves["regions"], strict=True):
        axes[0].plot(RHO, power, label=f"τ = [{lower:.3f}, {upper:g}]")
    axes[0].plot(RHO, curves["two_sample"], "-.", color=VERMILION, label="two-sample F test")
    for n, power in zip(curves["sizes"], curves["by_size"], strict=True):
        axes[1].plot(RHO, power, label=f"n = m = {n}")
    for upper, power in zip(curves["uppers"], curves["by_upper"], strict=True):
        axes[2].plot(RHO, power, label=f"τ⁺ = {upper:g}")
    for ax in axes:
        ax.axvline(1, color=GREY, linestyle=":", linewidth=0.8)
        ax.set(xlabel="ρ", ylabel="power", ylim=(0, 1.03), xlim=(0, RHO[-1]))
        ax.legend(loc="upper right", handlelength=1.4, borderaxespad=0)


def draw(output: Output) -> None:
    """Panels A to F."""
    figure, axes = panels(_TITLES, 3)
    _power(axes[:3], output.study("power_curves"))
    runs = output.study("normal_example")
    posterior, by_m, growth = axes[3:]
    for name, label, colour in (("standard", "standard ABC, c = 0.8", VERMILION), ("test", "ABC*", BLUE)):
        posterior.stairs(runs.load(name)["density"], EDGES, fill=True, alpha=0.45, color=colour, label=label)
    posterior.plot(GRID, exact_density(), "k:", label="exact")
    posterior.axvline(GRID[np.argmax(exact_density())], color="k", linestyle="-.", linewidth=0.8, label="exact MAP")
    posterior.set(xlabel="σ²", ylabel="density", xlim=(0, 3))
    posterior.legend()

    predicted, measured = runs.rows("predicted"), runs.rows("by_m")
    by_m.plot(column(predicted, "m"), column(predicted, "kl"), color=GREY, label="predicted by calibration")
    errors = 2 * column(measured, "forward_error")
    by_m.errorbar(
        column(measured, "m"), column(measured, "forward"), errors, fmt="o", ms=4, label="from draws, ±2 s.e."
    )
    by_m.set(xlabel="m", ylabel="KL(exact ‖ ABC*)", ylim=(0, None))
    by_m.legend()
    map_errors(growth, output.study("sample_size").load("normal"), 0, "σ²")
    output.figure("figure_2", figure)
