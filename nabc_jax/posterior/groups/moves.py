"""Metropolis-Hastings moves for many groups at once.

Given the shared coordinates the groups are independent, so one pass over the data moves them all. A quadratic for each
group's log likelihood gives a normal approximation of its conditional posterior. Proposals come from that; and when the
shared coordinates move, each group keeps its standardised residual under it. This is a partially non-centred
parametrisation (Papaspiliopoulos et al., 2007): centred where the data are strong, and non-centred where they are weak,
so a funnel needs no rewriting. The moves are exact whatever the quadratics are.

With several factors, groups have some coordinates in common: see `ties.py`. Those move all together.
"""

from collections.abc import Sequence
from math import lgamma
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..density import metropolis_accepts, select
from .conditional import Conditional, Residuals, log_determinants
from .density import GroupDensity, GroupState, SurrogateDensity
from .hierarchy import GroupLevel, PriorPoint, Shared
from .quadratics import Quadratics
from .ties import Ties

_FREEDOM = 6.0  # of the Student t laws of independence proposals, whose tails cover a skewed posterior
_WALK_SCALE = 2.4  # over the root of the dimension: the best step for a normal target (Gelman et al., 1996)
_LOG_STEP_RANGE = 2.5  # a random walk's steps are shortened at random by up to this, on the log scale
_POPULATION_STEP = 0.7  # below 1, since the population's conditional law is narrower than its marginal one
_TARGET_ACCEPTANCE = 0.3  # of the joint random walk, between the best rates for one dimension and for many
_STEP_LIMITS = (0.02, 1.5)  # of its step size, which few chains tune noisily
_FIRST_TIED_STEP = 0.5  # on a scale from 0 to 1, where 1 forgets the present values
_SHARED_RIDGE = 0.02  # relative, on the variances of the shared coordinates, which come from few states
_LEAST_VARIANCE = 1e-20  # for a shared coordinate in which all those states agree
_LARGEST_RESIDUAL = 30.0  # in sds, so that one lost chain does not set a covariance
_RESIDUAL_WEIGHT = 0.8  # of the residuals' own covariance in their proposal
_IDENTITY_WEIGHT = 0.3  # of the identity there. The two sum to over 1, since too narrow costs more than too wide.


class _Normal(NamedTuple):
    """Normal laws, by their means and the Cholesky factors of their covariances."""

    mean: Float[np.ndarray, "*laws dimension"]
    factor: Float[np.ndarray, "*laws dimension dimension"]


class Moved(NamedTuple):
    """The outcome of a move, and the state that it proposed, from which the warm-up learns too."""

    state: GroupState
    proposed: GroupState


class GroupDraws(NamedTuple):
    """Draws of the groups' coordinates that share their tied ones, with the log densities of their proposals."""

    group_level: list[GroupLevel]
    log_private: Float[np.ndarray, "draws chains groups"]
    log_tied: Float[np.ndarray, " chains"]


def _log_student_t(standardized: Float[np.ndarray, "*points dimension"]) -> Float[np.ndarray, "*points"]:
    return -0.5 * (_FREEDOM + standardized.shape[-1]) * np.log1p(np.sum(standardized**2, axis=-1) / _FREEDOM)


def student_t_draws(
    rng: np.random.Generator, shape: tuple[int, ...]
) -> tuple[Float[np.ndarray, "*points dimension"], Float[np.ndarray, "*points"]]:
    """Standard Student t vectors along the last axis, and their normalised log density."""
    *points, dimension = shape
    draws = rng.standard_normal(shape) * np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (*points, 1)))
    constant = lgamma((_FREEDOM + dimension) / 2) - lgamma(_FREEDOM / 2) - dimension / 2 * np.log(_FREEDOM * np.pi)
    return draws, constant + _log_student_t(draws)


def fit_shared(states: Float[np.ndarray, "states shared"]) -> _Normal:
    """A normal law for the shared coordinates, a little wider than some of their values."""
    mean = states.mean(axis=0)
    covariance = (states - mean).T @ (states - mean) / len(states)
    ridge = np.diag(_SHARED_RIDGE * np.diag(covariance) + _LEAST_VARIANCE)
    return _Normal(mean, np.linalg.cholesky(covariance + ridge))


