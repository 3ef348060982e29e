"""The searches of one run: when each has arrived, where the next begins, and which places they found.

The second search starts where positive parameters are small and others are in the prior's middle, the third opposite
the best place, and later ones at random. Two must reach the best place, or four if its simulations are unlike the data.
The fourth and fifth then start in the prior's two tails, along the direction that the best place leaves most open. A
repeat counts once it is at the place and nearly as narrow, even if the budget ends there. Where a parameter has no
effect over most of its prior, it takes several starts to find the corner where it has one.
"""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Int

from .normal import Normal

_PATIENCE = 3  # rounds over which progress is judged
_PATIENCE_WHEN_STUCK = 12  # likewise, while its simulations differ by more than chance
# Progress has ended if the log volume fell by less than the first of these, plus the lesser of the other two.
_LEAST_FALL = 0.3
_FALL_AS_A_SHARE = 0.15  # of its whole fall so far
_FALL_FOR_A_PARAMETER = 0.5
_SETTLED = 1.5  # the distance, as `Normal.distance` has it, within which the mean must then have stayed
_SAME_PLACE = 2.0  # the distance within which two searches agree
_BESIDE = 4.0  # likewise in every single coordinate
_AS_NARROW = 1.0  # the log of the factor by which a search may be wider than another, on average, and confirm it
_RIVAL = 8.0  # in log evidence. It is so rough that any place within this of the best is left to the networks to weigh.
_LONGER = 1.5  # times the rounds of the best search, after which one that is no rival is given up
_CORE = 0.3  # the second search begins at the prior's modest point, with this share of its sds
_CLEARANCE = 3.0  # the third begins opposite the best place, and so many of its sds from the middle
_TAIL = 2.5  # the next two, if no place is like the data, begin so many of the prior's sds from its middle
_SCATTER = 0.7  # later ones begin about a draw from the prior that is shrunk so,
_LOCAL = 0.5  # with this share of its sds

ENOUGH_ARRIVALS = 4
"""So many searches would all choose the same of two equal modes only once in eight fits."""


@dataclass(frozen=True)
class Attempt:
    """One search.

    Attributes:
        path: Its first proposal, and that after each round.
        log_evidence: Of the place where it now is.
        is_resolved: Whether its simulations now differ mostly by chance.
        is_like_the_data: Whether they could pass for the data.
        has_ended: Whether it has nothing more to find.
    """

    path: list[Normal]
    log_evidence: float = -np.inf
    is_resolved: bool = False
    is_like_the_data: bool = True
    has_ended: bool = False

    @property
    def proposal(self) -> Normal:
        """The latest."""
        return self.path[-1]

    @property
    def has_arrived(self) -> bool:
        """Whether it ended at a posterior's width, and was not stuck or cut short."""
        return self.has_ended and self.is_resolved

    def has_stalled(self, is_patient: bool) -> bool:
        """Whether the last rounds neither narrowed the proposal nor moved it."""
        rounds = _PATIENCE_WHEN_STUCK if is_patient else _PATIENCE
        if len(self.path) <= rounds + 1:
            return False
        old = self.path[-1 - rounds]
        new = self.proposal
        usual = min(-_FALL_AS_A_SHARE * new.log_volume, _FALL_FOR_A_PARAMETER * len(new.mean))
        return old.log_volume - new.log_volume < _LEAST_FALL + usual and old.distance(new) < _SETTLED

    def lies_with(self, other: "Attempt") -> bool:
        """Whether the two are at one place, as far as their widths can tell."""
        return self.proposal.distance(other.proposal) < _SAME_PLACE

    def lies_beside(self, other: "Attempt") -> bool:
        """Whether they agree on each coordinate by itself, as two parts of one curved ridge do."""
        return bool(self.proposal.marginal_distances(other.proposal).max() < _BESIDE)

    def confirms(self, other: "Attempt") -> bool:
        """Whether this search has reached the other's place, and has narrowed nearly as far."""
        excess = (self.proposal.log_volume - other.proposal.log_volume) / len(self.proposal.mean)
        return (self.lies_with(other) or self.lies_beside(other)) and excess < _AS_NARROW


