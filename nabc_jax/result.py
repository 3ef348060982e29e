"""What a sampler returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .equivalence.calibration import Calibration

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class SummaryRecord:
    """What a run learnt about one entry of the problem's `summaries`.

    `scores` and `proposal_scores` hold `statistic`, `distance` (at most 1 where the test accepts), `rho`
    (an estimate), `log_kernel` under smooth acceptance, and whatever else the test records.
    """

    kind: str  # the test's class name
    observed: Any  # the observed summary values: an array or, in standard ABC, any tree of arrays
    calibration: Calibration | None  # None in standard ABC
    reference: Any  # the numbers that stood for the observed values; standard ABC keeps its tolerance here
    acceptance_rate: float  # of this test alone, in the last stage
    scores: Arrays  # a row for each of `Result.particles`
    proposal_scores: Arrays  # a row for each of `Result.proposals`
    examples: Any  # up to 200 simulated sets of summary values from the posterior, along the leading axis


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Posterior draws, and how they were reached. Draws lie along the leading axis, and may number 0."""

    sampler: str  # "rejection", "mcmc" or "smc"
    acceptance: str  # "test" or "smooth"
    stop_reason: str  # "completed", "max_simulations", "interrupted" or "stalled"
    calibrated: bool  # False if the run stopped while its tolerances were still wider than the final ones
    samples: Arrays  # equally weighted, so always safe to average; chains lie end to end
    particles: Arrays  # the draws before resampling
    weights: np.ndarray  # of the particles; they sum to 1
    ess: float  # the effective number of draws
    simulations: int
    non_finite: int  # simulations that were rejected for NaN or infinite values
    acceptance_rate: float  # in the last stage; the mean weight under smooth acceptance
    tests: dict[str, SummaryRecord]
    proposals: Arrays  # a bounded sample of all proposals, accepted or not
    bounds: dict[str, tuple[np.ndarray, np.ndarray]]  # of each prior's support; infinite where it has none
    warnings: tuple[str, ...] = ()
    info: dict[str, Any] = field(default_factory=dict)  # the sampler's own record, as a tree of plain values

    @property
    def kl(self) -> float | None:
        """The predicted KL(summary likelihood || power): the sum over the tests.

        None where no prediction holds: in standard ABC, under smooth acceptance, and before the final tolerances.
        """
        calibrations = [test.calibration for test in self.tests.values() if test.calibration is not None]
        if len(calibrations) < len(self.tests) or self.acceptance == "smooth" or not self.calibrated:
            return None
        return float(sum(calibration.kl for calibration in calibrations))
