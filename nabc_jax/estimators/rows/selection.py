"""Choose a row's context from simulations: the lags of a series, and whether a row's place matters."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...numerics.regression import polynomial_terms, ridge_fit
from ..parameters import Parameters
from .kinds import NEAR_LAGS, Tables, shifted

_SHORT_LAGS = 6  # that a long series always has, since a slope that averages 0 may still depend on the parameters
_FAR_LAGS = 3  # the most that are chosen, besides those
_LONGEST_LAG = 64
_ROWS_FOR_A_LAG = 8  # without which a short lag is left out, unless it is chosen
_LAG_GAIN = 0.004  # the share of the unexplained variance that a further lag must explain
_CHANCE_GAIN = 20  # and more, for each column and in inverse proportion to the rows, so that chance does not choose it
_SAMPLE = 30_000  # rows on which lags are chosen
_FEWEST_ROWS = 500  # without which none is
_SCORE_BOUND = 4.0  # on a score in those regressions
_START = 16  # rows, within which a series may differ from the rest and still count as stationary
_PATTERNS = 2  # of how the rows' responses to the parameters differ, or one for each parameter if that is more


def _far_lags(whitened: Parameters, scores: Tables, whole: np.ndarray, short: int) -> list[int]:
    """Forward selection of lags, each with its square, beside a regression on the parameters and the `short` lags."""

    def powers(lag: int) -> Float[np.ndarray, "examples 2*columns"]:
        lagged = shifted(scores, lag)[whole]
        return np.concatenate([lagged, lagged * lagged], axis=1)

    columns = scores.shape[2]
    candidates = range(short + 1, min(_LONGEST_LAG, scores.shape[1] // 3) + 1)
    near = np.concatenate([powers(lag) for lag in range(1, short + 1)], axis=1)
    known = np.column_stack([polynomial_terms(whitened)[np.nonzero(whole)[0]], near, near[:, :columns] ** 3])
    residuals = np.concatenate([scores[whole], *map(powers, candidates)], axis=1)
    residuals = residuals - known @ ridge_fit(known, residuals, 1e-3)
    covariance = residuals.T @ residuals / len(residuals)

    def explained(lag: int, covariance: np.ndarray) -> np.ndarray:
        start = columns + 2 * columns * (lag - candidates[0])
        block = slice(start, start + 2 * columns)
        regularized = covariance[block, block] + 1e-6 * np.eye(2 * columns)
        return covariance[:, block] @ np.linalg.solve(regularized, covariance[block])

    chosen: list[int] = []
    while len(chosen) < min(_FAR_LAGS, len(candidates)):
        variances = np.diag(covariance)[:columns] + 1e-12
        remaining = [lag for lag in candidates if lag not in chosen]
        gains = [np.max(np.diag(explained(lag, covariance))[:columns] / variances) for lag in remaining]
        if max(gains) < _LAG_GAIN + _CHANCE_GAIN * columns / len(residuals):
            break
        chosen.append(remaining[np.argmax(gains)])
        covariance = covariance - explained(chosen[-1], covariance)
    return chosen


def choose_lags(whitened: Parameters, scores: Tables, present: Tables, counted: Tables) -> tuple[int, ...]:
    """The short lags, and then each that a polynomial regression shows to add most, while any adds enough.

    Zeros fill the tuple up, so that no shape changes between rounds.
    """
    kept = slice(max(_SAMPLE // scores.shape[1], 20))
    scores = np.clip(scores[kept], -_SCORE_BOUND, _SCORE_BOUND) * present[kept]
    whole = np.all(counted[kept], axis=2)
    short = int(np.clip(scores.shape[1] // _ROWS_FOR_A_LAG, NEAR_LAGS, _SHORT_LAGS))
    far = _far_lags(whitened[kept], scores, whole, short) if whole.sum() > _FEWEST_ROWS else []
    return (*range(1, short + 1), *far, *[0] * (_FAR_LAGS - len(far)))


class Places(NamedTuple):
    """What a row's place in its table says of its law."""

    features: Float[np.ndarray, "rows features"]  # all 0 unless places differ
    differ: bool
    stationary: bool  # whether they differ only near the start


def _rows_differ(coefficients: Float[np.ndarray, "terms rows columns"], variances: np.ndarray) -> bool:
    """Whether the rows' regressions lie further apart than their noise explains.

    Neighbouring rows of a series err together, so the margin is wide.
    """
    rows = coefficients.shape[1]
    if rows < 2:
        return False
    excess = np.mean((coefficients - coefficients.mean(axis=1, keepdims=True)) ** 2 / variances, axis=1)
    return bool(excess.max() > 3 + 12 / rows)


def describe_places(whitened: Parameters, scores: Tables, present: Tables) -> Places:
    """Each row's number, its mean and spread, and the main patterns in its response to the parameters."""
    count, rows, columns = scores.shape
    terms = polynomial_terms(whitened)
    share_present = np.maximum(present.mean(axis=0), 1 / count)
    scores = np.where(present > 0, scores, (scores * present).mean(axis=0) / share_present).reshape(count, -1)
    inverse = np.linalg.pinv(terms.T @ terms, hermitian=True)
    coefficients = inverse @ (terms.T @ scores)
    errors = np.abs(scores - terms @ coefficients)
    variances = np.outer(np.r_[np.diag(inverse), 1 / count], np.mean(errors**2, axis=0) + 1e-6)
    variances = variances.reshape(-1, rows, columns) / share_present
    coefficients = np.vstack([coefficients, errors.mean(axis=0) / share_present.ravel()]).reshape(-1, rows, columns)
    # Rows that few simulations reach, or that are gaps, say nothing of their place.
    known = share_present.min(axis=1) > 0.5
    late = known & (np.arange(rows) >= min(_START, rows // 2))
    differ = _rows_differ(coefficients[:, known], variances[:, known])
    stationary = not _rows_differ(coefficients[:, late], variances[:, late])
    if known.any():
        nearest = np.round(np.interp(np.arange(rows), np.flatnonzero(known), np.arange(known.sum()))).astype(int)
        coefficients = coefficients[:, known][:, nearest]
    if stationary and late.any():
        settled = coefficients[:, late].mean(axis=1, keepdims=True)
        coefficients = np.concatenate([coefficients[:, : np.argmax(late)], settled], axis=1)
    responses = np.swapaxes(coefficients[1:-1], 0, 1).reshape(coefficients.shape[1], -1)
    axes, strengths, _ = np.linalg.svd(responses - responses.mean(axis=0), full_matrices=False)
    wanted = max(whitened.shape[1], _PATTERNS)
    patterns = np.pad(axes * strengths, ((0, 0), (0, wanted)))[:, :wanted]
    features = np.column_stack([np.linspace(-1, 1, len(patterns)), coefficients[0], coefficients[-1], patterns])
    return Places(features * differ, differ, stationary)
