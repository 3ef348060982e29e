"""The proposal of an SMC stage: Student-t kernels around particles of the last one.

Toni et al. put a kernel on every particle, so weights cost time quadratic in their number. A fixed number of
kernels is as valid a proposal, and makes the cost linear. Each takes the covariance of its neighbours, to follow
ridges and separate modes. One wide kernel over the whole population keeps the weights bounded.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics.rows import Rows, in_chunks, join, resample, take
from ..runs.run import Run
from ..simulation import streams
from .free import from_free, mean_and_factor

_CHUNK = 512
_KERNELS = 384
_FREEDOM = 5.0
_WIDE_SHARE = 0.2
_NEIGHBOUR_POOL = 1024


@dataclass(frozen=True)
class Mixture:
    """Kernels live in coordinates that whiten the population: a free point is `origin + factor @ point`."""

    origin: np.ndarray
    factor: np.ndarray
    centres: np.ndarray
    factors: np.ndarray  # of each kernel's scale matrix
    shares: np.ndarray
    log_prior: float  # a typical one, which keeps the weights near 1 at any scale


def fit_mixture(rows: Rows, rng: np.random.Generator) -> Mixture:
    """The proposal for weighted particles."""
    origin, factor = mean_and_factor(rows["free"], rows["weight"])
    points = np.linalg.solve(factor, (rows["free"] - origin).T).T
    dimension = points.shape[1]
    centres = points[resample(rows["weight"], _KERNELS - 1, rng)]
    pool = rng.permutation(points)[:_NEIGHBOUR_POOL]
    count = min(max(4 * dimension + 8, len(pool) // 8), len(pool))
    gaps = sum((centres[:, None, axis] - pool[None, :, axis]) ** 2 for axis in range(dimension))
    near = pool[np.sort(np.argpartition(gaps, count - 1, axis=1)[:, :count], axis=1)]
    near -= near.mean(axis=1, keepdims=True)
    # With few neighbours, or neighbours in a plane, a covariance needs a floor.
    covariances = np.einsum("cni,cnj->cij", near, near) / count
    floor = 1e-4 * np.trace(covariances, axis1=1, axis2=2) / dimension + (1e-8 if count > 2 * dimension else 1.0)
    covariances += floor[:, None, None] * np.eye(dimension)
    return Mixture(
        origin=origin,
        factor=factor,
        centres=np.concatenate([np.zeros((1, dimension)), centres]),
        factors=np.linalg.cholesky(np.concatenate([np.eye(dimension)[None], covariances])),
        shares=np.concatenate([[_WIDE_SHARE], np.full(len(centres), (1 - _WIDE_SHARE) / len(centres))]),
        log_prior=float(np.median(rows["log_prior"])),
    )


def _quadratic_forms(mixture: Mixture) -> Float[np.ndarray, "terms k"]:
    """Each kernel's squared distance, as coefficients of the products of the entries of (point, 1)."""
    inverses = np.linalg.inv(mixture.factors)
    affine = np.concatenate([inverses, -inverses @ mixture.centres[..., None]], axis=-1)
    return np.einsum("kai,kaj->ijk", affine, affine).reshape(-1, len(affine))


@jax.jit
def _log_density(
    points: Float[Array, "rows d"], forms: Float[Array, "terms k"], heights: Array
) -> Float[Array, "rows"]:
    padded = jnp.pad(points, ((0, 0), (0, 1)), constant_values=1.0)
    squares = (padded[:, :, None] * padded[:, None, :]).reshape(len(points), -1) @ forms
    half, odd = divmod(int(_FREEDOM) + points.shape[1], 2)
    nearness = _FREEDOM / (_FREEDOM + jnp.maximum(squares, 0.0))
    return jnp.log((nearness**half * (jnp.sqrt(nearness) if odd else 1.0)) @ heights)


class MixtureSource:
    """Proposals are drawn a fixed chunk at a time, so that each depends on its index and not on the batches."""

    def __init__(self, run: Run, number: int, mixture: Mixture) -> None:
        self.run, self.number, self.mixture = run, number, mixture
        self._chunk = lru_cache(maxsize=2)(self._draw)
        heights = mixture.shares / np.diagonal(mixture.factors, axis1=1, axis2=2).prod(axis=1)
        with jax.enable_x64(True):
            self._kernels = jnp.asarray(_quadratic_forms(mixture)), jnp.asarray(heights)

    def _draw(self, chunk: int) -> Rows:
        rng, mixture = streams.generator(self.run.seed, self.number, chunk), self.mixture
        shares = mixture.shares  # the wide kernel's, then equal ones
        kernel = np.clip((rng.random(_CHUNK) - shares[0]) / shares[1] + 1, 0, len(shares) - 1).astype(int)
        steps = rng.standard_normal((_CHUNK, len(mixture.origin)))
        steps *= np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (_CHUNK, 1)))
        points = mixture.centres.take(kernel, 0) + np.einsum("nij,nj->ni", mixture.factors.take(kernel, 0), steps)
        free = mixture.origin + np.einsum("ij,nj->ni", mixture.factor, points)
        return {"point": points, "free": free}

    def propose(self, start: int, count: int) -> tuple[np.ndarray, Any, Rows]:
        first, last = start // _CHUNK, (start + count - 1) // _CHUNK
        notes = join([self._chunk(chunk) for chunk in range(first, last + 1)])
        notes = take(notes, slice(start - first * _CHUNK, start - first * _CHUNK + count))
        theta, log_prior = from_free(self.run.target, notes["free"])
        inside = np.flatnonzero(np.isfinite(log_prior))
        return start + inside, *take((theta, notes | {"log_prior": log_prior}), inside)

    def log_weight(self, rows: Rows) -> np.ndarray:
        with jax.enable_x64(True):
            log_proposal = in_chunks(lambda points: _log_density(points, *self._kernels), rows["point"], 1024)
        return np.minimum(rows["log_prior"] - self.mixture.log_prior - log_proposal, 300.0)
