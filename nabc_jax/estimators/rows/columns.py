"""Each column of a table of rows, as the network sees it: rough normal scores, with a cell for each discrete value.

A continuous column may have *point masses*, such as a limit of detection. They are split off: a further column, the
*marker*, comes first and says whether the row has one. NaN is treated likewise where the simulator makes it.
"""

from dataclasses import replace
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ...numerics.arrays import AnyArray, array_namespace
from ..densities.rows import Cells
from ..warps import median_deviation

Values = Float[np.ndarray, "*shape"]
Sample = Float[np.ndarray, " values"]
Tables = Float[AnyArray, "sets rows columns"]

IMPOSSIBLE = -30.0
"""The log density of a value of a kind that no simulation gave."""

_SAMPLE = 40_000  # values from which a column is judged
_LEVELS = np.linspace(-3.4, 3.4, 69)  # the normal scores at which the map is fitted
_LEAST_RANGE = 0.03  # in normal scores, that a term of the map must span to be kept
_STRAIGHT = 100.0  # sds, within which a standardised column's map is as good as straight
_TAIL = 0.002  # of such a column's values on each side, which lie
_TAIL_SCORE = 4.0  # beyond this score at most, so that nearly all serve as inputs unclipped
_POINT_MASS = 0.002  # a share of the values that only a mass at one point gives
_LEAST_REPEATS = 5  # likewise, as a count
_MOST_POINT_MASSES = 3
_DISTINCT = 0.2  # a column is discrete if it has fewer distinct values than this share
_ON_LATTICE = 0.02  # in steps, how near the simulated values must lie to a lattice
_OFF_LATTICE = 0.05  # in steps, how far from it a value is impossible
_FINE = 1e-3  # of the usual deviation. Steps that are finer leave a column as good as continuous.
_OPEN = 40.0  # in normal scores, the reach of the cell of a column's least or greatest value
_AT_AN_END = 1e-3  # the share of the values at which that value counts as the true end
_ROUNDING = 1e-6  # relative, within which a value is at a point mass


class ScoreMap(eqx.Module):
    """A smooth rising map to normal scores: offset + sum of weights * arcsinh((x - centres) / scales)."""

    offset: float
    weights: Float[np.ndarray, " terms"]
    centres: Float[np.ndarray, " terms"]
    scales: Float[np.ndarray, " terms"]

    def __call__(self, x: Values) -> Values:
        xp = array_namespace(x, self)
        terms = zip(self.weights, self.centres, self.scales, strict=True)
        return xp.add(sum(w * xp.arcsinh((x - centre) / scale) for w, centre, scale in terms), self.offset)

    def log_slope(self, x: Values) -> Values:
        """The log of the map's derivative."""
        xp = array_namespace(x, self)
        terms = zip(self.weights, self.centres, self.scales, strict=True)
        return xp.log(sum(weight / xp.hypot(x - centre, scale) for weight, centre, scale in terms))

    def lookup_table(self) -> tuple[Sample, Sample]:
        """Scores and their values, which invert the map by interpolation. They lie close wherever a term bends."""
        offsets = np.sinh(np.linspace(-16, 16, 1601))[None]
        values = array_namespace(self).sort((self.centres[:, None] + self.scales[:, None] * offsets).ravel())
        return self(values), values


