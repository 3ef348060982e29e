"""A proposal fitted to weighted particles: a mixture of Student-t kernels.

Toni et al. put a kernel on every particle, so weights cost time quadratic in their number. A fixed number of
kernels is as valid a proposal, and makes the cost linear. Local kernels take the covariance of their neighbours, to
follow ridges and separate modes. Wide ones over the whole population keep the weights bounded in the tails. Each kind
gets the share that would have made the particles' means and variances most precise.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics.rows import Rows, in_chunks, resample

_FREEDOM = 5.0  # of the Student t kernels, whose tails keep the importance weights bounded
_WIDE = (0.8, 1.25, 2.5)  # the scales of the kernels over the whole population, in its sds
_LOCAL = 256  # kernels on the particles that count
_OUTER = 125  # kernels on all the particles
_LEAST_SHARES = np.array([0.0, 0.05, 0.04, 0.15, 0.06])  # of each wide kernel, the local ones and the outer ones
_POOL = 1024  # particles that serve as neighbours, and to choose the shares
_GAP = 3.0  # a neighbourhood stops where its radius would grow this much faster than an even spread explains


@dataclass(frozen=True)
class Mixture:
    """Kernels live in coordinates that whiten the population: a free point is `origin + factor @ point`."""

    origin: Float[np.ndarray, " d"]
    factor: Float[np.ndarray, "d d"]
    centres: Float[np.ndarray, "k d"]
    factors: Float[np.ndarray, "k d d"]  # of each kernel's scale matrix
    shares: Float[np.ndarray, " k"]
    log_prior: float  # a typical one, which keeps the weights near 1 at any scale

    def draw(self, rng: np.random.Generator, count: int) -> Rows:
        """Each draw as a whitened `point`, and in `free` coordinates."""
        kernel = np.searchsorted(np.cumsum(self.shares)[:-1], rng.random(count))
        steps = rng.standard_normal((count, len(self.origin)))
        steps *= np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (count, 1)))
        points = self.centres.take(kernel, 0) + np.einsum("nij,nj->ni", self.factors.take(kernel, 0), steps)
        return {"point": points, "free": self.origin + np.einsum("ij,nj->ni", self.factor, points)}

    def whitened(self, free: np.ndarray) -> np.ndarray:
        """The points at these free coordinates."""
        return np.einsum("ij,nj->ni", np.linalg.inv(self.factor), free - self.origin)

    @cached_property
    def _kernels(self) -> tuple[Array, Array]:
        with jax.enable_x64(True):
            forms = _quadratic_forms(self.centres, self.factors)
            return jnp.asarray(forms), jnp.asarray(self.shares * _peaks(self.factors))

    @property
    def log_constant(self) -> float:
        """What turns `log_density` into the density in free coordinates."""
        d = len(self.origin)
        peak = math.lgamma((_FREEDOM + d) / 2) - math.lgamma(_FREEDOM / 2) - d / 2 * math.log(_FREEDOM * math.pi)
        return peak - float(np.sum(np.log(np.diag(self.factor))))

    def log_density(self, points: np.ndarray, chunk: int = 1024) -> np.ndarray:
        """At whitened points, up to a constant."""
        with jax.enable_x64(True):
            return in_chunks(lambda part: _log_density(part, *self._kernels), points, chunk)


def mean_and_factor(free: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean, and a Cholesky factor of the covariance that exists even if the draws have collapsed."""
    weights = weights / weights.sum()
    mean = (weights[:, None] * free).sum(axis=0)
    centred = free - mean
    spread = np.sqrt((weights[:, None] * centred**2).sum(axis=0))
    spread = np.maximum(spread, np.maximum(4 * np.finfo(jnp.result_type(float)).eps * np.abs(mean), 1e-150))
    correlation = np.einsum("n,ni,nj->ij", weights, centred / spread, centred / spread)
    np.fill_diagonal(correlation, 1 + 1e-10)
    return mean, spread[:, None] * np.linalg.cholesky(correlation)


def _peaks(factors: np.ndarray) -> np.ndarray:
    return 1 / np.diagonal(factors, axis1=1, axis2=2).prod(axis=1)


def _quadratic_forms(centres: np.ndarray, factors: np.ndarray) -> Float[np.ndarray, "terms k"]:
    """Each kernel's squared distance, as coefficients of the products of the entries of (point, 1)."""
    inverses = np.linalg.inv(factors)
    affine = np.concatenate([inverses, -inverses @ centres[..., None]], axis=-1)
    return (affine.transpose(0, 2, 1) @ affine).reshape(len(affine), -1).T


