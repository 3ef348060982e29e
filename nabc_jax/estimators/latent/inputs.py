"""What the network of a latent value is given: the data ahead of its row, and the path behind it.

Both are summed up by their nearest rows and by averages that fade with distance, as a Kalman smoother's weights do.
"""

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..densities.rows import INPUT_BOUND
from ..rows.columns import ScoreMap, fit_score_map, lattice_step
from ..warps import median_deviation
from .paths import Seen

Tables = Float[np.ndarray, "sets rows columns"]
Row = Float[np.ndarray, "sets columns"]
Features = Float[np.ndarray, "sets features"]

_SAMPLE = 20_000  # values from which a column is judged
_LARGEST = 1e30  # that is cast to float32
_ROWS_AHEAD = 5  # that are given one by one, the row's own among them
_COVARIATES_AHEAD = 3  # likewise
_SPANS_AHEAD = 3, 8, 24  # rows over which an average of the later ones fades
_SPANS_BEHIND = 3, 12
_PLACES = 6  # bumps along a series, by which its law may change with time
_BLOCKS = 12  # of a whole path, whose means describe it


class Scaling(eqx.Module):
    """How one column becomes inputs of modest size. Files store these fields."""

    score_map: ScoreMap
    mean: float
    sd: float
    change: float  # a usual difference between two rows

    @classmethod
    def of(cls, values: Float[np.ndarray, "sets rows"], rng: np.random.Generator) -> "Scaling":
        """The scaling that suits these values, some of which may be NaN."""

        def sample(every: np.ndarray) -> np.ndarray:
            every = every[np.isfinite(every)]
            return every[rng.integers(len(every), size=min(len(every), _SAMPLE))] if len(every) else np.zeros(1)

        levels = sample(values)
        step = lattice_step(levels)
        change = step or float(median_deviation(sample(np.diff(values))[:, None])[0])
        return cls(fit_score_map(levels, step), float(levels.mean()), float(levels.std()) or 1.0, change)


def _bounded(x: np.ndarray) -> np.ndarray:
    return np.clip(np.where(np.isnan(x), 0.0, x), -INPUT_BOUND, INPUT_BOUND).astype(np.float32)


def scores_of(scalings: list[Scaling], values: Float[np.ndarray, "... columns"]) -> Float[np.ndarray, "... columns"]:
    """Rough normal scores, with 0 for NaN."""
    scores = np.zeros(values.shape, np.float32)
    for column, scaling in enumerate(scalings):
        if not np.isnan(own := values[..., column]).all():
            terms = scaling.score_map  # centred in float64, and then in float32, whose arcsinh is far quicker
            scaled = np.clip((own[..., None] - terms.centres) / terms.scales, -_LARGEST, _LARGEST).astype(np.float32)
            scores[..., column] = np.arcsinh(scaled) @ terms.weights.astype(np.float32) + terms.offset
    return _bounded(scores)


def _standardized(scalings: list[Scaling], values: np.ndarray) -> np.ndarray:
    return _bounded((values - [x.mean for x in scalings]) / [x.sd for x in scalings])


def _logarithmic(scalings: list[Scaling], values: np.ndarray) -> np.ndarray:
    """Sums or differences, on a scale that resolves the small ones and is logarithmic for the large."""
    return _bounded(0.5 * np.arcsinh(np.float32(np.clip(values / [x.change for x in scalings], -_LARGEST, _LARGEST))))


def _fading_ahead(x: Tables, span: float) -> Tables:
    """At each row, a sum of that row and the later ones, whose weights fade over the span and add up to 1."""
    sums = np.array(np.swapaxes(x, 0, 1) / span, np.float32, order="C")
    for row in reversed(range(len(sums) - 1)):
        sums[row] += (1 - 1 / span) * sums[row + 1]
    return np.swapaxes(sums, 0, 1)


def _rows_ahead(x: Tables, count: int) -> list[Tables]:
    padded = np.pad(x, ((0, 0), (0, count), (0, 0)))
    return [padded[:, step : step + x.shape[1]] for step in range(count)]


