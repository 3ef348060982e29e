"""Data sets to draw beside the observed one: those that the fit kept, or else new ones from the learnt law."""

from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np

from ..estimators.interface import table_of
from ..results.emulator import Emulator, in_present_precision
from .observed import Observed

_DRAWS, _FEWEST, _IMAGES = 200, 40, 3
_FEWEST_KEPT = 20
_CELLS = 4_000_000  # network evaluations in one call. A row that looks back costs a pass over the whole table.
_PROGRAMS: WeakKeyDictionary[Emulator, dict[int, Callable[..., Any]]] = WeakKeyDictionary()


def _drawn(data: Observed, group: int, count: int, start: int, *design: np.ndarray) -> np.ndarray:
    """`design` is one table's rows, covariates and hidden rows. Each plot of a result shares the compiled program."""
    likelihood: Any = data.emulator.rows
    own, samples = data.result.info.get("groups", {}).get("own", ()), data.result.samples
    picks = np.linspace(0, len(data.result.weights) - 1, count).astype(int)
    theta = {
        name: samples[name][picks, group] if name in own else samples[name][picks] for name in data.emulator.shapes
    }
    points, programs = (
        likelihood.region.placed(table_of(data.emulator.shapes, theta))[0],
        _PROGRAMS.setdefault(data.emulator, {}),
    )
    with jax.enable_x64(True):
        if start not in programs:
            programs[start] = jax.jit(partial(in_present_precision(likelihood.model).drawn, start=start))
        rows, covariates, hidden = (x[None] for x in design)
        tables = np.repeat(rows.astype(float), count, axis=0)
        return np.asarray(programs[start](jax.random.key(group), points, tables, covariates, hidden))


def from_the_law(data: Observed) -> bool:
    """Whether `simulated` draws from the learnt law, and does not use the simulations that the fit kept.

    Those spread more widely than the posterior, and are too few for each group. But they stay true however long a
    series is, and vary in length as the simulator's do.
    """
    if (law := data.emulator.rows) is None:
        return False
    same_design = "example_groups" in data.record or not data.covariates
    if data.groups or not same_design or len(data.record.get("examples", ())) < _FEWEST_KEPT:
        return True
    return data.emulator.by_rows and data.kind == "independent" and not law.model.context.by_length


def simulated(data: Observed, group: int) -> np.ndarray:
    """Like one group's observed rows, by (draws, rows, columns). NaN stands where a data set has no such row."""
    length, (longest, columns), width = int(data.sets.lengths[group]), data.sets.rows.shape[1:], data.record["width"]
    found, law = np.asarray(data.record.get("examples", np.zeros((0, longest, columns))), float), data.emulator.rows
    if law is not None and from_the_law(data):
        count, rows = int(np.clip(_CELLS // 10 // longest, _FEWEST, _DRAWS)), longest
        if law.model.context.kind != "independent":
            count = _IMAGES if width else int(np.clip(_CELLS // longest**2, _FEWEST, _DRAWS))
            rows = min(longest, max(int((_CELLS / count) ** 0.5) // (width or 1), 1) * (width or 1))
        covariates = data.sets.covariates[group, :rows]
        found = _drawn(data, group, count, 0, np.zeros((rows, columns)), covariates, np.zeros(rows, bool))
    found = found[:, :length]
    return np.pad(found, ((0, 0), (0, length - found.shape[1]), (0, 0)), constant_values=np.nan)


def can_continue(data: Observed) -> bool:
    """Whether the result alone holds all that a forecast needs."""
    return data.kind == "series" and data.emulator.rows is not None and not data.record["covariates"]["names"]


def continued(data: Observed, group: int, ahead: int) -> np.ndarray:
    """One group's next rows, given its past, by (draws, rows, columns)."""
    length, hidden = int(data.sets.lengths[group]), data.emulator.hidden
    hidden = np.zeros(length, bool) if hidden is None else hidden[group, :length]
    rows = np.pad(data.sets.rows[group, :length], ((0, ahead), (0, 0)))
    count = int(np.clip(_CELLS // (len(rows) * ahead), _FEWEST, 5 * _DRAWS))
    return _drawn(data, group, count, length, rows, np.zeros((len(rows), 0)), np.pad(hidden, (0, ahead)))[:, length:]
