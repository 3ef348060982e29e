"""The Mean test's calibration at every simulated spread, as a table that a compiled step can look up.

Given n, the calibration depends only on r = sd(simulated) / sd(observed). About seventy calibrations fix three
smooth curves, and those fill a table so fine that a proposal needs one row and no search.
"""

from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import Chebyshev, chebyshev

from .calibration import calibrate_law
from .mean_law import LEAST_RATIO, MeanLaw

_ROWS = 8192  # m is then within 0.03% of the best one
_LAW = MeanLaw()


class MeanTable(NamedTuple):
    """`rows` divide the ratios from 0 to `largest`, where the calibration wants every simulated value."""

    largest: float
    rows: np.ndarray  # m; c and tau / r at that m; and, where the region is widened, c r and tau

    def at(self, ratio: Array) -> tuple[Array, Array, Array]:
        """m, the critical value and tau. Past `largest`, c r and tau stay as they are there. Traced."""
        held = jnp.fmin(ratio, self.largest)
        index = jnp.minimum((held * (_ROWS / self.largest)).astype(int), _ROWS - 1)
        m, critical, tau, wide, wide_tau = jnp.unstack(jnp.asarray(self.rows)[index])
        return m.astype(int), jnp.maximum(critical * held, wide) / ratio, jnp.maximum(tau * held, wide_tau)


def _by_size(n: int, count: int, m: np.ndarray, levels: tuple[float, float]) -> list[np.ndarray]:
    """c and tau / r at each m. Both are nearly polynomials in 1 / (m - 1), on a log scale."""
    ends = [1 / count, 1 / (n - 1)]
    nodes = np.interp(chebyshev.chebpts2(12), [-1, 1], ends)
    sizes = np.maximum(1 + 1 / nodes, n)
    found = calibrate_law(_LAW, n, sizes, *levels)
    critical, errors = (
        np.exp(Chebyshev.fit(nodes, np.log(curve), len(nodes) - 1)(1 / (m - 1)))
        for curve in (found.critical[1], found.tau[1] * np.sqrt(sizes))
    )
    return [critical, errors / np.sqrt(m)]


def _widened(n: int, last: float, ratio: np.ndarray, levels: tuple[float, float]) -> list[np.ndarray]:
    """c r and tau at each ratio, or 0 where the region is not widened. m is n up to the ratio `last`."""
    nodes = np.maximum(last * np.sin(np.linspace(0, np.pi / 2, 25)) ** 2, LEAST_RATIO)
    found = calibrate_law(_LAW, n, None, *levels, sd_ratio=nodes)
    wide = max(np.count_nonzero(found.peak_power > levels[1] + 1e-9), 2)
    # Carried on straight to the next node, each curve crosses the plain one just where the widening ends.
    reach = nodes[: wide + 1]
    curves = [curve[:wide] for curve in (found.critical[1] * nodes, found.tau[1])]
    slopes = [(curve[-1] - curve[-2]) / (reach[wide - 1] - reach[wide - 2]) for curve in curves]
    ends = [curve[-1] + slope * (reach[wide:] - reach[wide - 1]) for curve, slope in zip(curves, slopes, strict=True)]
    return [np.interp(ratio, reach, np.append(*parts), right=0) for parts in zip(curves, ends, strict=True)]


@lru_cache(maxsize=64)
def mean_table(n: int, count: int, alpha: float, peak_power: float) -> MeanTable:
    """The table for `n` observed values and at most `count` simulated ones."""
    levels, least = (alpha, peak_power), _LAW.minimum
    # The best m depends on n r^2 alone, so the least n gives its curve without the corner at m = n.
    nodes = np.linspace(0, 1.1 * np.sqrt(count / n), 33)
    best = calibrate_law(_LAW, least, None, *levels, sd_ratio=nodes * np.sqrt(n / least), whole=False).m
    root = np.sqrt(best)
    last, largest = np.interp(np.sqrt([n + 0.25, count + 0.5]), root, nodes)
    ratio = (np.arange(_ROWS) + 0.5) * (largest / _ROWS)
    m = np.clip(np.round(np.interp(ratio, nodes, root) ** 2), n, count)
    columns = [m, *_by_size(n, count, m, levels), *_widened(n, last, ratio, levels)]
    return MeanTable(float(largest), np.stack(columns, axis=-1))
