"""From simulations to a likelihood of rows."""

from dataclasses import dataclass, replace

import jax
import numpy as np
import optax
from jaxtyping import Bool

from ...numerics.allocator import release_freed_memory
from ...numerics.rows import join
from ..densities.external import DensitySource, ExternalRowDensity
from ..densities.rows import Cells, RowDensity, RowNetwork, initial_weights
from ..interface import Simulations
from ..region import Region
from ..training.evaluation import in_parallel
from ..training.optimizers import soap
from ..training.trainer import TrainingSettings, train
from .encoding import SAMPLE_CELLS, RowStructure, is_padded, lengths_vary, untrained_model
from .kinds import KINDS
from .likelihood import RowLikelihood, header_of
from .linear import Examples, linear_prediction
from .model import RowModel, chunk_size
from .other_rows import held_out_log_probs, is_better, misses_the_design

_BATCH_ROWS = 768  # in a step. More would leave fewer steps for the same time, and fewer make the gradient too noisy.
_LEARNING_RATE = 8e-3  # with the next, it gave the best held-out log density over series, queues and trials
_WEIGHT_DECAY = 0.005
_PATIENCE = 4
_FEWEST_SERIES = 6  # in a step, so that it sees several sets of parameters
_LONGEST_WHOLE = 256  # a longer series is cut into windows
_WINDOW = 128
_LEAD = 24  # the first rows of a window, which only warm the memory up
_SHARED_ROWS = 8  # in an example, where they all share one pass through the network
_VALIDATION_CELLS = 20_000  # enough to tell progress, at a sixth of the cost of the steps between two looks
_FEWEST_SETS = 50  # that are trained or validated on, however long they are
_CHUNK_CELLS = 100_000  # that are encoded at once
_LINEAR_SHARE = 0.25  # of the values that the network trains on: the most that the linear prediction is fitted to
_GAP_SHARE = 0.03  # of the rows that are masked, to teach the network about gaps
_FEW_CELLS = 250_000  # past which no location-scale law is tried: it would treble a long training, and gain less
_HEADER_STEPS = 1000  # at most, since it has one row


@dataclass(frozen=True)
class RowFitSettings:
    """How hard one fit tries, and with what."""

    members: int
    steps: int  # of each member's training, at most
    cells: int  # the most values that it trains on, which bounds the time and the memory of encoding them
    density: DensitySource | None = None  # a researcher's own
    optimizer: optax.GradientTransformation | None = None
    tries_location_scale: bool = False  # whether such laws are trained too, if the simulations hold few measurements


def _cut_into_pieces(examples: Examples, has_memory: bool) -> Examples:
    """Whole data sets cut into the pieces that a step of training draws from."""
    cells, whitened, context = examples
    _, rows, columns = cells.scores.shape
    lead = 0
    if not has_memory:
        size = _SHARED_ROWS if context.shape[1] == 1 and columns == 1 and rows >= _SHARED_ROWS else 1
    elif rows <= _LONGEST_WHOLE:
        size = rows
    else:
        size = _WINDOW
        lead = _LEAD
    starts = np.arange(0, max(rows - lead, 1), size - lead)
    places = np.minimum(starts, rows - size)[:, None] + np.arange(size)
    is_new = places >= np.r_[0, places[:-1, -1] + 1][:, None]  # a row counts in one piece alone
    cells = Cells(*(x[:, places] for x in cells))
    cells = cells._replace(counted=cells.counted * is_new[..., None])
    context = context[:, places if context.shape[1] > 1 else 0 * places[:, :1]]
    whitened = np.broadcast_to(whitened[:, None].astype(np.float32), (len(whitened), len(starts), whitened.shape[1]))
    kept = cells.counted.any(axis=(2, 3))
    return jax.tree.map(lambda x: x[kept], Examples(cells, whitened, context))


def _untrained_density(
    model: RowModel, source: DensitySource | None, location_scale: bool, rng: np.random.Generator
) -> RowDensity:
    fixed = model.fixed
    discrete = tuple(bool(column.step) for column in model.columns)
    if source is None:
        inputs = [len(start["regression"]) for start in fixed]
        weights = initial_weights(rng, inputs, KINDS[model.context.kind].has_memory, location_scale)
        return RowNetwork(weights, fixed, discrete)
    stacked = {name: np.stack([start[name] for start in fixed]) for name in ("regression", "log_scale")}
    after_marker = tuple(bool(len(column.point_masses)) and not column.marker for column in model.columns)
    return ExternalRowDensity(source, stacked | {"whitening": fixed[0]["whitening"]}, discrete, after_marker, rng)


