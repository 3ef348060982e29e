"""The paper's numbers, typed in from arXiv:1305.4283, beside ours from the studies' saved tables."""

import math
from collections.abc import Callable
from typing import Any

Tables = Callable[[str, str], list[dict[str, Any]]]
"""From a study's name and a table's name to its rows."""
Grid = list[list[str]]

# Each method's label, and the paper's MAP m.s.e., KL and acceptance in percent.
_NORMAL = {
    "standard 0.8": ("standard, c = 0.8", "0.202", "4.84", "43"),
    "standard 0.4": ("standard, c = 0.4", "0.057", "0.41", "22"),
    "standard 0.2": ("standard, c = 0.2", "0.012", "0.11", "11"),
    "standard 0.05": ("standard, c = 0.05", "0.002", "0.007", "3"),
    "ABC*": ("ABC*", "0.002", "0.007", "13"),
}
_MA1 = {
    "standard 0.89 0.18": ("standard, c = (0.89, 0.18)", "0.27", "2.76", "20"),
    "standard 0.71 0.13": ("standard, c = (0.71, 0.13)", "0.014", "0.31", "10"),
    "standard 0.59 0.09": ("standard, c = (0.59, 0.09)", "0.019", "0.15", "5"),
    "standard 0.39 0.03": ("standard, c = (0.39, 0.03)", "0.017", "0.07", "0.5"),
    "standard 20.0%": ("standard, set to 20%", "0.27", "2.76", "20"),
    "standard 10.0%": ("standard, set to 10%", "0.014", "0.31", "10"),
    "standard 5.0%": ("standard, set to 5%", "0.019", "0.15", "5"),
    "standard 0.5%": ("standard, set to 0.5%", "0.017", "0.07", "0.5"),
    "variance_only": ("ABC*, variance only", "", "1.08", ""),
    "thinned": ("ABC*, thinned", "", "0.41", ""),
    "five_tests": ("ABC*, five tests", "0.005", "0.07", "5"),
    "ignore_autocorrelation": ("ABC*, autocorrelation ignored", "0.006", "0.07", "5"),
}
_INFLUENZA = {"standard ABC": ("standard", "1.88", "", "5"), "ABC*": ("ABC*", "0.071", "", "14")}
_STUDIES = {"normal": _NORMAL, "ma1": _MA1, "influenza": _INFLUENZA}

# The paper's m, tolerances and critical region.
_CALIBRATIONS = {
    "normal": ("Normal variance", "108", "0.589, 1.752", "1.41, 2.22"),
    "normal, m = 108": ("The same, at the paper's m", "108", "0.589, 1.752", "1.41, 2.22"),
    "region 1": ("Fig. 2A, first region", "60", "0.35, 1.65", "0.509, 1.009"),
    "region 2": ("Fig. 2A, second region", "60", "0.477, 2.2", "0.704, 1.368"),
    "ma1 variance": ("MA(1), variance", "297", "0.705, 1.432", ""),
    "ma1 correlation": ("MA(1), correlation", "278", "-0.239, 0.239", ""),
}
SEIIRS = {
    "standard ABC": ("3.74 ± 0.39 [3.01, 4.37]", "11.1 ± 1.58 [8.15, 13.76]", "0.092 ± 0.02 [0.058, 0.133]"),
    "ABC*": ("3.51 ± 0.02 [3.47, 3.54]", "9.93 ± 0.07 [9.79, 10.07]", "0.0799 ± 0.0004 [0.0791, 0.0808]"),
}
"""The supplement's posteriors of R0, the years of immunity and the reporting rate."""


def posterior_cell(row: dict[str, Any]) -> str:
    """Mean ± sd [95% interval], to the second digit of the sd."""
    places = 1 - math.floor(math.log10(row["sd"]))
    numbers = (f"{round(row[name], places):.{max(places, 0)}f}" for name in ("mean", "sd", "lower", "upper"))
    return "{} ± {} [{}, {}]".format(*numbers)


def estimate(value: float | None, error: float | None, factor: float = 1.0) -> str:
    """A value and its standard error, to the error's first digit or the value's fourth."""
    if value is None or error is None or not math.isfinite(value + error):
        return "" if value is None else f"{factor * value:.3g}"
    value, error = factor * value, factor * error
    places = max(-math.floor(math.log10(max(error, abs(value) * 1e-3) or 1)), 0)
    return f"{value:.{places}f} ± {max(error, 10.0**-places) if error else 0:.{places}f}"


