"""Whole numbers that a simulator makes from a parameter, as round(population * share) is.

The first row's totals are tied to such a number exactly, though to the parameter itself only roughly.
"""

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ..parameters import Parameters

_SAMPLE = 1500  # simulations
_REACH = 0.05  # of a regression's slope, within which the multiplier is sought
_MOST_TRIED = 2000  # multipliers
_LEAST_STEPS = 2.0  # counts, by which a parameter's sd must move a column
_AT_THE_EDGE = 0.1  # the share of the simulations whose column must lie at one end of its distance from the count
_OFFSETS = 0.5, 0.0  # that round to the nearest, and downwards


class Counts(eqx.Module):
    """Each count is floor(multiplier * parameter + offset). Files store these fields."""

    places: Int[np.ndarray, " counts"]  # among the parameters
    multipliers: Float[np.ndarray, " counts"]
    offsets: Float[np.ndarray, " counts"]

    def __call__(self, parameters: Parameters) -> Float[np.ndarray, "points counts"]:
        return np.floor(self.multipliers * parameters[:, self.places] + self.offsets)


def _best_count(parameter: np.ndarray, values: np.ndarray, slope: float) -> tuple[float, float, float]:
    """The share of the values at their least or greatest distance from a count, and that count's two numbers."""
    reach = min(int(_REACH * abs(slope)) + 1, _MOST_TRIED // 2)
    multipliers = np.round(abs(slope)) + np.arange(-reach, reach + 1)
    found = []
    for offset in _OFFSETS:
        distances = values[:, None] - np.sign(slope) * np.floor(multipliers * parameter[:, None] + offset)
        shares = np.max([np.mean(distances == end(distances, axis=0), axis=0) for end in (np.min, np.max)], axis=0)
        found.append((float(shares.max()), float(multipliers[shares.argmax()]), offset))
    return max(found)


def _slopes(terms: Float[np.ndarray, "sets terms"], values: np.ndarray) -> Float[np.ndarray, " terms"]:
    return np.linalg.lstsq(terms - terms.mean(axis=0), values)[0]


def find_counts(parameters: Parameters, first_rows: Float[np.ndarray, "sets columns"]) -> Counts:
    """For each parameter, any count from which a column of the first rows starts, alone or with the columns before."""
    parameters, rows = parameters[:_SAMPLE], first_rows[:_SAMPLE]
    rows = rows[:, np.all(rows % 1 == 0, axis=0)]
    found = {}
    for column, values in enumerate(rows.T):
        of_earlier = np.round(_slopes(np.hstack([rows[:, :column], parameters]), values)[:column])
        for total in [values, *[values - rows[:, :column] @ of_earlier] * bool(of_earlier.any())]:
            for place, (parameter, slope) in enumerate(zip(parameters.T, _slopes(parameters, total), strict=True)):
                if abs(slope) * parameter.std() > _LEAST_STEPS and np.any(parameter % 1):
                    found[place] = max(found.get(place, ()), _best_count(parameter, total, slope))
    kept = np.array([(place, *count[1:]) for place, count in found.items() if count[0] > _AT_THE_EDGE]).reshape(-1, 3)
    return Counts(kept[:, 0].astype(int), kept[:, 1], kept[:, 2])
