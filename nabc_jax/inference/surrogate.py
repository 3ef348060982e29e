"""A `Likelihood` of statistics as a simulator of them. A robust fit needs one, to learn the law of those it keeps."""

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..estimators.parameters import broadcast_parameters
from ..numerics.arrays import to_jax
from ..problem.priors.prior import Theta
from ..problem.problem import Problem
from ..problem.simulators.likelihood import Likelihood
from ..sequential.learners.base import LearnerOptions
from ..sequential.learners.pretrained import PretrainedLearner
from ..sequential.learners.statistics import StatisticsLearner
from ..sequential.sources.pretrained import MORE_FOR_A_LIKELIHOOD
from ..sequential.sources.simulator import SimulatorSource
from ..sequential.stages import Stages
from ..summaries.statistics import Statistics
from .choices import stages_of, statistics_target


def surrogate_stages(
    problem: Problem, pretrained: PretrainedLearner, likelihood: Likelihood, simulations: int
) -> tuple[Problem, Stages]:
    """The problem whose simulator draws from the learnt law, and the stages of its robust fit."""
    law = likelihood.statistics
    assert law is not None
    labels = law.labels(pretrained.target.labels)
    observed = law.statistics_of(pretrained.stored.observed)[0]

    def simulate(key: PRNGKeyArray, theta: Theta) -> dict[str, Array]:
        in_jax = to_jax(law)
        whitened = in_jax.region.project(broadcast_parameters(likelihood.shapes, theta)[0])[0]  # pyright: ignore[reportArgumentType]
        statistics = in_jax.sample(key, jnp.asarray(whitened[0]))
        return dict(zip(labels, jnp.where(law.steps == 1, jnp.round(statistics), statistics), strict=True))

    surrogate = Problem(problem.prior, simulate, dict(zip(labels, observed, strict=True)), {"statistic": Statistics()})
    target = statistics_target(surrogate)
    source = SimulatorSource(target, simulations)
    source.pretrained = likelihood  # so that its range is checked, and its error counted
    source.more_simulations = MORE_FOR_A_LIKELIHOOD
    return surrogate, stages_of(source, StatisticsLearner(target, likelihood.shapes, LearnerOptions(robust=True)))
