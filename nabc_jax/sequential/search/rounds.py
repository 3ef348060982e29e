"""The search as a run sees it: the next small round to simulate, until the networks can take over.

Searches take at most 60% of the budget, or 75% while a repeat closes in. If the first ends in a region that holds about
1% of the prior or more, the prior counts as tight: there is no repeat and no check, and the networks begin with all of
it. The size of a round ignores the workers, since draws must not depend on where simulations run.
"""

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
from .attempts import ENOUGH_ARRIVALS, Attempt, SearchState
from .descriptions import Gaps, are_like_the_data, gaps_from_the_data, is_on_a_plateau
from .evidence import rough_log_evidence
from .noise import is_mostly_noise
from .normal import Normal, Points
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
MOST_SHARE = 0.6  # that all the searches may take
_MOST_WHEN_CLOSING_IN = 0.75  # while a repeat nears the best place, so that its simulations serve the networks too
_EXPLORING = 0.3  # within which another search begins, even though the best place is confirmed
_INSISTING = 0.08  # that a search takes before it finds the prior tight, since the few telling simulations may be rare
_MOST_INSISTED = 2000  # simulations
_WHEN_STUCK = 2  # times as many, while its simulations differ by more than chance
_LEAST_REPEAT = 0.5  # of the usual cost of a search, without which another is not begun
_MOST_ATTEMPTS = 12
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

    @property
    def window_size(self) -> int:
        """The latest simulations that a step looks at."""
        return _WINDOW * self.round_size

    def is_affordable(self, simulations: int) -> bool:
        """Whether a search could get anywhere, with so many simulations for it and the networks."""
        return MOST_SHARE * simulations >= _FEWEST_ROUNDS * self.round_size

    def _left(self, state: LoopState, search: SearchState, share: float) -> float:
        """The simulations left of a share of the budget. What the networks took of an earlier budget does not count."""
        return share * (state.budget - (state.simulations - search.simulations)) - search.simulations

    def _may_go_on(self, state: LoopState, search: SearchState) -> bool:
        """Whether the budget allows the last search another round."""
        *earlier, attempt = search.attempts
        is_closing_in = bool(earlier) and attempt.lies_with(SearchState(earlier).distinct[0])
        return self._left(state, search, _MOST_WHEN_CLOSING_IN if is_closing_in else MOST_SHARE) >= self.round_size

    def _group(self, search: SearchState) -> int:
        """The observed data set that the last search is for."""
        return 0

    def _to_simulate(self, theta: Theta, search: SearchState) -> Theta:
        """The parameters with which the simulator makes that data set."""
        return theta

    def _has_ended(self, attempt: Attempt, earlier: SearchState) -> bool:
        return earlier.may_end(attempt)

    def _next_start(self, search: SearchState, rng: np.random.Generator) -> Normal:
        return search.next_start(self._space.modest_point, rng)

    def _window(self, state: LoopState, search: SearchState) -> tuple[Marks, list[Gaps]]:
        """The gaps of the latest simulations. Each round's are worked out once."""
        assert search.indices is not None
        described = {}
        for indices in search.indices.reshape(-1, self.round_size):
            first = int(indices[0])
            described[first] = self._described.get(first) or gaps_from_the_data(
                self.target, state.records_at(indices), self._group(search)
            )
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
        return Attempt([*attempt.path, proposal], log_evidence, is_resolved, are_like_the_data(latest))

    def _stepped(self, state: LoopState, search: SearchState) -> SearchState:
        """The searches, once the last has learnt from its latest round."""
        assert search.points is not None
        *earlier, attempt = search.attempts
        attempt = self._learnt(attempt, search.points, *self._window(state, search))
        if earlier or not _is_tight(attempt):
            attempt = replace(attempt, has_ended=self._has_ended(attempt, SearchState(earlier)))
        else:
            insisted = min(_INSISTING * state.budget, _MOST_INSISTED) * (1 if attempt.is_resolved else _WHEN_STUCK)
            has_insisted = search.simulations >= insisted
            attempt = replace(attempt, has_ended=has_insisted and attempt.has_stalled(is_patient=False))
        return replace(search, attempts=[*earlier, attempt], is_pending=False)

    def _queued(self, state: LoopState, search: SearchState, rng: np.random.Generator) -> LoopState:
        """The state with a round of the last search queued. Its last few simulations repeat those before them."""
        count = self.round_size - _PAIRS
        proposal = search.attempts[-1].proposal
        drawn = self._space.draw([proposal], count, rng) if search.simulations else self._space.from_prior(count, rng)
        points, theta = join([drawn, take(drawn, slice(-_PAIRS, None))])
        state = state.queued(self._to_simulate(theta, search))
        window = points, state.index
        if search.points is not None:
            window = take(join([(search.points, search.indices), window]), slice(-self.window_size, None))
        search = replace(search, points=window[0], indices=window[1], simulations=search.simulations + self.round_size)
        return replace(state, search=replace(search, is_pending=True))

    def _wants_another(self, state: LoopState, search: SearchState) -> bool:
        may_repeat = not _is_tight(search.attempts[0]) and len(search.attempts) < _MOST_ATTEMPTS
        return may_repeat and self._is_worth_another(state, search)

    def _is_worth_another(self, state: LoopState, search: SearchState) -> bool:
        usual_cost = search.simulations / len(search.attempts)
        if not search.is_confirmed or search.wants_a_tail:
            return self._left(state, search, _MOST_WHEN_CLOSING_IN) >= _LEAST_REPEAT * usual_cost
        return search.arrivals < ENOUGH_ARRIVALS and self._left(state, search, _EXPLORING) >= usual_cost

    def advance(self, state: LoopState, rng: np.random.Generator) -> LoopState:
        """The state with the next round queued, or else with the search over."""
        search = state.search or SearchState()
        if search.is_pending:
            search = self._stepped(state, search)
        has_ended = not search.attempts or search.attempts[-1].has_ended
        goes_on = self._wants_another if has_ended else self._may_go_on
        if search.attempts and not goes_on(state, search):
            return replace(state, search=replace(search, is_over=True, is_used=not _is_tight(search.attempts[0])))
        if has_ended:
            attempt = Attempt([self._next_start(search, rng)])
            search = replace(search, attempts=[*search.attempts, attempt], points=None, indices=None)
        return self._queued(state, search, rng)

    def _outcome(self, search: SearchState) -> dict[str, int | bool]:
        """The fields of a `SearchRecord` that say what was found."""
        found = {"arrivals": search.arrivals, "places": len(search.places)}
        return found | {"is_like_the_data": search.is_like_the_data, "is_confirmed": search.is_confirmed}

    def record(self, search: SearchState) -> SearchRecord:
        """What a result tells of the searches."""
        steps = [(number, law) for number, attempt in enumerate(search.attempts, 1) for law in attempt.path[1:]]
        return SearchRecord(
            number=[number for number, _ in steps],
            simulations=[search.simulations - self.round_size * later for later in reversed(range(len(steps)))],
            width=[float(np.exp(law.log_volume / len(law.mean))) for _, law in steps],
            unfinished=sum(not attempt.has_ended for attempt in search.attempts),
            **self._outcome(search),  # pyright: ignore[reportArgumentType]
        )

    def draw(self, search: SearchState, widening: float, count: int, rng: np.random.Generator) -> Theta:
        """Parameters about the places that were found, with each one's sds multiplied."""
        return self._space.draw([place.proposal.widened(widening) for place in search.places], count, rng)[1]
