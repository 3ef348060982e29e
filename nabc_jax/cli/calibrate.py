"""`nabc calibrate`: print a test's calibration."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ..arguments import one_of
from ..errors import InputError
from ..results.text import aligned
from .options import Json, whole
from .output import print_json, require_output
from .runtime import start_jax

if TYPE_CHECKING:
    from ..equivalence.calibration import Calibration

TESTS = {
    "variance": "Variance",
    "rate": "Rate",
    "correlation": "Correlation",
    "mean": "Mean",
    "multivariate-mean": "MultivariateMean",
}
"""Each test's name here, and its name in the package."""

_PLOT_FORMATS = (".png", ".pdf", ".svg")


def _text(name: str, calibration: "Calibration") -> str:
    def pair(ends: tuple[float, float]) -> str:
        return f"[{ends[0]:.7g}, {ends[1]:.7g}]"

    rows = [
        ["test", name],
        ["observed values, n", f"{calibration.n}"],
        ["simulated values, m", f"{calibration.m}"],
        ["level, alpha", f"{calibration.alpha:g}"],
        ["peak power", f"{calibration.peak_power:g}"],
        ["tolerances, tau", pair(calibration.tau)],
        ["critical region", pair(calibration.critical)],
        ["KL(likelihood || power)", f"{calibration.kl:.4g}"],
    ]
    return aligned(rows, left=2)


def _plot(name: str, calibration: "Calibration", path: Path) -> None:
    from ..plots import power_and_likelihood
    from ..plots.style import new_figure, save_figure

    figure = new_figure()
    ax = power_and_likelihood(calibration, ax=figure.subplots())
    ax.set_title(f"{name} test: {ax.get_title()}")
    save_figure(figure, path)


def calibrate(
    test: Annotated[str, Argument(metavar="TEST", help=f"One of {', '.join(TESTS)}.")],
    n: Annotated[int, whole("The number of observed values.", "--n")],
    m: Annotated[int | None, whole("The number of simulated values. Default: the best.", "--m")] = None,
    alpha: Annotated[float, Option(help="The level of the test.")] = 0.01,
    peak_power: Annotated[float, Option(help="The power where simulation and data agree.")] = 0.9,
    sd_ratio: Annotated[float | None, Option(help="For mean: sd(simulated) / sd(observed). Default: 1.")] = None,
    dim: Annotated[int | None, whole("For multivariate-mean: the components of each value.")] = None,
    known_mean: Annotated[bool, Option("--known-mean", help="For variance: the mean is known.")] = False,
    plot: Annotated[Path | None, Option(help="Draw power against likelihood, as .png, .pdf or .svg.")] = None,
    json: Json = False,
) -> None:
    """Print a test's calibration for N observed values."""
    test = one_of("TEST", re.sub(r"^multivariate_?mean$", "multivariate-mean", test.lower()), TESTS)
    if known_mean and test != "variance":
        raise InputError("--known-mean applies to the variance test alone.")
    if plot is not None:
        if plot.suffix.lower() not in _PLOT_FORMATS:
            raise InputError(f"--plot needs a name that ends in {', '.join(_PLOT_FORMATS)}, not {plot}.")
        require_output(plot)
    start_jax()
    from .. import api

    chosen = api.Variance(mean=0.0) if known_mean else getattr(api, TESTS[test])
    found = api.calibrate(chosen, n, m=m, alpha=alpha, peak_power=peak_power, sd_ratio=sd_ratio, dim=dim)
    if plot is not None:
        _plot(TESTS[test], found, plot)
    if json:
        names = ("n", "m", "alpha", "peak_power", "tau", "critical", "kl")
        print_json({"test": test} | {name: getattr(found, name) for name in names})
    else:
        print(_text(TESTS[test], found))
