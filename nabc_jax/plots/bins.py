"""Sort rows into bins along an axis. No bin spans a wide stretch with no data."""

import numpy as np
from jaxtyping import Float

from ..data.table import Rows

_WIDE_GAP = 0.1  # the share of the axis that, if it is empty, always lies between two bins


def _best_cut(x: Float[np.ndarray, " rows"], size: int) -> tuple[float, int]:
    """Where to cut a bin of sorted values, and the worth of that: high at a wide gap, and near a large bin's middle."""
    places = np.arange(size, len(x) - size + 1)
    if not len(places):
        return 0.0, 0
    gaps = x[places] - x[places - 1]
    worth = (gaps > 0) * places * (len(x) - places) * np.sqrt(gaps / (np.ptp(x) or 1.0) + 1 / len(x))
    return float(worth.max()), int(places[worth.argmax()])


def bins_along(x: Float[np.ndarray, " rows"], size: int, most: int) -> list[Rows]:
    """The rows of each bin, in rising order. Equal values share a bin.

    But for those that wide gaps force, there are at `most` so many bins, and each has at least `size` rows.
    """
    order = np.argsort(x, kind="stable")
    bins = np.split(order, 1 + np.flatnonzero(np.diff(x[order]) > _WIDE_GAP * np.ptp(x)))
    while len(bins) < most:
        cuts = [_best_cut(x[rows], size) for rows in bins]
        best = max(range(len(bins)), key=cuts.__getitem__)
        if not cuts[best][0]:
            break
        bins[best : best + 1] = np.split(bins[best], [cuts[best][1]])
    return bins
