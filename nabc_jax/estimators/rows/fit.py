"""From simulations to a likelihood of rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Bool, Float

from ...data.data_sets import DataSets
from ...numerics.regression import ridge_fit
from ..densities.external import DensitySource, ExternalRowDensity
from ..densities.layers import Weights
from ..densities.rows import Cells, RowDensity, RowNetwork, initial_weights, network_inputs
from ..interface import Simulations
from ..parameters import Parameters
from ..region import Region
from ..training.evaluation import in_parallel
from ..training.optimizers import soap
from ..training.trainer import TrainingSettings, train
from .encoding import SAMPLE_CELLS, RowStructure, is_padded, lengths_vary, untrained_model
from .kinds import KINDS
from .likelihood import RowLikelihood, header_of
from .model import RowModel, chunk_size

_BATCH_ROWS = 768  # in a step. More would leave fewer steps for the same time, and fewer make the gradient too noisy.
_LEARNING_RATE = 8e-3  # with the next, it gave the best held-out log density over series, queues and trials
_WEIGHT_DECAY = 0.005
_PATIENCE = 4
_FEWEST_SERIES = 6  # in a step, so that it sees several sets of parameters
_LONGEST_WHOLE = 256  # a longer series is cut into windows
_WINDOW = 128
_LEAD = 24  # the first rows of a window, which only warm the memory up
_SHARED_ROWS = 8  # in an example, where they all share one pass through the network
_VALIDATION_CELLS = 40_000  # enough to tell progress, at a third of the cost of the steps between two looks
_GAP_SHARE = 0.03  # of the rows that are masked, to teach the network about gaps
_WHITENING_FLOOR = 0.01  # added to the variances of the inputs, so that a faint direction is not blown up
_LEAST_INPUT_SD = 0.3  # so that a rare flag stays of modest size
_LEAST_DISCRETE_SD = 0.2  # of a discrete column's scores about their prediction
_HEADER_STEPS = 1000  # at most, since it has one row


@dataclass(frozen=True)
class RowFitSettings:
    """How hard one fit tries, and with what."""

    members: int
    steps: int  # of each member's training, at most
    cells: int  # the most values that it trains on, which bounds the time and the memory of encoding them
    density: DensitySource | None = None  # a researcher's own
    optimizer: optax.GradientTransformation | None = None


class _Examples(NamedTuple):
    """The arguments of `RowDensity.log_probs`."""

    cells: Cells
    whitened: Parameters
    context: Float[np.ndarray, "sets #rows features"]


def _whitening(inputs: Float[np.ndarray, "examples inputs"]) -> Float[np.ndarray, "inputs inputs"]:
    """The linear map that standardises and decorrelates inputs, of which the first is the constant 1."""
    whitening = np.eye(inputs.shape[1])
    means = inputs.mean(axis=0)[1:]
    sds = np.maximum(inputs.std(axis=0)[1:], _LEAST_INPUT_SD)
    standardized = (inputs[:, 1:] - means) / sds
    variances, axes = np.linalg.eigh(standardized.T @ standardized / len(standardized))
    # Copies of one input must not add up, and the direction of an input that never varies gets no weight.
    whitening[1:, 1:] = (axes * np.sqrt(np.maximum(variances, 0)) / (variances + _WHITENING_FLOOR)) @ axes.T / sds
    whitening[1:, 0] = -whitening[1:, 1:] @ means
    return whitening


def _linear_start(examples: _Examples, column: int, discrete: bool, earlier_columns: int) -> Weights:
    """The whitening of a column's inputs, and the regression of its scores on them, with its error."""
    counted = examples.cells.counted[..., column].T > 0
    inputs = network_inputs(examples.whitened, examples.context, examples.cells, earlier_columns)
    inputs = np.broadcast_to(inputs, (len(inputs), *counted.shape))[:, counted].T.astype(float)
    scores = examples.cells.scores[..., column].T[counted]
    whitening = np.eye(inputs.shape[1])
    regression = np.zeros(inputs.shape[1])
    error = 1.0
    if len(scores) > 1:
        whitening = _whitening(inputs)
        regression = ridge_fit(inputs @ whitening.T, scores, 1e-3 * len(scores) ** 0.5 + 1.0) @ whitening
        sd = np.sqrt(np.pi / 2) * np.mean(np.abs(scores - inputs @ regression))
        error = np.hypot(sd, _LEAST_DISCRETE_SD * discrete + 1e-4)
    return jax.tree.map(np.float32, {"whitening": whitening, "regression": regression, "log_scale": np.log(error)})


