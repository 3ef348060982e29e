"""Where a figure finds its study and puts its files, and the style that all figures share."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from string import ascii_uppercase
from typing import Any

import numpy as np
from matplotlib import rcsetup
from matplotlib.figure import Figure

from experiments.study import Arrays, Study
from nabc_jax.plots.style import BLUE, GREY, VERMILION, new_figure, save_figure

GREEN, ORANGE, PURPLE, SKY = "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, GREY)
"""Okabe and Ito's colours, which stay apart under colour blindness."""

STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": rcsetup.cycler(color=COLOURS),
    "legend.frameon": False,
    "legend.fontsize": 8,
    "image.cmap": "cividis",
}


@dataclass(frozen=True)
class Output:
    """One call of `python -m paper_figures`."""

    folder: Path
    scale: str
    saved: Path

    def study(self, name: str) -> Study:
        """The study, which runs now if its output is missing."""
        return Study(name, self.scale, self.saved).finished()

    def figure(self, name: str, figure: Figure) -> None:
        """Write a figure as PNG and PDF."""
        for suffix in ("png", "pdf"):
            save_figure(figure, self.folder / f"{name}.{suffix}")
        print(self.folder / f"{name}.png")

    def table(self, name: str, title: str, rows: Sequence[Sequence[str]], note: str = "") -> None:
        """Write a table, whose first row is its header, as PNG and PDF."""
        widths = [max(len(row[column]) for row in rows) + 3 for column in range(len(rows[0]))]
        lines = len(rows) + 2.5 + len(note.splitlines())
        figure = new_figure(0.068 * max(sum(widths), 0.9 * max(map(len, [title, *note.splitlines()]))), 0.21 * lines)
        ax = figure.subplots()
        ax.set(xlim=(0, sum(widths)), ylim=(lines - 1.5, -1.5))
        ax.set_axis_off()
        ax.text(0, -1.1, title, va="center", weight="bold")
        for line, row in enumerate(rows):
            for column, cell in enumerate(row):
                ax.text(sum(widths[:column]), line, cell, va="center", weight="bold" if line == 0 else "normal")
        ax.hlines([-0.5, 0.5, len(rows) - 0.5], 0, sum(widths), color="black", linewidth=0.6)
        ax.text(0, len(rows), note, va="top", fontsize=8, color="#444444")
        self.figure(name, figure)


def column(rows: Sequence[dict[str, Any]], name: str) -> np.ndarray:
    """One column of a saved table."""
    return np.array([row[name] for row in rows], float)


def map_errors(ax: Any, growth: Arrays, parameter: int, symbol: str) -> None:
    """Each data set's error of the MAP estimate against n, with a fixed upper tolerance and a calibrated one."""
    for rule, (label, colour, shift) in enumerate((("τ⁺ fixed", VERMILION, 0.95), ("τ⁺ calibrated", BLUE, 1.05))):
        errors = growth["errors"][:, rule, :, parameter]
        ax.plot(np.repeat(growth["sizes"] * shift, errors.shape[1]), errors.ravel(), ".", color=colour, label=label)
    ax.set(xscale="log", xlabel="n = m", ylabel=f"ABC* less exact MAP of {symbol}")
    ax.set_xticks(growth["sizes"], growth["sizes"].astype(str))
    ax.set_xticks([], minor=True)
    ax.legend(loc="upper left")


def panels(titles: Sequence[str], columns: int, first: str = "A", height: float = 3.0) -> tuple[Figure, list[Any]]:
    """A figure with one lettered Axes for each title."""
    rows = -(-len(titles) // columns)
    figure = new_figure(3.7 * columns, height * rows)
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(len(titles))]
    for ax, letter, title in zip(axes, ascii_uppercase[ascii_uppercase.index(first) :], titles, strict=False):
        ax.set_title(rf"$\bf{{{letter}}}$  {title}" if len(titles) > 1 else title)
    return figure, axes
