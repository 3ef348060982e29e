"""The rough evidence of the place where a search ended, by which searches that disagree are ranked."""

import numpy as np
from scipy.special import gammaln

from .adjustment import by_distance
from .descriptions import Gaps
from .normal import Normal

_FREEDOM = 10.0  # of the Student t law that stands for the simulations
_FAR = 5.0  # in robust sds, at which a simulation's gap is cut
_SHRINKAGE = 0.05  # the share of each variance that counts as that number's own
# The share of the simulations at each end that is drawn in. Where the others all tie, so many count as differing.
_TAIL = 0.05
_TINY = 1e-100
_FEWEST = 10  # simulations that can show their law


def _log_density_at_the_data(gaps: Gaps) -> float:
    """The log density at 0 of a Student t law with the gaps' robust centre and covariance."""
    gaps = gaps[:, gaps.any(axis=0)]
    count, size = gaps.shape
    if not size:
        return 0.0
    lower, upper = np.quantile(gaps, [_TAIL, 1 - _TAIL], axis=0)
    winsorized = np.clip(gaps, lower, upper)
    centre = winsorized.mean(axis=0)
    scales = np.where(upper > lower, winsorized.std(axis=0), _TAIL**0.5 * np.abs(gaps).max(axis=0))
    scales = np.maximum(scales, _TINY)
    standardized = np.clip((gaps - centre) / scales, -_FAR, _FAR)
    factor = np.linalg.cholesky((1 - _SHRINKAGE) * standardized.T @ standardized / count + _SHRINKAGE * np.eye(size))
    distance = np.sum(np.linalg.solve(factor, centre / scales) ** 2)
    constant = gammaln((_FREEDOM + size) / 2) - gammaln(_FREEDOM / 2) - size / 2 * np.log(np.pi * _FREEDOM)
    return float(
        constant - np.log(scales * np.diag(factor)).sum() - (_FREEDOM + size) / 2 * np.log1p(distance / _FREEDOM)
    )


def rough_log_evidence(blocks: list[Gaps], proposal: Normal, most_numbers: int) -> float:
    """The prior's mass within a proposal, times the density that its simulations give the data, as a logarithm.

    The blocks describe the same data, so their log densities are averaged. Only the nearer half of the simulations
    count, since the others may have exploded; and they can show the covariance of `most_numbers` at most, so
    a longer block is cut into runs, which count as independent.
    """
    if len(blocks[0]) < 2 * _FEWEST:
        return -np.inf
    nearer = by_distance(blocks)[: len(blocks[0]) // 2]
    runs = [np.array_split(block[nearer], -(-block.shape[1] // most_numbers), axis=1) for block in blocks]
    return float(np.mean([sum(map(_log_density_at_the_data, of_block)) for of_block in runs])) - proposal.divergence
