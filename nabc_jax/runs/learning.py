"""Which parameters did the data leave at their prior?"""

import numpy as np

from ..problem.priors.prior import Theta
from ..problem.targets.target import Target
from ..results.record import labelled_columns
from ..results.verdict import Verdict, listed
from ..simulation.backend import prior_sample

_PRIOR_DRAWS = 2048
_MOVED = 0.06  # the gap between two distribution functions that a shift of 0.15 sd, or a fifth less spread, gives


def check_learning(target: Target, theta: Theta, weights: np.ndarray, ess: float) -> Verdict:
    """It fails only if that is so of them all, since a posterior that equals the prior may well be right."""
    prior, names = target.prior, target.prior.varying
    before, after = (
        labelled_columns({name: x[name] for name in names}) for x in (prior_sample(target, _PRIOR_DRAWS), theta)
    )
    constant = labelled_columns({name: prior.constant[name][None] for name in names})
    labels, left = [label for label in after if not constant[label][0]], []
    for label in labels:
        order, ordered = np.argsort(after[label]), np.sort(before[label])
        shares = np.concatenate([[0], np.cumsum(weights[order])])[
            np.searchsorted(after[label][order], ordered, "right")
        ]
        gap = np.abs(shares - np.searchsorted(ordered, ordered, "right") / len(ordered)).max()
        left += [repr(label)] * bool(gap < _MOVED + np.sqrt(1 / max(ess, 1) + 1 / len(ordered)))
    if not left:
        return Verdict("learning", True, "The data moved every parameter from its prior.")
    message = (
        f"The data left {listed(left)} at the prior: these statistics say next to nothing about "
        f"{'it' if len(left) == 1 else 'them'}."
    )
    return Verdict(
        "learning", len(left) < len(labels), message, "If that matters, add a statistic that responds to it."
    )
