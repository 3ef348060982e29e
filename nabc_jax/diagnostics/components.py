"""The scalar components of rho, as a run recorded them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..equivalence.gamma_law import GammaLaw
from ..results.record import SummaryRecord
from ..results.result import Result
from .values import family_of


class Component(NamedTuple):
    """One output of the link function. A ratio is held as its logarithm, whose noise is even."""

    label: str
    test: str
    proposed: np.ndarray  # its estimate at each proposal
    accepted: np.ndarray  # and at each particle
    equality: float = 0.0
    tolerances: tuple[float, float] | None = None  # None where they are unknown on this scale
    is_log: bool = False
    is_distance: bool = False  # it is least at equality, where it has no slope


def _of_test(name: str, test: SummaryRecord, particles: int) -> Iterator[Component]:
    found, family = test.calibration, family_of(test)
    key = "offset" if family == "MultivariateMean" else "rho"
    if not len(test.proposal_scores.get(key, ())):
        return
    proposed = np.asarray(test.proposal_scores[key], float)
    accepted = np.asarray(test.scores[key], float) if particles else proposed[:0]
    for index in np.ndindex(proposed.shape[1:]):
        label = f"{name}{list(index)}" if proposed[0].size > 1 else name
        part = Component(label, name, proposed[:, *index], accepted[:, *index])
        if found is None:
            yield part._replace(is_distance=not np.any(part.proposed < 0))
        elif key == "offset":
            yield part._replace(tolerances=(-np.sqrt(found.tau[1]), np.sqrt(found.tau[1])))
        elif family and isinstance(found.law, GammaLaw):
            shape = found.law.shapes(found.n, found.m)[0]
            bias = 1 / (2 * shape) + 1 / (12 * shape**2)  # of the logarithm of a gamma variable
            with np.errstate(divide="ignore", invalid="ignore"):
                logs = np.log(part.proposed) + bias, np.log(part.accepted) + bias
            yield Component(label, name, *logs, 0.0, tuple(np.log(found.tau)), is_log=True)
        elif not np.array_equal(proposed, test.proposal_scores["statistic"], equal_nan=True):
            yield part._replace(equality=found.law.equality, tolerances=found.tau, is_distance=found.law.one_sided)
        else:  # a user's test with no `estimate` records its statistic
            middle = found.critical[0] if found.law.one_sided else sum(found.critical) / 2
            yield part._replace(equality=middle, is_distance=found.law.one_sided)


def components_of(result: Result) -> list[Component]:
    """One for each test, but for each column of MultivariateMean and each discrepancy of standard ABC."""
    return [part for name, test in result.tests.items() for part in _of_test(name, test, len(result.weights))]
