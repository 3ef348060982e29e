"""From simulations to a likelihood of rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from ...numerics.regression import ridge_fit
from ..densities.rows import RowDensity, fresh_weights, inputs_of
from ..densities.threads import in_parallel
from ..densities.training import Training, trained
from ..interface import DataSets, Simulations
from ..region import Region
from .columns import Column, columns_for, encoded
from .context import Context, chosen_lags, places_for
from .likelihood import RowLikelihood, header_of, unpadded
from .model import EncodedRows, RowModel, chunk_for


@dataclass(frozen=True)
class Effort:
    """How hard one fit tries."""

    members: int
    steps: int  # of each member's training, at most
    cells: int  # the most values that it trains on, which bounds the time and the memory of encoding them


class Form(NamedTuple):
    """What is settled about the rows before any fit."""

    kind: str  # "independent", "series" or "grid"
    width: int = 0  # of a grid
    shuffled: bool = False  # whether the simulator's order is to be ignored, as when it sorts independent values
    gaps: bool = False  # whether rows must also be weighed after gaps that the simulations lack


_BATCH_ROWS = 768  # in a step. More would leave fewer steps for the same time, and fewer make the gradient too noisy.
_RATE, _DECAY = 8e-3, 0.005  # which gave the best held-out log density, over series, queues and trials
_FEWEST_SERIES = 6  # in a step, so that it sees several sets of parameters
_WHOLE, _WINDOW, _LEAD = (
    256,
    128,
    24,
)  # a series longer than the first is cut into windows, whose first rows only warm up
_SHARED = 8  # rows in an example, where they all share one pass through the network
_HELD_OUT_CELLS = 40_000  # enough to tell progress, at a third of the cost of the steps between two looks
_GAP_SHARE = 0.03  # of the rows that are hidden from later ones, to teach the network about gaps
_SAMPLE_CELLS = 400_000  # on which the context and the regression are chosen
_FLOOR = 0.01  # added to the variances of the inputs before whitening, so that a faint direction is not blown up
_KNOTS = 17  # of a covariate's ranks
HELD_OUT = 10  # one simulation in so many


def _inside(data: DataSets) -> np.ndarray:
    return np.arange(data.rows.shape[1]) < data.lengths[:, None]


def own_nan(data: DataSets) -> np.ndarray:
    """Marks the columns in which the simulator itself makes NaN: at one place, in some simulations and
    not in others.
    """
    inside, found = _inside(data)[..., None], np.zeros(data.rows.shape[2], bool)
    if (missing := np.isnan(data.rows) & inside).any():
        for design in np.unique(data.design):
            own = data.design == design
            found |= (missing[own].any(axis=0) & (inside[own] & ~missing[own]).any(axis=0)).any(axis=0)
    return found


def is_padded(data: DataSets) -> bool:
    """Whether the simulator's NaN fill whole rows at the end, of a number that varies, and no others."""
    return bool(own_nan(data).any() and not own_nan(unpadded(data)).any())


def lengths_vary(data: DataSets) -> bool:
    """Whether simulations of one design differ in their number of rows."""
    pairs = np.unique(np.column_stack([data.design, data.lengths])[data.valid], axis=0)
    return len(pairs) > len(np.unique(pairs[:, 0]))


def shuffled(data: DataSets, rng: np.random.Generator) -> DataSets:
    """With the rows of each data set in random order."""
    order = np.argsort(rng.random(data.rows.shape[:2]) + ~_inside(data), axis=1)
    return data._replace(rows=np.take_along_axis(data.rows, order[..., None], 1))


def _constant(values: np.ndarray) -> np.ndarray:
    """By place, the value that at least 30 data sets have, if none has another; else NaN."""
    low, high = (reduce.reduce(values, axis=0, initial=np.nan) for reduce in (np.fmin, np.fmax))
    return np.where((low == high) & (np.sum(~np.isnan(values), axis=0) >= 30), low, np.nan)


