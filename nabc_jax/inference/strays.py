"""Stray rows of a series or a grid, which must not pass into what later rows look at."""

from dataclasses import replace

import numpy as np

from ..estimators.interface import DataSets, table_of
from ..estimators.rows.likelihood import RowLikelihood
from ..numerics.rows import take
from ..problem.priors.coordinates import Coordinates
from ..problem.priors.prior import Theta
from ..results.emulator import Emulator
from .posterior import EmulatedPosterior

_DRAWS = 64  # of the posterior, that decide which rows are stray
_PASSES = 12  # each settles at least the first of every run of suspects


def hidden_rows(likelihood: RowLikelihood, data: DataSets, table: np.ndarray) -> np.ndarray:
    """By (data sets, rows), those that are more likely stray than not. The rows of `table` go to the sets in turn.

    A stray value makes the next rows look stray too. So each pass hides only suspects that follow no other.
    """
    which, hidden = np.arange(len(table)) % len(data.rows), np.zeros(data.rows.shape[:2], bool)
    context = likelihood.model.context
    reach = [*context.lags[context.lags > 0], *([1, context.width] if context.width else [])]
    for _ in range(_PASSES):
        chances = likelihood.stray_chances(table, likelihood.encoded(data, hidden=hidden), which)
        suspects = chances.reshape(-1, *hidden.shape).mean(axis=0) > 0.5
        fresh, after = suspects & ~hidden, np.zeros_like(hidden)
        for lag in reach:
            after[:, lag:] |= fresh[:, :-lag]
        if np.array_equal(hidden, new := suspects & (hidden | ~after)):
            break
        hidden = new
    return hidden


def with_strays_hidden(
    emulator: Emulator, coordinates: Coordinates, starts: Theta, rng: np.random.Generator
) -> Emulator:
    """If it is robust, and of one data set whose rows look back. Its posterior is sought from the `starts`."""
    if emulator.by_rows and emulator.likelihood.robust and emulator.likelihood.model.context.kind != "independent":
        for _ in range(2):  # the rows that seem stray depend a little on the parameters, and those on them
            starts = EmulatedPosterior(emulator, coordinates, rng).adapted(starts, 1.0)["theta"]
            table = table_of(emulator.shapes, take(starts, slice(_DRAWS)))
            emulator = replace(emulator, hidden=hidden_rows(emulator.likelihood, emulator.data_sets, table))
    return emulator
