"""Smooth rising maps that make each column of a table more nearly normal. They are chosen from the table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

PLAIN, ROOT, ARCSINH = range(3)
_WILD = 25.0  # the ratio of a column's far deviations to its usual ones, past which its tails are drawn in
_ROUGH = 10.0  # the same, for its far differences between neighbours
_GAIN = 0.02  # in log likelihood a row, that a map must bring


@dataclass(frozen=True)
class Warp:
    """Each column is shifted and scaled, and then left plain, or taken to a smoothed root or to its arcsinh."""

    kinds: np.ndarray
    origins: np.ndarray
    units: np.ndarray

    def __call__(self, table: Any, xp: Any = np) -> Any:
        x = (table - self.origins[None]) / self.units[None]
        if (self.kinds == ROOT).any():
            x = xp.where((self.kinds == ROOT)[None], x / xp.sqrt(xp.hypot(x, 1.0)), x)
        return xp.where((self.kinds == ARCSINH)[None], xp.arcsinh(x), x) if (self.kinds == ARCSINH).any() else x

    def _by_kind(self, plain: Any, root: Any, arcsinh: Any, xp: Any) -> Any:
        return xp.where((self.kinds == ROOT)[None], root, xp.where((self.kinds == ARCSINH)[None], arcsinh, plain))

    def log_slopes(self, table: Any, xp: Any = np) -> Any:
        """The log of each entry's derivative."""
        length = xp.hypot((table - self.origins[None]) / self.units[None], 1.0)
        root = xp.log((1 + length**-2.0) / 2) - 0.5 * xp.log(length)
        return self._by_kind(0.0, root, -xp.log(length), xp) - np.log(self.units)[None]

    def inverse(self, warped: Any, xp: Any = np) -> Any:
        """The table that gives these."""
        root = warped * xp.sqrt((warped**2 + xp.hypot(warped**2, 2.0)) / 2)
        return self.origins[None] + self.units[None] * self._by_kind(
            warped, root, xp.sinh(xp.clip(warped, -80, 80)), xp
        )


def usual_deviation(table: np.ndarray) -> np.ndarray:
    """Each column's median deviation from its median, among those that are not 0; or 1 if all are."""
    gaps = np.abs(table - np.median(table, axis=0))
    return np.array([np.median(x[x > 0]) if x.any() else 1.0 for x in gaps.T])


def _wild(table: np.ndarray, usual: np.ndarray, points: np.ndarray | None) -> np.ndarray:
    """Marks the columns with long tails. Far values that neighbouring `points` share are a steep slope, not a tail."""
    wild = np.quantile(np.abs(table - np.median(table, axis=0)), 0.99, axis=0) > _WILD * usual
    if points is not None and wild.any():
        first, second = np.transpose(KDTree(points).query(points, 2)[1])
        wild &= np.quantile(np.abs(table[first] - table[second]), 0.99, axis=0) > _ROUGH * usual
    return wild


def _candidates(
    table: np.ndarray, centre: np.ndarray, floors: np.ndarray, points: np.ndarray | None
) -> list[tuple[Warp, np.ndarray]]:
    """Each map, and the columns that it may serve. `floors` are the steps of discrete columns."""
    median, usual, ones = np.median(table, axis=0), usual_deviation(table), np.ones(table.shape[1], int)
    positive = (table.min(axis=0) >= -2 * floors) & (centre >= 0)
    knee = np.maximum(
        floors, np.maximum(0.2 * np.minimum(np.quantile(np.abs(table), 0.02, axis=0), np.abs(centre)), 1e-12 * usual)
    )
    wild = _wild(table, usual, points)
    near = np.maximum(np.quantile(np.abs(table - centre), 0.15, axis=0), np.maximum(floors, 1e-9 * usual))
    return [
        (Warp(PLAIN * ones, median, usual), ~wild),
        (Warp(ROOT * ones, 0.0 * median, knee), positive & ~wild),
        (Warp(ARCSINH * ones, 0.0 * median, knee), positive),
        (Warp(ARCSINH * ones, centre, 3 * usual), wild),
        (Warp(ARCSINH * ones, centre, near), wild),
    ]


def best_warp(
    table: np.ndarray,
    centre: np.ndarray,
    floors: np.ndarray,
    terms: np.ndarray,
    gain: float = _GAIN,
    points: np.ndarray | None = None,
) -> Warp:
    """The maps under which the columns are most likely to be jointly normal about a regression on `terms`.

    A column is judged given the others, since a map that bends a tight relation between two costs more than it gains.
    `points` are the parameters of each row, if the columns depend on any.
    """
    options, d = _candidates(table, centre, floors, points), table.shape[1]
    columns = np.concatenate([warp(table) for warp, _ in options], axis=1)
    scales = columns.std(axis=0) + 1e-300
    columns = (columns - columns.mean(axis=0)) / scales
    basis = np.linalg.qr(terms)[0]
    columns -= basis @ (basis.T @ columns)
    gram = columns.T @ columns / len(table) + 1e-12 * np.eye(len(scales))
    merits = np.stack([np.where(fit, warp.log_slopes(table).mean(axis=0), -np.inf) for warp, fit in options])
    merits = merits - np.log(scales).reshape(-1, d) + gain * (np.arange(len(options)) == 0)[:, None]
    every = np.arange(d)
    chosen = np.argmax(merits - 0.5 * np.log(np.diag(gram)).reshape(-1, d), axis=0)

    def total(chosen: np.ndarray) -> float:
        return merits[chosen, every].sum() - 0.5 * np.linalg.slogdet(gram[np.ix_(*[chosen * d + every] * 2)])[1]

    if len(table) > 5 * (d + terms.shape[1]):
        chosen = max([chosen, *(np.where(fit, k, chosen) for k, (_, fit) in enumerate(options))], key=total)
        for column in every:
            others, own = np.delete(chosen * d + every, column), np.arange(len(options)) * d + column
            shared = gram[np.ix_(others, own)]
            left = gram[own, own] - np.sum(shared * np.linalg.solve(gram[np.ix_(others, others)], shared), axis=0)
            chosen[column] = np.argmax(merits[:, column] - 0.5 * np.log(np.maximum(left, 1e-12)))
    return Warp(
        *(np.stack([vars(warp)[part] for warp, _ in options])[chosen, every] for part in ("kinds", "origins", "units"))
    )
