"""What the loop asks of a posterior."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...checks.accuracy.errors import PosteriorDraws
from ...data.data_sets import DataSets
from ...estimators.interface import LearntLikelihood
from ...estimators.parameters import Parameters, Shapes, flatten_parameters
from ...posterior.diagnostics import Diagnostics
from ...posterior.evidence import LogEvidence
from ...problem.priors.prior import Theta
from ...problem.targets.joint import JointTarget
from ...problem.targets.target import Target

FEWEST_DRAWS = 1000  # from which errors and checks are worked out, however few the user asks for


class ProposalSettings(NamedTuple):
    """How widely simulations are to spread about the posterior. A *power* is that of the likelihood, at most 1."""

    power: float  # in the rounds
    check_power: float  # for the simulations that check the final fit
    particles: int  # that stand for such a tempered posterior
    kernel_share: float  # of a round, that comes from heavy-tailed kernels about the particles
    reach: float  # times the usual fall in log likelihood, within which a held-out simulation is near the posterior
    weighs_rows: bool = False  # whether an evaluation of the likelihood costs in proportion to the observed values
    pooled_power: float = 0.0  # of all the groups' likelihood, by which the parameters that they share are held too


class Starts(NamedTuple):
    """Where the search for a posterior may begin. One from the prior might never find a small region."""

    simulated: Theta  # the parameters of the simulations in the likelihood's region
    last: Theta | None  # `Plan.posterior` of the last round


class Plan(NamedTuple):
    """Where a fit leads."""

    draw: Callable[[int], Theta]  # gives so many parameters to simulate next
    region_draws: Theta  # that the next region must hold
    posterior: Theta  # rough draws
    mean: Float[np.ndarray, " parameters"]
    sd: Float[np.ndarray, " parameters"]


class Sampled(NamedTuple):
    """The final draws."""

    theta: Theta  # of every parameter, as a result holds them
    draws: PosteriorDraws  # some of the same, as the errors and the checks take them
    diagnostics: Diagnostics
    log_evidence: tuple[float, float] | None  # and its standard error; None if the sampler does not give it as it goes
    log_evidence_under: Callable[[LearntLikelihood], LogEvidence]  # another likelihood, close to the sampled


class Posterior(ABC):
    """The prior times a learnt likelihood of the `observed` data, which each method is given.

    Args:
        target: The problem.
        shapes: Those of the parameters that the likelihood takes.
        settings: How widely to simulate.
    """

    def __init__(self, target: JointTarget, shapes: Shapes, settings: ProposalSettings) -> None:
        self.target = target
        self.shapes = shapes
        self.settings = settings

    def flatten(self, theta: Theta) -> Parameters:
        """The parameters as the likelihood takes them."""
        return flatten_parameters(self.shapes, theta)

    @abstractmethod
    def rough_draws(
        self, likelihood: LearntLikelihood, observed: DataSets, starts: Starts, power: float, rng: np.random.Generator
    ) -> Theta:
        """Draws under a power of the likelihood, with no check of their quality. They go to the data sets in turn."""

    @abstractmethod
    def plan_round(
        self,
        likelihood: LearntLikelihood,
        observed: DataSets,
        starts: Starts,
        nearest: Theta | None,
        rng: np.random.Generator,
    ) -> Plan:
        """The next round. `nearest` are the parameters of the simulations nearest to the data, if they are to guide."""

    @abstractmethod
    def plan_check(
        self, likelihood: LearntLikelihood, observed: DataSets, starts: Starts, rng: np.random.Generator
    ) -> Plan:
        """The simulations that check the final fit."""

    @abstractmethod
    def nearby(
        self, likelihood: LearntLikelihood, observed: DataSets, parameters: Parameters, fewest: int, most: int
    ) -> Int[np.ndarray, " nearby"]:
        """The positions of those of some parameters that lie near the posterior, the latest first."""

    @abstractmethod
    def sample(
        self, likelihood: LearntLikelihood, observed: DataSets, starts: Starts, draws: int, rng: np.random.Generator
    ) -> Sampled:
        """At least so many draws, from Markov chains that check themselves."""

    def as_reported(self, rough_draws: Theta) -> Theta:
        """Rough draws in the form that a result holds."""
        return rough_draws

    def reported_proposals(self, proposals: Callable[[], Theta | None]) -> Theta | None:
        """Where to simulate next, if a result can hold that."""
        return proposals()

    @property
    def reported_target(self) -> Target:
        """The problem, with the prior that a result's draws are of."""
        return self.target
