"""The search as a run sees it: the next small round to simulate, until the networks can take over."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool

from ...checks.fitted import SearchRecord
from ...numerics.rows import join, take
from ...problem.priors.prior import Theta
from ...problem.targets.joint import JointTarget
from ...simulation.backend import prior_sample
from ..state import LoopState
from .attempts import Attempt, SearchState
from .descriptions import Gaps, gaps_from_the_data, is_on_a_plateau
from .evidence import rough_log_evidence
from .noise import is_mostly_noise
from .normal import Points
from .space import SearchSpace
from .step import next_proposal

Marks = Bool[np.ndarray, " sets"]

_ROUND = 48  # simulations, and so many more
_ROUND_FOR_A_PARAMETER = 8
_PAIRS = 8  # of replicates in a round
# A regression takes any curvature for noise, and so finds too wide a posterior, under which a search would stall.
_POWER_WHEN_WIDE = 2.0  # of the likelihood
_FEWEST_ROUNDS = 6  # that the budget must allow, for a search to begin
_WINDOW = 10  # the latest rounds that a step looks at
_MARGIN = 2.0  # in sds past a proposal's typical radius, within which an earlier round's simulation still counts
_SIMULATIONS_FOR_A_GAP = 5  # of a round, for each number whose density gives the evidence
_PRIOR_DRAWS = 2048
# Shares of the budget:
_MOST = 0.6  # that all the searches may take
_EXPLORING = 0.3  # within which another search begins, even though the best place is confirmed
_INSISTING = 0.08  # that a search takes before it finds the prior tight, since the few telling simulations may be rare
_MOST_INSISTED = 2000  # simulations
_ENOUGH_ARRIVALS = 4  # which would all choose the same of two equal modes only once in eight fits
_MOST_ATTEMPTS = 12
_MORE_TO_REPEAT = 2.5  # times the budget, which is advised if the best place was reached once,
_MORE_TO_ARRIVE = 5.0  # and if it was not reached at all
WIDENING = 3.0
"""The networks begin with at least so many times a search's sds, since it may end a few of those beside the answer."""

_TIGHT = 5.0  # a prior is tight if the widened proposal diverges less from it, and so holds about 1% of it or more


def _is_tight(attempt: Attempt) -> bool:
    return attempt.proposal.widened(WIDENING).divergence < _TIGHT


