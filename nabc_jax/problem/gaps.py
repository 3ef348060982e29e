"""Entries that are missing in the observed data are left out of the simulations too."""

from contextlib import suppress
from typing import Any

import jax
import numpy as np

from ..errors import InputError
from ..summaries.protocol import Summary
from .named import kind_of
from .observed import Reader


def _gaps(part: Any) -> Any:
    if kind := kind_of(part):
        return part.isna() if kind in ("DataFrame", "Series") else part.isnull()
    return np.isnan(np.asarray(part, float))


def _any(gaps: Any) -> bool:
    return bool(np.any(gaps.to_dataarray() if kind_of(gaps) == "Dataset" else np.asarray(gaps)))


def _masked(part: Any, gaps: Any) -> Any:
    kind = kind_of(part)
    if kind in ("DataFrame", "Dataset"):
        return part.assign(
            **{name: _masked(part[name], gaps[name]) for name in gaps if name in part and _any(gaps[name])}
        )
    if np.shape(part) != gaps.shape:
        raise InputError(
            f"The data have gaps, so simulations must have their shape, {gaps.shape}, not {np.shape(part)}."
        )
    gaps = np.asarray(gaps)
    return part.where(~gaps) if kind else part.__array_namespace__().where(gaps, np.nan, part)


def _closed_up(part: Any, gaps: Any) -> Any:
    return part[np.flatnonzero(~gaps.reshape(len(gaps), -1).any(axis=1))]


class _GapReader(Reader):
    """Gives simulated data NaN where the observed have it or, if `close_up`, takes those rows out of both."""

    def __init__(self, summary: Summary, observed: Any, traced: bool, close_up: bool) -> None:
        self._mend, self._gaps = _closed_up if close_up else _masked, {}
        super().__init__(summary, observed, traced, names_first=True)

    def prepared(self, data: Any) -> Any:
        if self._by_name not in self._gaps:
            leaves = jax.tree_util.tree_leaves_with_path(super().prepared(self._observed))
            self._gaps[self._by_name] = {path: gaps for path, leaf in leaves if _any(gaps := _gaps(leaf))}
        data, gaps = super().prepared(data), self._gaps[self._by_name]
        if isinstance(data, dict) and not self.summary.extract:  # only what was observed can be compared
            data = {name: data[name] for name in self._observed if name in data}
        return (
            jax.tree_util.tree_map_with_path(lambda at, x: self._mend(x, gaps[at]) if at in gaps else x, data)
            if gaps
            else data
        )


def gap_reader(summary: Summary, observed: Any, traced: bool) -> Reader:
    """A function such as np.mean, which a NaN would spoil, gets the data without their incomplete rows."""

    def flat(reader: Reader) -> np.ndarray:
        return np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(reader.values))])

    reader = _GapReader(summary, observed, traced, close_up=False)
    if np.isnan(masked := flat(reader)).any():
        with suppress(Exception):  # the function needs the data whole
            closed = _GapReader(summary, observed, traced, close_up=True)
            if flat(closed).shape == masked.shape and np.isnan(flat(closed)).sum() < np.isnan(masked).sum():
                return closed
    return reader