def _cut_into_pieces(examples: _Examples, has_memory: bool) -> _Examples:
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
    return jax.tree.map(lambda x: x[kept], _Examples(cells, whitened, context))


def _untrained_density(
    model: RowModel, fixed: list[Weights], source: DensitySource | None, rng: np.random.Generator
) -> RowDensity:
    discrete = tuple(bool(column.step) for column in model.columns)
    if source is None:
        inputs = [len(start["regression"]) for start in fixed]
        return RowNetwork(initial_weights(rng, inputs, KINDS[model.context.kind].has_memory), fixed, discrete)
    stacked = {name: np.stack([start[name] for start in fixed]) for name in ("regression", "log_scale")}
    after_marker = tuple(bool(len(column.point_masses)) and not column.marker for column in model.columns)
    return ExternalRowDensity(source, stacked | {"whitening": fixed[0]["whitening"]}, discrete, after_marker, rng)


def _fit_model(
    simulations: Simulations,
    held_out: Bool[np.ndarray, " sets"],
    structure: RowStructure,
    by_length: bool,
    settings: RowFitSettings,
    rng: np.random.Generator,
) -> RowModel:
    """The model of simulations whose parameters are whitened."""
    whitened, data = simulations
    model = untrained_model(whitened, data, structure, by_length, rng)
    cells_in_a_set = data.rows[0].size

    def encode_some(marks: np.ndarray, most_cells: int) -> _Examples:
        which = rng.permutation(np.flatnonzero(marks))[: max(most_cells // cells_in_a_set, 50)]
        some: DataSets = data.take(which)
        masked = rng.random(some.rows.shape[:2]) < _GAP_SHARE if structure.gaps else None
        encoded = model.encode(some.rows, some.lengths, some.covariates[some.design], masked)
        return _Examples(encoded.cells, whitened[which], encoded.context)

    training = encode_some(~held_out, settings.cells)
    validation = encode_some(held_out, min(_VALIDATION_CELLS, settings.cells // 20))
    sample = jax.tree.map(lambda x: x[: max(SAMPLE_CELLS // 8 // cells_in_a_set, 100)], training)
    fixed = [
        _linear_start(sample, place, bool(column.step), place if settings.density is None else 0)
        for place, column in enumerate(model.columns)
    ]
    has_memory = KINDS[structure.kind].has_memory
    training = _cut_into_pieces(training, has_memory)
    validation = _cut_into_pieces(validation, has_memory)
    validation = validation if len(validation.whitened) else training
    rows = training.cells.scores.shape[1]
    batch_size = max(_BATCH_ROWS // rows, _FEWEST_SERIES) * (2 if rows == _SHARED_ROWS and not has_memory else 1)
    # Decay would also wear down any weights that a researcher's density means to hold fixed.
    optimizer = settings.optimizer or soap(_LEARNING_RATE, _WEIGHT_DECAY if settings.density is None else 0.0)
    how = TrainingSettings(optimizer, settings.steps, batch_size, chunk_size(rows), least_gain=0.0, patience=_PATIENCE)

    def train_member(rng: np.random.Generator) -> RowDensity:
        density = _untrained_density(model, fixed, settings.density, rng)
        examples = (x._replace(cells=density.training_cells(x.cells, rng)) for x in (training, validation))
        return train(density, *examples, how, rng)  # pyright: ignore[reportCallIssue]

    members = in_parallel(train_member, rng.spawn(settings.members))
    if settings.density is not None:
        return replace(model, external=members)
    return replace(model, fixed=fixed, members=[member.weights for member in members])  # pyright: ignore[reportAttributeAccessIssue]


def fit_rows(
    region: Region,
    simulations: Simulations,
    held_out: Bool[np.ndarray, " sets"],
    structure: RowStructure,
    settings: RowFitSettings,
    rng: np.random.Generator,
) -> RowLikelihood:
    """Learn the likelihood of the rows in a region. The `held_out` simulations only decide when training stops."""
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
    return RowLikelihood(
        region, _fit_model(tables, held_out[has_rows], structure, by_length, settings, rng), header, padded
    )