@dataclass(frozen=True)
class SearchState:
    """All the searches so far.

    Attributes:
        attempts: The last may be under way.
        points: Of the last one's latest simulations.
        indices: Of those simulations.
        simulations: That all of them have asked for.
        is_pending: Whether the latest round is still to be learnt from.
        is_over: Whether the networks have taken over.
        is_used: Whether they did so at the places found, and not over the whole prior.
    """

    attempts: list[Attempt] = field(default_factory=list)
    points: Float[np.ndarray, "simulations dimension"] | None = None
    indices: Int[np.ndarray, " simulations"] | None = None
    simulations: int = 0
    is_pending: bool = False
    is_over: bool = False
    is_used: bool = False

    @property
    def distinct(self) -> list[Attempt]:
        """The narrowest search at each place, the best place first."""
        distinct: list[Attempt] = []
        for attempt in sorted(self.attempts, key=lambda attempt: attempt.proposal.log_volume):
            if not any(map(attempt.lies_with, distinct)):
                distinct.append(attempt)
        return sorted(distinct, key=lambda attempt: -attempt.log_evidence)

    @property
    def places(self) -> list[Attempt]:
        """Those of the `distinct` searches whose places may hold a part of the posterior."""
        best, *others = self.distinct
        least_evidence = best.log_evidence - _RIVAL
        return [best, *(x for x in others if x.has_ended and (x.log_evidence >= least_evidence or x.confirms(best)))]

    @property
    def arrivals(self) -> int:
        """The number of searches that reached the best place, or a rival with nearly its evidence.

        One of them must have arrived. Another counts once it confirms the place, even if the budget then cut it short.
        """
        not_stuck = [x for x in self.attempts if x.has_arrived or not x.has_ended]
        there = [[x for x in not_stuck if x.confirms(place)] for place in self.places]
        return max(len(attempts) if any(x.has_arrived for x in attempts) else 0 for attempts in there)

    def next_start(self, modest_point: Float[np.ndarray, " dimension"], rng: np.random.Generator) -> Normal:
        """Searches that agree from different starts are unlikely to have missed a better place."""
        number = len(self.attempts)
        dimension = len(modest_point)
        if number == 0:
            return Normal(np.zeros(dimension), np.eye(dimension))
        if number == 1:
            return Normal(modest_point, _CORE * np.eye(dimension))
        if number == 2:  # a second mode is most often a mirror image of the first
            mean = np.clip(-self.distinct[0].proposal.mean, -1, 1)
            sd = np.clip(np.linalg.norm(mean) / _CLEARANCE, _CORE**2 / _CLEARANCE, _CORE)
            return Normal(mean, sd * np.eye(dimension))
        if self.wants_a_tail:
            return self._start_in_a_tail(modest_point, is_opposite=number == 4)
        return Normal(_SCATTER * rng.standard_normal(dimension), _LOCAL * np.eye(dimension))

    @property
    def wants_a_tail(self) -> bool:
        """Whether the next search is the fourth or the fifth, and no place is yet like the data."""
        return len(self.attempts) in (3, 4) and not self.is_like_the_data

    def _start_in_a_tail(self, modest_point: Float[np.ndarray, " dimension"], is_opposite: bool) -> Normal:
        """The best place, moved along its widest axis into the prior's tail: the modest point's, or the opposite one.

        A parameter that does nothing over most of its prior may there give what the simulations lack.
        """
        best = self.distinct[0].proposal
        axis = np.linalg.svd(best.factor)[0][:, 0]
        side = np.copysign(_TAIL, axis @ modest_point) * (-1 if is_opposite else 1)
        return Normal(best.mean + (side - best.mean @ axis) * axis, _CORE * np.eye(len(axis)))

    def may_end(self, attempt: Attempt) -> bool:
        """Whether a further search has stalled, has confirmed the best place, or has long failed to rival it."""
        if attempt.has_stalled(is_patient=not attempt.is_resolved):
            return True
        if not self.attempts or not (best := self.distinct[0]).has_arrived:
            return False
        if attempt.log_evidence < best.log_evidence - _RIVAL:
            return len(attempt.path) > _LONGER * len(best.path)
        # One that has already narrowed far past the best shows that the best ended too soon, and so goes on.
        return attempt.is_resolved and attempt.confirms(best) and best.confirms(attempt)

    @property
    def is_confirmed(self) -> bool:
        """Whether the best place was reached twice; or more often, if its simulations are unlike the data."""
        return self.arrivals >= (2 if self.is_like_the_data else ENOUGH_ARRIVALS)

    @property
    def is_like_the_data(self) -> bool:
        """Whether the simulations of any place are. If not, either the model is wrong or the right place was missed."""
        return any(place.is_like_the_data for place in self.places)
