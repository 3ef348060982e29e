"""Screen simulated statistics before a fit: which are discrete, and which add nothing to the others."""

import numpy as np
from jaxtyping import Bool, Float

from ..warps import median_deviation

Statistics = Float[np.ndarray, "simulations statistics"]
ByStatistic = Float[np.ndarray, " statistics"]

_POINT_MASS = 0.02  # a statistic is discrete if this share of the simulations hit the observed value
_DISTINCT = 0.2  # or if it has fewer distinct values than this share
_NEAR_LEVELS = 3  # on each side of the observed value, whose least gap is the step
_POINT_MASS_STEP = 0.05  # of the usual deviation: the least step of a statistic with a point mass
_ROUNDING_32 = 1e-6  # relative differences that float32 arithmetic leaves between equal numbers
_ROUNDING_64 = 1e-13
_COLLINEAR = 2e-6  # the share of a statistic's length that the others may leave, if it follows from them


def _rounding(values: Statistics) -> ByStatistic:
    """For each statistic, the relative difference within which two values count as equal."""
    with np.errstate(over="ignore"):
        is_float32 = np.all(values.astype(np.float32) == values, axis=0) & np.any(values % 1 != 0, axis=0)
    return np.where(is_float32, _ROUNDING_32, _ROUNDING_64)


def discrete_steps(values: Statistics, observed: ByStatistic) -> ByStatistic:
    """The spacing of each discrete statistic's values about the observed one; 0 for the others."""
    steps = np.zeros(len(observed))
    usual = median_deviation(values)
    for k, (x, rounding) in enumerate(zip(values.T, _rounding(values), strict=True)):
        levels = np.unique(x)
        levels = levels[np.diff(levels, prepend=-np.inf) > rounding * np.abs(levels)]
        hits = np.abs(x - observed[k]) <= max(rounding * abs(observed[k]), _ROUNDING_32 * usual[k])
        has_point_mass = hits.mean() > _POINT_MASS
        if len(levels) > 1 and (len(levels) < _DISTINCT * len(x) or has_point_mass):
            nearest = int(np.argmin(np.abs(levels - observed[k])))
            gaps = np.diff(levels[max(nearest - _NEAR_LEVELS, 0) : nearest + _NEAR_LEVELS + 1])
            steps[k] = max(gaps.min(), _POINT_MASS_STEP * usual[k] * has_point_mass)
    return steps


def linearly_independent(values: Statistics) -> Bool[np.ndarray, " statistics"]:
    """Marks the statistics that vary, and that those before them do not fix. By Gram and Schmidt's process."""
    usual = median_deviation(values)
    resolution = _rounding(values) * np.abs(np.median(values, axis=0))
    scaled = (values - np.median(values, axis=0)) / usual
    # Each simulation is scaled too, so that a few far ones do not decide.
    scaled = np.column_stack([np.ones(len(scaled)), scaled]) / np.maximum(np.abs(scaled).max(axis=1, keepdims=True), 1)
    used = np.zeros(len(usual), bool)
    basis = scaled[:, :1] / np.linalg.norm(scaled[:, 0])
    for k, column in enumerate(scaled.T[1:]):
        residual = column - basis @ (basis.T @ column)
        residual -= basis @ (basis.T @ residual)
        rounding = min(0.3 * resolution[k] / usual[k], 1e-3) if np.ptp(values[:, k]) > resolution[k] else np.inf
        if np.linalg.norm(residual) > (_COLLINEAR + rounding) * (np.linalg.norm(column) + 1e-300):
            used[k] = True
            basis = np.column_stack([basis, residual / np.linalg.norm(residual)])
    return used
