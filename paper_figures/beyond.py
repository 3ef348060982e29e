"""Beyond the paper: `indirect` on the public benchmark, and on influenza.

Their studies take hours, so these two are drawn from the committed tables at any scale.
"""

import numpy as np
from scipy import stats

from experiments.sbibm import BEST_PUBLISHED
from experiments.study import RESULTS, read_table

from .output import BLUE, GREY, VERMILION, Output, column, panels


def _accuracy(output: Output) -> None:
    rows, tasks = read_table(RESULTS / "sbibm_scores" / "scores.csv"), list(BEST_PUBLISHED)[:8]
    figure, axes = panels(tasks, 4, height=2.5)
    for ax, task in zip(axes, tasks, strict=True):
        own = sorted((row for row in rows if row["task"] == task), key=lambda row: row["simulations"])
        ax.plot([1e3, 1e4, 1e5], BEST_PUBLISHED[task], "s--", color=GREY, label="best of eight published methods")
        ax.plot(column(own, "simulations"), column(own, "score"), "o-", color=BLUE, label="indirect")
        ax.axhline(0.5, color="black", linewidth=0.6)
        ax.set(xscale="log", xlabel="simulations", ylabel="C2ST (0.5 is exact)", ylim=(0.48, 0.95))
    axes[0].legend()
    output.figure("accuracy_against_simulations", figure)


def _coverage(output: Output) -> None:
    tests = [row for row in read_table(RESULTS / "influenza_replicates" / "coverage.csv") if row["method"] == "ABC*"]
    ours = read_table(RESULTS / "influenza_indirect" / "coverage.csv")
    figure, (coverage, width) = panels(["95% intervals that hold the truth", "Posterior sd over the actual error"], 2)
    held = column(tests, "coverage") * column(tests, "data_sets"), column(ours, "covered")
    ratios = column(tests, "posterior_sd") / column(tests, "rms_error"), 1 / column(ours, "error_over_sd")
    for k, (label, rows, colour) in enumerate((("the paper's six tests", tests, VERMILION), ("indirect", ours, BLUE))):
        count, places = int(rows[0]["data_sets"]), np.arange(len(rows)) + 0.2 * k - 0.1
        ends = np.array([stats.binomtest(round(x), count).proportion_ci() for x in held[k]]).T
        coverage.errorbar(places, held[k] / count, np.abs(ends - held[k] / count), fmt="o", color=colour)
        width.plot(places, ratios[k], "o", color=colour, label=f"{label}, {count} data sets")
    for ax, right in ((coverage, 0.95), (width, 1.0)):
        ax.axhline(right, color=GREY, linewidth=0.8, linestyle="--")
        ax.set_xticks(range(len(ours)), [row["parameter"] for row in ours])
        ax.set_xlim(-0.5, len(ours) - 0.5)
    coverage.set_ylabel("share, with its 95% interval")
    width.set(yscale="log", ylabel="ratio")
    width.set_yticks([0.5, 1, 2, 4, 8], ["0.5", "1", "2", "4", "8"])
    width.minorticks_off()
    width.legend(loc="lower right")
    output.figure("influenza_coverage", figure)


def draw(output: Output) -> None:
    """Both figures."""
    _accuracy(output)
    _coverage(output)
