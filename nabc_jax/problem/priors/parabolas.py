"""A normal law close to another, from finite differences of its log density. It is exact if the other is normal."""

import numpy as np
from jaxtyping import Bool, Float

Vectors = Float[np.ndarray, "*laws size"]
Matrices = Float[np.ndarray, "*laws size size"]

_VARIANCE_RATIO = 4.0  # to the rough variance. Beyond it either way, a coordinate is too far from normal.


def probe_offsets(size: int) -> Float[np.ndarray, "probes size"]:
    """Where to probe, in rough sds: the centre, a step up and down each axis, and a step up each pair of axes."""
    steps = np.eye(size)
    first, second = np.triu_indices(size, 1)
    return np.concatenate([np.zeros((1, size)), steps, -steps, steps[first] + steps[second]])


def _only(kept: Bool[np.ndarray, "*laws size"], curvature: Matrices) -> Matrices:
    """The curvature among some coordinates, with that of a standard normal law in the others."""
    return np.where(kept[..., None] & kept[..., None, :], curvature, np.eye(kept.shape[-1]))


def _variances(curvature: Matrices) -> Vectors:
    """The diagonal of the inverse; or NaN, where the curvature is not positive definite."""
    values, axes = np.linalg.eigh(curvature)
    return np.sum(axes**2 / np.where(values > 0, values, np.nan)[..., None, :], axis=-1)


def normal_through(
    centre: Vectors, sd: Vectors, at_probes: Float[np.ndarray, "*laws probes"]
) -> tuple[Vectors, Matrices]:
    """The mean and the precision of the normal law whose log density has these values, but for a constant.

    `centre` and `sd` are rough moments, by which the probes were placed. They stand for any coordinate in which the law
    is far from normal, as a uniform one is.
    """
    size = centre.shape[-1]
    first, second = np.triu_indices(size, 1)
    with np.errstate(invalid="ignore"):  # probes outside the support
        middle, above, below, of_pairs = np.split(at_probes, 1 + size * np.arange(3), axis=-1)
        slope = (above - below) / 2
        diagonal = 2 * middle - above - below
        across = above[..., first] + above[..., second] - middle - of_pairs
    curvature = np.zeros((*diagonal.shape, size))
    curvature[..., first, second] = curvature[..., second, first] = np.where(np.isfinite(across), across, 0.0)
    curvature[..., np.arange(size), np.arange(size)] = diagonal
    is_normal = np.isfinite(diagonal) & (diagonal > 1 / _VARIANCE_RATIO)
    variances = _variances(_only(is_normal, curvature))
    is_normal &= (variances > 1 / _VARIANCE_RATIO) & (variances < _VARIANCE_RATIO)
    curvature = _only(is_normal, curvature)
    step = np.linalg.solve(curvature, np.where(is_normal, slope, 0.0)[..., None])[..., 0]
    return centre + sd * step, curvature / (sd[..., None] * sd[..., None, :])
