"""The rough evidence of the place where a search ended, by which searches that disagree are ranked."""

import numpy as np
from scipy.special import gammaln

from .adjustment import by_distance
from .descriptions import Gaps, even_selection
from .normal import Normal

_FREEDOM = 10.0  # of the Student t law that stands for the simulations
_FAR = 5.0  # in robust sds, at which a simulation's gap is cut
_SHRINKAGE = 0.05  # the share of each variance that counts as that number's own
_LEAST_SCALE = 1e-3  # of a number in which most simulations tie, as a share of its largest gap
_TINY = 1e-100
_FEWEST = 10  # simulations that can show their law


def _log_density_at_the_data(gaps: Gaps) -> float:
    """The log density at 0 of a Student t law with the gaps' robust centre and covariance."""
    gaps = gaps[:, gaps.any(axis=0)]
    count, size = gaps.shape
    if not size:
        return 0.0
    lower, centre, upper = np.quantile(gaps, [0.16, 0.5, 0.84], axis=0)
    scales = np.where(upper > lower, (upper - lower) / 2, _LEAST_SCALE * np.abs(gaps).max(axis=0))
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
    count, since the others may have exploded; and only `most_numbers` of each block, whose covariance they can show.
    """
    if len(blocks[0]) < 2 * _FEWEST:
        return -np.inf
    nearer = by_distance(blocks)[: len(blocks[0]) // 2]
    thinned = [block[nearer][:, even_selection(block.shape[1], most_numbers)] for block in blocks]
    return float(np.mean([_log_density_at_the_data(block) for block in thinned])) - proposal.divergence
