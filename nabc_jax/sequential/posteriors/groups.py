"""The posterior of many groups. One learnt likelihood serves them all, and each simulation is of one."""

from collections.abc import Callable
from copy import copy

import numpy as np
from jaxtyping import Int

from ...checks.accuracy.errors import PosteriorDraws
from ...data.data_sets import DataSets
from ...estimators.interface import LearntLikelihood
from ...estimators.parameters import Parameters, Shapes
from ...host.groups import GROUP
from ...numerics.rows import length, take
from ...posterior.evidence import LogEvidence
from ...posterior.groups.chains import GroupChains
from ...posterior.groups.density import MemberLogLikelihoods
from ...posterior.sampler import SamplerSettings, run_chains
from ...problem.groups import Groups
from ...problem.priors.hierarchy import Pooled
from ...problem.priors.prior import Theta
from ...problem.targets.joint import JointTarget
from ...problem.targets.target import Target
from ...simulation.backend import prior_sample
from .base import FEWEST_DRAWS, Plan, Posterior, ProposalSettings, Sampled, Starts

_CHAINS = 32  # enough to fit each group's quadratic within a few sweeps
_LONG_WARM_UP = 48  # sweeps: from nothing, and before the final draws
_SHORT_WARM_UP = 32  # sweeps, from the last round's chains
_FIRST_POWER = 0.02  # of the likelihood, as a warm-up from nothing begins
_WIDEST_POWER = 0.25  # the greatest of one group's likelihood by which simulations spread about it
_STARTS = 1024  # of the latest simulations, among which the first chains start
_REGION_DRAWS = 4096
_MOST_SWEEPS = 2400  # of chains that cannot be trusted. Others stop at half as many.


def _of_groups(likelihood: LearntLikelihood, observed: DataSets) -> MemberLogLikelihoods:
    """The likelihood of the observed data, as a function of some parameters and of the group that each is for."""
    encoded = likelihood.encode(observed)
    return lambda parameters, group: likelihood.member_log_probs(parameters, encoded, group)


