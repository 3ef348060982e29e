"""Reading scored simulations.

Their rows have `index`, `theta`, `scores` (by test) and `finite`; `uniform` under smooth acceptance; and `values`,
`status` and `calls` from a host simulator.
"""

import numpy as np

from ..numerics.rows import Rows


def distance(rows: Rows) -> np.ndarray:
    """The factor by which every tolerance would have to widen to accept each row; inf if none would do."""
    worst = np.maximum.reduce([score["distance"] for score in rows["scores"].values()])
    return np.where(rows["finite"] & ~np.isnan(worst), worst, np.inf)


def log_kernel(score: dict[str, np.ndarray]) -> np.ndarray:
    """One test's log probability of accepting each row, under the rule that scored it."""
    if "log_kernel" in score:
        return np.where(np.isnan(score["log_kernel"]), -np.inf, score["log_kernel"]).astype(float)
    return np.where(score["distance"] <= 1, 0.0, -np.inf)


def log_acceptance(rows: Rows) -> np.ndarray:
    """The log probability that all tests accept each row, at the calibrated tolerances."""
    return np.where(rows["finite"], sum(log_kernel(score) for score in rows["scores"].values()), -np.inf)
