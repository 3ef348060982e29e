"""Markov chains on a `LogDensity`, which begin with the cheapest move and take on dearer ones as they must."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..numerics.rows import take
from .chains import Chains
from .density import Points, Positions
from .diagnostics import Diagnostics
from .moves import Move, RejectionIndependence, local_moves
from .proposal import fit_proposal
from .target import Target


class _Level(NamedTuple):
    """One degree of effort.

    Attributes:
        chains: The most that run. Many fill a batch, but few and long ones mix sooner for the same cost.
        local: Whether local moves follow the independence move.
        use_gradient: Whether those include Hamiltonian paths.
        heavy_share: The share of the target that the proposal may miss. R-hat cannot see a region that no chain
            enters, so above this the next level takes over even if the draws look sound.
        patience: The sweeps after which the next level takes over, if the draws are not yet trusted.
    """

    chains: int
    local: bool
    use_gradient: bool
    heavy_share: float
    patience: float


_LEVELS = (
    _Level(chains=64, local=False, use_gradient=False, heavy_share=0.002, patience=100),
    _Level(chains=64, local=True, use_gradient=False, heavy_share=0.03, patience=150),
    _Level(chains=32, local=True, use_gradient=True, heavy_share=np.inf, patience=60),
    _Level(chains=16, local=True, use_gradient=True, heavy_share=np.inf, patience=np.inf),
)
_FEWEST_CHAINS = 16  # R-hat needs several, and a small mode needs a chance of holding one
_DRAWS_PER_CHAIN = 32  # below which fewer chains run, since each must be about that long to be diagnosed
_WARM_UP_SWEEPS = 16  # with new local moves, which reach places that the proposal should then cover
_CHEAP_ROUNDS = 3  # of the other moves for each Hamiltonian path, so that they get about a third of the evaluations
_MAX_POPULATION = 3072  # of the chains' past states that join the particles in a fit, which bounds its time


class FlatChains(Chains):
    """Chains that start at tempered particles.

    Args:
        target: The density, with the evaluations spent so far.
        particles: Approximate draws from it. They stay in every fit of the proposal, so that no mode is forgotten.
        rng: The source of all randomness.
        draws: How many are wanted.
        max_evaluations: The whole budget. No level begins after half of it, since it could not finish.

    Attributes:
        independence: The present independence move, whose proposals also give the evidence.
    """

    def __init__(
        self, target: Target, particles: Points, rng: np.random.Generator, draws: int, max_evaluations: int
    ) -> None:
        self.target = target
        self.rng = rng
        self.evaluations = target.evaluations
        self._particles = particles
        self._max_evaluations = max_evaluations
        self._level = 0
        count = np.clip(draws // _DRAWS_PER_CHAIN, _FEWEST_CHAINS, _LEVELS[0].chains)
        self._points = take(particles, np.resize(rng.permutation(len(particles.positions)), count))
        self._history: list[Positions] = []
        self._fit_moves()
        while self._can_escalate() and self._misses_too_much():
            self._escalate()

    def _fit_moves(self) -> None:
        """Build the level's moves from the particles and the states so far."""
        level = _LEVELS[self._level]
        population = self._particles.positions
        if self._history:
            past = self.rng.permutation(np.concatenate(self._history))
            population = np.concatenate([population, past[:_MAX_POPULATION]])
        proposal = fit_proposal(population, self.rng)
        self.independence = RejectionIndependence(self.target, proposal, self.rng)
        self._moves: list[Move] = [self.independence]
        if level.local:
            walk, *dearer = local_moves(self.target, proposal, population, level.use_gradient)
            self._moves = [self.independence, walk] * (_CHEAP_ROUNDS if level.use_gradient else 1) + dearer
        self.evaluations = self.target.evaluations

    def _can_escalate(self) -> bool:
        return self._level + 1 < len(_LEVELS) and 2 * self.evaluations < self._max_evaluations

    def _misses_too_much(self) -> bool:
        return self.independence.heavy_share(self._particles) > _LEVELS[self._level].heavy_share

    def _escalate(self) -> None:
        """Go up one level, and warm up there."""
        self._level += 1
        self._points = take(self._points, slice(_LEVELS[self._level].chains))
        self._fit_moves()
        for _ in range(_WARM_UP_SWEEPS):
            if 2 * self.evaluations < self._max_evaluations:
                self.sweep()
        self._fit_moves()

    def sweep(self) -> None:
        for move in self._moves:
            self._points = move(self._points, self.rng)
        self._history.append(self._points.positions)
        self.evaluations = self.target.evaluations

    @property
    def points(self) -> Points:
        return self._points

    @property
    def monitored(self) -> Float[np.ndarray, "chains columns"]:
        return np.column_stack([self._points.positions, self._points.log_density])

    def restart(self, diagnostics: Diagnostics) -> bool:
        is_slow = not diagnostics.trusted and diagnostics.sweeps >= _LEVELS[self._level].patience
        if self._can_escalate() and (is_slow or self._misses_too_much()):
            self._escalate()
            return True
        return False
