"""KL divergence in both directions between draws and a reference, from a logistic fit of their density ratio."""

import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from ..errors import InputError, NabcWarning
from ..results.result import Result
from .density_ratio import Sample, estimate, whitening

Draws = Result | Mapping[str, PyTree] | PyTree

_MOST = 200_000  # draws of each side; more are thinned
_POINTS = 2**16  # at which a density is evaluated
_FREEDOM = 4.0


class KL(NamedTuple):
    """`forward` is KL(reference || draws) and `reverse` is KL(draws || reference), each with its standard error."""

    forward: float
    forward_error: float
    reverse: float
    reverse_error: float


def kl_divergence(draws: Draws, reference: Draws | Callable[[PyTree], PyTree], *, weights: PyTree = None) -> KL:
    """Compare `draws` with reference draws, or with a log density that need not be normalised.

    Draws are a `Result`, a dict of arrays, or an array of shape (n,) or (n, d), in the order drawn: chains are
    welcome, sorted values are not. `weights` belong to `draws`. A log density takes many points at once, in the
    form of `draws`, and must give -inf outside its support. An estimate near 0 may be negative. What
    `Result.derive` added is left out, since it has no density beside the parameters.

    Args:
        draws: The draws to judge.
        reference: Draws from the right law, or its log density.
        weights: Of `draws`. By default, a result's own, or equal ones.
    """
    derived = [name for x in (draws, reference) if isinstance(x, Result) for name in x.info.get("derived", ())]
    points, weights, shapes = _flat("draws", draws, weights, derived)
    moving = np.ptp(points, axis=0) > 0
    if not moving.any():
        raise InputError("The draws are all the same, so they have no density.")
    ours, heights = Sample(points[:, moving], weights), None
    if callable(reference):

        def log_density(part: np.ndarray) -> np.ndarray:
            whole = np.tile(points[0], (len(part), 1))
            whole[:, moving] = part
            return _heights(reference, whole, shapes)

        theirs = _importance_sample(log_density, ours)
        heights = log_density(theirs.points), log_density(ours.points)
        if np.isinf(heights[1]).any():
            return _beyond_the_support(theirs, ours, heights)
    else:
        others, other_weights, other_shapes = _flat("reference", reference, None, derived, shapes)
        if other_shapes != shapes or np.any(others[:, ~moving] != points[0, ~moving]):
            raise InputError("The draws and the reference must have the same parameters, with the same ones fixed.")
        theirs = Sample(others[:, moving], other_weights)
    return _compared(theirs, ours, heights)


def _compared(theirs: Sample, ours: Sample, heights: tuple[np.ndarray, np.ndarray] | None) -> KL:
    forward, reverse = estimate(theirs, ours, heights)
    for name, found in (("forward", forward), ("reverse", reverse)):
        if found.unmatched > 0.02:
            message = f"{found.unmatched:.0%} of one law lies beyond the other's draws, so the {name} KL is a guess."
            warnings.warn(message, NabcWarning, stacklevel=3)
    return KL(forward.value, forward.error, reverse.value, reverse.error)


def _beyond_the_support(theirs: Sample, ours: Sample, heights: tuple[np.ndarray, np.ndarray]) -> KL:
    """Draws that the reference rules out make the reverse KL infinite, and only dilute the others."""
    inside = np.isfinite(heights[1])
    if np.count_nonzero(inside) < 100:
        raise InputError("Nearly all of the draws lie where the reference density is 0.")
    share = ours.weights[inside].sum()
    rest = Sample(ours.points[inside], ours.weights[inside] / share)
    found = _compared(theirs, rest, (heights[0], heights[1][inside]))
    error = np.hypot(found.forward_error, np.sqrt((1 - share) / share * (ours.weights @ ours.weights)))
    return KL(found.forward - float(np.log(share)), float(error), np.inf, 0.0)


def _flat(
    what: str, draws: Draws, weights: PyTree, derived: list[str], order: PyTree = None
) -> tuple[np.ndarray, np.ndarray, dict]:
    """Rows of numbers, weights that sum to 1, and the shape of each parameter. A bare array has the name None."""
    if isinstance(draws, Result):
        draws, weights = draws.particles, draws.weights if weights is None else weights
    named: dict[PyTree, PyTree] = dict(draws) if isinstance(draws, Mapping) else {None: draws}
    named = {name: x for name, x in named.items() if name not in derived}
    named = {name: named[name] for name in order} if order and order.keys() == named.keys() else named
    try:
        arrays = {name: np.asarray(x, float) for name, x in named.items()}
        points = np.column_stack([x.reshape(len(x), np.prod(x.shape[1:], dtype=int)) for x in arrays.values()])
        weights = np.ones(len(points)) if weights is None else np.asarray(weights, float).reshape(len(points))
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} must be arrays of numbers of one length, as must any weights.") from error
    if not (np.isfinite(points).all() and np.isfinite(weights).all() and np.all(weights >= 0)):
        raise InputError(f"The {what} must be finite, and any weights finite and not negative.")
    kept = np.flatnonzero(weights > 0)
    kept = kept[:: -(-len(kept) // _MOST) or 1]
    weights = weights[kept] / weights[kept].sum()
    if not len(kept) or weights @ weights > 1 / 99.9:
        raise InputError(f"A KL estimate needs at least 100 effective {what.replace('reference', 'reference draws')}.")
    return points[kept], weights, {name: x.shape[1:] for name, x in arrays.items()}


def _heights(log_density: Callable[[PyTree], PyTree], points: np.ndarray, shapes: dict) -> np.ndarray:
    cuts = np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])[:-1]
    parts = zip(shapes.items(), np.split(points, cuts, axis=1), strict=True)
    named = {name: part.reshape(-1, *shape) for (name, shape), part in parts}
    with np.errstate(all="ignore"):
        heights = np.asarray(log_density(named.get(None, named)), float)
    if heights.shape != (len(points),):
        raise InputError(f"The log density must give one number for each point, not an array of {heights.shape}.")
    return np.where(np.isnan(heights), -np.inf, heights)


def _importance_sample(log_density: Callable[[np.ndarray], np.ndarray], draws: Sample) -> Sample:
    """Weighted points from the density. The Student-t proposal starts around the draws and moves towards it."""
    rng, guide = np.random.default_rng(0), draws
    for attempt in range(20):
        mean, factor = whitening(guide)
        steps = rng.standard_normal((_POINTS, len(mean))) * np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (_POINTS, 1)))
        points = mean + 1.2 * steps @ factor.T
        logs = log_density(points) + (_FREEDOM + len(mean)) / 2 * np.log1p(np.sum(steps**2, axis=1) / _FREEDOM)
        if not np.isfinite(logs.max()):
            break
        weights = np.exp(logs - logs.max())
        kept = weights > 0
        found = Sample(points[kept], weights[kept] / weights.sum())
        effective = 1 / (found.weights @ found.weights)
        if effective > _POINTS * (0.4 if attempt < 2 else 0.01):
            return found
        if effective < 200:  # too few to give a covariance, so take the best points alike
            weights = (logs >= np.sort(logs)[-200]) & np.isfinite(logs)
        guide = Sample(points, weights / weights.sum())
    raise InputError("The reference density cannot be normalised from around these draws: give draws from it instead.")
