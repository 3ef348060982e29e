"""What each row may look at, besides the parameters: its covariates, its place, and the rows or cells before it.

`xp` is NumPy or `jax.numpy`. Scores are by (sets, rows, columns), and 0 where `there` is 0.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...numerics.regression import ridge_fit, terms_of
from ..densities.rows import INPUT_BOUND

_NEAR_LAGS, _FAR_LAGS = 2, 4  # rows that a row always sees directly; and the most that are chosen besides
_LONGEST_LAG = 64
_LAG_GAIN = 0.004  # the share of the unexplained variance that a further lag must explain
_START = 16  # rows, within which a series may differ from the rest and still count as stationary
_PATTERNS = 2  # of how the rows' responses to the parameters differ
_RADIUS = 3  # of the cells that a cell sees one by one
_BLOCKS = (6, 14)  # radii of the blocks that it sees the means of
_SAMPLE = 30_000  # rows on which lags are chosen


def _shifted(x: Any, lag: int, xp: Any, axis: int = 1) -> Any:
    """x[t - lag], and 0 where there is none."""
    widths, cut = [(0, 0)] * x.ndim, [slice(None)] * x.ndim
    widths[axis], cut[axis] = (max(lag, 0), max(-lag, 0)), slice(max(-lag, 0), max(-lag, 0) + x.shape[axis])
    return xp.pad(x, widths)[tuple(cut)]


def _block_sums(x: Any, low: int, high: int, xp: Any, axis: int) -> Any:
    """The sum of x[t + low], ..., x[t + high]."""
    total, size = (
        xp.cumsum(_shifted(xp.pad(x, [(0, int(k == axis)) for k in range(x.ndim)]), 1, xp, axis), axis),
        x.shape[axis],
    )
    ends = (np.clip(np.arange(size) + shift, 0, size) for shift in (high + 1, low))
    return xp.subtract(*(xp.take(total, end, axis) for end in ends))


def _around(scores: Any, there: Any, width: int, xp: Any) -> list[Any]:
    """On a grid: the near cells above and to the left, the means of larger blocks of those, and the
    room to each edge.
    """
    image, present = (x.reshape(len(x), -1, width, x.shape[2]) for x in (scores, there))
    near = [(up, left) for up in range(_RADIUS + 1) for left in range(-_RADIUS, _RADIUS + 1) if up or left > 0]
    near = [(up, left) for up, left in near if up**2 + left**2 <= _RADIUS**2 + 1]
    parts = [_shifted(_shifted(image, up, xp), left, xp, 2) for up, left in near]
    parts += [_shifted(_shifted(present, up, xp), left, xp, 2) for up, left in near if up**2 + left**2 <= 2]
    for radius in _BLOCKS:
        total, count = (
            _block_sums(_block_sums(x, -radius, radius, xp, 2), -radius, -1, xp, 1) + _block_sums(x, -radius, -1, xp, 2)
            for x in (image, present)
        )
        parts.append(total / xp.maximum(count, 1))
    down, across = np.indices(image.shape[1:3])[:, None, ..., None]
    parts += [xp.broadcast_to(1 / (1 + x), image.shape) for x in (down, across, width - 1 - across)]
    return [part.reshape(scores.shape) for part in parts]


@dataclass(frozen=True)
class Context:
    """How the context is made. `kind` is "independent", "series" or "grid"."""

    kind: str
    width: int  # of a grid
    lags: np.ndarray  # of a series; 0 marks a spare one
    places: np.ndarray  # what stands for each row's place, by (rows, features); later rows take the last
    stationary: bool  # whether that last one truly serves for later rows
    centres: np.ndarray  # of the covariates
    units: np.ndarray
    spread: np.ndarray  # by covariate, knots that lie evenly among its values
    by_length: bool  # whether the number of rows varies, and so is given to each

    def _covariates(self, covariates: Any, xp: Any) -> list[Any]:
        """Each as it is and by its rank, which resolves values that crowd together, such as early times."""
        ranks = [
            xp.interp(covariates[..., k], knots, np.linspace(-1.7, 1.7, len(knots)))[..., None]
            for k, knots in enumerate(self.spread)
        ]
        return [xp.clip((covariates - self.centres[None, None]) / self.units[None, None], -8, 8), *ranks]

    def __call__(self, scores: Any, there: Any, covariates: Any, lengths: Any, xp: Any = np) -> Any:
        """By (sets, rows, features). It has one row alone if all rows have the same."""
        count, parts = scores.shape[1], self._covariates(covariates, xp) if covariates.shape[2] else []
        scores = xp.clip(scores, -INPUT_BOUND, INPUT_BOUND) * there
        if self.kind == "series":
            # A gap takes the last value before it, which is near the truth if the series moves slowly.
            last = xp.maximum.accumulate(np.arange(count)[None, :, None] * (there > 0), axis=1)
            scores = xp.take_along_axis(scores, last, 1) if xp is not np or not there.all() else scores
            # Steps in the covariates tell the time since the last row.
            parts += [parts[0] - _shifted(parts[0], 1, xp)] if parts else []
            parts += [_shifted(scores, int(lag), xp) * bool(lag) for lag in self.lags]
            parts += [_shifted(there, int(lag), xp) for lag in self.lags[:_NEAR_LAGS]]
            parts += [
                _shifted(there.mean(axis=2, keepdims=True), int(lag), xp) * bool(lag) for lag in self.lags[_NEAR_LAGS:]
            ]
            parts.append(1 / (1 + np.arange(count))[None, :, None])
        if self.kind == "grid":
            parts += _around(scores, there, self.width, xp)
        if self.places.shape[1]:
            parts.append(self.places[None, np.minimum(np.arange(count), len(self.places) - 1)])
        if self.by_length:
            parts.append(xp.log1p(xp.maximum(lengths, 0))[:, None, None])
        shape = len(scores), max((part.shape[1] for part in parts), default=1)
        whole = [xp.zeros((*shape, 0)), *(xp.broadcast_to(part, (*shape, part.shape[2])) for part in parts)]
        return xp.concatenate(whole, axis=2, dtype=np.float32 if xp is np else float)


def chosen_lags(points: np.ndarray, scores: np.ndarray, there: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """The nearest, and then each that a polynomial regression shows to add most, while any adds enough."""
    kept = slice(max(_SAMPLE // scores.shape[1], 20))
    scores, whole = np.clip(scores[kept], -4, 4) * there[kept], counted[kept].all(axis=2)
    lags, spare = list(range(1, _NEAR_LAGS + 1)), range(_NEAR_LAGS + 1, min(_LONGEST_LAG, scores.shape[1] // 3) + 1)
    if whole.sum() > 500:

        def powers(lag: int) -> np.ndarray:
            x = _shifted(scores, lag, np)[whole]
            return np.concatenate([x, x * x], axis=1)

        near = np.concatenate([powers(lag) for lag in lags], axis=1)
        known = np.column_stack(
            [terms_of(points[kept], 0)[np.nonzero(whole)[0]], near, near[:, : scores.shape[2]] ** 3]
        )
        options = {lag: powers(lag) for lag in spare}
        table = np.concatenate([scores[whole], *options.values()], axis=1)
        table = table - known @ ridge_fit(known, table, 1e-3)
        gram, d = table.T @ table / len(table), scores.shape[2]
        while options and len(lags) < _NEAR_LAGS + _FAR_LAGS:

            def explained(lag: int, gram: np.ndarray = gram) -> np.ndarray:
                own = slice(d + 2 * d * (lag - spare[0]), d + 2 * d * (lag - spare[0] + 1))
                return gram[:, own] @ np.linalg.solve(gram[own, own] + 1e-6 * np.eye(2 * d), gram[own])

            gains = {lag: np.max(np.diag(explained(lag))[:d] / (np.diag(gram)[:d] + 1e-12)) for lag in options}
            if gains[best := max(gains, key=lambda lag: gains[lag])] < _LAG_GAIN + 20 * d / len(table):
                break
            lags.append(best)
            gram = gram - explained(best)
            del options[best]
    return np.pad(lags, (0, _NEAR_LAGS + _FAR_LAGS - len(lags)))


def _differ(coefficients: np.ndarray, noise: np.ndarray) -> bool:
    """Whether rows' regressions, by (terms, rows, columns), lie further apart than their noise explains.

    Neighbouring rows of a series err together, so the margin is wide.
    """
    if coefficients.shape[1] < 2:
        return False
    excess = np.mean((coefficients - coefficients.mean(axis=1, keepdims=True)) ** 2 / noise, axis=1)
    return bool(excess.max() > 3 + 12 / coefficients.shape[1])


def places_for(points: np.ndarray, scores: np.ndarray, there: np.ndarray) -> tuple[np.ndarray, bool, bool]:
    """What stands for each row's place; whether places differ at all; and whether they do only near the start.

    It is the row's number, its mean and spread, and the main patterns in its response to the parameters.
    """
    (count, rows, d), terms = scores.shape, terms_of(points, 0)
    shares = np.maximum(there.mean(axis=0), 1 / count)
    scores = np.where(there > 0, scores, (scores * there).mean(axis=0) / shares).reshape(count, -1)
    inverse = np.linalg.pinv(terms.T @ terms, hermitian=True)
    coefficients = inverse @ (terms.T @ scores)
    sizes = np.abs(scores - terms @ coefficients)
    noise = np.outer(np.r_[np.diag(inverse), 1 / count], np.mean(sizes**2, axis=0) + 1e-6).reshape(-1, rows, d) / shares
    coefficients = np.vstack([coefficients, sizes.mean(axis=0) / shares.ravel()]).reshape(-1, rows, d)
    # Rows that few simulations reach, or that are gaps, say nothing of their place.
    known = shares.min(axis=1) > 0.5
    late = known & (np.arange(rows) >= min(_START, rows // 2))
    differ, stationary = (
        _differ(coefficients[:, known], noise[:, known]),
        not _differ(coefficients[:, late], noise[:, late]),
    )
    if known.any():
        nearest = np.round(np.interp(np.arange(rows), np.flatnonzero(known), np.arange(known.sum()))).astype(int)
        coefficients = coefficients[:, known][:, nearest]
    if stationary and late.any():
        start = int(np.argmax(late))
        coefficients = np.concatenate(
            [coefficients[:, :start], coefficients[:, late].mean(axis=1, keepdims=True)], axis=1
        )
    responses = np.swapaxes(coefficients[1:-1], 0, 1).reshape(coefficients.shape[1], -1)
    axes, strengths, _ = np.linalg.svd(responses - responses.mean(axis=0), full_matrices=False)
    patterns = np.pad(axes * strengths, ((0, 0), (0, _PATTERNS)))[:, :_PATTERNS]
    places = np.column_stack([np.linspace(-1, 1, len(patterns)), coefficients[0], coefficients[-1], patterns])
    return places * differ, differ, stationary
