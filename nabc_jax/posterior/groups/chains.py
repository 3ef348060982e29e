"""Markov chains on the posterior of many groups: how they start, warm up and sweep. The moves are in `moves.py`."""

from collections import deque
from functools import cached_property
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from ...numerics.rows import join, length, take
from ..chains import Chains
from ..density import Points
from ..diagnostics import Diagnostics, ess_and_r_hat
from ..evidence import LogEvidence
from .conditional import JITTER
from .density import Flatten, GroupDensity, GroupState, MemberLogLikelihoods
from .evidence import log_evidence
from .hierarchy import GroupLevel, Hierarchy, Shared, Theta
from .moves import GroupMoves, Moved
from .quadratics import LOG_ZERO, fitted_quadratics
from .ties import Ties

_CANDIDATES = 128  # starting points that are tried on every group, at the cost of as many evaluations
_BEST_SHARE = 8  # a group's chains start at the best one in so many of those
_INDEPENDENT_SHARE = 0.75  # of a group's proposals. The rest are random-walk steps, for where the normal law is poor.
_WARM_UP_INDEPENDENT_SHARE = 0.5  # fewer while that law is still being fitted
_JOINT_DISCOUNT = 0.8  # on those shares for the joint move, whose independence proposals fail more often
_POPULATION_STEPS = 2  # in a sweep. They cost no likelihood.
# A joint move under the quadratics takes about a quarter of the time of a learnt likelihood of so many values:
_VALUES_FOR_A_STEP = 400
_VALUES_FOR_A_GROUP = 10  # and so many more for each group
_MOST_SURROGATE_STEPS = 6  # after which the shared coordinates mix as fast as the groups' own
_SURROGATE_SHARE = 0.75  # of the sweeps after the warm-up
_REFIT_SWEEPS = 4  # of the warm-up, between two fits of the proposals
_ARCHIVE_POINTS = 320  # the latest of each group, to which its quadratic is fitted
_LEAST_ARCHIVE_BATCHES = 4  # however many chains there are, so that the archive spans two sweeps
_RECENT_SWEEPS = 8  # to whose states the residuals' proposals are fitted
_RESTART_PHASE = 0.75  # the share of the warm-up in which lagging chains restart. The rest lets the copies part.
_LAG = 6.0  # in log density, beyond the usual spread, at which a chain counts as lagging
_LAG_SDS = 5.0  # that usual spread, for a whole chain, in sds of the log density
_SLOW_SWEEPS = 12  # for an effective draw of a shared coordinate, past which its proposal is worth fitting again
_MOST_RETUNINGS = 3  # each of which discards some dozens of sweeps
_MONITORED = 100  # group-level coordinates, at most, on which mixing is judged: a diagnosis costs time for each
_LEAST_VARIANCE = 1e-12  # as a share of the prior's, for a shared coordinate in which all the chains agree
_WIDENING_BATCH = 1024  # draws in one evaluation of the prior, which is compiled for each shape
_WIDENING_SCALES = 0.8 ** np.arange(30)  # of the steps, tried in turn while too many draws fall outside the prior


class _Evaluated(NamedTuple):
    """A batch of proposals, as `fitted_quadratics` needs them."""

    points: Float[np.ndarray, "chains groups dimension"]
    log_likelihood: Float[np.ndarray, "chains groups"]
    log_density: Float[np.ndarray, "chains groups"]


