"""Read the encoding of a table off simulations: what its NaN mean, its columns, and each row's context."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...data.data_sets import DataSets
from ..parameters import Parameters
from .columns import column_values, encode_columns, fit_columns
from .context import Context
from .design import DesignFeatures
from .kinds import KINDS
from .model import RowModel
from .selection import choose_lags, describe_places

SAMPLE_CELLS = 400_000  # on which the context is chosen
_FEWEST_SAMPLED = 60  # data sets
_FEWEST_FOR_PLACES = 300  # likewise, where they must show what each row's place means
_FEWEST_ALIKE = 30  # data sets with one value at some place, for that value to count as given
_KNOTS = 17  # of a covariate's ranks


class RowStructure(NamedTuple):
    """What is settled about the rows before any fit."""

    kind: str  # a key of `KINDS`
    width: int = 0  # of a grid
    shuffled: bool = False  # whether the simulator's order is to be ignored, as when it sorts independent values
    gaps: bool = False  # whether rows must also be weighed after gaps that the simulations lack
    sees_design: bool = False  # whether a row is given the other rows' covariates too


def makes_nan(data: DataSets) -> Bool[np.ndarray, " columns"]:
    """Marks the columns in which the simulator itself makes NaN: at one place, in some simulations and not others."""
    inside = data.inside[..., None]
    missing = np.isnan(data.rows) & inside
    found = np.zeros(data.rows.shape[2], bool)
    for design in np.unique(data.design) if missing.any() else ():
        alike = data.design == design
        found |= (missing[alike].any(axis=0) & (inside[alike] & ~missing[alike]).any(axis=0)).any(axis=0)
    return found


def is_padded(data: DataSets) -> bool:
    """Whether the simulator's NaN fill whole rows at the end, of a number that varies, and no others."""
    return bool(makes_nan(data).any() and not makes_nan(data.unpadded()).any())


def lengths_vary(data: DataSets) -> bool:
    """Whether simulations of one design differ in their number of rows."""
    pairs = np.unique(np.column_stack([data.design, data.lengths])[data.valid], axis=0)
    return len(pairs) > len(np.unique(pairs[:, 0]))


def _constant_values(values: Float[np.ndarray, "sets rows columns"]) -> Float[np.ndarray, "rows columns"]:
    """At each place, the value that many data sets have, if none has another; else NaN."""
    low = np.fmin.reduce(values, axis=0, initial=np.nan)
    high = np.fmax.reduce(values, axis=0, initial=np.nan)
    return np.where((low == high) & (np.sum(~np.isnan(values), axis=0) >= _FEWEST_ALIKE), low, np.nan)


def is_stationary(whitened: Parameters, data: DataSets, rng: np.random.Generator) -> bool:
    """Whether every row but the first few responds to the parameters in one way, as in a sample or a steady series."""
    columns = fit_columns(data.rows, ~np.isnan(data.rows), makes_nan(data), rng)
    cells = encode_columns(columns, data.rows, data.inside)[0]
    return describe_places(whitened, cells.scores, cells.counted).stationary


def untrained_model(
    whitened: Parameters, data: DataSets, structure: RowStructure, by_length: bool, rng: np.random.Generator
) -> RowModel:
    """The encoding that suits these simulations, with no density yet."""
    # Covariates say what a row's place means. Without them, the simulator may still treat places differently.
    has_places = not data.covariates.shape[2] and data.rows.shape[1] > 1 and not structure.shuffled
    fewest = _FEWEST_FOR_PLACES if has_places else _FEWEST_SAMPLED
    sample = rng.permutation(len(whitened))[: max(SAMPLE_CELLS // data.rows[0].size, fewest)]
    varies = np.isnan(_constant_values(data.rows[sample]))
    varies |= ~varies.any(axis=0)
    columns = fit_columns(data.rows, data.inside[..., None] & varies, makes_nan(data), rng)
    design = DesignFeatures.fitted_to(data) if structure.sees_design else None
    whitened = whitened[sample]
    data = data.take(sample)
    cells = encode_columns(columns, data.rows, data.inside)[0]
    # A discrete value may stay the same by chance, and the network gives it a proper mass, so it is never given.
    given = _constant_values(np.asarray(column_values(columns, data.rows, data.inside)))
    given[:, [column.step > 0 for column in columns]] = np.nan
    has_memory = KINDS[structure.kind].has_memory
    lags = choose_lags(whitened, cells.scores, cells.counted, cells.counted * np.isnan(given)) if has_memory else ()
    places = np.zeros((1, 0))
    stationary = True
    if has_places:
        features, differ, stationary = describe_places(whitened, cells.scores, cells.counted)
        places = features if differ or has_memory else places
    covariates = data.covariates.reshape(-1, data.covariates.shape[2]) if data.covariates.size else np.zeros((1, 0))
    knots = [np.quantile(np.unique(x), np.linspace(0, 1, _KNOTS)) for x in covariates.T]
    context = Context(
        structure.kind,
        structure.width,
        lags,
        places,
        stationary,
        centres=covariates.mean(axis=0),
        units=np.where(covariates.std(axis=0) > 0, covariates.std(axis=0), 1.0),
        knots=np.reshape(knots, (-1, _KNOTS)),
        by_length=by_length,
        design=design,
    )
    return RowModel(columns, context, given[:0] if np.isnan(given).all() else given, [], [])
