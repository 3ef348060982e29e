"""The observed statistics, over those that the fitted model simulates."""

import re
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..results.result import Result
from ..results.text import printable
from .marks import strays
from .observations import data
from .observed import has_rows
from .style import BLUE, VERMILION, axes, choose, label_axes, legend_above

_FEWEST = 10  # simulations
_MOST_NAMED = 16
_OTHERS, FEATURES = "single statistics", "features of the data"


class Group(NamedTuple):
    """Statistics that share a plot. Only a series has `places`: their positions in it."""

    labels: list[str]
    places: list[int] | None
    observed: np.ndarray
    simulated: np.ndarray


def _in_number_order(label: str) -> list[str]:
    """So that age3 comes before age12."""
    return [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", label)]


def groups_of(result: Result) -> dict[str, Group]:
    """Each vector of statistics, then the single ones together, and the features that any were learnt from."""
    test = next((test for test in result.tests.values() if test.kind == "Statistics"), None)
    if test is None or "statistics" not in result.info:
        return {}
    labels, learned = (result.info["statistics"][part] for part in ("labels", "learned"))
    simulated = np.asarray(test.examples, float).reshape(-1, len(labels))
    simulated = simulated[np.isfinite(simulated).all(axis=1)]
    if len(simulated) < _FEWEST:
        return {}
    vectors: dict[str, dict[int, int]] = {}
    for column, label in enumerate(labels):
        if match := re.fullmatch(r"(.*)\[(\d+)(,\d+)?\]", label, re.DOTALL):  # a matrix has a series in each column
            vectors.setdefault(match[1] + (f"[:{match[3]}]" if match[3] else ""), {})[column] = int(match[2])

    def group(columns: list[int], places: list[int] | None = None) -> Group:
        return Group([labels[k] for k in columns], places, np.asarray(test.observed)[columns], simulated[:, columns])

    # Where features are learnt, a vector is a bank of them, in no order that means anything.
    banks = result.info["statistics"]["features"]
    series = {stem: at for stem, at in vectors.items() if len(at) >= 6 and not (banks and learned[next(iter(at))])}
    found = {stem: group(list(at), list(at.values())) for stem, at in series.items()}
    left = sorted(set(range(len(labels))).difference(*series.values()), key=lambda k: _in_number_order(labels[k]))
    for name, wanted in ((_OTHERS, False), (FEATURES, True)):
        if columns := [k for k in left if learned[k] == wanted]:
            found[name + "'" * (name in found)] = group(columns)
    return found


def set_aside(result: Result) -> set[str]:
    """The labels of the statistics that a robust fit left out."""
    if result.outliers is None or result.emulator is None or result.emulator.by_rows:
        return set()
    return {label for label, chance in zip(result.emulator.labels, result.outliers, strict=True) if chance > 0.5}


def predictions(result: Result, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the observed statistics over the bands that hold 50% and 95% of simulations from the posterior.

    A vector is drawn as a series. Single statistics share a plot, each in units of its own spread. Those that
    a robust fit set aside are marked. A fit that kept rows and no statistics is drawn by `data`.

    Args:
        result: A fit with `Statistics` or `Learned`, or one by `indirect`.
        name: A vector's label, "single statistics" or "features of the data". It may be left out if there is one.
        ax: Where to draw. By default, on a new figure.
    """
    groups = groups_of(result)
    if not groups and has_rows(result):
        return data(result, name, ax=ax)
    name = choose("name", name, groups)
    (labels, places, observed, simulated), ax = groups[name], axes(ax)
    bands = np.quantile(simulated, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0)
    aside = np.isin(labels, list(set_aside(result)))
    if places is not None:
        ax.fill_between(places, bands[0], bands[4], color=BLUE, alpha=0.2, linewidth=0, label="predicted, 95%")
        ax.fill_between(places, bands[1], bands[3], color=BLUE, alpha=0.4, linewidth=0, label="50%")
        ax.plot(places, observed, "o", color=VERMILION, markersize=4 if len(places) < 60 else 2, label="observed")
        strays(ax, np.array(places)[aside], observed[aside], "set aside")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        label_axes(ax, "position", name)
    else:
        spread, across = simulated.std(axis=0), np.arange(len(labels))
        centre, unit = bands[2], np.where(spread > 0, spread, 1.0)
        bands, width = (bands - centre) / unit, float(np.clip(150 / len(labels), 1, 8))
        ax.vlines(across, bands[0], bands[4], color=BLUE, alpha=0.2, linewidth=width, label="predicted, 95%")
        ax.vlines(across, bands[1], bands[3], color=BLUE, alpha=0.4, linewidth=width, label="50%")
        ax.plot(
            across, (observed - centre) / unit, "o", color=VERMILION, markersize=min(width + 1, 5), label="observed"
        )
        strays(ax, across[aside], ((observed - centre) / unit)[aside], "set aside")
        label_axes(ax, name, "sds from the predicted median")
        ax.set_xlim(-0.7, len(labels) - 0.3)
        if len(labels) <= _MOST_NAMED:
            names = [printable(label)[-20:] for label in labels]
            ax.set_xticks(across, names, rotation=40, ha="right", fontsize="small", parse_math=False, usetex=False)
    legend_above(ax, from_zero=False)
    return ax
