"""Parameters to simulate next, about particles that stand for one data set's tempered posterior."""

import numpy as np
from jaxtyping import Float, Int

from ...numerics.rows import join, length, take
from ...posterior.density import Positions
from ...posterior.mixture import fit_mixture
from ...problem.priors.coordinates import Coordinates
from ...problem.priors.prior import Theta

_TAIL = 10.0  # in log prior density, how much further out than the particles a simulation may lie
_MOST_TRIES = 200  # batches of draws from kernels, in which to find enough within the prior's support
_STRADDLING_TRIES = 4  # draws for each particle


def positions_in_support(coordinates: Coordinates, theta: Theta, rng: np.random.Generator) -> Positions:
    """The coordinates of those of some draws that the prior allows."""
    positions = coordinates.to_free(theta, rng)
    return positions[np.isfinite(coordinates.from_free(positions)[1])]


def _plausible(
    log_prior: Float[np.ndarray, " draws"], of_particles: Float[np.ndarray, " particles"]
) -> Int[np.ndarray, " plausible"]:
    """The positions of the draws at which the simulator may be called, as it may at the particles."""
    return np.flatnonzero(log_prior >= min(of_particles.min() - _TAIL, log_prior.max()))


def from_kernels(coordinates: Coordinates, particles: Positions, count: int, rng: np.random.Generator) -> Theta:
    """Draws from kernels about the particles. Their tails are heavy, so those far out in the prior's are dropped."""
    distinct, copies = np.unique(particles, return_counts=True, axis=0)
    of_particles = coordinates.from_free(distinct)[1]
    kernels = fit_mixture({"free": distinct, "weight": 1.0 * copies, "log_prior": of_particles}, rng)
    parts = [take(coordinates.from_free(distinct), slice(1))]  # so that there is one, whatever the kernels give
    for _ in range(_MOST_TRIES):
        theta, log_prior = coordinates.from_free(kernels.draw(rng, 2 * count + 16)["free"])
        parts.insert(0, take((theta, log_prior), np.flatnonzero(np.isfinite(log_prior))))
        if sum(map(length, parts)) > count:
            break
    theta, log_prior = join(parts)
    return take(theta, np.resize(_plausible(log_prior, of_particles), count))


def straddling(
    coordinates: Coordinates, particles: Positions, simulated: Positions, rng: np.random.Generator
) -> Theta | None:
    """Draws about the particles' mean that spread as widely as the simulations; None if the prior allows none."""
    offsets = rng.choice(simulated - simulated.mean(axis=0), _STRADDLING_TRIES * len(particles))
    theta, log_prior = coordinates.from_free(particles.mean(axis=0) + offsets)
    if not np.isfinite(log_prior).any():
        return None
    return take(theta, _plausible(log_prior, coordinates.from_free(particles)[1]))