def _encodings(
    simulations: Simulations,
    structure: RowStructure,
    by_length: bool,
    settings: RowFitSettings,
    rng: np.random.Generator,
) -> list[RowModel]:
    """Models with each column's linear prediction and no density yet, the best first.

    Normal scores tame a skewed column, but they bend a linear law. So in a second model the columns are only
    standardised. The better is that whose linear prediction gives the values a higher density.
    """
    model = untrained_model(*simulations, structure, by_length, rng)
    count = max(SAMPLE_CELLS // 8 // simulations.data.rows[0].size, 100)
    whitened, data = simulations.take(rng.permutation(len(simulations.parameters))[:count])

    def fitted(model: RowModel) -> tuple[float, RowModel]:
        encoded = model.encode(data.rows, data.lengths, data.covariates[data.design], None, data.horizons)
        examples = Examples(encoded.cells, whitened, encoded.context)
        most_rows = int(_LINEAR_SHARE * settings.cells)
        fixed = [
            linear_prediction(examples, k, bool(column.step), settings.density is None, most_rows)
            for k, column in enumerate(model.columns)
        ]
        log_scales = encoded.cells.counted.sum(axis=(0, 1)) @ [prediction["log_scale"] for prediction in fixed]
        return float(encoded.log_jacobians.sum() - log_scales), replace(model, fixed=fixed)

    candidates = [model]
    is_regression = data.covariates.shape[2] > 0 or not model.context.is_independent
    if (is_regression or settings.tries_location_scale) and not any(column.step for column in model.columns):
        candidates.append(replace(model, columns=[x.standardized(data.rows, data.inside) for x in model.columns]))
    return [model for _, model in sorted(map(fitted, candidates), key=lambda candidate: -candidate[0])]


def _trained(
    model: RowModel,
    simulations: Simulations,
    held_out: Bool[np.ndarray, " sets"],
    structure: RowStructure,
    settings: RowFitSettings,
    rng: np.random.Generator,
    location_scale: bool = False,
) -> RowModel:
    """The model with its members' densities."""
    has_memory = KINDS[structure.kind].has_memory
    size = simulations.data.rows[0].size

    def pieces_of(which: np.ndarray) -> Examples:
        parameters, some = simulations.take(which)
        masked = rng.random(some.rows.shape[:2]) < _GAP_SHARE if structure.gaps else None
        encoded = model.encode(some.rows, some.lengths, some.covariates[some.design], masked, some.horizons)
        return _cut_into_pieces(Examples(encoded.cells, parameters, encoded.context), has_memory)

    def encode_some(marks: np.ndarray, most_cells: int) -> Examples:
        which = rng.permutation(np.flatnonzero(marks))[: max(most_cells // size, _FEWEST_SETS)]
        return join([pieces_of(part) for part in np.array_split(which, len(which) // max(_CHUNK_CELLS // size, 2) + 1)])

    training = encode_some(~held_out, settings.cells)
    validation = encode_some(held_out, min(_VALIDATION_CELLS, settings.cells // 20))
    validation = validation if len(validation.whitened) else training
    rows = training.cells.scores.shape[1]
    batch_size = max(_BATCH_ROWS // rows, _FEWEST_SERIES) * (2 if rows == _SHARED_ROWS and not has_memory else 1)
    # Decay would also wear down any weights that a researcher's density means to hold fixed.
    optimizer = settings.optimizer or soap(_LEARNING_RATE, _WEIGHT_DECAY if settings.density is None else 0.0)
    how = TrainingSettings(optimizer, settings.steps, batch_size, chunk_size(rows), least_gain=0.0, patience=_PATIENCE)
    how = replace(how, validated_by="row_log_probs") if settings.density is None else how

    def train_member(rng: np.random.Generator) -> RowDensity:
        density = _untrained_density(model, settings.density, location_scale, rng)
        examples = (x._replace(cells=density.training_cells(x.cells, rng)) for x in (training, validation))
        return train(density, *examples, how, rng)  # pyright: ignore[reportCallIssue]

    release_freed_memory()
    members = in_parallel(train_member, rng.spawn(settings.members))
    release_freed_memory()
    if settings.density is not None:
        return replace(model, fixed=[], external=members)
    return replace(model, members=[member.weights for member in members])  # pyright: ignore[reportAttributeAccessIssue]


def _fit_model(
    simulations: Simulations,
    held_out: Bool[np.ndarray, " sets"],
    structure: RowStructure,
    by_length: bool,
    settings: RowFitSettings,
    rng: np.random.Generator,
) -> RowModel:
    """The model of simulations whose parameters are whitened. Of several, that which does best on the `held_out`."""
    encodings = _encodings(simulations, structure, by_length, settings, rng)
    arguments = simulations, held_out, structure, settings, rng
    model = _trained(encodings[0], *arguments)
    has_few_measurements = simulations.data.rows.size <= _FEW_CELLS and not any(x.step for x in model.columns)
    if not (settings.tries_location_scale and settings.density is None and has_few_measurements and held_out.any()):
        return model
    models = [model, *(_trained(encoding, *arguments, location_scale=True) for encoding in encodings)]
    judged_on = simulations.take(held_out)
    return max(models, key=lambda model: held_out_log_probs(model, judged_on).mean())


def fit_rows(
    region: Region,
    simulations: Simulations,
    held_out: Bool[np.ndarray, " sets"],
    structure: RowStructure,
    settings: RowFitSettings,
    rng: np.random.Generator,
) -> RowLikelihood:
    """Learn the likelihood of the rows in a region. The `held_out` simulations are not trained on.

    A row is given the other rows' covariates only if the law without them is clearly worse, since that law holds for
    more designs.
    """
    whitened = region.whiten(simulations.parameters)
    padded = is_padded(simulations.data)
    data = simulations.data.unpadded() if padded else simulations.data
    by_length = lengths_vary(data)
    header = None
    if by_length or not data.valid.all():
        of_header = replace(settings, steps=min(settings.steps, _HEADER_STEPS), density=None)
        headers = Simulations(whitened, header_of(data, by_length))
        header = _fit_model(headers, held_out, RowStructure("independent"), False, of_header, rng)
    has_rows = data.lengths > 0
    tables = Simulations(whitened, data.shuffled(rng) if structure.shuffled else data).take(has_rows)
    held_out = held_out[has_rows]
    model = _fit_model(tables, held_out, structure, by_length, settings, rng)
    if data.covariates.shape[2] and data.rows.shape[1] > 1 and misses_the_design(model, tables):
        with_design = _fit_model(tables, held_out, structure._replace(sees_design=True), by_length, settings, rng)
        model = with_design if is_better(with_design, model, tables.take(held_out)) else model
    return RowLikelihood(region, model, header, padded)
