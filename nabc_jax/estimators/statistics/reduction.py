"""From many features to a few statistics: those projections that predict the parameters, and their spread, in a region.

Near the posterior the best predictor of the parameters is close to sufficient (Fearnhead and Prangle, 2012), and close
to linear in good features. A linear projection is also close to normal, which makes it easy to emulate.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from ...numerics.regression import terms_of
from ..warps import usual_deviation
from .reducer import Reducer

_LEVEL = 1e-3  # for all features together
_SAMPLE = 4000  # simulations on which a feature's response is tested
_SHRINKING = 6.0  # leaves a seventh of a weight that is as large as its standard error
_LEAST_SPREAD = 0.01  # a projection that explains less of the spread rests on a few wild rows, and is hard to emulate
_ATYPICAL, _SLIGHT = 4.0, 0.003  # in sds; as a share of the variance of a parameter


def slots_for(p: int) -> int:
    """The learnt statistics for p parameters. Spare ones are constant, so that no shape changes between rounds."""
    return max(2 * p + 2, 10)


def _basis(terms: np.ndarray) -> np.ndarray:
    axes, sizes, _ = np.linalg.svd(terms, full_matrices=False)
    return axes[:, sizes > 1e-7 * sizes[0]]


def responsive(points: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Marks the features whose level or spread depends on the parameters. Ranks make that proof against heavy tails."""
    from scipy.stats import rankdata  # late, since it takes half a second

    points, features, p = points[:_SAMPLE], features[:_SAMPLE], points.shape[1]
    ranks, found = rankdata(features, axis=0) / len(features) - 0.5, np.zeros(features.shape[1], bool)
    for terms in (terms_of(points, p + 1), np.column_stack([np.ones(len(points)), points**2, points])):
        basis = _basis(terms)
        for x in (ranks, np.abs(ranks)):
            x = x - x.mean(axis=0)
            explained, total, free = (
                np.sum((basis.T @ x) ** 2, axis=0),
                np.sum(x * x, axis=0),
                max(basis.shape[1] - 1, 1),
            )
            ratio = explained / np.maximum(total - explained, 1e-12) * (len(x) - free - 1) / free
            found |= (total > 1e-9) & (fdtrc(free, len(x) - free - 1, ratio) < _LEVEL / len(found))
    return found


