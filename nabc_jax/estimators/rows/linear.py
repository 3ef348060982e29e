"""The linear prediction of each column of a row, about which its network's mixture lies."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ...numerics.regression import ridge_fit
from ..densities.layers import Weights
from ..densities.rows import INPUT_BOUND, Cells, network_inputs
from ..parameters import Parameters

_SAMPLE = 30_000  # rows on which it is fitted
_ROWS_FOR_A_PRODUCT = 20  # without which the products of the parameters and the context are left out
_WHITENING_FLOOR = 0.01  # added to the variances of the inputs, so that a faint direction is not blown up
_LEAST_INPUT_SD = 0.3  # so that a rare flag stays of modest size
_LEAST_DISCRETE_SD = 0.2  # of a discrete column's scores about their prediction
_LEAST_GAIN = 0.05  # in the log of the error, that the products must bring. Less is left to the network.


class Examples(NamedTuple):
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


def _fit(
    terms: Float[np.ndarray, "examples terms"], scores: Float[np.ndarray, " examples"]
) -> tuple[Float[np.ndarray, " terms"], float]:
    """The coefficients of a regression, and the sd that it leaves on other examples, judged by the absolute errors."""
    coefficients = ridge_fit(terms, scores, 1e-3 * len(scores) ** 0.5 + 1.0)
    overfitting = 1 + terms.shape[1] / len(scores)
    return coefficients, float(np.sqrt(np.pi / 2) * np.mean(np.abs(scores - terms @ coefficients)) * overfitting)


def linear_prediction(examples: Examples, column: int, discrete: bool, is_built_in: bool) -> Weights:
    """The whitening of a column's inputs, and the regression of its scores on them, with its error.

    The built-in network also sees the earlier columns. Its regression has the products of the parameters and the other
    inputs, as `products`, since a parameter is so often the slope on a covariate or on an earlier row.
    """
    counted = examples.cells.counted[..., column].T > 0
    inputs = network_inputs(examples.whitened, examples.context, examples.cells, column * is_built_in)
    chosen = tuple(np.random.default_rng(0).permutation(np.argwhere(counted))[:_SAMPLE].T)
    inputs = np.broadcast_to(inputs, (len(inputs), *counted.shape))[:, *chosen].T.astype(float)
    scores = np.clip(examples.cells.scores[..., column].T[chosen], -2 * INPUT_BOUND, 2 * INPUT_BOUND)
    parameters = examples.whitened.shape[1]
    size = inputs.shape[1]
    whitening = np.eye(size)
    regression = np.zeros(size)
    products = np.zeros((parameters, size))
    sd = 1.0
    if len(scores) > 1:
        whitening = _whitening(inputs)
        regression, sd = _fit(inputs @ whitening.T, scores)
        regression = regression @ whitening
        context = 1 + parameters + np.flatnonzero(np.ptp(inputs[:, 1 + parameters :], axis=0))
        if is_built_in and 0 < _ROWS_FOR_A_PRODUCT * parameters * len(context) < len(scores):
            terms = (inputs[:, 1 : 1 + parameters, None] * inputs[:, None, context]).reshape(len(scores), -1)
            coefficients, with_products = _fit(np.hstack([inputs, terms]), scores)
            if with_products < sd * np.exp(-_LEAST_GAIN):
                regression = coefficients[:size]
                products[:, context] = coefficients[size:].reshape(parameters, -1)
                sd = with_products
    error = np.hypot(sd, _LEAST_DISCRETE_SD * discrete + 1e-4)
    found = {"whitening": whitening, "regression": regression, "products": products, "log_scale": np.log(error)}
    return jax.tree.map(np.float32, found)
