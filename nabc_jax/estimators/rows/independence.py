"""A test of whether a simulator's rows are independent, from *paired replicates*: two runs at the same parameters.

If rows are independent, swapping any row within a pair changes nothing, whatever its covariates. So their differences
have random signs, and each sum below, over its own root sum of squares, is standard normal. It needs no model.
"""

import numpy as np
from jaxtyping import Float

from ...data.data_sets import DataSets
from ..interface import Simulations
from ..parameters import Parameters

MOST_PAIRS = 120  # which show a variance that is off by 60%
_FEWEST_PAIRS = 20
_CLEAR = 4.5  # standard errors, which chance passes once in thousands of fits, over all the sums
_LAGS = (1, 2, 3)
_TAIL = 0.2  # of the ranks, on each side
_SORTED_SAMPLE = 200  # simulations that show whether a column is sorted
_SORTED_STEPS = 100  # all one way, which do not come by chance


def is_sorted(data: DataSets) -> bool:
    """Whether some column only rises, or only falls, in every simulation."""
    steps = np.diff(data.rows[data.lengths > 1][:_SORTED_SAMPLE].astype(float), axis=1)
    rises = np.sum(steps > 0, axis=(0, 1))
    falls = np.sum(steps < 0, axis=(0, 1))
    return bool(np.any((np.minimum(rises, falls) == 0) & (np.maximum(rises, falls) > _SORTED_STEPS)))


def _self_normalized_sums(
    first: Float[np.ndarray, "pairs rows columns"],
    second: Float[np.ndarray, "pairs rows columns"],
    lags: tuple[int, ...],
) -> Float[np.ndarray, "pairs sums"]:
    """Sums of the differences in level, spread and tails, and of their lagged products. NaN where a pair agrees."""
    from scipy.stats import rankdata

    both = np.concatenate([first, second], axis=1)
    ranks = rankdata(both, axis=1, nan_policy="omit") / (np.sum(~np.isnan(both), axis=1, keepdims=True) + 1)
    aspects = [ranks, np.abs(ranks - 0.5), np.maximum(ranks - (1 - _TAIL), 0), np.maximum(_TAIL - ranks, 0)]
    differences = np.nan_to_num(np.subtract(*np.split(np.concatenate(aspects, axis=2), 2, axis=1)))
    level_and_spread = differences[..., : 2 * first.shape[2]]
    terms = [differences, *(level_and_spread[:, lag:] * level_and_spread[:, :-lag] for lag in lags)]
    with np.errstate(invalid="ignore"):
        return np.concatenate([x.sum(axis=1) / np.sqrt(np.sum(x * x, axis=1)) for x in terms], axis=1)


def first_pair(parameters: Parameters) -> int:
    """The position at which the first run of paired replicates begins; 0 if there is none."""
    is_repeated = (parameters[1:] == parameters[:-1]).all(axis=1)
    if len(is_repeated) < 2 * _FEWEST_PAIRS:
        return 0
    runs = np.lib.stride_tricks.sliding_window_view(is_repeated, 2 * _FEWEST_PAIRS)
    return int(np.argmax(runs[:, ::2].all(axis=1)))


def are_independent(simulations: Simulations, in_any_order: bool, rng: np.random.Generator) -> bool | None:
    """Whether the rows pass the test; None if too few neighbouring simulations are paired replicates.

    `in_any_order` asks it of the rows once they are shuffled.
    """
    parameters, data = simulations
    is_pair = (parameters[1:] == parameters[:-1]).all(axis=1) & (data.design[1:] == data.design[:-1])
    firsts = np.flatnonzero(is_pair & (data.lengths[1:] > 1) & (data.lengths[:-1] > 1))[:MOST_PAIRS]
    if len(firsts) < _FEWEST_PAIRS:
        return None
    first, second = (x.shuffled(rng) if in_any_order else x for x in (data.take(firsts), data.take(firsts + 1)))
    sums = _self_normalized_sums(first.rows, second.rows, () if in_any_order else _LAGS)
    count = np.maximum(np.sum(~np.isnan(sums), axis=0), 1)
    sums = np.nan_to_num(sums)
    # Wilson and Hilferty's cube root makes a mean square normal.
    of_variance = (np.cbrt(np.sum(sums**2, axis=0) / count) - 1 + 2 / (9 * count)) / np.sqrt(2 / (9 * count))
    of_mean = sums.sum(axis=0) / np.sqrt(count)
    return bool(np.all((np.maximum(np.abs(of_variance), np.abs(of_mean)) < _CLEAR) | (count < _FEWEST_PAIRS)))
