"""The observed rows that a result holds, under the user's names."""

import re
from collections.abc import Hashable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..data.covariates import Coding
from ..data.factors import for_each_group
from ..errors import InputError
from ..results.result import Result
from .style import choose

ROW = "row"
"""What stands for time, or for a row's place, among the things to draw a column against."""

_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?)?(?=$|[+-]\d\d:\d\d$|\d*$)")


class Across(NamedTuple):
    """A horizontal axis. If there are `levels`, the values are places among them."""

    label: str
    values: np.ndarray
    levels: list[str]
    dates: bool = False  # then the values are matplotlib's days


def time_axis(labels: list[str]) -> Across | None:
    """From the labels of rows, if they are numbers or dates, and rise."""
    from matplotlib.dates import date2num

    found = None
    with suppress(ValueError):
        if all(dates := [_DATE.match(label) for label in labels]):
            found = Across("date", date2num(np.array([x[0] for x in dates if x], "datetime64[us]")), [], True)
        else:
            found = Across("index", np.array(labels, float), [])
    return found if found and np.all(np.diff(found.values) > 0) else None


def has_rows(result: Result) -> bool:
    """Whether it holds the data themselves, and draws to set against them."""
    data = result.emulator and result.emulator.data
    return "rows" in result.info and bool(data and data["lengths"].sum() and len(result.weights))


class Observed:
    """A view of a result's data. Every array has the groups' rows end to end, and `owner` tells each row's group."""

    def __init__(self, result: Result) -> None:
        if result.emulator is None or not has_rows(result):
            raise InputError(
                "The result does not hold its data. Fit with nabc.indirect and nabc.Learned, or see its statistics "
                "with plots.predictions."
            )
        self.result, self.emulator, self.record = result, result.emulator, result.info["rows"]
        self.sets, self.columns = self.emulator.data_sets, list(self.record["columns"])
        self.groups: list[str] = [str(x) for x in result.info.get("groups", {}).get("labels", ())]
        self.inside = np.arange(self.sets.rows.shape[1]) < self.sets.lengths[:, None]
        (self.owner, self.place), self.values = np.nonzero(self.inside), self.sets.rows[self.inside]
        self.kind: str = self.record["kind"]
        if self.kind in ("independent", "series"):  # simulations may have shown it to be the other
            self.kind = result.info.get("learnt", {}).get("kind", self.kind)
        order = np.concatenate([np.zeros(0, int), *result.info.get("groups", {}).get("rows", ())])
        self._order = order if len(order) == len(self.owner) and self.kind != "statistics" else slice(None)
        self.stray = np.asarray(self.record.get("stray", np.zeros(len(self.owner))), bool)[self._order]
        self.stray_label = "set aside" if self.emulator.rows and self.emulator.rows.robust else "misfit"

    @cached_property
    def parameters(self) -> dict[str, np.ndarray]:
        """The draws of each parameter, by (draws, groups)."""
        return for_each_group(self.result.info.get("groups"), self.result.samples)

    @cached_property
    def residuals(self) -> np.ndarray | None:
        """By (rows, columns), if the law of the rows was learnt."""
        if "residuals" not in self.record or self.emulator.rows is None:
            return None
        found = np.full(self.values.shape, np.nan)
        sources = [column.source for column in self.emulator.rows.model.columns if not column.marker]
        found[:, sources] = self.record["residuals"][self._order]
        return found

    @cached_property
    def covariates(self) -> dict[str, Across]:
        """Those that vary."""
        if self.kind == "statistics" or not self.record["covariates"]["names"]:
            return {}
        coding, found, at = Coding(**self.record["covariates"]), {}, 0
        matrix, labels = coding.uncentred(self.sets.covariates[self.inside]), coding.labels
        dates = {label for label, kind in zip(labels, coding.column_kinds, strict=True) if kind == "date"}
        for name, levels, width in zip(coding.names, coding.levels, coding.widths, strict=True):
            if levels:
                found[name or "covariate"] = (matrix[:, at : at + width].argmax(axis=1), list(levels))
            else:
                found |= {labels[k]: (matrix[:, k], []) for k in range(at, at + width)}
            at += width
        return {name: Across(name, x, levels, name in dates) for name, (x, levels) in found.items() if np.ptp(x)}

    def column(self, name: str | None) -> int:
        """The place of a column, whose name may be left out if there is only one."""
        return self.columns.index(choose("name", name, self.columns))

    def group(self, label: Hashable) -> int | None:
        """The place of a group, if one is named."""
        if label is not None and not self.groups:
            raise InputError("The result has no groups.")
        if label is not None and str(label) not in self.groups:
            raise InputError(f"There is no group {label!r}. The first are {', '.join(map(repr, self.groups[:4]))}.")
        return None if label is None else self.groups.index(str(label))

    def across(self, name: str, rows: np.ndarray) -> Across:
        """A covariate or `ROW`, at some rows."""
        name = choose("against", name, [*self.covariates, ROW])
        if name in self.covariates:
            return self.covariates[name]._replace(values=self.covariates[name].values[rows])
        if self.kind == "statistics":
            return Across("group", np.arange(len(rows)), [self.groups[k] for k in self.owner[rows]])
        if self.record["labels"] and np.ptp(self.owner[rows]) == 0:
            found = time_axis(np.array(self.record["labels"])[self._order][rows].tolist())
            if found and (found.dates or not self.groups):  # a long table's numbers say nothing within a group
                return found
        return Across(
            "position" if self.kind == "vector" else "row" + " in its group" * bool(self.groups), self.place[rows], []
        )

    def telling_groups(self, count: int) -> list[int]:
        """A few to look at: up to a third with the largest residuals, and the rest spread from low values to high."""
        total = len(self.sets.lengths)
        if total <= count:
            return list(range(total))

        def sums(x: np.ndarray) -> np.ndarray:
            return np.bincount(self.owner, np.nan_to_num(x), total)

        sizes, worst = np.maximum(self.sets.lengths, 1), []
        if self.residuals is not None:
            excess = sums(np.nansum(self.residuals**2 - 1, axis=1)) / np.sqrt(sizes)
            worst = np.lexsort((-excess, -sums(self.stray)))[: count // 3].tolist()
        rest = [k for k in np.argsort(sums(self.values[:, 0]) / sizes, kind="stable").tolist() if k not in worst]
        left = count - len(worst)
        return worst + [rest[int((k + 0.5) * len(rest) / left)] for k in range(left)]