def fit_score_map(values: Sample, step: float) -> ScoreMap:
    """The few terms that best give the values' normal scores. Each is straight, or like a logarithm past its scale."""
    from scipy.optimize import nnls
    from scipy.special import ndtr

    values = np.sort(values + step * np.random.default_rng(0).uniform(-0.5, 0.5, len(values)))
    levels = _LEVELS[ndtr(-np.abs(_LEVELS)) * len(values) >= min(3, len(values) / 4)]
    usual = max(float(median_deviation(values[:, None])[0]), step)
    low, near_low, lower, middle, upper, near_high, high = np.quantile(values, [0, 0.01, 0.2, 0.5, 0.8, 0.99, 1])
    # The first is as good as straight. Those at the ends serve columns that span decades, or crowd against a limit.
    terms = [(middle, times * usual) for times in (30, 0.03, 0.3, 1.0, 3.0)] + [(lower, usual), (upper, usual)]
    terms += [(low, near_low - low), (low, lower - low), (high, high - near_high), (high, high - upper)]
    centres, scales = np.array(terms).T
    scales = np.maximum(scales, max(step / 2, 1e-9 * usual))
    basis = np.arcsinh((np.quantile(values, ndtr(levels))[:, None] - centres) / scales)
    precision = np.exp(-(levels**2) / 8)  # far quantiles are noisy
    weights = nnls((basis - np.average(basis, 0, precision**2)) * precision[:, None], levels * precision)[0]
    kept = weights * np.ptp(basis, axis=0) > _LEAST_RANGE
    if not kept.any():  # the column is constant
        return ScoreMap(0.0, np.ones(1), np.array([middle]), np.array([usual]))
    offset = np.average(levels - basis[:, kept] @ weights[kept], 0, precision**2)
    return ScoreMap(float(offset), weights[kept], centres[kept], scales[kept])


def _point_mass_numbers(x: Float[AnyArray, "*shape"], point_masses: Sample) -> Values:
    """For each value, 0 if it is ordinary, and k if it is at the kth point mass."""
    xp = array_namespace(x, point_masses)
    numbers = xp.zeros(x.shape)
    for number, point in enumerate(point_masses, 1):
        numbers += number * xp.where(xp.isnan(point), xp.isnan(x), xp.abs(x - point) <= _ROUNDING * xp.abs(point))
    return numbers


class Column(eqx.Module):
    """How one column of the data, or the marker of its point masses, is encoded."""

    source: int = eqx.field(static=True)  # the column of the data
    marker: bool = eqx.field(static=True)  # if so, its value is 0 for an ordinary row, and k at the kth point mass
    point_masses: Sample  # NaN may be one
    scores: ScoreMap
    step: float = eqx.field(static=True)  # between discrete values; 0 for a continuous column
    anchor: float  # one value that the column can have
    ends: Float[np.ndarray, " 2"]  # the least and greatest that there can be; infinite where the simulations show none

    def values(self, rows: Tables, inside: Bool[AnyArray, "sets rows"]) -> Float[np.ndarray, "sets rows"]:
        """The column's value in each row, or NaN. `inside` marks the rows that are part of their data set."""
        xp = array_namespace(rows)
        x = rows[..., self.source]
        if not len(self.point_masses):
            return xp.where(inside, x, np.nan)
        numbers = _point_mass_numbers(x, self.point_masses)
        if self.marker:
            return xp.where(inside & ~(xp.isnan(x) & (numbers == 0)), numbers, np.nan)
        return xp.where(inside & (numbers == 0), x, np.nan)

    def encode(self, x: Values) -> tuple[Cells, Values]:
        """The cells of these values; and what each adds to the network's log density to make that of the value."""
        xp = array_namespace(x)
        present = ~xp.isnan(x)
        x = xp.where(present, x, self.anchor)
        scores = self.scores(x)
        if not self.step:
            return Cells(scores, scores, 0 * scores, present), present * self.scores.log_slope(x)
        lower = xp.where(x < self.ends[0] + self.step / 2, -_OPEN, self.scores(x - self.step / 2))
        upper = xp.where(x > self.ends[1] - self.step / 2, _OPEN, self.scores(x + self.step / 2))
        is_impossible = xp.abs(x - self.nearest_possible(x)) > _OFF_LATTICE * self.step
        return Cells(scores, lower, upper - lower, present), IMPOSSIBLE * is_impossible

    def standardized(self, rows: Tables, inside: Bool[np.ndarray, "sets rows"]) -> Self:
        """The column with a map that is straight over these values, save the furthest, and gives them a unit sd."""
        values = self.values(rows, inside)
        low, middle, high = np.nanquantile(values, [_TAIL, 0.5, 1 - _TAIL])
        unit = max(high - middle, middle - low) / _TAIL_SCORE
        if not unit > 0:
            return self
        return replace(
            self, scores=ScoreMap(0.0, np.array([_STRAIGHT]), np.array([middle]), np.array([_STRAIGHT * unit]))
        )

    def nearest_possible(self, x: Values) -> Values:
        """The nearest values that the column can have."""
        if not self.step:
            return x
        xp = array_namespace(x)
        return xp.clip(self.anchor + self.step * xp.round((x - self.anchor) / self.step), *self.ends)


