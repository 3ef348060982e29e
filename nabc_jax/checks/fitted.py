"""What a check may look at, and what it gives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PyTree

from ..data.data_sets import DataSets
from ..data.layout import FixedDesign
from ..estimators.combined import Parts
from ..estimators.interface import LearntLikelihood, Simulations
from ..estimators.parameters import Parameters, Shapes
from ..posterior.diagnostics import Diagnostics
from ..problem.simulators.likelihood import Likelihood
from ..problem.targets.joint import JointTarget
from ..results.record import labelled_columns
from ..results.verdict import Verdict
from .accuracy.bias import MeasuredBias
from .accuracy.errors import Errors, PosteriorDraws


class SearchRecord(NamedTuple):
    """How the posterior was found within a wide prior. The lists have an entry for each round."""

    number: list[int]  # of the search that the round belongs to, from 1
    simulations: list[int]  # that all the searches had taken by its end
    width: list[float]  # the geometric mean of its proposal's sds, as a share of the prior's
    arrivals: int  # searches that ended at the best place
    is_like_the_data: bool  # whether the simulations there are
    is_confirmed: bool  # whether enough searches ended there
    unfinished: int  # searches that the budget cut short
    places: int  # that were left to the networks to weigh


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """A finished fit. One data set is the case of one group."""

    target: JointTarget
    shapes: Shapes  # of the parameters that the likelihood takes
    parts: Parts  # of the learnt likelihood
    observed: DataSets
    design: FixedDesign  # of the observed data
    draws: PosteriorDraws
    sampling: Diagnostics
    errors: Errors
    measured_bias: MeasuredBias | None
    held_out: Simulations | None  # near the posterior, and never trained on; None if the source has no simulations
    with_statistics: Callable[[], Simulations | None]  # the same, with all that `target.labels` names worked out
    simulations: Callable[[], Simulations]  # all that there are
    posterior_under: Callable[[LearntLikelihood], Parameters]  # rough draws under another likelihood
    is_robust: bool
    independence_was_tested: bool
    outlier_probabilities: Float[np.ndarray, " statistics"] | None  # in a robust fit of statistics
    search: SearchRecord | None  # if the networks began where a search ended
    is_stored: bool  # whether the source is a `Table`
    pretrained: Likelihood | None  # if the source is one
    prior_draws: Callable[[], Parameters]
    more_simulations: str  # how the user gets them from this source
    budget: int | None  # None if a larger one would not help
    rng: np.random.Generator

    @property
    def parameters(self) -> Parameters:
        """The posterior draws, which go to the observed data sets in turn."""
        return self.draws.parameters.reshape(-1, self.draws.parameters.shape[2])

    def advice_for(self, times: float) -> str:
        """How to get more simulations; and how many, if about so many `times` as many would do."""
        if self.budget is None:
            return self.more_simulations
        return f"{self.more_simulations} About {float(f'{times * self.budget:.1g}'):,.0f} in all should do."

    @property
    def parameter_labels(self) -> list[str]:
        """The labels of the columns of `parameters`."""
        return entry_labels(self.shapes)


@dataclass(frozen=True)
class Findings:
    """What a check found. One that does not apply to a fit gives nothing."""

    verdicts: list[Verdict] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)  # of the learnt likelihood, for the check `emulator` to name
    info: dict[str, PyTree] = field(default_factory=dict)  # for the result
    outliers: np.ndarray | None = None


def entry_labels(shapes: Shapes) -> list[str]:
    """The label of each entry of these parameters."""
    return list(labelled_columns({name: np.zeros((1, *shape)) for name, shape in shapes.items()}))
