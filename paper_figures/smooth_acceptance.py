"""Beyond the paper: smooth acceptance against the calibrated test, on the normal variance."""

import numpy as np

import nabc_jax as nabc
from experiments.examples import N
from experiments.paper.normal_example import EDGES, GRID, exact_density

from .output import BLUE, GREEN, GREY, Output, panels


def draw(output: Output) -> None:
    """The two rules, the posteriors that they give, and the error of each."""
    figure, (rule, posterior, error) = panels(["The two rules", "Posterior", "Error of the density"], 3)
    study, test = output.study("normal_example"), nabc.Variance()
    calibration, statistic = nabc.calibrate(test, N), np.linspace(0.8, 4, 800)
    inside = (statistic >= calibration.critical[0]) & (statistic <= calibration.critical[1])
    rule.plot(statistic, inside, color=BLUE, label="test")
    rule.plot(statistic, np.exp(test.log_kernel(statistic, calibration)), color=GREEN, label="smooth")  # pyright: ignore[reportArgumentType]
    rule.set(xlabel="T = S²(y) / S²(x)", ylabel="chance of acceptance")
    rule.legend()
    exact = np.diff(np.interp(EDGES, GRID, np.cumsum(exact_density()) * (GRID[1] - GRID[0]))) / np.diff(EDGES)
    for name, colour in (("test", BLUE), ("smooth", GREEN)):
        run = study.load(name)
        posterior.stairs(
            run["density"], EDGES, color=colour, label=f"{name}: {run['efficiency']:.3f} draws a simulation"
        )
        error.stairs(run["density"] - exact, EDGES, color=colour, label=f"{name}: Kolmogorov {run['kolmogorov']:.4f}")
    posterior.plot(GRID, exact_density(), "k:", label="exact")
    error.axhline(0, color=GREY, linewidth=0.6)
    for ax, label in ((posterior, "density"), (error, "ABC* less exact")):
        lower, upper = ax.get_ylim()
        ax.set(xlabel="σ²", ylabel=label, xlim=(0.4, 2.4), ylim=(lower, upper + 0.3 * (upper - lower)))
        ax.legend(loc="upper right")
    output.figure("smooth_acceptance", figure)
