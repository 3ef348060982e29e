"""Markov moves. Each takes a batch of points to the next, and leaves its `Target` invariant.

A move is any callable of the type `Move`. What it learnt from a population is fixed when it is built, and step sizes
are drawn at random in the place of tuning. To add one, write it here and list it in `local_moves`.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

from ..numerics.rows import join, take
from .density import LogValues, Points, Positions, metropolis_accepts, select
from .proposal import Proposal
from .target import Target
from .weights import log_mean_weight

Move = Callable[[Points, np.random.Generator], Points]

HEAVY_WEIGHT = 8.0  # times the mean weight: an independence chain stays about that many steps at such a point
_BATCH = 512  # proposals evaluated at once for the rejection sampler: few calls, and few left over at the end
_MAX_BATCHES = 4  # in one move. Chains for which no candidate has passed by then stay where they are.
_REPEAT_SHARE = 0.001  # of its steps at which the rejection sampler's chain should stay put
_LEAST_PASS_RATE = 0.25  # of the rejection step. A higher envelope would cost more than the repeats that it saves.
_ENVELOPE_QUANTILES = 1 - np.geomspace(1, 1e-4, 100)  # of the weights, among which the envelope is chosen
_STEP_DECADES = 2.0  # below the usual step size, over which steps are drawn, so that some fit a funnel's neck
_MODE_JUMP_SHARE = 0.1  # of differential evolution's steps that take a whole difference, as ter Braak advises
_DIFFERENCE_NOISE = 1e-3  # in the population's sds, added to a difference so that any point can be reached
_LEAPFROG_STEPS = 8  # at the usual step sizes, about a quarter turn of a normal law in up to 100 dimensions
_MAX_REFLECTIONS = 16  # in one leapfrog step. A path that needs more is rejected.
_MASS_SOFTENING = 0.5  # the power of the responsibilities, which lets a path end in a neighbouring component
_DIVERGED = 1e6  # a momentum, in sds, from which no path returns


class Independence:
    """Independence Metropolis-Hastings (Hastings, 1970). It jumps between modes, and serves discrete coordinates.

    Attributes:
        acceptance: The share of the last call's proposals that were accepted.
    """

    def __init__(self, target: Target, proposal: Proposal) -> None:
        self.target = target
        self.proposal = proposal
        self.acceptance = 1.0
        self._log_weights: list[LogValues] = []
        self._redrawn = 0

    def log_weights(self, points: Points) -> LogValues:
        """The log importance weights of some points: the target over the proposal."""
        return self.target.log_density(points) - self.proposal.log_density(points.positions)

    @property
    def proposed_log_weights(self) -> LogValues:
        """The log weights of all the proposals so far, with -inf for those that fell outside the box."""
        return np.concatenate([*self._log_weights, np.full(self._redrawn, -np.inf)])

    def heavy_share(self, points: Points) -> float:
        """Estimate the share of the target that the proposal all but misses, from the proposals and the points."""
        proposed = np.concatenate(self._log_weights)
        log_mean = log_mean_weight(proposed)
        if not np.isfinite(log_mean):
            return 1.0
        among_proposals = np.mean(np.maximum(np.exp(proposed - log_mean) - HEAVY_WEIGHT, 0.0))
        log_excess = np.maximum(self.log_weights(points) - log_mean - np.log(HEAVY_WEIGHT), 0.0)
        return float(max(among_proposals, np.mean(1 - np.exp(-log_excess))))

    def _propose(self, count: int, rng: np.random.Generator) -> tuple[Points, LogValues]:
        proposed, redrawn = self.target.propose(self.proposal, count, rng)
        self._log_weights.append(self.log_weights(proposed))
        self._redrawn += redrawn
        return proposed, self._log_weights[-1]

    def __call__(self, points: Points, rng: np.random.Generator) -> Points:
        proposed, log_weights = self._propose(len(points.positions), rng)
        accepted = metropolis_accepts(log_weights - self.log_weights(points), rng)
        self.acceptance = float(accepted.mean())
        return select(accepted, proposed, points)


class RejectionIndependence(Independence):
    """The rejection sampling chain of Tierney (1994, section 2.3.4).

    Candidates come from rejection sampling, under an envelope that need not bound the weights. A Metropolis step mends
    the difference. It always accepts from a point under the envelope, so nearly every draw is new and independent.
    """

    def __init__(self, target: Target, proposal: Proposal, rng: np.random.Generator) -> None:
        super().__init__(target, proposal)
        pilot, log_weights = self._propose(2 * _BATCH, rng)
        self._log_envelope = _log_envelope(log_weights)
        self._candidates = self._passed(pilot, log_weights, rng)

    def _passed(self, proposed: Points, log_weights: LogValues, rng: np.random.Generator) -> Points:
        return take(proposed, np.flatnonzero(metropolis_accepts(log_weights - self._log_envelope, rng)))

    def _log_excess(self, points: Points) -> LogValues:
        return np.maximum(self.log_weights(points) - self._log_envelope, 0.0)

    def __call__(self, points: Points, rng: np.random.Generator) -> Points:
        count = len(points.positions)
        for _ in range(_MAX_BATCHES):
            if len(self._candidates.positions) < count:
                self._candidates = join([self._candidates, self._passed(*self._propose(_BATCH, rng), rng)])
        used = min(len(self._candidates.positions), count)
        proposed = join([take(self._candidates, slice(used)), take(points, slice(used, None))])
        self._candidates = take(self._candidates, slice(used, None))
        accepted = metropolis_accepts(self._log_excess(proposed) - self._log_excess(points), rng)
        self.acceptance = float(accepted[:used].sum() / count)
        return select(accepted, proposed, points)


def _log_envelope(log_weights: LogValues) -> float:
    """Choose the lowest envelope at which the chain seldom stays put, or else the highest that it can afford."""
    finite = log_weights[np.isfinite(log_weights)]
    if not len(finite):
        return 0.0
    envelopes = np.quantile(finite, _ENVELOPE_QUANTILES)
    pass_rates = np.exp(np.minimum(finite - envelopes[:, None], 0.0)).mean(axis=1)
    repeat_shares = 1 - pass_rates * np.exp(envelopes - log_mean_weight(finite))
    enough = (repeat_shares <= _REPEAT_SHARE) | (np.append(pass_rates[1:], 0.0) < _LEAST_PASS_RATE)
    return float(envelopes[np.argmax(enough)])


def _step_scales(count: int, rng: np.random.Generator) -> Float[np.ndarray, "points 1"]:
    """Random factors for a step size: most are near 1, and some are smaller by decades."""
    return 10 ** (-_STEP_DECADES * rng.random((count, 1)) ** 2)


class DifferentialEvolution:
    """A random walk along the differences between points of a fixed population (ter Braak and Vrugt, 2008)."""

    def __init__(self, target: Target, population: Positions) -> None:
        self.target = target
        self.population = population
        self._noise = _DIFFERENCE_NOISE * population.std(axis=0)

    def __call__(self, points: Points, rng: np.random.Generator) -> Points:
        count, dimension = points.positions.shape
        first, second = self.population[rng.integers(len(self.population), size=(2, count))]
        differences = first - second + self._noise * rng.standard_normal((count, dimension))
        scales = 2.38 / np.sqrt(2 * dimension) * _step_scales(count, rng)  # from the best for a normal target
        scales[rng.random(count) < _MODE_JUMP_SHARE] = 1.0
        proposed = self.target.evaluate(points.positions + scales * differences)
        log_ratio = self.target.log_density(proposed) - self.target.log_density(points)
        return select(metropolis_accepts(log_ratio, rng), proposed, points)


class Hamiltonian:
    """Hamiltonian Monte Carlo on the continuous coordinates, with reflection at the box (Neal, 2011).

    Each path takes its inverse mass from a component of the mixture, drawn near its starting point, so that the neck of
    a funnel and its mouth each have their own. That choice enters the acceptance ratio as an auxiliary variable.
    """

    def __init__(self, target: Target, mixture: Proposal) -> None:
        self.target = target
        self.mixture = mixture
        dimension = mixture.means.shape[1]
        self._lower, self._upper = target.density.box(dimension)
        # With the discrete coordinates first, a Cholesky factor's last columns span the others' conditional covariance.
        continuous = target.density.continuous(dimension)
        order = np.argsort(continuous, kind="stable")
        reordered = np.linalg.qr(mixture.factors[:, order].mT).R.mT
        self._factors = reordered[:, np.argsort(order), np.sum(~continuous) :]

    def _log_choices(self, positions: Positions) -> Float[np.ndarray, "components points"]:
        """The log probability that a path from each position takes each component's mass."""
        softened = _MASS_SOFTENING * self.mixture.log_components(positions)
        return softened - np.logaddexp.reduce(softened, axis=0)

    def _drift(
        self,
        positions: Positions,
        momenta: Float[np.ndarray, "points continuous"],
        factors: Float[np.ndarray, "points dimension continuous"],
    ) -> tuple[Positions, Float[np.ndarray, "points continuous"], Bool[np.ndarray, " points"]]:
        """Move for unit time at the velocity `factors @ momenta`, bouncing off the box. Marks unfinished paths."""
        positions = positions.copy()
        momenta = momenta.copy()
        time_left = np.ones(len(positions))
        moving: Int[np.ndarray, " moving"] = np.arange(len(positions))
        for _ in range(_MAX_REFLECTIONS):
            velocities = np.einsum("nij,nj->ni", factors[moving], momenta[moving])
            gaps = np.where(velocities > 0, self._upper, self._lower) - positions[moving]
            times = np.divide(gaps, velocities, out=np.full_like(gaps, np.inf), where=velocities != 0)
            elapsed = np.minimum(times.min(axis=1), time_left[moving])
            positions[moving] += elapsed[:, None] * velocities
            time_left[moving] -= elapsed
            hit = time_left[moving] > 0
            moving = moving[hit]
            if not len(moving):
                break
            normals = factors[moving, times.argmin(axis=1)[hit]]
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
            momenta[moving] -= 2 * np.sum(momenta[moving] * normals, axis=1, keepdims=True) * normals
        return positions, momenta, time_left > 0

    def __call__(self, points: Points, rng: np.random.Generator) -> Points:
        count = len(points.positions)
        dimension = self._factors.shape[2]
        log_choices = self._log_choices(points.positions)
        component = np.argmax(log_choices + rng.gumbel(size=log_choices.shape), axis=0)
        step_sizes = dimension**-0.25 * _step_scales(count, rng)  # the scaling of Beskos et al. (2013)
        factors = step_sizes[..., None] * self._factors[component]

        def kick(positions: Positions) -> Float[np.ndarray, "points continuous"]:
            return np.einsum("nij,ni->nj", factors, self.target.gradient(positions))

        positions = points.positions
        first_momenta = rng.standard_normal((count, dimension))
        momenta = first_momenta + kick(positions) / 2
        failed = np.zeros(count, bool)
        for step in range(1, _LEAPFROG_STEPS + 1):
            failed |= ~(np.abs(momenta).max(axis=1) < _DIVERGED)
            positions, momenta, unfinished = self._drift(positions, np.where(failed[:, None], 0.0, momenta), factors)
            failed |= unfinished
            momenta += kick(positions) / (2 if step == _LEAPFROG_STEPS else 1)

        proposed = self.target.evaluate(positions)
        log_ratio = self.target.log_density(proposed) - self.target.log_density(points)
        log_ratio += np.sum(first_momenta**2 - np.clip(momenta, -_DIVERGED, _DIVERGED) ** 2, axis=1) / 2
        log_ratio += (self._log_choices(positions) - log_choices)[component, np.arange(count)]
        return select(metropolis_accepts(log_ratio, rng) & ~failed, proposed, points)


def local_moves(target: Target, mixture: Proposal, population: Positions, use_gradient: bool) -> list[Move]:
    """The moves that help where independence moves mix poorly. The gradient is used only if the density has one."""
    moves: list[Move] = [DifferentialEvolution(target, population)]
    if use_gradient and target.density.gradient is not None and target.density.continuous(population.shape[1]).any():
        moves.append(Hamiltonian(target, mixture))
    return moves
