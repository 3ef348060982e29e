"""Fig. 3: ABC* inference for the MA(1) model."""

from typing import Any

import numpy as np

from experiments.paper import ma1_example
from experiments.paper.ma1_example import A_EDGES, SIGMA2, SIGMA2_EDGES, A
from experiments.study import Arrays

from .output import BLUE, GREEN, GREY, VERMILION, Output, column, panels

_RUNS = {
    "Variance test only": (0.1, "variance_only"),
    "Thinned series": (0.1, "thinned"),
    "Five tests": (0.1, "five_tests"),
    "Five tests, a = 0.3": (0.3, "five_tests"),
}


def posterior(ax: Any, run: Arrays) -> None:
    """A histogram of draws, under the contours that hold 50% and 95% of the exact posterior."""
    ax.pcolormesh(A_EDGES, SIGMA2_EDGES, run["histogram"].T, rasterized=True)
    density = np.exp(run["exact"] - run["exact"].max())
    falling = np.sort(density, axis=None)[::-1]
    levels = falling[np.searchsorted(np.cumsum(falling), np.array([0.95, 0.5]) * falling.sum())]
    ax.contour(A, SIGMA2, density, levels, colors="white", linewidths=1)
    note = f"KL {run['forward']:.2f}, acceptance {run['efficiency']:.1%}\nwhite: exact 50% and 95%"
    ax.text(0.03, 0.97, note, color="white", va="top", fontsize=8, transform=ax.transAxes)
    ax.set(xlabel="a", ylabel="σ²")


def draw(output: Output) -> None:
    """Panels A to F."""
    figure, axes = panels([*_RUNS, "KL over pseudo data sets", "Error of the MAP estimate"], 3)
    study = output.study("ma1_example")
    for ax, case in zip(axes, _RUNS.values(), strict=False):
        posterior(ax, ma1_example.fit(study, *case))
    axes[0].plot(A[:, 0], ma1_example.fit(study, 0.1, "variance_only")["level_set"], "--", color=VERMILION)
    axes[0].text(0.03, 0.03, "dashed: level set", color="white", fontsize=8, transform=axes[0].transAxes)
    rows = output.study("ma1_replicates").rows("summary")
    groups = (
        ("standard ABC, paper's tolerances", "s--", GREY, lambda name: name.count(" ") == 2),
        ("standard ABC, paper's rates", "o-", VERMILION, lambda name: name.endswith("%")),
        ("ABC*, five tests", "^", GREEN, lambda name: name == "five_tests"),
        ("ABC*, autocorrelation ignored", "D", BLUE, lambda name: name == "ignore_autocorrelation"),
    )
    for ax, measure, label in ((axes[4], "kl", "KL(exact ‖ ABC)"), (axes[5], "map_mse", "mean squared error")):
        for name, marks, colour, belongs in groups:
            part = [row for row in rows if belongs(row["method"])]
            x, y, error = (column(part, key) for key in ("acceptance", measure, f"{measure}_error"))
            ax.errorbar(100 * x, y, 2 * error, fmt=marks, color=colour, ms=4, linewidth=1, label=name)
        ax.set(xscale="log", yscale="log", xlabel="acceptance (%)", ylabel=label)
        ax.xaxis.set_major_formatter("{x:g}")
    axes[5].legend(loc="upper left", fontsize=7)
    output.figure("figure_3", figure)