class GroupChains(Chains):
    """Chains that each hold all the groups. Call `start_among` or `start_at`, then `warm_up`, then `run_chains`.

    Args:
        hierarchy: The prior.
        flatten: From parameters with a leading axis of draws, to the matrix that the likelihood takes.
        member_log_likelihoods: From that matrix and the group of each row, to the log likelihood under each member of
            an ensemble. Their mean is sampled.
        groups: How many there are.
        rng: The source of all randomness.
        values: How many all the groups' data hold. With more, an evaluation is worth more cheap moves.

    Attributes:
        evaluations: Those made by `sweep`, where one is of all the groups in one chain. The warm-up does not count.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        flatten: Flatten,
        member_log_likelihoods: MemberLogLikelihoods,
        groups: int,
        rng: np.random.Generator,
        values: int = 0,
    ) -> None:
        self.hierarchy = hierarchy
        self.density = GroupDensity(hierarchy, flatten, member_log_likelihoods)
        self.groups = groups
        self.rng = rng
        self.evaluations = 0
        self._surrogate_steps = min(
            values // (_VALUES_FOR_A_STEP + _VALUES_FOR_A_GROUP * groups), _MOST_SURROGATE_STEPS
        )

    def start_at(self, theta: Theta) -> Self:
        """Start where other chains ended, given their `theta`."""
        shared, group_level = self.hierarchy.unconstrain(theta, self.rng)
        chains = len(shared) // self.groups
        return self._start(shared[:: self.groups], group_level.reshape(chains, self.groups, group_level.shape[1]))

    def start_among(self, theta: Theta, chains: int) -> Self:
        """Start each group at those of some draws that suit it best. Each draw holds one group's parameters."""
        candidates = take(theta, self.rng.permutation(length(theta))[: max(_CANDIDATES, chains)])
        shared, group_level = self.hierarchy.unconstrain(candidates, self.rng)
        count = len(shared)
        parameters = np.repeat(self.density.flatten(candidates), self.groups, axis=0)
        log_likelihood = self.density.member_log_likelihoods(parameters, np.tile(np.arange(self.groups), count))
        ranking = np.argsort(-log_likelihood.mean(axis=0).reshape(count, self.groups), axis=0)
        best = ranking[np.arange(chains) % max(count // _BEST_SHARE, 1)]
        return self._start(shared[np.arange(chains) % count], group_level[best])

    def _start(self, shared: Shared, group_level: GroupLevel) -> Self:
        self._ties = self.hierarchy.ties or Ties.none(*group_level.shape[1:])
        self.state = self.density.evaluate(shared, self._ties.with_values(group_level, self._ties.values(group_level)))
        self._moves = GroupMoves(self.density, self.state, self._ties, self.rng)
        self._archive = deque[_Evaluated](maxlen=max(_ARCHIVE_POINTS // len(shared), _LEAST_ARCHIVE_BATCHES))
        self._shared_history = [shared]
        self._retunings = 0
        self._recent_states = deque[GroupState](maxlen=_RECENT_SWEEPS)
        return self

    def warm_up(self, sweeps: int, inverse_temperature: float, first_inverse_temperature: float | None = None) -> Self:
        """Tune the proposals, and restart lagging chains from better ones.

        The inverse temperature rises geometrically from the first over half of the sweeps. Later sweeps keep it.
        """
        first_ratio = (first_inverse_temperature or inverse_temperature) / inverse_temperature
        for sweep in range(1, sweeps + 1):
            self.density.inverse_temperature = inverse_temperature * first_ratio ** max(1 - 2 * sweep / sweeps, 0)
            self._sweep(_WARM_UP_INDEPENDENT_SHARE)
            self._moves.tune_step()
            self._shared_history.append(self.state.shared)
            self._recent_states.append(self.state)
            if sweep % _REFIT_SWEEPS and sweep < sweeps:
                continue
            archive = join(list(self._archive))
            self._moves.quadratics = fitted_quadratics(*(values.swapaxes(0, 1) for values in archive))
            self._moves.tune_shared(np.concatenate(self._shared_history[len(self._shared_history) // 2 :]))
            if sweep <= _RESTART_PHASE * sweeps:
                self._restart_lagging()
            if 2 * sweep > sweeps and self._has_private:
                self._moves.tune_residuals(self._recent_states)
        return self

    def _restart_lagging(self) -> None:
        """Copy better chains over those far behind: first group by group, and then whole."""
        state = self.state
        chains, groups, size = state.group_level.shape
        beta = self.density.inverse_temperature
        log_likelihood = state.log_likelihood
        lagging = beta * log_likelihood < beta * np.quantile(log_likelihood, 0.75, axis=0) - _LAG - size
        better_half = self.rng.integers(max(chains // 2, 1), size=lagging.shape)
        donors = np.argsort(-log_likelihood, axis=0)[better_half, np.arange(groups)]
        is_copied = lagging[..., None] & np.isin(np.arange(size), self._ties.private)
        group_level = np.where(is_copied, state.group_level[donors, np.arange(groups)], state.group_level)

        log_density = np.fmax(self.density.log_density(state), LOG_ZERO)
        median, one_sd_above = np.quantile(log_density, [0.5, 0.84])
        lagging = log_density < median - _LAG_SDS * (one_sd_above - median) - _LAG
        donors = self.rng.choice(np.flatnonzero(log_density >= median), chains)
        sources = np.where(lagging, donors, np.arange(chains))
        self.state = self.density.evaluate(state.shared[sources], group_level[sources], take(state, sources))

    def sweep(self) -> None:
        # A far move may fail where the quadratics are poor, so some sweeps make a short one.
        self._sweep(_INDEPENDENT_SHARE, self._surrogate_steps if self.rng.random() < _SURROGATE_SHARE else 0)
        self.evaluations += self.evaluations_per_sweep
        if self._retunings < _MOST_RETUNINGS:
            self._shared_history.append(self.state.shared)

    def restart(self, diagnostics: Diagnostics) -> bool:
        """Fit the shared coordinates' proposal again, to the run so far, if they mix slowly.

        The warm-up is too short to show the spread of many shared coordinates, and a better proposal shows it faster.
        """
        if self._retunings >= _MOST_RETUNINGS or not self._has_shared:
            return False
        history = np.stack(self._shared_history[-diagnostics.sweeps :])
        if ess_and_r_hat(history)[0].min() * _SLOW_SWEEPS > diagnostics.chains * diagnostics.sweeps:
            self._retunings = _MOST_RETUNINGS
            return False
        self._retunings += 1
        self._moves.tune_shared(np.concatenate(self._shared_history[len(self._shared_history) // 3 :]))
        return True

    def _sweep(self, independent_share: float, surrogate_steps: int = 0) -> None:
        with np.errstate(invalid="ignore", over="ignore"):  # proposals outside the support, which are rejected
            if self._has_private:
                self._record(self._moves.move_groups(self.state, independent_share))
            if self._ties.size:
                self._record(self._moves.move_tied(self.state))
            if len(self.hierarchy.population):
                for _ in range(_POPULATION_STEPS):
                    self.state = self._moves.move_population(self.state)
            if self._has_shared and surrogate_steps > 1:
                self._record(
                    self._moves.move_by_surrogate(self.state, _JOINT_DISCOUNT * independent_share, surrogate_steps)
                )
            elif self._has_shared:
                self._record(self._moves.move_jointly(self.state, _JOINT_DISCOUNT * independent_share))

    def _record(self, moved: Moved) -> None:
        """Take on a move's outcome, and keep what it proposed for the next fit of the quadratics."""
        self.state, proposed = moved
        points = self.density.points(proposed.shared, proposed.group_level)
        inside = np.isfinite(proposed.prior.log_shared)[:, None]
        log_density = np.where(inside, self.density.group_log_densities(proposed), -np.inf)
        self._archive.append(_Evaluated(points, proposed.log_likelihood, log_density))

    @property
    def _has_shared(self) -> bool:
        return self.state.shared.shape[1] > 0

    @property
    def _has_private(self) -> bool:
        return len(self._ties.private) > 0

    @property
    def evaluations_per_sweep(self) -> int:
        """One for each chain and kind of coordinate: shared, private or tied."""
        return len(self.state.shared) * max(self._has_shared + self._has_private + (self._ties.size > 0), 1)

    @property
    def theta(self) -> Theta:
        """The present parameters, as chains * groups draws that go to the groups in turn."""
        return self.state.theta

    @property
    def parameters(self) -> Float[np.ndarray, "chains groups parameters"]:
        """The present parameters, as the likelihood takes them."""
        return self.state.parameters

    @property
    def _group_level_columns(self) -> Float[np.ndarray, "chains columns"]:
        chains, groups, size = self.state.group_level.shape
        return self.state.group_level.reshape(chains, groups * size)

    @property
    def points(self) -> Points:
        """The positions hold the shared coordinates, and then those of each group in turn."""
        positions = np.concatenate([self.state.shared, self._group_level_columns], axis=1)
        extras = {"theta": self.state.prior.theta, "member_log_likelihoods": self.state.member_log_likelihoods}
        return Points(positions, self.density.log_density(self.state), extras)

    @cached_property
    def _monitored_columns(self) -> Int[np.ndarray, " columns"]:
        return self.rng.permutation(self._group_level_columns.shape[1])[:_MONITORED]

    @property
    def monitored(self) -> Float[np.ndarray, "chains columns"]:
        """The shared coordinates, and a fixed random choice of the group-level ones."""
        return np.concatenate([self.state.shared, self._group_level_columns[:, self._monitored_columns]], axis=1)

    @property
    def essential(self) -> slice:
        """The shared coordinates."""
        return slice(self.state.shared.shape[1])

    def least_states(self, draws: int, target_ess: float) -> int:
        """A sweep is dear, so beyond twice the target effective sample size the draws repeat states."""
        return int(min(draws, 2 * target_ess))

    def log_evidence(
        self, member_log_likelihoods: MemberLogLikelihoods, positions: Float[np.ndarray, "draws dimension"]
    ) -> LogEvidence:
        """The log evidence under a likelihood close to the chains' own. `positions` are their draws."""
        density = GroupDensity(self.hierarchy, self.density.flatten, member_log_likelihoods)
        return log_evidence(density, self._moves, positions[:, self.essential], len(self.state.shared))

    def widened(self, count: int, inverse_temperature: float, prior_draws: Theta, pooled: float = 0.0) -> Theta:
        """Draw parameters about the chains', spread as if one group alone had been seen at this inverse temperature.

        Each draw is for a random group. `prior_draws` show the spread of the shared parameters under the prior. They
        are also held as if all the groups had been seen at the inverse temperature `pooled`.
        """
        state = self.state
        chains, groups, size = state.group_level.shape
        in_likelihood = self.hierarchy.in_likelihood
        shared_sds = self.hierarchy.unconstrain(prior_draws, self.rng)[0].std(axis=0)
        shared_sds = (shared_sds**-2.0 + pooled / (state.shared.var(axis=0) + _LEAST_VARIANCE * shared_sds**2)) ** -0.5
        variances = np.diagonal(np.linalg.inv(state.prior.precision), axis1=2, axis2=3)
        prior_sds = np.concatenate([np.median(np.concatenate(variances), axis=0) ** 0.5, shared_sds[in_likelihood]])
        precision = inverse_temperature * self._moves.quadratics.curvature + np.diag(prior_sds**-2.0)
        factors = np.linalg.inv(np.linalg.cholesky(precision * (1 + JITTER * np.eye(len(prior_sds)))).mT)

        parts: list[Theta] = []
        for scale in _WIDENING_SCALES:
            for _ in range(0, count, _WIDENING_BATCH):
                chain = self.rng.integers(chains, size=_WIDENING_BATCH)
                group = self.rng.integers(groups, size=_WIDENING_BATCH)
                noise = self.rng.standard_normal((_WIDENING_BATCH, len(prior_sds), 1))
                steps = scale * (factors[group] @ noise)[..., 0]
                shared = state.shared[chain]
                shared[:, in_likelihood] += steps[:, size:]
                group_level = state.group_level[chain, group] + steps[:, :size]
                prior = self.hierarchy.at(shared, group_level[:, None], group[:, None])
                inside = np.isfinite(prior.log_shared + prior.log_group_level[:, 0])
                parts.append({name: values[inside, 0] for name, values in prior.theta.items()})
            if sum(map(length, parts)) >= count:
                break
        return jax.tree.map(lambda values: np.resize(values, (count, *values.shape[1:])), join(parts))
