"""What the loop asks of a kind of likelihood."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import optax
from jaxtyping import Bool, Float, Int

from ...checks.accuracy.bias import Contrast, MeasuredBias, contrast_of, measure_bias
from ...data.data_sets import DataSets
from ...estimators.combined import Parts
from ...estimators.densities.external import DensitySource
from ...estimators.interface import LearntLikelihood, Simulations
from ...estimators.parameters import Parameters, Shapes, flatten_parameters
from ...estimators.region import Region, region_about
from ...problem.priors.prior import Theta
from ...problem.targets.joint import JointTarget
from ..posteriors.base import ProposalSettings
from ..state import Records, Round

HELD_OUT_ONE_IN = 10  # simulations, where a learner keeps some from its own training

RoughDraws = Callable[[LearntLikelihood, DataSets, float], Theta]
"""From a likelihood, the observed data and a power, to rough draws from that tempered posterior."""

_REGION_SAMPLE = 4000  # simulations that stand for all, before any round has pointed the way
_REGION_SHARE = 1 / 8  # of the simulations, that a region holds at least,
_REGION_ENOUGH = 1000  # unless so many are fewer
_SIMULATIONS_FOR_NO_ROUND = 80
_FEWEST_IN_A_STRATUM = 4  # on average, without which the designs are taken as drawn apart from the parameters


class LearnerOptions(NamedTuple):
    """The user's choices."""

    robust: bool = False
    density: DensitySource | None = None
    optimizer: optax.GradientTransformation | None = None


class Fit(NamedTuple):
    """A learnt likelihood, with the observed data as it takes them."""

    parts: Parts
    observed: DataSets
    inside: Int[np.ndarray, " inside"]  # the positions of the records in its region
    outlier_probabilities: Float[np.ndarray, " statistics"] | None = None  # in a robust fit of statistics
    measured_bias: MeasuredBias | None = None  # on held-out simulations


class Learner(ABC):
    """Fits one kind of likelihood to a problem's simulations.

    Attributes:
        subject: What it learns the law of, for messages.
        shapes: Those of the parameters that the likelihood takes.
        proposals: How widely it wants its simulations spread.
        fewest: The valid simulations without which nothing can be fitted.
        least_budget: The simulations below which the rounds would be too small.
        pairs: The paired replicates, simulations at the same parameters, that the first round is to hold.
        independence_was_tested: Whether those showed how the rows depend on each other.
    """

    subject: str
    proposals: ProposalSettings
    fewest: int
    least_budget: int
    pairs: int = 0
    independence_was_tested: bool = False

    def __init__(self, target: JointTarget, shapes: Shapes, options: LearnerOptions) -> None:
        self.target = target
        self.shapes = shapes
        self.options = options
        self.dimension = sum(math.prod(shape) for shape in shapes.values())

    @abstractmethod
    def simulations(self, records: Records) -> Simulations:
        """The records as the likelihood takes them."""

    @abstractmethod
    def fit(self, records: Records, region_draws: Theta | None, final: bool, rng: np.random.Generator) -> Fit:
        """A quick fit, or the `final` one, in the region about some draws; with none, about all the simulations."""

    @abstractmethod
    def fit_for_any_data(self, records: Records, rng: np.random.Generator) -> tuple[Parts, float]:
        """A fit over all the simulations; and its error in a posterior mean, in sds, on some that it held out."""

    @abstractmethod
    def round_size(self, left: int, rounds_left: int, history: list[Round]) -> tuple[int, int]:
        """The simulations of the next round, of those `left`; and the rounds that are then left."""

    def rounds_for(self, simulations: int) -> int:
        """The most rounds that a budget is laid out in: one more for every 65% more."""
        return max(round(2 * math.log(simulations / _SIMULATIONS_FOR_NO_ROUND)), 1)

    def held_out(self, records: Records) -> Bool[np.ndarray, " simulations"]:
        """Marks the simulations that no member trains on."""
        return np.zeros(len(records["index"]), bool)

    def nearest(self, records: Records, fit: Fit) -> Int[np.ndarray, " nearest"] | None:
        """The positions of the simulations nearest to the data, if plain ABC is to guide the rounds too."""
        return None

    def with_statistics(self, records: Records) -> Simulations | None:
        """The simulations with all that the target's labels name worked out, if that can be done."""
        return self.simulations(records)

    def with_outliers_masked(self, fit: Fit, rough_draws: RoughDraws) -> Fit:
        """The fit, with any observed outliers marked on which other values are not to be conditioned."""
        return fit

    def bias_corrected(
        self,
        fit: Fit,
        training: Records,
        held_out: Records,
        region_draws: Theta | None,
        rough_draws: RoughDraws,
        rng: np.random.Generator,
    ) -> Fit:
        """The final fit, with the bias that held-out simulations show, and any correction that this calls for."""
        likelihood = fit.parts.assemble()
        contrast = self._contrast(self.simulations(held_out), likelihood, rng)
        return fit if contrast is None else self._corrected(fit, contrast, contrast.log_probs(likelihood, rng))

    def _corrected(self, fit: Fit, contrast: Contrast, log_probs: Float[np.ndarray, "members sets atoms"]) -> Fit:
        measured_bias = measure_bias(contrast, log_probs, len(fit.observed.lengths))
        return fit._replace(parts=fit.parts._replace(correction=measured_bias.correction), measured_bias=measured_bias)

    def _contrast(
        self, held_out: Simulations, likelihood: LearntLikelihood, rng: np.random.Generator
    ) -> Contrast | None:
        return contrast_of(held_out, likelihood.usable(held_out.data), self._strata(held_out.data), rng)

    def _strata(self, data: DataSets) -> Int[np.ndarray, " sets"]:
        """A label for the simulations whose parameters came from one law: those of one group, or of one design."""
        if len(data.covariates) < len(data.design) or len(data.design) <= 1:
            return data.design
        designs = np.column_stack([data.lengths, data.covariates[data.design].reshape(len(data.design), -1)])
        distinct, strata = np.unique(designs, axis=0, return_inverse=True)
        return strata if _FEWEST_IN_A_STRATUM * len(distinct) <= len(strata) else np.zeros_like(strata)

    def _region(
        self,
        parameters: Parameters,
        valid: Bool[np.ndarray, " simulations"],
        region_draws: Theta | None,
        fewest: int,
        rng: np.random.Generator,
    ) -> Region:
        if region_draws is None:
            wanted = parameters[rng.permutation(len(parameters))[:_REGION_SAMPLE]]
        else:
            wanted = flatten_parameters(self.shapes, region_draws)
        return region_about(
            wanted, parameters[valid], max(fewest, min(int(_REGION_SHARE * valid.sum()), _REGION_ENOUGH))
        )
