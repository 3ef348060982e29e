"""Smooth rising maps that make each column of a matrix more nearly normal. They are chosen from the matrix."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from ..numerics.arrays import array_namespace

Matrix = Float[np.ndarray, "points columns"]
ByColumn = Float[np.ndarray, " columns"]

PLAIN, ROOT, ARCSINH = range(3)
_HEAVY = 25.0  # the ratio of a column's far deviations to its usual ones, past which its tails are drawn in
_ROUGH = 10.0  # the same, for its far differences between neighbours
_FAR = 0.99  # the quantile that counts as far
_GAIN = 0.02  # in log likelihood a point, that a map must bring
_LARGEST_SINH = 80.0  # whose sinh is finite in float32
_POINTS_FOR_A_COLUMN = 5  # without which columns are judged one by one


class Warp(eqx.Module):
    """Each column is shifted and scaled, and then left plain, or taken to a smoothed root or to its arcsinh."""

    kinds: Int[np.ndarray, " columns"]
    origins: ByColumn
    units: ByColumn

    def _by_kind(self, plain: Matrix | float, root: Matrix, arcsinh: Matrix) -> Matrix:
        xp = array_namespace(root)
        kinds = self.kinds[None]
        return xp.where(kinds == ROOT, root, xp.where(kinds == ARCSINH, arcsinh, plain))

    def __call__(self, values: Matrix) -> Matrix:
        x = (values - self.origins[None]) / self.units[None]
        xp = array_namespace(x)
        if xp is np and np.all(self.kinds == PLAIN):
            return x
        return self._by_kind(x, x / xp.sqrt(xp.hypot(x, 1.0)), xp.arcsinh(x))

    def log_slopes(self, values: Matrix) -> Matrix:
        """The log of each entry's derivative."""
        x = (values - self.origins[None]) / self.units[None]
        xp = array_namespace(x)
        length = xp.hypot(x, 1.0)
        of_root = xp.log((1 + length**-2.0) / 2) - 0.5 * xp.log(length)
        return self._by_kind(0.0, of_root, -xp.log(length)) - xp.log(self.units)[None]

    def inverse(self, warped: Matrix) -> Matrix:
        """The values that the map takes to these."""
        xp = array_namespace(warped)
        of_root = warped * xp.sqrt((warped**2 + xp.hypot(warped**2, 2.0)) / 2)
        of_arcsinh = xp.sinh(xp.clip(warped, -_LARGEST_SINH, _LARGEST_SINH))
        return self.origins[None] + self.units[None] * self._by_kind(warped, of_root, of_arcsinh)


def median_deviation(values: Matrix) -> ByColumn:
    """Each column's median deviation from its median, among those that are not 0; or 1 if all are."""
    deviations = np.abs(values - np.median(values, axis=0))
    return np.array([np.median(x[x > 0]) if x.any() else 1.0 for x in deviations.T])


def _has_heavy_tails(values: Matrix, usual: ByColumn, parameters: Matrix | None) -> Bool[np.ndarray, " columns"]:
    """Marks the columns with long tails. Far values that neighbouring parameters share are a slope, not a tail."""
    heavy = np.quantile(np.abs(values - np.median(values, axis=0)), _FAR, axis=0) > _HEAVY * usual
    if parameters is not None and heavy.any():
        from scipy.spatial import KDTree  # slow to import, and seldom needed

        first, second = np.transpose(KDTree(parameters).query(parameters, 2)[1])
        heavy &= np.quantile(np.abs(values[first] - values[second]), _FAR, axis=0) > _ROUGH * usual
    return heavy


class _Candidate(NamedTuple):
    warp: Warp
    suits: Bool[np.ndarray, " columns"]