def _next_seen(scores: Tables, is_seen: Tables) -> list[Tables]:
    """The first value from each row on that is no gap, and how near it is."""
    rows = np.arange(scores.shape[1])[None, :, None]
    places = np.minimum.accumulate(np.where(is_seen, rows, scores.shape[1])[:, ::-1], axis=1)[:, ::-1]
    exists = places < scores.shape[1]
    found = np.take_along_axis(scores, np.minimum(places, scores.shape[1] - 1), axis=1)
    return [found * exists, exists / (1.0 + places - rows)]


def _places(seen: Seen, longest: int) -> Tables:
    """Where each row lies. A series that is longer than any simulation is squeezed to their length."""
    rows = np.arange(seen.data.shape[1])[None, :, None]
    lengths, which = np.unique(np.maximum(seen.lengths, longest), return_inverse=True)
    share = rows / lengths[:, None, None]
    bumps = np.exp(-((share * (_PLACES - 1) - np.arange(_PLACES)) ** 2))
    return np.concatenate(
        [4 * share, np.broadcast_to(4 / (1.0 + rows), share.shape), 2 * bumps], axis=2, dtype=np.float32
    )[which]


def inputs_ahead(
    data_scalings: list[Scaling], covariate_scalings: list[Scaling], seen: Seen, longest: int, is_series: bool
) -> Float[np.ndarray, "sets rows features"]:
    """For each row, the inputs that no draw changes. `longest` is the most rows that a simulation had."""
    is_seen = (~np.isnan(seen.data)).astype(np.float32)
    scores = scores_of(data_scalings, seen.data)
    covariates = _standardized(covariate_scalings, seen.covariates) * seen.inside[..., None]
    parts = [scores_of(covariate_scalings, seen.covariates)]
    if not is_series:
        return np.concatenate([*parts, covariates, scores, is_seen], axis=2, dtype=np.float32)
    parts += [*_rows_ahead(scores, _ROWS_AHEAD), *_rows_ahead(np.abs(scores), _ROWS_AHEAD)]
    parts += [*_rows_ahead(is_seen, _ROWS_AHEAD), *_next_seen(scores, is_seen)]
    parts += _rows_ahead(covariates, _COVARIATES_AHEAD)
    changes = _bounded(np.diff(seen.data, axis=1, append=np.nan) / [2 * x.change for x in data_scalings])
    parts += _rows_ahead(changes, _ROWS_AHEAD)
    for span in _SPANS_AHEAD:
        parts += [
            2 * _fading_ahead(x, span) for x in (scores, np.abs(scores), scores**2 / 2, changes, is_seen, covariates)
        ]
    parts += [_fading_ahead(covariates[:, ::-1], span)[:, ::-1] for span in _SPANS_BEHIND]
    parts += [_logarithmic(data_scalings, np.nancumsum(seen.data[:, ::-1], axis=1)[:, ::-1]), _places(seen, longest)]
    return np.concatenate(parts, axis=2, dtype=np.float32)


class Forecast(eqx.Module):
    """A linear prediction of a row's data from the row before. Files store these fields.

    Its error tells where a path has strayed from the data, which the levels of a wandering series are too coarse to do.
    """

    weights: Float[np.ndarray, "columns data_columns"]
    constants: Float[np.ndarray, " data_columns"]
    units: Float[np.ndarray, " data_columns"]  # of its errors

    @classmethod
    def of(cls, rows: Tables, data_columns: int, rng: np.random.Generator) -> "Forecast":
        """The regression that suits these paths."""
        pairs = np.concatenate([rows[:, :-1], rows[:, 1:, :data_columns]], axis=2).reshape(
            -1, rows.shape[2] + data_columns
        )
        pairs = pairs[rng.permutation(np.flatnonzero(np.isfinite(pairs).all(axis=1)))[:_SAMPLE]]
        before, after = np.split(pairs if len(pairs) else np.zeros((1, pairs.shape[1])), [rows.shape[2]], axis=1)
        sds = np.where(np.ptp(before, axis=0) > 0, before.std(axis=0), np.inf)
        weights = np.linalg.lstsq((before - before.mean(axis=0)) / sds, after, rcond=1e-6)[0] / sds[:, None]
        errors = after - before @ weights
        return cls(weights, errors.mean(axis=0), 2 * median_deviation(errors))

    def errors(self, last: Row, row: Row) -> Features:
        """How far the data of a row lie from their prediction."""
        errors = row[:, : len(self.units)] - last @ self.weights - self.constants
        return _bounded(2 * np.arcsinh(0.5 * errors / self.units))


