"""Data sets to draw beside the observed one: those that the fit kept, or else new ones from the learnt law."""

import numpy as np

from ..estimators.drawing import draw_rows
from ..estimators.parameters import flatten_parameters
from .observed import Observed

_DRAWS, _FEWEST, _IMAGES = 200, 40, 3
_FEWEST_KEPT = 20
_CELLS = 4_000_000  # network evaluations in one call. A row that looks back costs a pass over the whole table.


def _drawn(data: Observed, group: int, count: int, covariates: np.ndarray, past: int = 0) -> np.ndarray:
    """One group's rows after its first `past`, at so many of the posterior's draws."""
    assert data.emulator.rows is not None
    picks = np.linspace(0, len(data.result.weights) - 1, count).astype(int)
    theta = {name: x[picks, group] for name, x in data.parameters.items()}
    parameters = flatten_parameters(data.emulator.shapes, theta)
    masked = None if data.sets.masked is None else data.sets.masked[group, :past]
    rng = np.random.default_rng(group)
    return draw_rows(data.emulator.rows, parameters, covariates[None], rng, data.sets.rows[group, :past], masked)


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
        found = _drawn(data, group, count, data.sets.covariates[group, :rows])
    found = found[:, :length]
    return np.pad(found, ((0, 0), (0, length - found.shape[1]), (0, 0)), constant_values=np.nan)


def can_continue(data: Observed) -> bool:
    """Whether the result alone holds all that a forecast needs."""
    return data.kind == "series" and data.emulator.rows is not None and not data.record["covariates"]["names"]


def continued(data: Observed, group: int, ahead: int) -> np.ndarray:
    """One group's next rows, given its past, by (draws, rows, columns)."""
    length = int(data.sets.lengths[group])
    count = int(np.clip(_CELLS // ((length + ahead) * ahead), _FEWEST, 5 * _DRAWS))
    return _drawn(data, group, count, np.zeros((length + ahead, 0)), length)
