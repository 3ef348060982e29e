"""Features for data of a fixed layout, such as a long signal: projections on how each value responds to the parameters.

This is MOPED (Heavens et al., 2000). The responses are regressions, and with thousands of values their noise can drown
them. So they are found in the cosine transform of the data, where a signal fills few frequencies and noise is nearly
uncorrelated, and are shrunk to 0 at frequencies whose neighbours show none.
"""

from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ...numerics.arrays import array_namespace
from ...numerics.regression import polynomial_terms
from ..parameters import Parameters

Tables = Float[np.ndarray, "sets rows columns"]
Features = Float[np.ndarray, "sets features"]

_NEIGHBOURS = 8  # frequencies on each side that are judged together
_CLEAR = 1.5  # times the power that chance gives, below which a response is dropped
_SAMPLE = 500  # simulations on which the values are standardised
_BLOCK = 200  # simulations that are transformed at once


class Projection(eqx.Module):
    """A linear map of a table's values."""

    centre: Float[np.ndarray, " values"]  # NaN for a value that is left out
    weights: Float[np.ndarray, "values features"]

    def __call__(self, rows: Tables) -> Features:
        xp = array_namespace(rows, self)
        centre = self.centre[None]
        return xp.where(xp.isnan(centre), 0.0, rows.reshape(len(rows), -1) - centre) @ self.weights


def _responses(
    whitened: Parameters, spectra: Float[np.ndarray, "sets frequencies"]
) -> tuple[Float[np.ndarray, "frequencies parameters"], Features]:
    """The weights of each frequency; and what each simulation's own part in the regression adds to its features."""
    from scipy.ndimage import uniform_filter1d

    terms = polynomial_terms(whitened)
    inverse = np.linalg.pinv(terms.T @ terms, hermitian=True)
    influence = terms @ inverse
    coefficients = influence.T.astype(np.float32) @ spectra
    residuals = terms.astype(np.float32) @ -coefficients
    residuals += spectra  # in place here and below, since these are a fit's largest arrays
    variances = np.einsum("sf,sf->f", residuals, residuals).astype(float) / len(residuals) + 1e-12
    power = coefficients[1:] ** 2 / variances / (np.diag(inverse)[1:, None] + 1e-300)
    power = np.maximum(uniform_filter1d(power, 2 * _NEIGHBOURS + 1, axis=1), power / _NEIGHBOURS)
    gains = (np.where(power > _CLEAR, 1 - 1 / np.maximum(power, 1.0), 0.0) / variances).T
    leverage = np.sum(influence * terms, axis=1, keepdims=True)
    residuals *= spectra
    self_influence = influence[:, 1:] * (residuals @ gains.astype(np.float32)) / (1 - leverage)
    return coefficients[1:].T * gains, self_influence


def fit_projection(
    whitened: Parameters, rows: Tables, subsets: list[Int[np.ndarray, " some"]]
) -> tuple[Projection, Features]:
    """One set of features for each subset of the simulations; and each simulation's leave-one-out features."""
    from scipy.fft import dct, idct

    values = rows.reshape(len(rows), -1)
    sample = values[subsets[-1][:: max(len(subsets[-1]) // _SAMPLE, 1)]]
    centre = sample.mean(axis=0)
    kept = np.isfinite(values).all(axis=0)
    with np.errstate(over="ignore"):  # a value that explodes gets an infinite unit, and so no weight
        sds = sample.std(axis=0)
    units = np.where(kept & (sds > 0), sds, np.inf)

    def along_rows(transform: Callable[..., np.ndarray], x: np.ndarray) -> np.ndarray:
        return transform(x.reshape(-1, *rows.shape[1:]), axis=1, norm="ortho").reshape(len(x), -1)

    spectra = np.empty(values.shape, np.float32)
    for start in range(0, len(values), _BLOCK):
        standardized = np.where(kept, (values[start : start + _BLOCK] - centre) / units, 0.0).astype(np.float32)
        spectra[start : start + _BLOCK] = along_rows(dct, standardized)  # pyright: ignore[reportArgumentType]
    weights = []
    features = []
    for subset in subsets:
        by_frequency, self_influence = _responses(whitened[subset], spectra[subset])
        features.append(spectra @ by_frequency)
        features[-1][subset] -= self_influence
        weights.append(along_rows(idct, by_frequency.T).T / units[:, None])  # pyright: ignore[reportArgumentType]
    return Projection(np.where(kept, centre, np.nan), np.concatenate(weights, axis=1)), np.concatenate(features, axis=1)
