"""Figure 4: the influenza model's summary values, the level sets of its link function, and its posteriors."""

from statistics import NormalDist
from typing import Any

import numpy as np
from matplotlib.figure import SubFigure

from experiments.influenza_data import METHODS
from nabc_jax.models.influenza import THETA0, summaries, summary_values
from nabc_jax.plots.style import BLUE, GREY, VERMILION, new_figure

from .output import GREEN, Output

LABELS = {"R0": "$R_0$", "immunity_years": "immunity (years)", "reporting": "reporting rate"}


def _title(ax: Any, letter: str, text: str) -> None:
    ax.set_title(rf"$\bf{{{letter}}}$  {text}")


def _series(figure: SubFigure, data: dict[str, np.ndarray]) -> None:
    axes, values = figure.subplots(1, 3), summary_values(data)
    axes[0].plot(1 + np.arange(data["ili_cases"].size) / 52, data["ili_cases"].ravel() / 1000, color="black", lw=0.8)
    axes[0].set(xlabel="season", ylabel="cases a week (thousands)", xticks=range(1, 16, 2))
    _title(axes[0], "A", "Reported cases, pseudo data")
    panels = ("B", "aILI", "Reported attack rates"), ("C", "fdILI", "Their absolute log differences")
    for ax, (letter, name, title) in zip(axes[1:], panels, strict=True):
        seasons = 1 + np.arange(len(values[name]))
        ax.plot(seasons, values[name], color=GREY, linewidth=0.6)
        for k, (label, style) in enumerate((("odd", "o"), ("even", "s"))):
            ax.plot(seasons[k::2], values[name][k::2], style, markersize=4, label=label)
        ax.set(xlabel="season", ylabel=name, xticks=seasons[::2])
        ax.margins(y=0.25)
        ax.legend(loc="upper center", ncols=2)
        _title(ax, letter, title)
    axes[1].set_ylim(bottom=0)


def _quantiles(figure: SubFigure, data: dict[str, np.ndarray]) -> None:
    axes, tests = figure.subplots(1, 3), summaries(data)
    for ax, name in zip(axes, ("aILI", "fdILI", "aINC"), strict=True):
        values = np.sort(np.asarray(tests[f"{name}_odd"].values(data)))
        z = np.array([NormalDist().inv_cdf((k + 0.625) / (len(values) + 0.25)) for k in range(len(values))])
        ax.plot(z, values.mean() + values.std(ddof=1) * z, color=GREY, linewidth=0.8)
        ax.plot(z, values, "o", color=BLUE, markersize=4)
        ax.set(xlabel="normal quantile", ylabel=f"odd {name}")
    _title(axes[0], "D", "QQ plots of the odd values")


def _level_sets(figure: SubFigure, sets: dict[str, np.ndarray]) -> None:
    truth, colours = np.array(list(THETA0.values())), {"aILI": BLUE, "fdILI": VERMILION, "aINC": GREEN}
    # Each set has a few stray points far from the posterior, which must not set the scale.
    lower, upper = np.transpose([np.quantile(sets[f"{name}_odd"], [0.1, 0.9], axis=0) for name in colours], (1, 0, 2))
    lower, upper = np.minimum(lower.min(axis=0), truth), np.maximum(upper.max(axis=0), truth)
    limits = np.array([lower, upper]) + np.outer([-0.2, 0.2], upper - lower)
    views = [("odd", ("aILI", "fdILI")), ("odd", tuple(colours)), ("even", tuple(colours))]
    for place, (half, names) in enumerate(views):
        ax: Any = figure.add_subplot(1, 3, place + 1, projection="3d", computed_zorder=False)
        for name, marker in zip(names, "o^s", strict=False):
            points = sets[f"{name}_{half}"]
            points = points[np.all((points >= limits[0]) & (points <= limits[1]), axis=1)]
            ax.scatter(*points.T, s=9, color=colours[name], marker=marker, linewidths=0, label=f"{half} {name}")
        ax.scatter(*sets["meeting"].T, s=45, color="black", depthshade=False, label="where all six meet")
        ax.scatter(*truth, s=70, color="#F0E442", edgecolor="black", linewidths=0.6, marker="*", label="θ₀")
        for axis, ends, label in zip("xyz", limits.T, LABELS.values(), strict=True):
            ax.set(**{f"{axis}label": label, f"{axis}lim": ends})
        ax.locator_params(nbins=4)
        ax.tick_params(labelsize=7.5, pad=1)
        ax.tick_params("z", pad=4)
        ax.text2D(0.02, 0.8, LABELS["reporting"], transform=ax.transAxes)  # a z label would be clipped
        ax.set_zlabel("")
        ax.view_init(22, -125)
        ax.set_box_aspect(None, zoom=0.85)
        ax.legend(loc="upper center", ncols=3, handletextpad=0.1, columnspacing=0.5, bbox_to_anchor=(0.5, 1.03))
        if not place:
            _title(ax, "E", "Level sets of the link function")


def _posteriors(figure: SubFigure, pool: dict[str, np.ndarray], letter: str, method: str) -> None:
    axes, accepted = figure.subplots(1, 3), pool["accepted"].T[pool["served"]]
    for k, (ax, name) in enumerate(zip(axes, THETA0, strict=True)):
        reach = 1.5 * np.median(pool["sd"][:, k])
        grid = np.linspace(pool["lower"][:, k].min() - reach, pool["upper"][:, k].max() + reach, 200)
        for own, sd, ess in zip(accepted, pool["sd"][:, k], pool["ess"], strict=True):
            width, weights = 1.06 * sd * ess**-0.2, pool["volumes"][own] / pool["volumes"][own].sum()
            kernels = np.exp(-(((grid[:, None] - pool["theta"][own, k]) / width) ** 2) / 2)
            ax.plot(grid, kernels @ weights / (width * np.sqrt(2 * np.pi)), color=BLUE, alpha=0.35, linewidth=0.7)
        ax.axvline(THETA0[name], color=VERMILION, linestyle="--", label="θ₀")
        ax.set(xlabel=LABELS[name], ylabel="density", ylim=(0, None))
        ax.locator_params("x", nbins=5)
    axes[0].legend(loc="upper right")
    _title(axes[0], letter, f"{len(accepted)} posteriors by {method}")


def draw(output: Output) -> None:
    """Panels A to G, on pseudo data. F and G have scales of their own."""
    fit, replicates = output.study("influenza_fit"), output.study("influenza_replicates")
    figure = new_figure(11.1, 13.5)
    rows = figure.subfigures(5, 1, height_ratios=[1, 1, 1.7, 1, 1], squeeze=False)[:, 0]
    _series(rows[0], fit.load("data"))
    _quantiles(rows[1], fit.load("data"))
    _level_sets(rows[2], fit.load("level_sets"))
    for row, letter, k in ((rows[3], "F", 1), (rows[4], "G", 0)):
        _posteriors(row, replicates.load(f"posteriors_{k}"), letter, METHODS[k])
    output.figure("figure_4", figure)