class GroupPosterior(Posterior):
    """Markov chains plan the rounds too. Rough draws are where the chains stand, and go to the groups in turn."""

    def __init__(self, target: JointTarget, shapes: Shapes, settings: ProposalSettings, groups: Groups) -> None:
        super().__init__(target, shapes, settings)
        self.groups = groups

    def _chains(self, likelihood: LearntLikelihood, observed: DataSets, rng: np.random.Generator) -> GroupChains:
        """Chains that have not started."""
        if "hierarchy" not in self.target.compiled:
            self.target.compiled["hierarchy"] = Pooled(self.groups)
        member_log_probs = _of_groups(likelihood, observed)
        values = int(observed.lengths.sum()) * observed.rows.shape[2]
        hierarchy = self.target.compiled["hierarchy"]
        return GroupChains(hierarchy, self.flatten, member_log_probs, len(observed.rows), rng, values)

    def _start(
        self, likelihood: LearntLikelihood, observed: DataSets, starts: Starts, rng: np.random.Generator
    ) -> Theta:
        """Where the last round's chains ended; or else where new ones get to, from among the simulations."""
        if starts.last is not None:
            return starts.last
        chains = self._chains(likelihood.first_members(1), observed, rng)
        chains.start_among(take(starts.simulated, slice(-_STARTS, None)), _CHAINS)
        return chains.warm_up(_LONG_WARM_UP, 1.0, _FIRST_POWER).theta

    def _rough_chains(
        self, likelihood: LearntLikelihood, observed: DataSets, starts: Starts, power: float, rng: np.random.Generator
    ) -> GroupChains:
        chains = self._chains(likelihood.first_members(1), observed, rng)
        chains.start_at(self._start(likelihood, observed, starts, rng))
        return chains.warm_up(_SHORT_WARM_UP, power, min(power, _WIDEST_POWER))

    def rough_draws(
        self, likelihood: LearntLikelihood, observed: DataSets, starts: Starts, power: float, rng: np.random.Generator
    ) -> Theta:
        return self._rough_chains(likelihood, observed, starts, power, rng).theta

    def plan_round(
        self,
        likelihood: LearntLikelihood,
        observed: DataSets,
        starts: Starts,
        nearest: Theta | None,
        rng: np.random.Generator,
    ) -> Plan:
        """Simulations spread about each group, as widely as if it alone had been seen, and faintly."""
        chains = self._rough_chains(likelihood, observed, starts, 1.0, rng)
        power = min(_WIDEST_POWER, 2 * self.settings.power)
        prior_draws = prior_sample(self.target, _STARTS)

        def draw(count: int) -> Theta:
            return chains.widened(max(count, 1), power, prior_draws, self.settings.pooled_power)

        region_draws = draw(_REGION_DRAWS)
        parameters = self.flatten(region_draws)
        return Plan(draw, region_draws, chains.theta, parameters.mean(axis=0), parameters.std(axis=0))

    def plan_check(
        self, likelihood: LearntLikelihood, observed: DataSets, starts: Starts, rng: np.random.Generator
    ) -> Plan:
        """The last round's draws serve, so that the final fit need not be sampled twice."""
        theta = self._start(likelihood, observed, starts, rng)
        parameters = self.flatten(theta)

        def draw(count: int) -> Theta:
            return take(theta, np.resize(rng.permutation(length(theta)), count))

        return Plan(draw, theta, theta, parameters.mean(axis=0), parameters.std(axis=0))

    def nearby(
        self, likelihood: LearntLikelihood, observed: DataSets, parameters: Parameters, fewest: int, most: int
    ) -> Int[np.ndarray, " nearby"]:
        """All in the region, since the groups fill it."""
        return np.flatnonzero(likelihood.region.contains(parameters))[::-1]

    def _for_all_groups(self, theta: Theta) -> Theta:
        """From parameters by (draws, groups), to those in which only group-level ones have an axis, of their levels."""
        levels = self.groups.levels
        return {name: x[:, levels[name].firsts if name in levels else 0] for name, x in theta.items() if name != GROUP}

    def sample(
        self, likelihood: LearntLikelihood, observed: DataSets, starts: Starts, draws: int, rng: np.random.Generator
    ) -> Sampled:
        chains = self._chains(likelihood, observed, rng).start_at(self._start(likelihood, observed, starts, rng))
        chains.warm_up(_LONG_WARM_UP, 1.0)
        most = _MOST_SWEEPS * chains.evaluations_per_sweep
        settings = SamplerSettings(max(draws, FEWEST_DRAWS), target_ess=min(draws, FEWEST_DRAWS), max_evaluations=most)
        found = run_chains(chains, settings)
        some = take(found.extras, slice(2 * FEWEST_DRAWS))
        count, groups, _ = some["member_log_likelihoods"].shape
        stated = {*self.groups.prior.varying, *self.groups.seen}  # also values that are worked out for the simulator
        varying = {name: x for name, x in self._for_all_groups(some["theta"]).items() if name in stated}
        parameters = self.flatten(some["theta"]).reshape(count, groups, -1)
        analysed = PosteriorDraws(varying, self.groups.record, parameters, some["member_log_likelihoods"])

        def log_evidence_under(other: LearntLikelihood) -> LogEvidence:
            return chains.log_evidence(_of_groups(other, observed), found.positions)

        theta = self._for_all_groups(found.extras["theta"])
        return Sampled(theta, analysed, found.diagnostics, None, log_evidence_under)

    def as_reported(self, rough_draws: Theta) -> Theta:
        groups = len(self.groups.rows)
        return self._for_all_groups({name: x.reshape(-1, groups, *x.shape[1:]) for name, x in rough_draws.items()})

    def reported_proposals(self, proposals: Callable[[], Theta | None]) -> Theta | None:
        """None, since a proposal is of one group and a result's parameters are of all."""
        return None

    @property
    def reported_target(self) -> Target:
        if "all groups" not in self.target.compiled:
            reported = self.target.compiled["all groups"] = copy(self.target)
            reported.prior = self.groups.whole_prior()
            reported.compiled = {}
        return self.target.compiled["all groups"]
