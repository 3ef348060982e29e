"""The three parts that make a fit: a source, a learner and a posterior."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..data.data_sets import DataSets
from ..estimators.interface import LearntLikelihood
from ..problem.priors.prior import Theta
from .learners.base import Fit, Learner, RoughDraws
from .posteriors.base import Posterior, Starts
from .sources.base import Source
from .state import LoopState, Records


class Stages(NamedTuple):
    """All that differs between kinds of problem. The loop and its conclusion know them only by these interfaces."""

    source: Source
    learner: Learner
    posterior: Posterior

    def starts(self, state: LoopState, training: Records, fit: Fit) -> Starts:
        """Where the search for a fit's posterior may begin."""
        return Starts(self.source.starts(training, fit), state.posterior)

    def rough_draws(self, starts: Starts, rng: np.random.Generator) -> RoughDraws:
        """The function by which a learner or a check may look at a posterior."""

        def draws(likelihood: LearntLikelihood, observed: DataSets, power: float) -> Theta:
            return self.posterior.rough_draws(likelihood, observed, starts, power, rng)

        return draws


class Alternative(NamedTuple):
    """Other stages with the same source, which take over if the first round's simulations favour them."""

    stages: Stages
    is_favoured: Callable[[Records], bool]