def _measured(row: dict[str, Any], name: str, factor: float = 1.0) -> str:
    return estimate(row.get(name), row.get(f"{name}_error", row.get(f"{name}_se")), factor)


def accuracy(tables: Tables, model: str) -> Grid:
    """One model's part of Table 1. Ours carry a Monte Carlo standard error."""
    rows = {row["method"]: row for row in tables(f"{model}_replicates", "summary")}
    out = [["Method", "MAP m.s.e.", "paper", "MAP m.a.e.", "KL", "reverse KL", "paper", "Accepted %", "paper"]]
    for method, (label, mse, kl, rate) in _STUDIES[model].items():
        ours = [_measured(rows[method], name) for name in ("map_mse", "map_mae", "kl", "reverse_kl")]
        out.append([label, ours[0], mse, *ours[1:], kl, _measured(rows[method], "acceptance", 100), rate])
    return out


def quadrature(tables: Tables) -> Grid:
    """The normal example with no Monte Carlo error but that of drawing the data sets."""
    rows = {row["method"]: row for row in tables("normal_replicates", "summary")}
    names = ("map_mse", "map_mae", "kl", "reverse_kl")
    body = [[_NORMAL[m][0], *(f"{round(rows[m][f'quadrature_{name}'], 9):.3g}" for name in names)] for m in _NORMAL]
    return [["Method", "MAP m.s.e.", "MAP m.a.e.", "KL", "reverse KL"], *body]


def calibrations(tables: Tables) -> Grid:
    """The calibrations that the paper prints."""
    rows = {row["case"]: row for row in tables("power_curves", "calibrations")}
    out = [["Case", "m", "paper", "Tolerances", "paper", "Critical region", "paper"]]
    for case, (label, m, tau, critical) in _CALIBRATIONS.items():
        pairs = [f"{rows[case][f'{k}_lower']:.4f}, {rows[case][f'{k}_upper']:.4f}" for k in ("tau", "critical")]
        out.append([label, f"{rows[case]['m']:.0f}", m, pairs[0], tau, pairs[1], critical])
    return out


def smooth(tables: Tables) -> Grid:
    """The two acceptance rules on one normal data set."""
    out = [["Rule", "KL", "Kolmogorov distance", "Effective draws a simulation"]]
    for row in (row for row in tables("normal_example", "rules") if row["rule"] != "standard"):
        out.append([row["rule"], _measured(row, "forward"), f"{row['kolmogorov']:.4f}", f"{row['efficiency']:.3f}"])
    return out


def seiirs(tables: Tables) -> Grid:
    """The influenza fits to one data set, beside the supplement's."""
    posterior, out = tables("influenza_fit", "posterior"), []
    for method, printed in SEIIRS.items():
        for run in (run for run in tables("influenza_fit", "runs") if run["method"] == method):
            rows = [row for row in posterior if (row["method"], row["sampler"]) == (method, run["sampler"])]
            error, r_hat = max(row["mean_se"] / row["sd"] for row in rows), max(row["r_hat"] or 0 for row in rows)
            cost = [f"{error:.2f} sd", f"{run['simulations']:,.0f}", f"{r_hat:.3f}" if r_hat else ""]
            out.append([f"{method}, `{run['sampler']}`", *map(posterior_cell, rows), *cost])
        out.append([f"{method}, the paper", *printed, "", "", ""])
    names = dict.fromkeys(f"`{row['parameter']}`, {row['true']:g}" for row in posterior)
    return [["Fit", *names, "Monte Carlo error of a mean", "Simulations", "Largest R-hat"], *out]


def coverage(tables: Tables) -> Grid:
    """How often the influenza model's 95% intervals hold the truth."""
    out = [["Method", "Parameter", "Coverage %", "Mean posterior sd", "R.m.s. error of the mean"]]
    for row in tables("influenza_replicates", "coverage"):
        covered = f"{100 * row['coverage']:.0f} ± {100 * row['coverage_se']:.0f}"
        out.append([row["method"], row["parameter"], covered, f"{row['posterior_sd']:.2g}", f"{row['rms_error']:.2g}"])
    return out