def lattice_step(values: Sample) -> float:
    """The spacing of values that are whole numbers, or else few and evenly spaced; or 0."""
    levels = np.unique(values)
    if len(levels) < 2:
        return 1.0
    gaps = np.diff(levels)
    if np.all(levels % 1 == 0):
        return float(np.gcd.reduce(gaps.astype(np.int64))) if np.abs(levels).max() < 2**53 else 0.0
    if len(levels) > _DISTINCT * len(values):
        return 0.0
    step = float(np.median(gaps[gaps < 1.5 * gaps.min()]))
    step = float(gaps.sum() / np.round(gaps / step).sum())  # which takes out the rounding of single gaps
    places = (levels - levels[0]) / step
    return step if np.abs(places - np.round(places)).max() < _ON_LATTICE else 0.0


def _fit_column(source: int, marker: bool, point_masses: Sample, values: Sample, step: float) -> Column:
    ends = np.array([values.min(), values.max()])
    is_closed = [step > 0 and np.mean(values == end) > _AT_AN_END for end in ends]
    ends = np.array([0.0, len(point_masses)]) if marker else np.where(is_closed, ends, [-np.inf, np.inf])
    anchor = float(np.sort(values)[len(values) // 2])
    return Column(source, marker, point_masses, fit_score_map(values, step), step, anchor, ends)


def _point_masses(values: Sample) -> Sample:
    levels, counts = np.unique(values, return_counts=True)
    commonest = np.argsort(-counts)[: min(_MOST_POINT_MASSES, len(levels) - 1)]
    return levels[commonest[counts[commonest] > max(_POINT_MASS * len(values), _LEAST_REPEATS)]]


def fit_columns(
    rows: Tables,
    counted: Bool[np.ndarray, "sets rows columns"],
    nan_is_value: Bool[np.ndarray, " columns"],
    rng: np.random.Generator,
) -> list[Column]:
    """The encoding of each column, from the `counted` values of simulated rows."""
    columns = []
    for source in range(rows.shape[2]):
        every = np.asarray(rows)[..., source][counted[..., source]]
        every = every[~np.isnan(every) | nan_is_value[source]].astype(float)
        sample = every[rng.integers(len(every), size=_SAMPLE)] if len(every) > _SAMPLE else every
        sample = np.r_[sample, np.nanmin(every), np.nanmax(every)] if np.isfinite(every).any() else np.r_[sample, 0.0]
        values = sample[~np.isnan(sample)]
        step = lattice_step(values)
        point_masses = np.full(int(nan_is_value[source]), np.nan)
        if not step:
            point_masses = np.r_[point_masses, _point_masses(values)]
            values = values[~np.isin(values, point_masses)]
        elif step < _FINE * median_deviation(values[:, None])[0] and np.mean(values == values.min()) < _POINT_MASS:
            step = 0.0
        if len(point_masses):
            columns.append(_fit_column(source, True, point_masses, _point_mass_numbers(sample, point_masses), 1.0))
        columns.append(_fit_column(source, False, point_masses, values, step))
    return columns


def column_values(columns: list[Column], rows: Tables, inside: Bool[AnyArray, "sets rows"]) -> Tables:
    """The values of all the encoded columns, markers included."""
    return array_namespace(rows).stack([column.values(rows, inside) for column in columns], axis=-1)


def encode_columns(columns: list[Column], rows: Tables, inside: Bool[AnyArray, "sets rows"]) -> tuple[Cells, Tables]:
    """What `Column.encode` gives, for all the columns. NumPy's cells are in float32, as the networks take them."""
    xp = array_namespace(rows)
    cells, log_jacobians = zip(*(column.encode(column.values(rows, inside)) for column in columns), strict=True)
    dtype = np.float32 if xp is np else float
    stacked = (xp.stack(field, axis=-1).astype(dtype) for field in zip(*cells, strict=True))
    return Cells(*stacked), xp.stack(log_jacobians, axis=-1)