class GroupMoves:
    """The moves, and their proposals. Only the warm-up may set `quadratics`, or call the methods that tune."""

    def __init__(self, density: GroupDensity, start: GroupState, ties: Ties, rng: np.random.Generator) -> None:
        _, groups, size = start.group_level.shape
        self.density = density
        self.ties = ties
        self.rng = rng
        self.quadratics = Quadratics.flat(groups, size + len(density.hierarchy.in_likelihood))
        self._shared_law = fit_shared(start.shared)
        private = len(ties.private)
        self._residual_laws = _Normal(np.zeros((groups, private)), np.tile(np.eye(private), (groups, 1, 1)))
        self._tied_step = _FIRST_TIED_STEP
        self._tied_acceptance = _TARGET_ACCEPTANCE
        self._joint_step = 1.0
        self._joint_acceptance = _TARGET_ACCEPTANCE

    def move_groups(self, state: GroupState, independent_share: float) -> Moved:
        """Move every group's private coordinates, each with its own accept step. Costs one evaluation."""
        conditional = self._conditional(state.shared, state.prior)
        mean, factor = self._residual_laws
        offsets = conditional.residuals(state.group_level).private - mean
        standardized = np.einsum("gij,cgj->cgi", np.linalg.inv(factor), offsets)
        standardized, log_hastings = self._propose(standardized, independent_share, 1.0)
        residuals = mean + np.einsum("gij,cgj->cgi", factor, standardized)
        proposed = self.density.evaluate(state.shared, conditional.with_private(state.group_level, residuals), state)

        log_ratio = self.density.group_log_densities(proposed) - self.density.group_log_densities(state)
        accepted = metropolis_accepts(log_ratio + log_hastings, self.rng)
        prior = state.prior._replace(
            theta=select(accepted, proposed.prior.theta, state.prior.theta),
            log_group_level=select(accepted, proposed.prior.log_group_level, state.prior.log_group_level),
        )
        moved = state._replace(
            group_level=select(accepted, proposed.group_level, state.group_level),
            prior=prior,
            parameters=select(accepted, proposed.parameters, state.parameters),
            member_log_likelihoods=select(accepted, proposed.member_log_likelihoods, state.member_log_likelihoods),
        )
        return Moved(moved, proposed)

    def move_population(self, state: GroupState) -> GroupState:
        """Take a random-walk step in the population's coordinates, with the groups fixed. Needs no likelihood."""
        population = self.density.hierarchy.population
        steps, _ = self._propose(np.zeros((len(state.shared), len(population))), 0.0, _POPULATION_STEP)
        sds = np.linalg.norm(self._shared_law.factor, axis=1)
        shared = state.shared.copy()
        shared[:, population] += steps * sds[population]
        proposed = self.density.evaluate(shared, state.group_level, state)
        log_ratio = self.density.log_density(proposed) - self.density.log_density(state)
        return select(metropolis_accepts(log_ratio, self.rng), proposed, state)

    def move_jointly(self, state: GroupState, independent_share: float) -> Moved:
        """Move the shared coordinates, and the groups along with them at fixed residuals. Costs one evaluation."""
        return self._move_jointly(self.density, state, independent_share)

    def move_by_surrogate(self, state: GroupState, independent_share: float, steps: int) -> Moved:
        """Make several joint moves under the quadratics, and accept them together. Costs one evaluation.

        This is the surrogate transition method (Liu, 2001). Only the quadratics' error can reject the proposal.
        """
        surrogate = SurrogateDensity(self.density, self.quadratics)
        start = end = surrogate.evaluate(state.shared, state.group_level)
        for _ in range(steps):
            end = self._move_jointly(surrogate, end, independent_share).state
        proposed = self.density.evaluate(end.shared, end.group_level, state)

        log_ratio = self.density.log_density(proposed) - self.density.log_density(state)
        log_hastings = surrogate.log_density(start) - surrogate.log_density(end)
        return Moved(select(metropolis_accepts(log_ratio + log_hastings, self.rng), proposed, state), proposed)

    def _move_jointly(self, density: GroupDensity, state: GroupState, independent_share: float) -> Moved:
        mean, factor = self._shared_law
        standardized = np.linalg.solve(factor, (state.shared - mean).T).T
        standardized, log_hastings = self._propose(standardized, independent_share, self._joint_step)
        shared = mean + standardized @ factor.T
        before = self._conditional(state.shared, state.prior)
        after = self._conditional(shared, density.hierarchy.at(shared, state.group_level))
        proposed = density.evaluate(shared, after.coordinates(before.residuals(state.group_level)), state)

        log_ratio = density.log_density(proposed) - density.log_density(state)
        log_jacobian = before.log_determinant - after.log_determinant
        accepted = metropolis_accepts(log_ratio + log_jacobian + log_hastings, self.rng)
        walked = log_hastings == 0
        self._joint_acceptance = float(accepted[walked].mean()) if walked.any() else _TARGET_ACCEPTANCE
        return Moved(select(accepted, proposed, state), proposed)

    def move_tied(self, state: GroupState) -> Moved:
        """Move all the tied coordinates, and the private ones along with them. Costs one evaluation.

        The step is a preconditioned Crank-Nicolson one (Cotter et al., 2013). It leaves the normal approximation as it
        is, so only the departure from that limits its length, and not the number of coordinates.
        """
        conditional = self._conditional(state.shared, state.prior)
        before = conditional.residuals(state.group_level)
        steps = self._tied_step * np.exp(-_LOG_STEP_RANGE * self.rng.random((len(state.shared), 1)) ** 4)
        tied = np.sqrt(1 - steps**2) * before.tied + steps * self.rng.standard_normal(before.tied.shape)
        proposed = self.density.evaluate(state.shared, conditional.coordinates(before._replace(tied=tied)), state)

        log_ratio = self.density.log_density(proposed) - self.density.log_density(state)
        accepted = metropolis_accepts(log_ratio + np.sum(tied**2 - before.tied**2, axis=1) / 2, self.rng)
        self._tied_acceptance = float(accepted.mean())
        return Moved(select(accepted, proposed, state), proposed)

    def draw_groups(self, shared: Shared, count: int) -> GroupDraws:
        """Draw the tied coordinates once, and each group's private ones `count` times from its own proposal."""
        mean, factor = self._residual_laws
        blank = np.zeros((len(shared), *self.ties.shares.shape))
        conditional = self._conditional(shared, self.density.hierarchy.at(shared, blank))
        tied = self.rng.standard_normal((len(shared), self.ties.size))
        standardized, log_private = student_t_draws(self.rng, (count, len(shared), *mean.shape))
        private = mean + np.einsum("gij,ncgj->ncgi", factor, standardized)
        return GroupDraws(
            [conditional.coordinates(Residuals(own, tied)) for own in private],
            log_private + conditional.private_log_determinants - log_determinants(factor),
            conditional.tied_log_determinant - np.sum(tied**2 + np.log(2 * np.pi), axis=1) / 2,
        )

    def tune_step(self) -> None:
        """Adapt the steps of the joint random walk, and of the tied coordinates, to their last acceptance rates."""
        step = self._tied_step * np.exp(self._tied_acceptance - _TARGET_ACCEPTANCE)
        self._tied_step = float(np.clip(step, _STEP_LIMITS[0], 1.0))
        step = self._joint_step * np.exp(self._joint_acceptance - _TARGET_ACCEPTANCE)
        self._joint_step = float(np.clip(step, *_STEP_LIMITS))

    def tune_shared(self, states: Float[np.ndarray, "states shared"]) -> None:
        """Fit the proposal of the shared coordinates to some of their past values."""
        self._shared_law = fit_shared(states)

    def tune_residuals(self, states: Sequence[GroupState]) -> None:
        """Fit each group's proposal to its past residuals, which are not standard if it is skewed or bounded."""
        residuals = np.concatenate(
            [self._conditional(state.shared, state.prior).residuals(state.group_level).private for state in states]
        )
        median = np.median(residuals, axis=0)
        centred = np.clip(np.nan_to_num(residuals - median), -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
        covariance = _RESIDUAL_WEIGHT * np.einsum("ngi,ngj->gij", centred, centred) / len(centred)
        covariance += _IDENTITY_WEIGHT * np.eye(centred.shape[2])
        self._residual_laws = _Normal(np.nan_to_num(median), np.linalg.cholesky(covariance))

    def _conditional(self, shared: Shared, prior: PriorPoint) -> Conditional:
        in_likelihood = shared[:, self.density.hierarchy.in_likelihood]
        return Conditional(self.quadratics, self.density.inverse_temperature, in_likelihood, prior, self.ties)

    def _propose(
        self, standardized: Float[np.ndarray, "*points dimension"], independent_share: float, step: float
    ) -> tuple[Float[np.ndarray, "*points dimension"], Float[np.ndarray, "*points"]]:
        """Draw from a Student t law, or else step at random. Also returns the log of Hastings' correction."""
        *points, dimension = standardized.shape
        shape = (*points, 1)
        independent = self.rng.random(shape) < independent_share
        noise = self.rng.standard_normal(standardized.shape)
        lengths = step * _WALK_SCALE / np.sqrt(dimension) * np.exp(-_LOG_STEP_RANGE * self.rng.random(shape) ** 2)
        student_t = noise * np.sqrt(_FREEDOM / self.rng.chisquare(_FREEDOM, shape))
        proposed = np.where(independent, student_t, standardized + lengths * noise)
        return proposed, independent[..., 0] * (_log_student_t(standardized) - _log_student_t(proposed))
