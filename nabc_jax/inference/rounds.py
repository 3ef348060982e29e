"""One round of `indirect`: fit an emulator where the last round pointed, and choose where to simulate next.

The emulator's posterior, widened, points the way. It is quick, and may be wrong. Where the learner offers it, plain ABC
points too: it keeps the simulations nearest to the data, which is slow but hard to mislead. The next region holds both,
so that either can correct the other.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..abc.sources import with_free
from ..estimators.interface import table_of
from ..estimators.region import LEANING
from ..numerics.rows import Rows, join, length, resample, take
from ..problem.priors.prior import Theta
from .learner import Learner, Round
from .posterior import EmulatedPosterior, plausible, shares

_NEAREST_SHARE, _KERNEL_SHARE = 0.25, 0.1  # of a round: near ABC's simulations, and from kernels about that posterior
_PARTICLES = 1536  # of the widened posterior
_STARTS = 4096  # of the latest simulations, from which it is sought


@dataclass(frozen=True)
class Plan:
    """Where a round leads."""

    draws: Callable[[int], Theta]  # gives so many parameters to simulate next
    guides: Theta  # that the next region must hold
    posterior: Theta
    record: Round


def planned(learner: Learner, rows: Rows, guides: Theta | None, searching: bool, rng: np.random.Generator) -> Plan:
    """Fit, and plan. While `searching`, some of the next simulations follow plain ABC."""
    (emulator, inside), coordinates, power = (
        learner.fitted(rows, guides, False, rng),
        learner.target.coordinates(),
        learner.power,
    )
    posterior, simulated = EmulatedPosterior(emulator, coordinates, rng), take(rows["theta"], inside)
    starts = take(simulated, slice(-_STARTS, None))
    found = posterior.adapted(starts, power) if learner.costly else posterior.annealed(starts, power, _PARTICLES)
    particles, widened = length(found), table_of(emulator.shapes, found["theta"])
    draws = take(found["theta"], resample(shares((1 - power) * found["log_likelihood"]), particles, rng))
    table, ahead, sources = table_of(emulator.shapes, draws), [found["theta"]], []
    # From a very low power, few draws carry the posterior's weight, so its sd is judged as if it were normal.
    record = Round(
        length(rows),
        len(inside),
        table.mean(axis=0),
        widened.std(axis=0) * power**0.5 if learner.costly else table.std(axis=0),
    )
    if emulator.edge_share(table) > LEANING:
        # The posterior leans on the edge, so half the next round straddles that, as widely as this region.
        known = with_free(coordinates, {"theta": simulated}, rng)
        offsets = (known["free"] - known["free"].mean(axis=0))[rng.integers(length(known), size=4 * particles)]
        theta, log_prior = coordinates.from_free(found["free"].mean(axis=0) + offsets)
        if np.isfinite(log_prior).any():
            straddling = take(theta, plausible(log_prior, coordinates.from_free(found["free"])[1]))
            ahead.append(take(straddling, slice(particles)))
            sources.append((0.5, lambda count: take(straddling, np.arange(count) % length(straddling))))
    if searching and (near := learner.nearest(rows, emulator)) is not None:
        nearest = take(rows["theta"], near)
        ahead.append(take(nearest, rng.integers(len(near), size=particles // 4)))
        sources.append((_NEAREST_SHARE, lambda count: posterior.around(nearest, count)))

    def next_draws(count: int) -> Theta:
        # Where the particles would repeat many times, more of the round comes from kernels about them.
        kernels = count if learner.costly else max(int(_KERNEL_SHARE * count), (count - 2 * particles) // 3)
        parts = [draw(int(share * count)) for share, draw in sources] + [posterior.around(found["theta"], kernels)]
        return take(
            join([*parts, take(found["theta"], np.resize(rng.permutation(particles), count))]), rng.permutation(count)
        )

    return Plan(next_draws, join(ahead), draws, record)
