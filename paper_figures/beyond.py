"""Beyond the paper: `indirect` on the scoreboard, on the public benchmark, and on influenza.

Their studies take hours, so these are drawn from the committed tables at any scale.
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


def _scoreboard(output: Output) -> None:
    suites = {
        x: read_table(RESULTS / "scoreboard" / f"{x}_10000_cases.csv")
        for x in ("statistics", "rows", "unseen", "groups", "wide", "unseen-wide")
    }
    rows = [row for own in suites.values() for row in own]
    figure, axes = panels(["Error of means, in sds", "Error of sds, as a share"], 2, height=0.19 * len(rows))
    for ax, part in zip(axes, ("means", "sds"), strict=True):
        ax.plot(column(rows, part), range(len(rows)), "o", color=BLUE, label="real")
        for end in np.cumsum([len(own) for own in suites.values()])[:-1]:
            ax.axhline(end - 0.5, color=GREY, linewidth=0.6)
        ax.set_yticks(range(len(rows)), [row["case"] * (part == "means") for row in rows])
        ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel="root mean square")
    for suite, start in zip(suites, np.cumsum([0, *map(len, suites.values())]), strict=False):
        axes[1].text(0.98, start, suite, transform=axes[1].get_yaxis_transform(), ha="right", va="center", color=GREY)
    axes[0].plot(column(rows, "stated"), range(len(rows)), "|", color=VERMILION, markeredgewidth=2, label="stated")
    axes[0].legend(loc="upper right")
    for ax in axes:
        ax.set_xlim(left=0)
    output.figure("scoreboard", figure)


def draw(output: Output) -> None:
    """All three figures."""
    _scoreboard(output)
    _accuracy(output)
    _coverage(output)
