"""A `Likelihood` as the source. It has no simulations, so the loop goes straight to its conclusion."""

from collections.abc import Callable
from dataclasses import replace

from ...problem.priors.prior import Theta
from ...problem.simulators.likelihood import Likelihood
from ...problem.targets.joint import JointTarget
from ...runs.context import RunContext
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
        self._likelihood = likelihood

    def budget(self, run: RunContext) -> int:
        return self._likelihood.simulations

    def require_enough(self, learner: Learner) -> None:
        """It has all that it needs."""

    def start(self, run: RunContext, state: LoopState, learner: Learner) -> LoopState:
        return replace(state, phase=Phase.CHECK, simulations=self.budget(run), training_size=self.budget(run))

    def records(self, state: LoopState) -> Records:
        return {}

    def held_out(self, state: LoopState) -> None:
        return None

    def likelihood(self, fit: Fit, learnt: Callable[[], Likelihood]) -> Likelihood:
        return replace(self._likelihood, **fit.parts._asdict())

    def starts(self, training: Records, fit: Fit) -> Theta:
        return prior_sample(self.target, _STARTS)
