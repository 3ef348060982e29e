"""Each column of a table of rows, as the network sees it: rough normal scores, with a cell for each discrete value.

A value that a continuous column piles up at, such as a limit of detection, is split off: a further column, which
comes first, says whether the row has it. NaN is treated likewise where the simulator makes it. `xp` is NumPy or
`jax.numpy`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..densities.rows import Cells
from ..warps import usual_deviation

_SAMPLE = 40_000  # values from which a column is judged
_LEVELS = np.linspace(-3.4, 3.4, 69)  # the normal scores at which the map is fitted
_PILED = 0.002  # a share of the values that only a mass at one point gives
_MOST_PILES = 3
_REPEATS = 0.2  # a column is discrete if it has fewer distinct values than this share
_FINE = 1e-3  # of the usual deviation. Steps that are finer leave a column as good as continuous.
_OPEN = 40.0  # in normal scores, the reach of the cell of a column's least or greatest value
_AT_AN_END = 1e-3  # the share of the values at which that value counts as the true end
IMPOSSIBLE = -30.0  # the log density of a value of a kind that no simulation gave


@dataclass(frozen=True)
class ScoreMap:
    """A smooth rising map: offset + sum of weights * arcsinh((x - centres) / scales)."""

    offset: float
    weights: np.ndarray
    centres: np.ndarray
    scales: np.ndarray

    def __call__(self, x: Any, xp: Any = np) -> Any:
        terms = zip(self.weights, self.centres, self.scales, strict=True)
        return sum(weight * xp.arcsinh((x - centre) / scale) for weight, centre, scale in terms) + self.offset

    def log_slope(self, x: Any, xp: Any = np) -> Any:
        """The log of its derivative."""
        terms = zip(self.weights, self.centres, self.scales, strict=True)
        return xp.log(sum(weight / xp.hypot(x - centre, scale) for weight, centre, scale in terms))

    def inverse(self, scores: Any, xp: Any = np) -> Any:
        """By interpolation, on a grid that is fine wherever a term bends."""
        grid = np.unique(self.centres[:, None] + self.scales[:, None] * np.sinh(np.linspace(-16, 16, 1601)))
        return xp.interp(scores, self(grid), grid)


def _score_map(values: np.ndarray, step: float) -> ScoreMap:
    """The few terms that best give the values' normal scores. Each is straight, or like a logarithm past its scale."""
    from scipy.optimize import nnls
    from scipy.special import ndtr

    values = np.sort(values + step * np.random.default_rng(0).uniform(-0.5, 0.5, len(values)))
    levels = _LEVELS[ndtr(-np.abs(_LEVELS)) * len(values) >= min(3, len(values) / 4)]
    x, usual = np.quantile(values, ndtr(levels)), max(float(usual_deviation(values[:, None])[0]), step)
    low, near_low, lower, middle, upper, near_high, high = np.quantile(values, [0, 0.01, 0.2, 0.5, 0.8, 0.99, 1])
    # The first is as good as straight. Those at the ends serve columns that span decades, or crowd against a limit.
    terms = [
        (middle, 30 * usual),
        *((middle, k * usual) for k in (0.03, 0.3, 1.0, 3.0)),
        (lower, usual),
        (upper, usual),
    ]
    terms += [(low, near_low - low), (low, lower - low), (high, high - near_high), (high, high - upper)]
    centres, scales = np.array(terms).T
    scales = np.maximum(scales, max(step / 2, 1e-9 * usual))
    basis, trust = np.arcsinh((x[:, None] - centres) / scales), np.exp(-(levels**2) / 8)
    weights = nnls((basis - np.average(basis, 0, trust**2)) * trust[:, None], levels * trust)[0]
    kept = weights * np.ptp(basis, axis=0) > 0.03
    if not kept.any():  # the column is constant
        return ScoreMap(0.0, np.ones(1), np.array([middle]), np.array([usual]))
    offset = np.average(levels - basis[:, kept] @ weights[kept], 0, trust**2)
    return ScoreMap(float(offset), weights[kept], centres[kept], scales[kept])


