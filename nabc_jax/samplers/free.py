"""Many draws to and from the prior's free coordinates, compiled once for each problem."""

import jax
import numpy as np

from ..numerics.precision import default_float
from ..numerics.rows import Rows, in_chunks
from ..problem.prior import Theta
from ..problem.target import Target

_CHUNK = 2048


def from_free(target: Target, free: np.ndarray) -> tuple[Theta, np.ndarray]:
    """The parameters at each row of `free`, and the log prior density: -inf outside the support."""
    program = target.program("from free", lambda: jax.vmap(target.prior.from_free))
    with np.errstate(over="ignore"):
        theta, log_prior = in_chunks(program, free.astype(default_float()), _CHUNK)
    return theta, log_prior.astype(float)


def with_free(target: Target, rows: Rows) -> Rows:
    """The rows with `free` and `log_prior`, which draws from the prior lack."""
    if "free" in rows:
        return rows
    program = target.program("to free", lambda: jax.vmap(target.prior.to_free))
    free = in_chunks(program, rows["theta"], _CHUNK).astype(float)
    return rows | {"free": free, "log_prior": from_free(target, free)[1]}


def mean_and_factor(free: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean, and a Cholesky factor of the covariance that exists even if the draws have collapsed."""
    weights = weights / weights.sum()
    mean = (weights[:, None] * free).sum(axis=0)
    centred = free - mean
    spread = np.sqrt((weights[:, None] * centred**2).sum(axis=0))
    spread = np.maximum(spread, np.maximum(4 * np.finfo(default_float()).eps * np.abs(mean), 1e-150))
    correlation = np.einsum("n,ni,nj->ij", weights, centred / spread, centred / spread)
    np.fill_diagonal(correlation, 1 + 1e-10)
    return mean, spread[:, None] * np.linalg.cholesky(correlation)