def _candidates(values: Matrix, centre: ByColumn, steps: ByColumn, parameters: Matrix | None) -> list[_Candidate]:
    """The maps to choose among: none, a root or a logarithm about 0, and two that draw heavy tails in."""
    usual = median_deviation(values)
    ones = np.ones(values.shape[1], int)
    zeros = np.zeros(values.shape[1])
    positive = (values.min(axis=0) >= -2 * steps) & (centre >= 0)
    heavy = _has_heavy_tails(values, usual, parameters)
    smallest = np.minimum(np.quantile(np.abs(values), 0.02, axis=0), np.abs(centre))
    knee = np.maximum(steps, np.maximum(0.2 * smallest, 1e-12 * usual))  # below which the map is straight
    near = np.maximum(np.quantile(np.abs(values - centre), 0.15, axis=0), np.maximum(steps, 1e-9 * usual))
    return [
        _Candidate(Warp(PLAIN * ones, np.median(values, axis=0), usual), ~heavy),
        _Candidate(Warp(ROOT * ones, zeros, knee), positive & ~heavy),
        _Candidate(Warp(ARCSINH * ones, zeros, knee), positive),
        _Candidate(Warp(ARCSINH * ones, centre, 3 * usual), heavy),
        _Candidate(Warp(ARCSINH * ones, centre, near), heavy),
    ]


def best_warp(
    values: Matrix,
    centre: ByColumn,
    steps: ByColumn,
    terms: Float[np.ndarray, "points terms"],
    gain: float = _GAIN,
    parameters: Matrix | None = None,
) -> Warp:
    """The maps under which the columns are most likely to be jointly normal about a regression on `terms`.

    A column is judged given the others, since a map that bends a tight relation between two costs more than it gains.

    Args:
        values: What is to be warped.
        centre: Where the maps are to be finest.
        steps: The spacing of each discrete column's values; 0 for the others.
        terms: Those of the regression.
        gain: In log likelihood a point, that a map must bring.
        parameters: Those of each point, if the columns depend on any.
    """
    candidates = _candidates(values, centre, steps, parameters)
    count = values.shape[1]
    columns = np.arange(count)
    warped = np.concatenate([warp(values) for warp, _ in candidates], axis=1)
    scales = warped.std(axis=0) + 1e-300
    residuals = (warped - warped.mean(axis=0)) / scales
    basis = np.linalg.qr(terms)[0]
    residuals -= basis @ (basis.T @ residuals)
    covariance = residuals.T @ residuals / len(values) + 1e-12 * np.eye(len(scales))
    log_jacobians = [np.where(suits, warp.log_slopes(values).mean(axis=0), -np.inf) for warp, suits in candidates]
    merits = np.stack(log_jacobians) - np.log(scales).reshape(-1, count)
    merits[PLAIN] += gain
    chosen = np.argmax(merits - 0.5 * np.log(np.diag(covariance)).reshape(-1, count), axis=0)

    def log_likelihood(choice: Int[np.ndarray, " columns"]) -> float:
        places = choice * count + columns
        return merits[choice, columns].sum() - 0.5 * np.linalg.slogdet(covariance[np.ix_(places, places)])[1]

    if len(values) > _POINTS_FOR_A_COLUMN * (count + terms.shape[1]):
        all_alike = [np.where(suits, number, chosen) for number, (_, suits) in enumerate(candidates)]
        chosen = max([chosen, *all_alike], key=log_likelihood)
        for column in columns:
            others = np.delete(chosen * count + columns, column)
            options = np.arange(len(candidates)) * count + column
            shared = covariance[np.ix_(others, options)]
            explained = np.sum(shared * np.linalg.solve(covariance[np.ix_(others, others)], shared), axis=0)
            variances = np.maximum(covariance[options, options] - explained, 1e-12)
            chosen[column] = np.argmax(merits[:, column] - 0.5 * np.log(variances))
    fields = (np.stack([getattr(warp, name) for warp, _ in candidates]) for name in ("kinds", "origins", "units"))
    return Warp(*(field[chosen, columns] for field in fields))