class History:
    """The rows so far of many paths.

    Attributes:
        last: The latest, or NaN before the first.
        inputs: What describes them all.
    """

    def __init__(self, scalings: list[Scaling], sets: int) -> None:
        self._scalings = scalings
        self.last: Row = np.full((sets, len(scalings)), np.nan)
        self._last_scores = np.zeros(self.last.shape, np.float32)
        self._averages = [self._last_scores] * len(_SPANS_BEHIND)
        self._sum = np.zeros(self.last.shape)
        self.inputs = self._described(self.last)

    def of_row(self, row: Row, sets: np.ndarray | slice = slice(None)) -> Features:
        """The inputs that describe the next row of some paths. The values that are not yet drawn are NaN."""
        row = row[sets]
        changes = _logarithmic(self._scalings, row - self.last[sets])
        return np.hstack([scores_of(self._scalings, row), _standardized(self._scalings, row), changes])

    def _described(self, row: Row) -> Features:
        total = _logarithmic(self._scalings, self._sum)
        return np.hstack([self.of_row(row), self._last_scores, *self._averages, total])

    def add(self, row: Row) -> None:
        """Go on past one more row."""
        self._sum = self._sum + np.nan_to_num(row)
        self.inputs = self._described(row)
        self.last = row
        self._last_scores = self.inputs[:, : row.shape[1]]
        self._averages = [
            average + (self._last_scores - average) / span
            for average, span in zip(self._averages, _SPANS_BEHIND, strict=True)
        ]


def totals_of(rows: Tables, seen: Seen) -> Row:
    """What a single latent value may be a linear function of: each column's sum, ends, extremes and so on."""
    inside = seen.inside[..., None]
    rows = np.where(inside, np.nan_to_num(rows), 0.0)
    lengths = seen.lengths[:, None]
    highest = np.where(inside, rows, -np.inf)
    parts = [lengths, rows.sum(axis=1) / lengths, np.count_nonzero(rows, axis=1), highest.argmax(axis=1)]
    parts += [np.where(inside, rows, np.inf).min(axis=1), highest.max(axis=1), rows[:, 0]]
    return np.hstack([*parts, rows[np.arange(len(rows)), seen.lengths - 1], rows.sum(axis=1)], dtype=float)


def inputs_of_paths(scalings: list[Scaling], covariate_scalings: list[Scaling], rows: Tables, seen: Seen) -> Features:
    """What describes whole paths beside their totals: their course, their spread, and their ties to the covariates."""
    inside = seen.inside[..., None]
    scores = scores_of(scalings, rows) * inside
    covariates = _standardized(covariate_scalings, seen.covariates) * inside
    lengths = seen.lengths[:, None]
    blocks = np.arange(rows.shape[1])[None] * _BLOCKS // lengths
    parts = [x.sum(axis=1) / lengths for x in (np.abs(scores), np.abs(np.diff(scores, axis=1)), covariates)]
    parts.append((scores.mT @ covariates).reshape(len(rows), -1) / lengths)
    for block in range(_BLOCKS):
        is_in = (blocks == block)[..., None]
        parts.append((scores * is_in).sum(axis=1) / np.maximum(is_in.sum(axis=1), 1))
    return np.hstack(parts, dtype=np.float32)


def inputs_of_totals(scalings: list[Scaling], totals: Row) -> Features:
    """Totals and single values as inputs."""
    return np.hstack([scores_of(scalings, totals), _standardized(scalings, totals)])
