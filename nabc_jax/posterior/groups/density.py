"""The posterior of many groups: a hierarchical prior times a tempered likelihood for each group."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .hierarchy import GroupLevel, Hierarchy, PriorPoint, Shared, Theta
from .quadratics import LOG_ZERO, Quadratics

Flatten = Callable[[Theta], Float[np.ndarray, "draws parameters"]]
MemberLogLikelihoods = Callable[
    [Float[np.ndarray, "draws parameters"], Int[np.ndarray, " draws"]], Float[np.ndarray, "members draws"]
]


class GroupState(NamedTuple):
    """The coordinates of all the chains, and what has been evaluated there."""

    shared: Shared
    group_level: GroupLevel
    prior: PriorPoint
    parameters: Float[np.ndarray, "chains groups parameters"]
    member_log_likelihoods: Float[np.ndarray, "chains groups members"]

    @property
    def log_likelihood(self) -> Float[np.ndarray, "chains groups"]:
        """The mean over the members of the ensemble."""
        return self.member_log_likelihoods.mean(axis=2)

    @property
    def theta(self) -> Theta:
        """The parameters along one axis of chains * groups draws, which go to the groups in turn."""
        chains, groups, _ = self.group_level.shape
        return _merge_chains_and_groups(self.prior.theta, chains * groups)


def _merge_chains_and_groups(theta: Theta, count: int) -> Theta:
    return {name: values.reshape(count, *values.shape[2:]) for name, values in theta.items()}


@dataclass
class GroupDensity:
    """The prior times the likelihood to the power `inverse_temperature`. `GroupChains` describes the other fields."""

    hierarchy: Hierarchy
    flatten: Flatten
    member_log_likelihoods: MemberLogLikelihoods
    inverse_temperature: float = 1.0

    def evaluate(self, shared: Shared, group_level: GroupLevel, previous: GroupState | None = None) -> GroupState:
        """Evaluate the prior, and the likelihood wherever its parameters differ from those of the `previous` state."""
        chains, groups, _ = group_level.shape
        prior = self.hierarchy.at(shared, group_level)
        parameters = self.flatten(_merge_chains_and_groups(prior.theta, chains * groups)).reshape(chains, groups, -1)
        needed = np.isfinite(parameters).all(axis=2)
        if previous is not None:
            needed &= (parameters != previous.parameters).any(axis=2)
            needed &= np.isfinite(prior.log_group_level + prior.log_shared[:, None])

        values = np.full((chains, groups, 1), LOG_ZERO) if previous is None else previous.member_log_likelihoods
        if needed.any():
            new_values = self.member_log_likelihoods(parameters[needed], np.nonzero(needed)[1]).T
            values = np.broadcast_to(values, (chains, groups, new_values.shape[1])).copy()
            values[needed] = new_values
        return GroupState(shared, group_level, prior, parameters, values)

    def points(self, shared: Shared, group_level: GroupLevel) -> Float[np.ndarray, "chains groups dimension"]:
        """The coordinates on which each group's likelihood depends, as its quadratic takes them."""
        in_likelihood = np.repeat(shared[:, None, self.hierarchy.in_likelihood], group_level.shape[1], axis=1)
        return np.concatenate([group_level, in_likelihood], axis=2)

    def group_log_densities(self, state: GroupState) -> Float[np.ndarray, "chains groups"]:
        """The tempered log density of each group's coordinates, given the shared ones."""
        return state.prior.log_group_level + self.inverse_temperature * state.log_likelihood

    def log_density(self, state: GroupState) -> Float[np.ndarray, " chains"]:
        """The tempered log density of each chain's whole state."""
        return state.prior.log_shared + self.group_log_densities(state).sum(axis=1)


class SurrogateDensity(GroupDensity):
    """A density with quadratics in the place of its log likelihoods, so that it costs no more than the prior."""

    def __init__(self, exact: GroupDensity, quadratics: Quadratics) -> None:
        super().__init__(**vars(exact))
        self.quadratics = quadratics

    def evaluate(self, shared: Shared, group_level: GroupLevel, previous: GroupState | None = None) -> GroupState:
        points = self.points(shared, group_level)
        prior = self.hierarchy.at(shared, group_level)
        return GroupState(shared, group_level, prior, points, self.quadratics.at(points)[..., None])