def _shrunk(weights: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Weights that chance could explain are drawn towards 0. `noise` is the variance that it gives each column.

    Rows are principal axes, in order. Neighbours tend to matter alike, so each is judged along with its own.
    """
    near = np.exp(-0.5 * (np.subtract.outer(*[np.arange(len(weights))] * 2) / 1.5) ** 2)
    signal = np.maximum(near @ weights**2 / near.sum(axis=1, keepdims=True), weights**2 / 2) / noise
    return weights * signal**2 / (signal**2 + _SHRINKING)


@dataclass
class _Projections:
    """Least squares on the features, given terms that are known already."""

    features: np.ndarray
    known: np.ndarray

    def __post_init__(self) -> None:
        self._basis = _basis(self.known)
        self._left = self.unknown(self.features)
        variances, axes = np.linalg.eigh(self._left.T @ self._left / len(self._left))
        kept = variances > 1e-7 * max(variances[-1], 1e-12)
        self._whitening = axes[:, kept] / np.sqrt(variances[kept])

    def unknown(self, table: np.ndarray) -> np.ndarray:
        return table - self._basis @ (self._basis.T @ table)

    def settle_on(self, features: np.ndarray, known: np.ndarray, targets: np.ndarray) -> float:
        """Prepare for this observed row. Gives the standard error of a projection there, as a share of the projection's
        noise.

        Real data break relations among features that every simulation keeps. Such a direction says little of the
        targets, yet its small weight would be multiplied by a large number, so it is dropped.
        """
        seen = (features - known @ np.linalg.lstsq(self.known, self.features, rcond=1e-7)[0]) @ self._whitening
        told = np.sum(((self._left @ self._whitening).T @ _basis(self.unknown(targets))) ** 2, axis=1) / len(self._left)
        kept = (np.abs(seen) < _ATYPICAL) | (told > _SLIGHT)
        if kept.any():
            self._whitening, seen = self._whitening[:, kept], seen[kept]
        return float(np.sqrt(seen @ seen / len(self._left)))

    def predicting(self, targets: np.ndarray, margin: float, least: float = 0.0) -> np.ndarray:
        """Weights for each direction of the targets that is predicted `margin` times better than by chance, with at
        `least` this share of its variance explained.
        """
        targets = _basis(self.unknown(targets))
        (count, q), rank = targets.shape, self._whitening.shape[1]
        axes, correlations, _ = np.linalg.svd(
            (self._left @ self._whitening).T @ targets / np.sqrt(count), full_matrices=False
        )
        kept = correlations**2 > max(margin * (np.sqrt(rank) + np.sqrt(q)) ** 2 / count, least)
        noise = np.maximum(1 / correlations[kept] ** 2 - 1, 1e-12) / count
        return self._whitening @ _shrunk(axes[:, kept], noise)


def fit_reducer(
    points: np.ndarray, values: np.ndarray, observed: np.ndarray, raw: np.ndarray, live: np.ndarray
) -> Reducer:
    """`raw` marks the columns to reduce, and `live` those of them that respond to the parameters.

    A few live ones are kept as they are. Otherwise projections are sought that add to what the other columns say.
    """
    slots, columns = slots_for(points.shape[1]), np.flatnonzero(live)
    own = np.flatnonzero(~raw)
    if len(columns) <= slots:
        ones = np.ones(len(columns))
        return Reducer(own, columns, 0 * ones, ones, np.eye(len(columns), slots), soft=False)
    centres, units = np.median(values, axis=0), 5 * usual_deviation(values)
    soft = np.arcsinh((values - centres) / units)
    scales = soft[:, columns].std(axis=0) + 1e-12
    features, known = soft[:, columns] / scales, np.column_stack([np.ones(len(soft)), soft[:, own]])
    projections, seen = _Projections(features, known), np.arcsinh((observed - centres) / units)
    error = projections.settle_on(seen[columns] / scales, np.r_[1, seen[own]], points)
    for_means = projections.predicting(points, 1.0)
    known = np.column_stack([known, features @ for_means])
    means = _basis(known) @ (_basis(known).T @ points)
    misses = points - means
    # The spread counts only for what the means leave unsaid, or it would be a mere function of them.
    projections = _Projections(features, np.column_stack([known, means**2, means**3]))
    for_spreads = projections.predicting(np.log1p((misses / (misses.std(axis=0) + 1e-12)) ** 2), 2.0, _LEAST_SPREAD)
    weights = np.concatenate([for_means, for_spreads], axis=1) / scales[:, None]
    weights = np.pad(weights, ((0, 0), (0, slots - weights.shape[1])))
    return Reducer(own, columns, centres[columns], units[columns], weights, doubt=error)


def shared_reducer(reducers: list[Reducer], values: list[np.ndarray], raw: np.ndarray) -> Reducer:
    """One for several models, from each one's reducer and its simulations. It keeps what tells them apart too."""
    pooled, columns = np.concatenate(values), np.flatnonzero(raw)
    centres, units = np.median(pooled, axis=0), 5 * usual_deviation(pooled)
    soft = np.arcsinh((pooled - centres) / units)
    scales = soft[:, columns].std(axis=0) + 1e-12
    which = np.repeat(np.eye(len(values)), [len(x) for x in values], axis=0)
    learnt = np.concatenate([reducer(pooled)[:, len(reducer.own) :] for reducer in reducers], axis=1)
    learnt = (learnt - learnt.mean(axis=0)) / (learnt.std(axis=0) + 1e-300)
    axes, sizes, _ = np.linalg.svd(np.column_stack([learnt, 3 * (which - which.mean(axis=0))]), full_matrices=False)
    projections = _Projections(soft[:, columns] / scales, np.column_stack([np.ones(len(soft)), soft[:, ~raw]]))
    # Models often learn nearly the same statistic, and one copy is enough.
    weights = projections.predicting(axes[:, sizes**2 > 0.05 * len(pooled)], 0.0)
    return Reducer(np.flatnonzero(~raw), columns, centres[columns], units[columns], weights / scales[:, None])


def width_with_only(points: np.ndarray, values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Roughly how many times as wide each parameter's posterior would be with only the `kept` columns of the values.

    It compares the information that linear regressions of the points on those, and on all, give.
    """

    def precision(table: np.ndarray) -> np.ndarray:
        return np.linalg.pinv(np.atleast_2d(np.cov(table.T)), 1e-12, hermitian=True)

    def variances(columns: np.ndarray) -> np.ndarray:
        columns = (columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-300)
        basis = _basis(np.column_stack([np.ones(len(points)), columns]))
        # The simulations' own spread is taken out, but for a little that stands for the prior.
        information = precision(points - basis @ (basis.T @ points)) - 0.9 * precision(points)
        return np.diag(np.linalg.pinv(information, 1e-12, hermitian=True))

    return np.sqrt(np.maximum(variances(values[:, kept]) / np.maximum(variances(values), 1e-300), 1.0))
