"""Judge a law of rows: whether it leaves something that the other rows' covariates explain, or beats another law."""

import numpy as np
from jaxtyping import Float

from ...numerics.regression import ridge_fit
from ..interface import Simulations
from .design import DesignFeatures
from .model import RowModel

_CELLS = 30_000  # on which a law is judged
_FEWEST_SETS = 30
_LEAST_EXPLAINED = 0.02  # of the residuals' variance: a bias of a seventh of an sd in a typical row
_LEAST_GAIN = 0.01  # in the log density of a row, which is what that bias costs
_STANDARD_ERRORS = 3


def _sample(simulations: Simulations) -> Simulations:
    return simulations.take(slice(-max(_CELLS // simulations.data.rows[0].size, _FEWEST_SETS), None))


def _explained(features: Float[np.ndarray, "examples features"], values: Float[np.ndarray, " examples"]) -> float:
    """The adjusted R squared of a linear regression."""
    terms = np.column_stack([np.ones(len(values)), features])
    if len(values) < 10 * terms.shape[1] or not np.ptp(values):
        return 0.0
    errors = values - terms @ ridge_fit(terms, values[:, None], 1e-3)[:, 0]
    return float(1 - np.sum(errors**2) / (len(values) - terms.shape[1]) / values.var())


def misses_the_design(model: RowModel, simulations: Simulations) -> bool:
    """Whether features of the design explain the level or the spread of the residuals of whitened simulations."""
    whitened, data = _sample(simulations)
    covariates = data.covariates[data.design]
    encoded = model.encode(data.rows, data.lengths, covariates, None, data.horizons)
    tails = model.tails(whitened, encoded, np.arange(len(whitened)))
    residuals = tails[..., 0] - tails[..., 1]  # which have a mean of 0 under the right law, for counts too
    features = DesignFeatures.fitted_to(data)(covariates, data.lengths)
    for column in range(residuals.shape[2]):
        counted = encoded.cells.counted[..., column] > 0
        values = residuals[..., column][counted].astype(float)
        if _explained(features[counted], values) > _LEAST_EXPLAINED:
            return True
        if not model.columns[column].step and _explained(features[counted], np.abs(values)) > _LEAST_EXPLAINED:
            return True
    return False


def held_out_log_probs(model: RowModel, held_out: Simulations) -> Float[np.ndarray, " sets"]:
    """The members' mean log density of the latest of some whitened simulations."""
    whitened, data = _sample(held_out)
    encoded = model.encode(data.rows, data.lengths, data.covariates[data.design], None, data.horizons)
    which = np.arange(len(whitened))
    return np.mean(
        [model.row_log_probs(k, whitened, encoded, which).sum(axis=1) for k in range(len(model.densities))], 0
    )


def is_better(model: RowModel, other: RowModel, held_out: Simulations) -> bool:
    """Whether a law gives whitened simulations that it was not trained on a clearly higher density than another."""
    if len(held_out.parameters) < 2:
        return False
    gains = held_out_log_probs(model, held_out) - held_out_log_probs(other, held_out)
    standard_error = gains.std() / len(gains) ** 0.5
    least_gain = _LEAST_GAIN * _sample(held_out).data.lengths.mean()
    return bool(gains.mean() > max(_STANDARD_ERRORS * standard_error, least_gain))
