"""A simulator as the source: its budget is laid out in rounds, and a last few simulations for the check."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Int

from ...checks.fitted import SearchRecord
from ...errors import InputError
from ...numerics.rows import append, join, length, take
from ...problem.latent import has_latent
from ...problem.priors.prior import Theta
from ...problem.problem import Problem
from ...problem.simulators.table import Table
from ...problem.targets.joint import JointTarget
from ...runs.context import RunContext
from ...simulation import streams
from ..learners.base import Learner
from ..posteriors.base import Plan
from ..search.attempts import SearchState
from ..search.groups import GroupSearch
from ..search.rounds import WIDENING, Search
from ..state import LoopState, Phase, Records, succeeded
from .base import HeldOut, Source, can_narrow_further
from .memory import count_kept, forgetting_before, most_kept
from .outputs import Outputs
from .reuse import Reused, require_same_summaries

_CHECK_ONE_IN = 16  # simulations, within these bounds:
_CHECK_SIZES = 40, 1000
_FIRST_ROUND = 1.3  # times an even share of the budget, since only it sees the whole prior
_SMALLEST_ROUND = 20
_UNSEEN_SUCCESSES = 3  # the rule of three: a 95% upper bound on a count that was seen to be 0
_REGION_DRAWS = 2048  # that stand for the places which a search found
_MOST_PAIRED = 2 / 3  # of the first round


def _paired(index: Int[np.ndarray, " simulations"], earlier: int, pairs: int) -> Int[np.ndarray, " simulations"]:
    """Consecutive indices, in which each odd one repeats the one before until so many pairs are made.

    The `earlier` simulations count towards those.
    """
    is_paired = earlier + np.arange(len(index)) < 2 * min(pairs, int(_MOST_PAIRED * len(index) / 2))
    return np.where(is_paired, index // 2 * 2, index)


class SimulatorSource(Source):
    """Simulates within a budget.

    Args:
        target: The problem.
        simulations: The budget.
        outputs: Keeps what the simulator itself returned, if that is wanted.
        reused: Earlier simulations, which count beside the new ones.
    """

    more_simulations = "Give it more simulations: the same call with a larger budget builds on its checkpoint."

    def __init__(
        self, target: JointTarget, simulations: int, outputs: Outputs | None = None, reused: Reused | None = None
    ) -> None:
        self.target = target
        self.simulations = simulations
        self.outputs = outputs
        self.reused = reused
        self.reused_count = 0 if reused is None else length(reused.records)
        self.settings = {"simulations": simulations}
        if reused is not None:
            self.settings |= {"reused": self.reused_count, "reuse_checksum": reused.checksum}
        if outputs is not None and outputs.latent:
            self.settings |= {"latent entries": repr(sorted(outputs.latent))}
        self._search = Search(target) if target.groups is None else GroupSearch(target)
        self.remarks = reused.remarks if reused else ()
        self._most_kept = most_kept(target)
        if simulations > self._most_kept:
            limit = f"These data are so long that a fit holds at most {self._most_kept:,} simulations in memory"
            self.remarks += (f"{limit}, so it may not spend the whole budget.",)
            self.more_simulations = f"{limit}. Fit a part of the rows, or Statistics of your own."

    def budget(self, run: RunContext) -> int:
        return self.simulations - run.backend.probe_calls

    def require_enough(self, learner: Learner) -> None:
        least = max(learner.least_budget - self.reused_count, _CHECK_SIZES[0] + 2 * _SMALLEST_ROUND)
        if self.simulations < least:
            raise InputError(
                f"{self.simulations:,} simulations are too few for {learner.dimension} parameter(s) and "
                f"{learner.subject}: give at least {least:,}, and ten times that for an accurate posterior."
            )

    def start(self, run: RunContext, state: LoopState, learner: Learner) -> LoopState:
        if self.reused is not None and not state.issued:
            if not getattr(run.problem.simulate, "batched", False):  # whose draws depend on the whole batch
                require_same_summaries(self.reused, run.backend)
            state = replace(state, issued=self.reused.first_index)
        if self._may_search(run):
            run.backend = run.backend.with_blocks_of(self._search.round_size)
        if run.budget <= state.budget + run.backend.probe_calls:
            return state
        rounds = learner.rounds_for(run.budget - state.simulations + self.reused_count)
        search = state.search
        is_in_doubt = search is not None and search.is_used and not self._search.record(search).is_confirmed
        if search is not None and is_in_doubt and self._search.is_affordable(run.budget - state.simulations):
            search = replace(search, is_over=False)
        elif not state.budget and self._may_search(run):
            search = SearchState()
        return replace(state, phase=Phase.ROUNDS, budget=run.budget, rounds_left=rounds, training_size=0, search=search)

    def _may_search(self, run: RunContext) -> bool:
        """Many reused simulations already point the way."""
        return self._search.is_affordable(run.budget) and self.reused_count <= run.budget

    def simulate(self, run: RunContext, state: LoopState) -> Iterator[LoopState]:
        stream = streams.stream(run.seed, streams.INDIRECT)
        run.backend.recorder = self.outputs and self.outputs.recorder
        while len(state.index):
            count = min(run.backend.batch_size(len(state.index)), run.allowance(state), len(state.index))
            batch = run.backend.simulate(stream, *take((state.index, state.queue), slice(count)))
            records = {"theta": batch.theta, "values": batch.values[self.target.name][0][:, 0], "index": batch.index}
            left = np.flatnonzero(~np.isin(state.index, batch.index))
            state = state.counting(batch.theta, batch.status, batch.calls)
            state = replace(state, batches=append(state.batches, records))
            state = replace(state, queue=take(state.queue, left), index=state.index[left])
            state = state if self.outputs is None else self.outputs.added_to(state, batch)
            yield state
            if batch.error is not None:
                raise batch.error
            label = "searching" if state.is_searching else "simulating"
            run.progress.show(label, state.simulations, state.budget, np.nan, state.simulations)

    def _from_prior(self, run: RunContext, state: LoopState, count: int, pairs: int) -> Theta:
        """So many draws. The first of a run, after any search, come in pairs."""
        index = state.issued + np.arange(count)
        searched = 0 if state.search is None else state.search.simulations
        earlier = state.issued % streams.INDICES_OF_A_RUN - searched
        return run.backend.draw_prior(streams.stream(run.seed, streams.INDIRECT), _paired(index, earlier, pairs))

    def _check_size(self, state: LoopState) -> int:
        size = np.clip(min(state.budget, self._most_kept) // _CHECK_ONE_IN, *_CHECK_SIZES)
        return min(int(size), state.budget - state.simulations)

    def _left(self, state: LoopState) -> int:
        """The simulations that both the budget and the memory still allow."""
        return int(min(state.budget - state.simulations, self._most_kept - count_kept(state)))

    def _left_for_rounds(self, state: LoopState) -> int:
        return self._left(state) - self._check_size(state)

    def search_round(self, run: RunContext, state: LoopState, learner: Learner) -> LoopState | None:
        if not state.is_searching:
            return None
        run.progress.show("searching", state.simulations, state.budget, np.nan, state.simulations)
        rng = streams.generator(run.seed, streams.INDIRECT, streams.SEARCHING, state.simulations)
        state = self._search.advance(state, rng)
        search = state.search
        assert search is not None
        if count_kept(state) > self._most_kept / 2 and not state.history and search.indices is not None:
            state = forgetting_before(state, int(search.indices[0]))
        if not search.is_over:
            return state
        if not search.is_used:
            return self._queue_prior_round(run, state, learner) or state
        draw = partial(self._search.draw, search, max(WIDENING, learner.proposals.power**-0.5), rng=rng)
        count, rounds_left = learner.round_size(self._left_for_rounds(state), max(state.rounds_left, 2), [])
        theta = take(draw(count), _paired(np.arange(count), 0, learner.pairs))
        state = replace(state, rounds_left=rounds_left, region_draws=draw(_REGION_DRAWS), posterior=None)
        return state.queued(theta)

    def search_record(self, state: LoopState) -> SearchRecord | None:
        return self._search.record(state.search) if state.search and state.search.is_used else None

    def budget_to_raise(self) -> int | None:
        return self.simulations if self.simulations <= self._most_kept else None

    def _valid_reused(self) -> int:
        return 0 if self.reused is None else int(succeeded(self.reused.records).sum())

    def prior_round(self, run: RunContext, state: LoopState, learner: Learner) -> LoopState | None:
        valid = state.simulations - state.non_finite
        if state.simulations and valid + self._valid_reused() >= 2 * learner.fewest:
            return None
        return self._queue_prior_round(run, state, learner)

    def _queue_prior_round(self, run: RunContext, state: LoopState, learner: Learner) -> LoopState | None:
        """With reused simulations it is smaller. It is still made, since those may not cover the prior."""
        valid = state.simulations - state.non_finite
        reused = self._valid_reused()
        left = self._left_for_rounds(state)
        is_hopeless = (valid + _UNSEEN_SUCCESSES) * state.budget < 4 * learner.fewest * state.simulations
        if left <= 0 or is_hopeless:
            return None
        share = _FIRST_ROUND / max(state.rounds_left, 2) * state.budget / (state.budget + reused)
        least = max(2 * learner.fewest - reused, min(2 * learner.pairs, left // 4), _SMALLEST_ROUND)
        count = min(max(int(share * left), least), left)
        state = replace(state, rounds_left=max(state.rounds_left - 1, 1))
        return state.queued(self._from_prior(run, state, count, learner.pairs))

    def spend_on_prior(self, run: RunContext, state: LoopState, pairs: int) -> LoopState:
        left = self._left(state)
        return state.queued(self._from_prior(run, state, left, pairs)) if left > 0 else state

    def _can_simulate_a_round(self, state: LoopState) -> bool:
        return state.rounds_left > 0 and self._left_for_rounds(state) >= _SMALLEST_ROUND

    def wants_round(self, state: LoopState) -> bool:
        return self._can_simulate_a_round(state) or (self.reused_count > state.budget and can_narrow_further(state))

    def queue_round(self, state: LoopState, plan: Plan, learner: Learner) -> LoopState:
        if not self._can_simulate_a_round(state):
            return state
        count, rounds_left = learner.round_size(self._left_for_rounds(state), state.rounds_left, state.history)
        return replace(state, rounds_left=rounds_left).queued(take(plan.draw(max(count, 1)), slice(count)))

    def queue_check(self, state: LoopState, plan: Plan) -> LoopState:
        """They come in pairs, which show whether the posterior is too wide."""
        count = self._check_size(state)
        return state.queued(take(plan.draw(count // 2 + 1), np.arange(count) // 2))

    def records(self, state: LoopState) -> Records:
        return state.records() if self.reused is None else join([self.reused.records, state.records()])

    def latent_tables(self, state: LoopState, problem: Problem) -> list[Table]:
        assert self.outputs is not None
        reused = [self.reused.table] if self.reused and has_latent(self.reused.table, problem.latent) else []
        return [self.outputs.table(state), *reused]

    def held_out(self, state: LoopState) -> HeldOut:
        check = take(self.records(state), slice(state.training_size, None))
        return HeldOut(check, take(check, slice(0)))
