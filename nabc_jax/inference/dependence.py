"""Are a simulator's rows independent? Two simulations at the same parameters tell, with no model.

If rows are independent, swapping any row between the twins changes nothing, whatever its covariates. So their
differences have random signs, and each sum below, over its own root sum of squares, is standard normal.
"""

import numpy as np

from ..estimators.interface import DataSets, Simulations
from ..estimators.rows.fit import shuffled

MOST_TWINS = 120  # pairs, which show a variance that is off by 60%
_FEWEST_TWINS = 20
_CLEAR = 4.5  # standard errors, which chance passes once in thousands of fits, over all the sums
_LAGS = (1, 2, 3)


def is_sorted(data: DataSets) -> bool:
    """Whether some column only rises, or only falls, in every simulation."""
    steps = np.diff(data.rows[data.lengths > 1][:200].astype(float), axis=1)
    up, down = (np.sum(x, axis=(0, 1)) for x in (steps > 0, steps < 0))
    return bool(np.any((np.minimum(up, down) == 0) & (np.maximum(up, down) > 100)))


def _sums(first: np.ndarray, second: np.ndarray, lags: tuple[int, ...]) -> np.ndarray:
    """By (pairs, sums), from the twins' rows. It is NaN where the twins do not differ."""
    from scipy.stats import rankdata

    both = np.concatenate([first, second], axis=1)
    ranks = rankdata(both, axis=1, nan_policy="omit") / (np.sum(~np.isnan(both), axis=1, keepdims=True) + 1)
    shapes = np.concatenate(
        [ranks, np.abs(ranks - 0.5), np.maximum(ranks - 0.8, 0), np.maximum(0.2 - ranks, 0)], axis=2
    )
    gaps = np.nan_to_num(np.subtract(*np.split(shapes, 2, axis=1)))
    main = gaps[..., : 2 * first.shape[2]]
    terms = [gaps, *(main[:, lag:] * main[:, :-lag] for lag in lags)]
    with np.errstate(invalid="ignore"):
        return np.concatenate([x.sum(axis=1) / np.sqrt(np.sum(x * x, axis=1)) for x in terms], axis=1)


def are_independent(simulations: Simulations, in_any_order: bool, rng: np.random.Generator) -> bool | None:
    """None if there are too few twins to tell. `in_any_order` asks it of the rows once they are shuffled."""
    table, data = simulations
    twins = (table[1:] == table[:-1]).all(axis=1) & (data.design[1:] == data.design[:-1])
    first = np.flatnonzero(twins & (data.lengths[1:] > 1) & (data.lengths[:-1] > 1))[:MOST_TWINS]
    if len(first) < _FEWEST_TWINS:
        return None
    pair = (shuffled(x, rng) if in_any_order else x for x in (data.take(first), data.take(first + 1)))
    one, other = (x.rows for x in pair)
    sums = _sums(one, other, () if in_any_order else _LAGS)
    count, sums = np.maximum(np.sum(~np.isnan(sums), axis=0), 1), np.nan_to_num(sums)
    # Wilson and Hilferty's cube root makes a mean square normal.
    variance = (np.cbrt(np.sum(sums**2, axis=0) / count) - 1 + 2 / (9 * count)) / np.sqrt(2 / (9 * count))
    scores = np.maximum(np.abs(variance), np.abs(sums.sum(axis=0)) / np.sqrt(count))
    return bool(np.all((scores < _CLEAR) | (count < _FEWEST_TWINS)))