class Search:
    """Searches for the posterior of one data set."""

    def __init__(self, target: JointTarget) -> None:
        self.target = target
        self._described: dict[int, tuple[Marks, list[Gaps]]] = {}  # by a round's first index

    @cached_property
    def _space(self) -> SearchSpace:
        return SearchSpace(self.target.coordinates(), prior_sample(self.target, _PRIOR_DRAWS))

    @property
    def round_size(self) -> int:
        """The simulations of one round."""
        return _ROUND + _ROUND_FOR_A_PARAMETER * self.target.coordinates().dimension

    def is_affordable(self, simulations: int) -> bool:
        """Whether a search could get anywhere, with so many simulations for it and the networks."""
        return _MOST * simulations >= _FEWEST_ROUNDS * self.round_size

    def _is_spent(self, state: LoopState, search: SearchState) -> bool:
        """What the networks took of an earlier, smaller budget does not count."""
        budget = state.budget - (state.simulations - search.simulations)
        return search.simulations + self.round_size > _MOST * budget

    def _window(self, state: LoopState, search: SearchState) -> tuple[Marks, list[Gaps]]:
        """The gaps of the latest simulations. Each round's are worked out once."""
        assert search.indices is not None
        described = {}
        for indices in search.indices.reshape(-1, self.round_size):
            first = int(indices[0])
            described[first] = self._described.get(first) or gaps_from_the_data(self.target, state.records_at(indices))
        self._described = described
        return join(list(described.values()))

    def _learnt(self, attempt: Attempt, points: Points, valid: Marks, blocks: list[Gaps]) -> Attempt:
        """A search after one more step, from the simulations of its latest rounds."""
        valid = valid & ~is_on_a_plateau(blocks[-1])
        place_in_round = np.arange(len(points)) % self.round_size
        is_replicate = place_in_round >= self.round_size - _PAIRS
        counts = np.linalg.norm(attempt.proposal.whiten(points), axis=1) < np.sqrt(points.shape[1]) + _MARGIN
        counts[-self.round_size :] = True
        seconds = np.flatnonzero(
            is_replicate & (counts | (np.arange(len(points)) >= len(points) - 2 * self.round_size))
        )
        pairs = np.column_stack([seconds - _PAIRS, seconds])
        is_resolved = is_mostly_noise(blocks, pairs[valid[pairs].all(axis=1)])
        points, valid, blocks = take((points, valid, blocks), np.flatnonzero(counts & ~is_replicate))
        latest = take(blocks, np.flatnonzero(valid)[-2 * self.round_size :])
        log_evidence = rough_log_evidence(latest, attempt.proposal, self.round_size // _SIMULATIONS_FOR_A_GAP)
        proposal = next_proposal(points, valid, blocks, attempt.proposal, 1.0 if is_resolved else _POWER_WHEN_WIDE)
        return Attempt([*attempt.path, proposal], log_evidence, is_resolved)

    def _stepped(self, state: LoopState, search: SearchState) -> SearchState:
        """The searches, once the last has learnt from its latest round."""
        assert search.points is not None
        *earlier, attempt = search.attempts
        attempt = self._learnt(attempt, search.points, *self._window(state, search))
        if earlier or not _is_tight(attempt):
            attempt = replace(attempt, has_ended=SearchState(earlier).may_end(attempt))
        else:
            has_insisted = search.simulations >= min(_INSISTING * state.budget, _MOST_INSISTED)
            attempt = replace(attempt, has_ended=has_insisted and attempt.has_stalled(is_patient=False))
        return replace(search, attempts=[*earlier, attempt], is_pending=False)

    def _queued(self, state: LoopState, search: SearchState, rng: np.random.Generator) -> LoopState:
        """The state with a round of the last search queued. Its last few simulations repeat those before them."""
        count = self.round_size - _PAIRS
        proposal = search.attempts[-1].proposal
        drawn = self._space.draw([proposal], count, rng) if search.simulations else self._space.from_prior(count, rng)
        points, theta = join([drawn, take(drawn, slice(-_PAIRS, None))])
        state = state.queued(theta)
        window = points, state.index
        if search.points is not None:
            window = take(join([(search.points, search.indices), window]), slice(-_WINDOW * self.round_size, None))
        search = replace(search, points=window[0], indices=window[1], simulations=search.simulations + self.round_size)
        return replace(state, search=replace(search, is_pending=True))

    def _wants_another(self, search: SearchState, budget: int) -> bool:
        if _is_tight(search.attempts[0]) or len(search.attempts) >= _MOST_ATTEMPTS:
            return False
        if not search.is_confirmed:
            return True
        usual_cost = search.simulations / len(search.attempts)
        return search.arrivals < _ENOUGH_ARRIVALS and search.simulations + usual_cost <= _EXPLORING * budget

    def advance(self, state: LoopState, rng: np.random.Generator) -> LoopState:
        """The state with the next round queued, or else with the search over."""
        search = state.search or SearchState()
        if search.is_pending:
            search = self._stepped(state, search)
        has_ended = not search.attempts or search.attempts[-1].has_ended
        if search.attempts and (
            self._is_spent(state, search) or (has_ended and not self._wants_another(search, state.budget))
        ):
            return replace(state, search=replace(search, is_over=True, is_used=not _is_tight(search.attempts[0])))
        if has_ended:
            attempt = Attempt([search.next_start(self._space.dimension, rng)])
            search = replace(search, attempts=[*search.attempts, attempt], points=None, indices=None)
        return self._queued(state, search, rng)

    def record(self, search: SearchState, budget: int) -> SearchRecord:
        """What a result tells of the searches."""
        steps = [(number, law) for number, attempt in enumerate(search.attempts, 1) for law in attempt.path[1:]]
        return SearchRecord(
            number=[number for number, _ in steps],
            simulations=[self.round_size * rounds for rounds in range(1, len(steps) + 1)],
            width=[float(np.exp(law.log_volume / len(law.mean))) for _, law in steps],
            arrivals=search.arrivals,
            unfinished=sum(not attempt.has_ended for attempt in search.attempts),
            places=len(search.places),
            wanted=int(float(f"{budget * (_MORE_TO_REPEAT if search.arrivals else _MORE_TO_ARRIVE):.1g}")),
        )

    def draw(self, search: SearchState, widening: float, count: int, rng: np.random.Generator) -> Theta:
        """Parameters about the places that were found, with each one's sds multiplied."""
        return self._space.draw([place.proposal.widened(widening) for place in search.places], count, rng)[1]