def _given(columns: list[Column], rows: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """A discrete value may stay the same by chance, and the network gives it a proper mass, so it is never given."""
    values = np.stack([column.values(rows, inside) for column in columns], axis=-1)
    return np.where([column.step > 0 for column in columns], np.nan, _constant(values))


def _blank(points: np.ndarray, data: DataSets, form: Form, by_length: bool, rng: np.random.Generator) -> RowModel:
    """The model with no network yet."""
    nans, sample = own_nan(data), rng.permutation(len(points))[: max(_SAMPLE_CELLS // data.rows[0].size, 300)]
    varying = np.isnan(_constant(data.rows[sample]))
    varying |= ~varying.any(axis=0)
    columns = columns_for(data.rows, _inside(data)[..., None] & varying, nans, rng)
    points, data = points[sample], data.take(sample)
    cells, given = encoded(columns, data.rows, _inside(data))[0], _given(columns, data.rows, _inside(data))
    lags, places, stationary = np.zeros(0, int), np.zeros((1, 0)), True
    if form.kind == "series":
        lags = chosen_lags(points, cells.scores, cells.counted, cells.counted * np.isnan(given))
    # Covariates say what a row's place means. Without them, the simulator may still treat places differently.
    if not data.covariates.shape[2] and data.rows.shape[1] > 1 and not form.shuffled:
        found, differ, stationary = places_for(points, cells.scores, cells.counted)
        places = found if differ or form.kind == "series" else places
    flat = data.covariates.reshape(-1, data.covariates.shape[2]) if data.covariates.size else np.zeros((1, 0))
    knots = [np.quantile(np.unique(x), np.linspace(0, 1, _KNOTS)) for x in flat.T if x.size]
    scales = flat.mean(axis=0), np.where(flat.std(axis=0) > 0, flat.std(axis=0), 1.0), np.reshape(knots, (-1, _KNOTS))
    return RowModel(
        columns, Context(form.kind, form.width, lags, places, stationary, *scales, by_length), given, [], []
    )


def _fixed(points: np.ndarray, data: EncodedRows, column: int, discrete: bool) -> dict[str, np.ndarray]:
    """The whitening of a column's inputs, and the regression of its scores on them."""
    counted = data.cells.counted[..., column].T > 0
    inputs = inputs_of(points, data.context, data.cells, column, np)
    inputs = np.broadcast_to(inputs, (len(inputs), *counted.shape))[:, counted].T.astype(float)
    scores, whitening = data.cells.scores[..., column].T[counted], np.eye(inputs.shape[1])
    if len(scores) < 2:
        return {"whitening": whitening, "regression": 0 * whitening[0], "log_scale": np.zeros(())}
    means, sds = inputs.mean(axis=0)[1:], np.maximum(inputs.std(axis=0)[1:], 0.3)  # so a rare flag stays of modest size
    standard = (inputs[:, 1:] - means) / sds
    variances, axes = np.linalg.eigh(standard.T @ standard / len(standard))
    # Copies of one input must not add up, and the direction of an input that never varies gets no weight.
    whitening[1:, 1:] = (axes * np.sqrt(np.maximum(variances, 0)) / (variances + _FLOOR)) @ axes.T / sds
    whitening[1:, 0] = -whitening[1:, 1:] @ means
    regression = ridge_fit(inputs @ whitening.T, scores, 1e-3 * len(scores) ** 0.5 + 1.0) @ whitening
    spread = np.hypot(1.25 * np.mean(np.abs(scores - inputs @ regression)), 0.2 * discrete + 1e-4)
    return {"whitening": whitening, "regression": regression, "log_scale": np.log(spread)}


def _examples(points: np.ndarray, data: EncodedRows, kind: str) -> tuple[np.ndarray, ...]:
    """The data sets cut into pieces, each with its parameters and its context, in the order of
    `RowDensity.log_probs`.
    """
    count, lead = data.cells.scores.shape[1], 0
    if kind != "series":
        size = _SHARED if data.context.shape[1] == 1 and data.cells.scores.shape[2] == 1 and count >= _SHARED else 1
    else:
        size, lead = (count, 0) if count <= _WHOLE else (_WINDOW, _LEAD)
    starts = np.arange(0, max(count - lead, 1), size - lead)
    places = np.minimum(starts, count - size)[:, None] + np.arange(size)
    fresh = places >= np.r_[0, places[:-1, -1] + 1][:, None]
    scores, lower, widths, counted = (x[:, places] for x in data.cells)
    context = data.context[:, places if data.context.shape[1] > 1 else 0 * places[:, :1]]
    points = np.broadcast_to(points[:, None].astype(np.float32), (len(points), len(starts), points.shape[1]))
    counted = counted * fresh[..., None]
    kept = counted.any(axis=(2, 3))
    return tuple(x[kept] for x in (scores, lower, widths, counted, points, context))


def _model(
    points: np.ndarray,
    data: DataSets,
    held: np.ndarray,
    form: Form,
    by_length: bool,
    effort: Effort,
    rng: np.random.Generator,
) -> RowModel:
    blank, size = _blank(points, data, form, by_length, rng), data.rows[0].size

    def prepared(marks: np.ndarray, cells: int) -> tuple[np.ndarray, EncodedRows]:
        which = rng.permutation(np.flatnonzero(marks))[: max(cells // size, 50)]
        own = data.take(which)
        hidden = rng.random(own.rows.shape[:2]) < _GAP_SHARE if form.gaps else None
        return points[which], blank.encoded(own.rows, own.lengths, own.covariates[own.design], hidden)

    train, test = prepared(~held, effort.cells), prepared(held, min(_HELD_OUT_CELLS, effort.cells // 20))
    discrete = tuple(bool(column.step) for column in blank.columns)
    sample = jax.tree.map(lambda x: x[: max(_SAMPLE_CELLS // 8 // size, 100)], train)
    fixed = jax.tree.map(
        np.float32, [_fixed(sample[0], sample[1], column, cells) for column, cells in enumerate(discrete)]
    )
    train, test = (_examples(*x, form.kind) for x in (train, test))
    rows = train[0].shape[1]
    batch = max(_BATCH_ROWS // rows, _FEWEST_SERIES) * (2 if rows == _SHARED and form.kind != "series" else 1)
    settings = Training(effort.steps, batch, chunk_for(rows), _RATE, _DECAY, least_gain=0.0, patience=4, turned=True)

    def member(rng: np.random.Generator) -> list[dict[str, np.ndarray]]:
        weights = fresh_weights(rng, [len(own["regression"]) for own in fixed], form.kind == "series")
        return trained(
            RowDensity(weights, fixed, discrete), train, test if len(test[0]) else train, settings, rng
        ).weights

    return replace(blank, fixed=fixed, members=in_parallel(member, rng.spawn(effort.members)))


def fit_rows(
    region: Region, simulations: Simulations, held: np.ndarray, form: Form, effort: Effort, rng: np.random.Generator
) -> RowLikelihood:
    """The simulations that `held` marks only decide when to stop."""
    points, data = region.points(simulations.table), simulations.data
    data = unpadded(data) if (padded := is_padded(data)) else data
    counts, header, filled = lengths_vary(data), None, data.lengths > 0
    if counts or not data.valid.all():
        rows, lengths, covariates = header_of(data, counts)
        own = DataSets(data.statistics, rows, lengths, covariates, np.arange(len(rows)))
        header = _model(
            points, own, held, Form("independent"), False, replace(effort, steps=min(effort.steps, 1000)), rng
        )
    data = shuffled(data, rng) if form.shuffled else data
    return RowLikelihood(
        region, _model(points[filled], data.take(filled), held[filled], form, counts, effort, rng), header, padded
    )
