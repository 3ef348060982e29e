"""The linear prediction of each column of a row, about which its network's mixture lies."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..densities.layers import Weights
from ..densities.rows import INPUT_BOUND, Cells, network_inputs
from ..parameters import Parameters

_LEAST_SAMPLE = 30_000  # rows on which it is fitted, where there are so many
_TIMES_THE_DATA = 100  # rows, for each that a data set has. Its error then moves a posterior by a tenth of an sd.
_BLOCK = 4096  # rows whose terms are held at once
_ROWS_FOR_A_PRODUCT = 20  # without which the products of the parameters and the context are left out
_LEAST_RIDGE = 1e-4  # for inputs that are copies of each other, in a column that has next to no noise
_WHITENING_FLOOR = 0.01  # added to the variances of the inputs, so that a faint direction is not blown up
_LEAST_INPUT_SD = 0.3  # so that a rare flag stays of modest size
_LEAST_DISCRETE_SD = 0.2  # of a discrete column's scores about their prediction
# The products must add one of these to the log likelihood: of a row, or of a data set. Less is left to the network.
_LEAST_GAIN_OF_A_ROW = 0.05
_LEAST_GAIN_OF_A_SET = 5.0

Inputs = Float[np.ndarray, "examples inputs"]


class Examples(NamedTuple):
    """The arguments of `RowDensity.log_probs`."""

    cells: Cells
    whitened: Parameters
    context: Float[np.ndarray, "sets #rows features"]


def _whitening(inputs: Inputs) -> Float[np.ndarray, "inputs inputs"]:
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
    terms_of: Callable[[Inputs], Float[np.ndarray, "examples terms"]],
    inputs: Inputs,
    scores: Float[np.ndarray, " examples"],
    ridge: float | None,
) -> tuple[Float[np.ndarray, " terms"], float]:
    """The coefficients of a ridge regression, and the sd that it leaves on other examples, by the absolute errors.

    With no `ridge`, each coefficient has a standard normal prior. More would bias slopes on nearly collinear inputs.
    """
    blocks = [slice(start, start + _BLOCK) for start in range(0, len(scores), _BLOCK)]
    size = terms_of(inputs[:1]).shape[1]
    squares = np.zeros((size, size))
    with_scores = np.zeros(size)
    for block in blocks:
        terms = terms_of(inputs[block].astype(float))
        squares += terms.T @ terms
        with_scores += terms.T @ scores[block]
    if ridge is None:
        explained = with_scores @ np.linalg.solve(squares + _LEAST_RIDGE * np.eye(size), with_scores)
        ridge = float(max(np.mean(scores.astype(float) ** 2) - explained / len(scores), _LEAST_RIDGE))
    coefficients = np.linalg.solve(squares + ridge * np.eye(size), with_scores)
    errors = scores - np.concatenate([terms_of(inputs[block].astype(float)) @ coefficients for block in blocks])
    overfitting = 1 + size / len(scores)
    return coefficients, float(np.sqrt(np.pi / 2) * np.mean(np.abs(errors)) * overfitting)


def linear_prediction(examples: Examples, column: int, discrete: bool, is_built_in: bool, most_rows: int) -> Weights:
    """The whitening of a column's inputs, and the regression of its scores on them, with its error.

    The built-in network also sees the earlier columns. Its regression has the products of the parameters and the other
    inputs, as `products`, since a parameter is so often the slope on a covariate or on an earlier row.
    """
    counted = examples.cells.counted[..., column].T > 0
    inputs = network_inputs(examples.whitened, examples.context, examples.cells, column * is_built_in)
    sample = max(min(_TIMES_THE_DATA * len(counted), most_rows), _LEAST_SAMPLE)
    chosen = tuple(np.random.default_rng(0).permutation(np.argwhere(counted))[:sample].T)
    inputs = np.broadcast_to(inputs, (len(inputs), *counted.shape))[:, *chosen].T
    scores = np.clip(examples.cells.scores[..., column].T[chosen], -2 * INPUT_BOUND, 2 * INPUT_BOUND)
    parameters = examples.whitened.shape[1]
    size = inputs.shape[1]
    whitening = np.eye(size)
    regression = np.zeros(size)
    products = np.zeros((parameters, size))
    sd = 1.0
    if len(scores) > 1:
        whitening = _whitening(inputs[:_LEAST_SAMPLE].astype(float))
        regression, sd = _fit(lambda x: x @ whitening.T, inputs, scores, 1e-3 * len(scores) ** 0.5 + 1.0)
        regression = regression @ whitening
        context = 1 + parameters + np.flatnonzero(np.ptp(inputs[:, 1 + parameters :], axis=0))

        def and_products(x: Inputs) -> Float[np.ndarray, "examples terms"]:
            return np.hstack([x, (x[:, 1 : 1 + parameters, None] * x[:, None, context]).reshape(len(x), -1)])

        if is_built_in and 0 < _ROWS_FOR_A_PRODUCT * parameters * len(context) < len(scores):
            coefficients, with_products = _fit(and_products, inputs, scores, None)
            if with_products < sd * np.exp(-min(_LEAST_GAIN_OF_A_ROW, _LEAST_GAIN_OF_A_SET / len(counted))):
                regression = coefficients[:size]
                products[:, context] = coefficients[size:].reshape(parameters, -1)
                sd = with_products
    error = np.hypot(sd, _LEAST_DISCRETE_SD * discrete + 1e-4)
    found = {"whitening": whitening, "regression": regression, "products": products, "log_scale": np.log(error)}
    return jax.tree.map(np.float32, found)
