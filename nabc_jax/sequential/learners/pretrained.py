"""A `Likelihood` in the place of a learner: it has learnt all that it will."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from ...data.data_sets import DataSets
from ...errors import InputError
from ...estimators.combined import Parts
from ...problem.priors.prior import Theta
from ...problem.simulators.likelihood import Likelihood
from ...problem.targets.joint import JointTarget
from ...results.verdict import listed
from ..posteriors.base import ProposalSettings
from ..state import Records, Round
from .base import Fit, Learner, LearnerOptions, RoughDraws
from .rows import with_outlying_rows_masked


def _require_same_statistics(likelihood: Likelihood, labels: list[str]) -> None:
    """The name of a summary, which starts a label, may differ."""
    if [label.partition(".")[2] for label in labels] != [label.partition(".")[2] for label in likelihood.labels]:
        raise InputError(
            f"The likelihood is of the statistics {listed(map(repr, likelihood.labels), 3)}, and these data give "
            f"{listed(map(repr, labels), 3)}. Give the problem the summaries that it was learnt with."
        )


class PretrainedLearner(Learner):
    """Gives a `Likelihood`'s parts as they are, for these `observed` data."""

    subject = "a Likelihood"
    proposals = ProposalSettings(power=1.0, check_power=1.0, particles=768, kernel_share=0.0, reach=1.0)
    fewest = 0
    least_budget = 0

    def __init__(self, target: JointTarget, likelihood: Likelihood, observed: DataSets, robust: bool) -> None:
        super().__init__(target, likelihood.shapes, LearnerOptions(robust))
        parts = likelihood.parts_for(observed.lengths.tolist())
        if parts.rows is None:
            _require_same_statistics(likelihood, target.labels)
        elif robust:
            parts = Parts(replace(parts.rows, robust=True))
        elif parts.share and likelihood.features is not None:
            observed = observed._replace(statistics=likelihood.features(observed.rows[0])[None])
        else:
            parts = parts._replace(statistics=None)
        self.stored = Fit(parts, observed, np.zeros(0, int))

    def fit(self, records: Records, region_draws: Theta | None, final: bool, rng: np.random.Generator) -> Fit:
        return self.stored

    def with_outliers_masked(self, fit: Fit, rough_draws: RoughDraws) -> Fit:
        return with_outlying_rows_masked(fit, self.shapes, rough_draws)

    def _refuse(self) -> NoReturn:
        raise InputError("This problem already has a Likelihood, and learning needs a simulator or a Table.")

    def simulations(self, records: Records) -> NoReturn:
        self._refuse()

    def fit_for_any_data(self, records: Records, rng: np.random.Generator) -> NoReturn:
        self._refuse()

    def round_size(self, left: int, rounds_left: int, history: list[Round]) -> NoReturn:
        self._refuse()
