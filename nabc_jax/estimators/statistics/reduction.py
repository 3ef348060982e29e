"""From many features to a few statistics: those projections that predict the parameters, and their spread, in a region.

Near the posterior the best predictor of the parameters is close to sufficient (Fearnhead and Prangle, 2012), and close
to linear in good features. A linear projection is also close to normal, which makes it easy to emulate.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import fdtrc

from ...numerics.regression import polynomial_terms
from ..parameters import Parameters
from ..warps import median_deviation
from .reducer import Reducer

Features = Float[np.ndarray, "sets features"]
Terms = Float[np.ndarray, "sets terms"]
Marks = Bool[np.ndarray, " features"]

_LEVEL = 1e-3  # of the tests of a response, for all features together
_SAMPLE = 4000  # simulations on which a feature's response is tested
_RANK_TOLERANCE = 1e-7  # relative, below which a direction is taken to be empty
_SOFTENING = 5.0  # median deviations, past which a feature's values are drawn in
_SHRINKING = 6.0  # leaves a seventh of a weight that is as large as its standard error
_NEIGHBOURHOOD = 1.5  # principal axes over which the signal is averaged
_LEAST_SPREAD = 0.01  # a projection that explains less of the spread rests on a few outliers, and is hard to emulate
_ATYPICAL = 4.0  # sds at which the observed data break a relation among the features
_SLIGHT = 0.003  # the share of a parameter's variance that such a direction may explain, and still be dropped
_MODEL_WEIGHT = 3.0  # of the models' labels, beside their statistics
_LEAST_SHARED = 0.05  # variance of a direction among those, to be kept
_OWN_SPREAD = 0.9  # of the simulations' precision, that is taken out; the rest stands for the prior


def learnt_statistics_count(parameters: int) -> int:
    """The number of learnt statistics. Spare ones are constant, so that no shape changes between rounds."""
    return max(2 * parameters + 2, 10)


def _orthonormal_basis(terms: Terms) -> Terms:
    axes, sizes, _ = np.linalg.svd(terms, full_matrices=False)
    return axes[:, sizes > _RANK_TOLERANCE * sizes[0]]


def responsive(whitened: Parameters, features: Features) -> Marks:
    """Marks the features whose level or spread depends on the parameters, by F tests on their ranks."""
    from scipy.stats import rankdata  # late, since it takes half a second

    whitened = whitened[:_SAMPLE]
    ranks = rankdata(features[:_SAMPLE], axis=0) / len(whitened) - 0.5
    found = np.zeros(features.shape[1], bool)
    linear = polynomial_terms(whitened)
    for terms in (linear, np.column_stack([linear, whitened**2])):
        basis = _orthonormal_basis(terms)
        freedom = max(basis.shape[1] - 1, 1)
        for x in (ranks, np.abs(ranks)):
            x = x - x.mean(axis=0)
            explained = np.sum((basis.T @ x) ** 2, axis=0)
            total = np.sum(x * x, axis=0)
            ratio = explained / np.maximum(total - explained, 1e-12) * (len(x) - freedom - 1) / freedom
            found |= (total > 1e-9) & (fdtrc(freedom, len(x) - freedom - 1, ratio) < _LEVEL / len(found))
    return found


def _shrink(weights: Float[np.ndarray, "axes projections"], noise: Float[np.ndarray, " projections"]) -> np.ndarray:
    """The weights, drawn towards 0 where chance, which gives them the variance `noise`, could explain them.

    The rows are principal axes, in order. Neighbours tend to matter alike, so each is judged along with its own.
    """
    axes = np.arange(len(weights))
    kernel = np.exp(-0.5 * (np.subtract.outer(axes, axes) / _NEIGHBOURHOOD) ** 2)
    signal = np.maximum(kernel @ weights**2 / kernel.sum(axis=1, keepdims=True), weights**2 / 2) / noise
    return weights * signal**2 / (signal**2 + _SHRINKING)


class _PartialRegression:
    """Least squares on the features, given terms that are known already."""

    def __init__(self, features: Features, known: Terms) -> None:
        self._features = features
        self._known = known
        self._basis = _orthonormal_basis(known)
        self._residuals = self._partial_out(features)
        variances, axes = np.linalg.eigh(self._residuals.T @ self._residuals / len(features))
        kept = variances > _RANK_TOLERANCE * max(variances[-1], 1e-12)
        self._whitening = axes[:, kept] / np.sqrt(variances[kept])

    def _partial_out(self, values: np.ndarray) -> np.ndarray:
        return values - self._basis @ (self._basis.T @ values)

    def _correlations(self, targets: Terms) -> Float[np.ndarray, "axes targets"]:
        targets = _orthonormal_basis(self._partial_out(targets))
        return (self._residuals @ self._whitening).T @ targets / np.sqrt(len(targets))

    def restrict_to(self, features: np.ndarray, known: np.ndarray, targets: Terms) -> float:
        """Prepare for one observed data set. Gives a projection's standard error there, as a share of its noise.

        Real data break relations among features that every simulation keeps. Such a direction says little of the
        targets, yet its small weight would be multiplied by a large number, so it is dropped.
        """
        predicted = known @ np.linalg.lstsq(self._known, self._features, rcond=_RANK_TOLERANCE)[0]
        observed = (features - predicted) @ self._whitening
        kept = (np.abs(observed) < _ATYPICAL) | (np.sum(self._correlations(targets) ** 2, axis=1) > _SLIGHT)
        if kept.any():
            self._whitening = self._whitening[:, kept]
            observed = observed[kept]
        return float(np.sqrt(observed @ observed / len(self._residuals)))

    def canonical_weights(
        self, targets: Terms, margin: float, least_share: float = 0.0
    ) -> Float[np.ndarray, "features projections"]:
        """Weights for each canonical direction of the targets that is predicted `margin` times better than by chance.

        At least `least_share` of a direction's variance must be explained too.
        """
        matrix = self._correlations(targets)
        count = len(self._residuals)
        axes, correlations, _ = np.linalg.svd(matrix, full_matrices=False)
        by_chance = np.sum(np.sqrt(matrix.shape)) ** 2 / count
        kept = correlations**2 > max(margin * by_chance, least_share)
        noise = np.maximum(1 / correlations[kept] ** 2 - 1, 1e-12) / count
        return self._whitening @ _shrink(axes[:, kept], noise)


def fit_reducer(
    whitened: Parameters, features: Features, observed: Float[np.ndarray, " features"], raw: Marks, live: Marks
) -> Reducer:
    """The reducer of the `raw` features, of which the `live` ones respond to the parameters.

    A few live ones are kept as they are. Otherwise projections are sought that add to what the other columns say.
    """
    count = learnt_statistics_count(whitened.shape[1])
    columns = np.flatnonzero(live)
    own = np.flatnonzero(~raw)
    if len(columns) <= count:
        ones = np.ones(len(columns))
        return Reducer(own, columns, 0 * ones, ones, np.eye(len(columns), count), soft=False)
    centres = np.median(features, axis=0)
    units = _SOFTENING * median_deviation(features)
    softened = np.arcsinh((features - centres) / units)
    observed = np.arcsinh((observed - centres) / units)
    scales = softened[:, columns].std(axis=0) + 1e-12
    scaled = softened[:, columns] / scales
    known = polynomial_terms(softened[:, own]) if len(own) else np.ones((len(softened), 1))
    regression = _PartialRegression(scaled, known)
    standard_error = regression.restrict_to(observed[columns] / scales, np.r_[1, observed[own]], whitened)
    for_means = regression.canonical_weights(whitened, margin=1.0)
    known = np.column_stack([known, scaled @ for_means])
    basis = _orthonormal_basis(known)
    means = basis @ (basis.T @ whitened)
    errors = whitened - means
    # The spread counts only for what the means leave unsaid, or it would be a mere function of them.
    regression = _PartialRegression(scaled, np.column_stack([known, means**2, means**3]))
    spreads = np.log1p((errors / (errors.std(axis=0) + 1e-12)) ** 2)
    for_spreads = regression.canonical_weights(spreads, margin=2.0, least_share=_LEAST_SPREAD)
    weights = np.concatenate([for_means, for_spreads], axis=1) / scales[:, None]
    weights = np.pad(weights, ((0, 0), (0, count - weights.shape[1])))
    return Reducer(own, columns, centres[columns], units[columns], weights, standard_error=standard_error)


def shared_reducer(reducers: list[Reducer], features: list[Features], raw: Marks) -> Reducer:
    """One reducer for several models, from each one's reducer and simulations. It keeps what tells them apart too."""
    pooled = np.concatenate(features)
    columns = np.flatnonzero(raw)
    centres = np.median(pooled, axis=0)
    units = _SOFTENING * median_deviation(pooled)
    softened = np.arcsinh((pooled - centres) / units)
    scales = softened[:, columns].std(axis=0) + 1e-12
    models = np.repeat(np.eye(len(features)), [len(x) for x in features], axis=0)
    learnt = np.concatenate([reducer(pooled)[:, len(reducer.own) :] for reducer in reducers], axis=1)
    learnt = (learnt - learnt.mean(axis=0)) / (learnt.std(axis=0) + 1e-300)
    targets = np.column_stack([learnt, _MODEL_WEIGHT * (models - models.mean(axis=0))])
    # Models often learn nearly the same statistic, and one copy is enough.
    axes, sizes, _ = np.linalg.svd(targets, full_matrices=False)
    known = np.column_stack([np.ones(len(pooled)), softened[:, ~raw]])
    regression = _PartialRegression(softened[:, columns] / scales, known)
    weights = regression.canonical_weights(axes[:, sizes**2 > _LEAST_SHARED * len(pooled)], margin=0.0)
    return Reducer(np.flatnonzero(~raw), columns, centres[columns], units[columns], weights / scales[:, None])


def width_with_only(parameters: Parameters, statistics: Features, kept: Marks) -> Float[np.ndarray, " parameters"]:
    """Roughly how many times as wide each parameter's posterior would be with only the `kept` statistics.

    It compares the information that linear regressions of the parameters on those, and on all, give.
    """

    def precision(values: np.ndarray) -> np.ndarray:
        return np.linalg.pinv(np.atleast_2d(np.cov(values.T)), 1e-12, hermitian=True)

    def variances(columns: np.ndarray) -> np.ndarray:
        columns = (columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-300)
        basis = _orthonormal_basis(np.column_stack([np.ones(len(parameters)), columns]))
        information = precision(parameters - basis @ (basis.T @ parameters)) - _OWN_SPREAD * precision(parameters)
        return np.diag(np.linalg.pinv(information, 1e-12, hermitian=True))

    return np.sqrt(np.maximum(variances(statistics[:, kept]) / np.maximum(variances(statistics), 1e-300), 1.0))