@dataclass(frozen=True)
class Column:
    """How one column of the data, or the marker of its piles, is encoded."""

    source: int  # the column of the data
    marker: bool  # if so, its value is 0 for an ordinary row, and k for a row at the kth of `piles`
    piles: np.ndarray  # NaN may be one
    scores: ScoreMap
    step: float  # between discrete values; 0 for a continuous column
    anchor: float  # one discrete value
    ends: np.ndarray  # the least and greatest that there can be; infinite where the simulations show none

    def values(self, rows: Any, inside: Any, xp: Any = np) -> Any:
        """NaN where a row has none. `inside` marks the rows that are part of their data set."""
        x, kind = rows[..., self.source], 0.0
        for number, pile in enumerate(self.piles, 1):
            kind += number * (xp.isnan(x) if np.isnan(pile) else xp.abs(x - pile) <= 1e-6 * abs(pile))
        absent = xp.isnan(x) & (kind == 0) if self.marker else kind != 0
        return xp.where(absent | ~inside, np.nan, kind + xp.zeros(x.shape) if self.marker else x)

    def encoded(self, x: Any, xp: Any = np) -> tuple[Cells, Any]:
        """The cells of these values; and what each adds to the network's log density to make that of the value."""
        there = ~xp.isnan(x)
        x = xp.where(there, x, self.anchor)
        scores = self.scores(x, xp)
        if not self.step:
            return Cells(scores, scores, 0 * scores, there), there * self.scores.log_slope(x, xp)
        lower = xp.where(x < self.ends[0] + self.step / 2, -_OPEN, self.scores(x - self.step / 2, xp))
        upper = xp.where(x > self.ends[1] - self.step / 2, _OPEN, self.scores(x + self.step / 2, xp))
        return Cells(scores, lower, upper - lower, there), IMPOSSIBLE * (
            xp.abs(x - self.rounded(x, xp)) > 0.05 * self.step
        )

    def rounded(self, x: Any, xp: Any = np) -> Any:
        """The nearest values that the column can have."""
        return (
            xp.clip(self.anchor + self.step * xp.round((x - self.anchor) / self.step), *self.ends) if self.step else x
        )


def _step(values: np.ndarray) -> float:
    """The spacing of values that are whole numbers, or else few and evenly spaced; or 0."""
    levels = np.unique(values)
    if len(levels) < 2:
        return 1.0
    if np.all(levels % 1 == 0):
        return float(np.gcd.reduce(np.diff(levels).astype(np.int64))) if np.abs(levels).max() < 2**53 else 0.0
    gaps = np.diff(levels)
    if len(levels) > _REPEATS * len(values):
        return 0.0
    step = float(np.median(gaps[gaps < 1.5 * gaps.min()]))
    step = float(gaps.sum() / np.round(gaps / step).sum())  # which takes out the rounding of single gaps
    places = (levels - levels[0]) / step
    return step if np.abs(places - np.round(places)).max() < 0.02 else 0.0


def _column(source: int, marker: bool, piles: np.ndarray, values: np.ndarray, step: float) -> Column:
    ends = np.array([values.min(), values.max()])
    closed = [step > 0 and (marker or np.mean(values == end) > _AT_AN_END) for end in ends]
    ends = np.array([0.0, len(piles)]) if marker else np.where(closed, ends, [-np.inf, np.inf])
    return Column(source, marker, piles, _score_map(values, step), step, float(np.sort(values)[len(values) // 2]), ends)


def columns_for(rows: np.ndarray, counted: np.ndarray, own_nan: np.ndarray, rng: np.random.Generator) -> list[Column]:
    """From simulated rows. `counted` marks the values to judge by, and `own_nan` the columns in which
    NaN is a value.
    """
    columns = []
    for source in range(rows.shape[2]):
        every = rows[..., source][counted[..., source]]
        every = every[~np.isnan(every) | own_nan[source]].astype(float)
        sample = every[rng.integers(len(every), size=_SAMPLE)] if len(every) > _SAMPLE else every
        sample = np.r_[sample, np.nanmin(every), np.nanmax(every)] if np.isfinite(every).any() else np.r_[sample, 0.0]
        values = sample[~np.isnan(sample)]
        step, piles = _step(values), np.full(int(own_nan[source]), np.nan)
        if not step:
            levels, counts = np.unique(values, return_counts=True)
            order = np.argsort(-counts)[: min(_MOST_PILES, len(levels) - 1)]
            piles = np.r_[piles, levels[order[counts[order] > max(_PILED * len(values), 5)]]]
            values = values[~np.isin(values, piles)]
        elif step < _FINE * usual_deviation(values[:, None])[0] and np.mean(values == values.min()) < _PILED:
            step = 0.0
        if len(piles):
            marker = _column(source, True, piles, np.zeros(2), 1.0)
            columns.append(
                _column(source, True, piles, marker.values(np.repeat(sample[:, None], source + 1, 1), np.True_), 1.0)
            )
        columns.append(_column(source, False, piles, values, step))
    return columns


def encoded(columns: list[Column], rows: Any, inside: Any, xp: Any = np) -> tuple[Cells, Any]:
    """The cells of all columns, and `Column.encoded`'s addition, by (sets, rows, columns)."""
    parts, additions = zip(*(column.encoded(column.values(rows, inside, xp), xp) for column in columns), strict=True)
    cells = (xp.stack(part, axis=-1).astype(np.float32 if xp is np else float) for part in zip(*parts, strict=True))
    return Cells(*cells), xp.stack(additions, axis=-1)
