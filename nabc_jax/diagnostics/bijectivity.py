"""Is the link function one-to-one near equality (A3)?"""

import numpy as np

from ..results.verdict import Verdict, counted, listed
from .regression import Regression

# How far the tests move, in their own widths, over one posterior sd. It is 1 where the data alone set that sd.
_FLAT = 0.25
# Of the posterior. Slopes in a tail rest on few proposals, so a smaller share comes and goes with the seed.
_FLAT_SHARE = 0.35
_ADD = "Add a test that responds to that change, or fix a parameter. Until then the prior decides it, not the data."


def _moving(regression: Regression, change: np.ndarray) -> list[int]:
    """The parameters that take a real part in a change."""
    shares = np.abs(change) / regression.sd
    return np.flatnonzero(shares >= 0.35 * shares.max()).tolist()


def _direction(regression: Regression, at: np.ndarray, step: np.ndarray) -> str:
    """A direction in whitened coordinates, in words."""
    change = step @ regression.colouring
    first, *others = _moving(regression, change)
    if not others:
        return f"a change in {regression.labels[first]!r}"
    change = change * np.where(regression.is_log, regression.unwhiten(at), 1.0)
    moves = (f"{regression.labels[i]!r} by {change[i] / change[first]:+.2g}" for i in others)
    return f"the direction that moves {listed([f'{regression.labels[first]!r} by +1', *moves])}"


def _continuous(regression: Regression) -> np.ndarray:
    """An orthonormal basis, in columns, of the directions that leave discrete parameters as they are."""
    held = (regression.colouring / regression.sd)[:, regression.discrete]
    return np.linalg.svd(held)[0][:, held.shape[1] :] if held.size else np.eye(len(held))


def check_link(regression: Regression, reaches_equality: bool = True) -> Verdict | None:
    """Judge the Jacobian at typical posterior draws. None if the run cannot tell."""
    basis, (points, fits) = _continuous(regression), regression.anchors
    dim, count = basis.shape[1], len(regression.components)
    if not dim or any(part.is_distance for part in regression.components):
        return None
    if count >= dim and not (regression.resolved and reaches_equality):
        return None
    jacobians = np.stack([fit.slope for fit in fits]) / regression.widths[:, None] @ basis
    images, responses, directions = np.linalg.svd(jacobians)
    weakest = responses[:, -1] * (count >= dim)
    # Where the map folds, its determinant changes sign. A faint reversal is no more than a flat stretch.
    frame = images[np.argsort(weakest)[len(weakest) // 2]][:, :dim]
    signs = np.linalg.slogdet(frame.T @ jacobians)[0] if count >= dim else np.ones(len(fits))
    reverse = signs * np.sum(signs * weakest) < 0
    flat = weakest < _FLAT * np.where(reverse, 3, 1)

    def direction(among: np.ndarray) -> str:
        # The most central of these draws, by each parameter's own spread, since a ridge may bend.
        offsets = np.sum((points @ regression.colouring / regression.sd) ** 2, axis=1)
        i = int(np.argmin(np.where(among, offsets, np.inf)))
        return _direction(regression, points[i], basis @ directions[i, -1])

    if count < dim:
        message = (
            f"The tests measure {count} {'quantity' if count == 1 else 'quantities'} and there are {dim} parameters, "
            f"so the link function is not one-to-one. The data do not identify {direction(flat)}"
        )
        return Verdict(
            "link", False, message + f" (one of {dim - count} such directions)" * (dim > count + 1) + ".", _ADD
        )
    if flat.mean() >= _FLAT_SHARE:
        where = "the posterior" if flat.mean() > 0.9 else f"about {round(flat.mean(), 1):.0%} of the posterior"
        message = (
            f"The link function is nearly flat in one direction over {where}, so it is not one-to-one in effect. "
            f"The data do not identify {direction(flat)}."
        )
        return Verdict("link", False, message, _ADD)
    if np.sum(reverse & ~flat) >= 2:
        gap = (points[reverse & ~flat].mean(axis=0) - points[~reverse].mean(axis=0)) @ regression.colouring
        message = (
            "The link function folds back inside the posterior, so it is not one-to-one: separate solutions match the "
            f"data equally. They differ in {listed(repr(regression.labels[i]) for i in _moving(regression, gap))}."
        )
        return Verdict(
            "link", False, message, "Confine the prior to one solution, or add a test that tells them apart."
        )
    message = (
        f"The tests identify {counted(dim, 'parameter')}: the link function is one-to-one over the posterior's bulk."
    )
    return Verdict("link", True, message)