def _shapes(
    points: Float[np.ndarray | Array, "rows d"], forms: Float[np.ndarray | Array, "terms k"], xp: ModuleType
) -> Float[np.ndarray, "rows k"]:
    """Each kernel's density as a share of its peak. `xp` is NumPy or `jax.numpy`."""
    padded = xp.pad(points, ((0, 0), (0, 1)), constant_values=1.0)
    squares = (padded[:, :, None] * padded[:, None, :]).reshape(len(points), -1) @ forms
    half, odd = divmod(int(_FREEDOM) + points.shape[1], 2)
    nearness = _FREEDOM / (_FREEDOM + xp.maximum(squares, 0.0))
    return nearness**half * (xp.sqrt(nearness) if odd else 1.0)


@jax.jit
def _log_density(points: Float[Array, "rows d"], forms: Float[Array, "terms k"], peaks: Float[Array, " k"]) -> Array:
    return jnp.log(_shapes(points, forms, jnp) @ peaks)


def _local_factors(centres: np.ndarray, pool: np.ndarray) -> np.ndarray:
    """From each centre's neighbours: many, unless a gap shows that the next ones belong to another mode."""
    dimension = pool.shape[1]
    fewest = min(2 * dimension + 6, len(pool))
    most = min(max(4 * dimension + 8, len(pool) // 12), len(pool))
    gaps = np.sum(centres**2, axis=1)[:, None] + np.sum(pool**2, axis=1) - 2 * centres @ pool.T
    near = np.argpartition(gaps, most - 1, axis=1)[:, :most]
    near = np.take_along_axis(near, np.argsort(np.take_along_axis(gaps, near, 1), axis=1), 1)
    radii = np.sqrt(np.maximum(np.take_along_axis(gaps, near, 1), 0.0))
    even = radii[:, fewest - 1, None] * np.maximum(np.arange(1, most + 1) / fewest, 1) ** (1 / dimension)
    used = np.logical_and.accumulate(radii <= _GAP * even, axis=1)[..., None]
    count = used.sum(axis=1, keepdims=True)
    offsets = used * (pool[near] - (used * pool[near]).sum(axis=1, keepdims=True) / count)
    covariances = offsets.transpose(0, 2, 1) @ offsets / count
    # With few neighbours, or neighbours in a plane, a covariance needs a floor.
    floor = 1e-4 * np.trace(covariances, axis1=1, axis2=2) / dimension + (1e-8 if most > 2 * dimension else 1.0)
    return np.linalg.cholesky(covariances + floor[:, None, None] * np.eye(dimension))


def _best_shares(densities: Float[np.ndarray, "rows kinds"], cost: np.ndarray) -> np.ndarray:
    """The shares that minimise the sum of cost / mixed density, which is convex in them."""
    shares = np.full(len(_LEAST_SHARES), 1 / len(_LEAST_SHARES))
    for _ in range(30):
        mixed = densities @ (_LEAST_SHARES + (1 - _LEAST_SHARES.sum()) * shares)
        shares = shares * np.sqrt((cost / mixed) @ (densities / mixed[:, None]) + 1e-300)
        shares /= shares.sum()
    return _LEAST_SHARES + (1 - _LEAST_SHARES.sum()) * shares


def fit_mixture(rows: Rows, rng: np.random.Generator, counted: np.ndarray | None = None) -> Mixture:
    """The proposal for the particles that `counted` marks. The others show where it should still reach."""
    counted = np.ones(len(rows["weight"]), bool) if counted is None else counted
    weights = rows["weight"] * counted
    log_prior = np.broadcast_to(rows["log_prior"], counted.shape)
    origin, factor = mean_and_factor(rows["free"], weights)
    points = np.linalg.solve(factor, (rows["free"] - origin).T).T
    dimension = len(origin)
    on = np.concatenate([resample(weights, _LOCAL, rng), resample(rows["weight"], _OUTER, rng)])
    centres = np.concatenate([np.zeros((len(_WIDE), dimension)), points[on]])
    wide = np.multiply.outer(_WIDE, np.eye(dimension))
    factors = np.concatenate([wide, _local_factors(points[on], rng.permutation(points)[:_POOL])])
    sizes = [1] * len(_WIDE) + [_LOCAL, _OUTER]
    kinds = np.repeat(np.eye(len(sizes)) / sizes, sizes, axis=0)

    judges = rng.permutation(np.flatnonzero(weights > 0))[:_POOL]
    densities = _shapes(points[judges], _quadratic_forms(centres, factors), np) * _peaks(factors)
    densities[:, len(_WIDE) :] *= judges[:, None] != on  # no particle vouches for its own kernel
    influence = 1 + np.mean(np.minimum(points[judges] ** 2, 12.0) ** 2, axis=1) / 3
    cost = weights[judges] / weights.max() * influence * np.exp(log_prior[judges] - log_prior[judges].max())
    shares = kinds @ _best_shares(densities @ kinds + 1e-150, cost)
    return Mixture(origin, factor, centres, factors, shares, float(np.median(log_prior[counted])))
