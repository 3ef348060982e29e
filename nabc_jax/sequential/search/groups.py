"""The search for a problem with groups. Each search is for the posterior of one group, as if it were alone.

One small round from the prior comes first. If a twentieth of its simulations have levels and spreads like those of the
observed groups, there is no search. Otherwise four groups are searched for, and one region holds them all.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from ...data.data_sets import DataSets
from ...host.groups import GROUP
from ...problem.priors.prior import Theta
from ...problem.targets.rows import RowTarget
from ..state import LoopState
from .attempts import Attempt, SearchState
from .normal import Normal, normal_of
from .rounds import MOST_SHARE, Search

_SEARCHED_GROUPS = 4  # which show roughly how far the groups differ
_LOOSENING = 10.0  # times the sds of one group's place, with which the search for the next begins there
_POOLED_DRAWS = 500  # from each place
_TIGHT_SHARE = 0.05  # of the prior's simulations that are like some group, with which the networks need no search
_MARGIN = 0.5  # times the range of the observed groups, by which a simulation that is like them may lie outside it


def _levels_and_spreads(data: DataSets) -> Float[np.ndarray, "sets 2*columns"]:
    """Each column's mean and log sd, or NaN."""
    rows = np.ma.masked_invalid(data.rows.astype(float))
    with np.errstate(all="ignore"):
        return np.ma.hstack([rows.mean(axis=1), np.ma.log(rows.std(axis=1))]).filled(np.nan)


def _share_like_the_groups(simulated: DataSets, observed: DataSets) -> float:
    """The share of the simulations that lie among the observed groups, in all that those differ in."""
    of_groups = _levels_and_spreads(observed)
    low = np.fmin.reduce(of_groups, axis=0)
    high = np.fmax.reduce(of_groups, axis=0)
    is_among = np.abs(_levels_and_spreads(simulated) - (low + high) / 2) <= (0.5 + _MARGIN) * (high - low)
    return float(np.mean(is_among[:, high > low].all(axis=1) & simulated.valid))


def _found(search: SearchState) -> list[Attempt]:
    return [attempt for attempt in search.attempts if attempt.has_arrived and attempt.is_like_the_data]


class GroupSearch(Search):
    """Searches for a few groups in turn, the largest first. The networks begin with one region about them all."""

    target: RowTarget

    def advance(self, state: LoopState, rng: np.random.Generator) -> LoopState:
        """A first round, of all the groups and from the prior, shows whether any search is needed."""
        search = state.search or SearchState()
        if not search.simulations:
            state = state.queued(self._space.from_prior(self.round_size, rng)[1])
            return replace(state, search=replace(search, indices=state.index, simulations=self.round_size))
        if not search.attempts and search.indices is not None:
            records = state.records_at(search.indices)
            simulated = self.target.data_sets(records["values"], records["theta"][GROUP])
            if _share_like_the_groups(simulated, self.target.sets) >= _TIGHT_SHARE:
                return replace(state, search=replace(search, is_over=True))
        return super().advance(state, rng)

    def _group(self, search: SearchState) -> int:
        by_size = np.argsort(-self.target.observed_sets.lengths, kind="stable")
        return int(by_size[(len(search.attempts) - 1) % len(by_size)])

    def _to_simulate(self, theta: Theta, search: SearchState) -> Theta:
        return theta | {GROUP: np.full_like(theta[GROUP], self._group(search))}

    def _has_ended(self, attempt: Attempt, earlier: SearchState) -> bool:
        return attempt.has_stalled(is_patient=not attempt.is_resolved)

    def _may_go_on(self, state: LoopState, search: SearchState) -> bool:
        return self._left(state, search, MOST_SHARE) >= self.round_size

    def _is_worth_another(self, state: LoopState, search: SearchState) -> bool:
        return len(_found(search)) < _SEARCHED_GROUPS and self._may_go_on(state, search)

    def _next_start(self, search: SearchState, rng: np.random.Generator) -> Normal:
        found = _found(search)
        return found[-1].proposal.widened(_LOOSENING) if found else super()._next_start(search, rng)

    def _outcome(self, search: SearchState) -> dict[str, int | bool]:
        """Groups need not agree, so every search that arrived counts."""
        arrivals = len(_found(search))
        return {"arrivals": arrivals, "places": 1, "is_like_the_data": arrivals > 0, "is_confirmed": arrivals >= 2}

    def draw(self, search: SearchState, widening: float, count: int, rng: np.random.Generator) -> Theta:
        """Parameters for any group, about a normal law with the spread both within the places and between them."""
        places = _found(search) or search.attempts
        pooled = normal_of(np.concatenate([place.proposal.draw(_POOLED_DRAWS, rng) for place in places]))
        theta = self._space.draw([pooled.widened(widening)], count, rng)[1]
        groups = rng.integers(len(self.target.observed_sets.lengths), size=count)
        return theta | {GROUP: groups.astype(theta[GROUP].dtype)}
