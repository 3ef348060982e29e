"""A `Likelihood` as the source. It has no simulations, so the loop goes straight to its conclusion."""

from dataclasses import replace

from ...problem.priors.prior import Theta
from ...problem.simulators.likelihood import Likelihood
from ...problem.targets.joint import JointTarget
from ...runs.run import Run
from ...simulation.backend import prior_sample
from ..learners.base import Fit, Learner
from ..state import LoopState, Phase, Records
from .base import Source

MORE_FOR_A_LIKELIHOOD = "Run nabc.learn with more simulations, or fit these data with the simulator."
_STARTS = 2048  # draws from the prior


class PretrainedSource(Source):
    """A result counts the simulations that the likelihood was learnt from."""

    more_simulations = MORE_FOR_A_LIKELIHOOD

    def __init__(self, target: JointTarget, likelihood: Likelihood) -> None:
        self.target = target
        self.pretrained = likelihood
        self.settings = {}
        self._simulations = likelihood.simulations

    def budget(self, run: Run) -> int:
        return self._simulations

    def require_enough(self, learner: Learner) -> None:
        """It has all that it needs."""

    def start(self, run: Run, state: LoopState, learner: Learner) -> LoopState:
        return replace(state, phase=Phase.CHECK, simulations=self._simulations, training_size=self._simulations)

    def records(self, state: LoopState) -> Records:
        return {}

    def held_out(self, state: LoopState) -> None:
        return None

    def starts(self, training: Records, fit: Fit) -> Theta:
        return prior_sample(self.target, _STARTS)
