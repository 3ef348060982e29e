"""Features for data of a fixed layout, such as a long signal: their projections on how each value responds to the
parameters (Heavens et al., 2000).

The responses are regressions, and with thousands of values their noise can drown them. So they are found in the cosine
transform of the data, where a signal fills few frequencies and noise is nearly uncorrelated, and are shrunk to 0 at
frequencies whose neighbours show none.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...numerics.regression import terms_of

_NEIGHBOURS = 8  # frequencies on each side that are judged together
_CLEAR = 1.5  # times the power that chance gives, below which a response is dropped


@dataclass(frozen=True)
class Projection:
    """A linear map of the values."""

    centre: np.ndarray  # of each value; NaN for one that is left out
    weights: np.ndarray  # (values, features)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        kept = ~np.isnan(self.centre)
        return (rows.reshape(len(rows), -1)[:, kept] - self.centre[kept]) @ self.weights[kept]


def _responses(points: np.ndarray, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights by frequency; and what each simulation's own part in the regression adds to its features."""
    from scipy.ndimage import uniform_filter1d

    terms = terms_of(points, 0)
    inverse = np.linalg.pinv(terms.T @ terms, hermitian=True)
    influence = terms @ inverse
    coefficients = influence.T.astype(np.float32) @ spectra
    left = spectra - terms.astype(np.float32) @ coefficients
    noise = np.mean(left * left, axis=0, dtype=float) + 1e-12
    power = coefficients[1:] ** 2 / noise / (np.diag(inverse)[1:, None] + 1e-300)
    power = np.maximum(uniform_filter1d(power, 2 * _NEIGHBOURS + 1, axis=1), power / _NEIGHBOURS)
    gains = (np.where(power > _CLEAR, 1 - 1 / np.maximum(power, 1.0), 0.0) / noise).T
    own = (
        influence[:, 1:]
        * ((left * spectra) @ gains.astype(np.float32))
        / (1 - np.sum(influence * terms, axis=1))[:, None]
    )
    return coefficients[1:].T * gains, own


def fit_projection(points: np.ndarray, rows: np.ndarray, subsets: list[np.ndarray]) -> tuple[Projection, np.ndarray]:
    """One set of features for each subset of the simulations; and the features of these, each as if it
    were left out.
    """
    from scipy.fft import dct, idct

    values = rows.reshape(len(rows), -1)
    sample = values[subsets[-1][:: max(len(subsets[-1]) // 500, 1)]]
    centre, kept = sample.mean(axis=0), np.isfinite(values).all(axis=0)
    units = np.where(kept & (sample.std(axis=0) > 0), sample.std(axis=0), np.inf)

    def transformed(transform: Any, x: np.ndarray) -> np.ndarray:
        return transform(x.reshape(-1, *rows.shape[1:]), axis=1, norm="ortho").reshape(len(x), -1)

    spectra = transformed(dct, np.where(kept, (values - centre) / units, 0.0).astype(np.float32))
    weights, features = [], []
    for subset in subsets:
        found, own = _responses(points[subset], spectra[subset])
        features.append(spectra @ found)
        features[-1][subset] -= own
        weights.append(transformed(idct, found.T).T / units[:, None])
    return Projection(np.where(kept, centre, np.nan), np.concatenate(weights, axis=1)), np.concatenate(features, axis=1)
