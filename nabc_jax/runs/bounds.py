"""Where a posterior meets its prior's bounds, and whether that is a fault."""

from dataclasses import dataclass, field

import numpy as np

from ..problem.priors.prior import Theta
from ..problem.targets.target import Target
from ..results.angles import wraps
from ..results.record import labelled_columns
from ..simulation.backend import prior_sample

Edges = dict[str, tuple[np.ndarray, np.ndarray]]
"""The ends of each parameter's support, at each particle."""

_ENOUGH = 50  # effective draws, below which the shape of a posterior says little
_PLENTY = 5000  # effective draws, which fix its quartiles well enough
_BAND = 0.25  # sds from a bound
_PILED = 0.04  # the mass in that band of a normal posterior that is cut 1.5 sd from its mean
_REACHING = 0.2  # the least share of the band's mass in its outer half. That posterior has 0.45 there.


@dataclass
class Contacts:
    """Only `warnings` speak against the fit."""

    warnings: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    angles: dict[str, list[float]] = field(default_factory=dict)  # the ends of each that runs across them
    natural: list[str] = field(default_factory=list)  # the parameters that lie against a natural bound


def _prior_piles(target: Target, label: str, low: float, high: float) -> bool:
    """Whether the prior itself has much of its mass in this sliver at a bound, as Beta(0.1, 1) has."""
    x = labelled_columns(prior_sample(target, 512))[label]
    return bool(np.mean((x >= low) & (x <= high)) > 0.18)


def _piled_sides(
    target: Target, label: str, x: np.ndarray, weights: np.ndarray, ends: dict[str, np.ndarray]
) -> list[str]:
    few = slice(None, None, max(int(1 / np.sum(weights**2)) // _PLENTY, 1))
    first, third = np.quantile(x[few], [0.25, 0.75], weights=weights[few], method="inverted_cdf")
    band, sides = _BAND * (third - first) / 1.349, []
    for side, gap in (("lower", x - ends["lower"]), ("upper", ends["upper"] - x)):
        share = weights @ (gap < band)
        if share > _PILED + np.sqrt(_PILED * np.sum(weights**2)) and weights @ (gap < band / 2) > _REACHING * share:
            near = x[gap < band]
            sliver = (-np.inf, near.max()) if side == "lower" else (near.min(), np.inf)
            sides += [side] * (not _prior_piles(target, label, *sliver))
    return sides


def _is_natural(side: str, ends: dict[str, np.ndarray]) -> bool:
    """Zero, as for a rate or an sd, and the ends of a probability or a correlation."""
    lower, upper = ends["lower"], ends["upper"]
    return bool(np.all(ends[side] == 0) or np.all((upper == 1) & ((lower == 0) | (lower == -1))))


def contacts(target: Target, particles: Theta, weights: np.ndarray, edges: Edges, ess: float) -> Contacts:
    """What to say of each continuous parameter whose posterior lies against a bound."""
    found, prior = Contacts(), target.prior
    columns, lowers, uppers, constant = (
        labelled_columns({name: part(name) for name in prior.moving})
        for part in (
            lambda name: particles[name],
            lambda name: edges[name][0],
            lambda name: edges[name][1],
            lambda name: prior.constant[name][None],
        )
    )
    for label, draws in columns.items():
        x, ends = draws.astype(float), {"lower": lowers[label], "upper": uppers[label]}
        if constant[label][0] or not np.ptp(x):
            continue
        if wraps(x, weights, *(hull := [float(ends["lower"].min()), float(ends["upper"].max())])):
            found.angles[label] = hull
            found.remarks.append(
                f"{label!r} is read as an angle, since its prior spans one turn: its estimates run across the end."
            )
            continue
        sides = _piled_sides(target, label, x, weights, ends) if ess >= _ENOUGH else []
        if len(sides) == 2:
            found.warnings.append(
                f"The posterior of {label!r} piles against both of its prior's bounds, so its mean and interval "
                "mislead. If it is periodic, as a time of day is, shift the prior's range to put the draws in its "
                "middle. If not, the data allow two distant values, or the prior is too narrow."
            )
        elif sides and _is_natural(sides[0], ends):
            found.natural.append(label)
            found.remarks.append(
                f"{label!r} lies against its bound of {ends[sides[0]][0]:g}. That is sound, unless it can lie beyond."
            )
        elif sides:
            found.warnings.append(
                f"The posterior of {label!r} piles against its prior's {sides[0]} bound. If the parameter can lie "
                "beyond it, widen the prior. If it cannot, either the truth is near that bound, or the summaries "
                "say too little about this parameter."
            )
    return found
