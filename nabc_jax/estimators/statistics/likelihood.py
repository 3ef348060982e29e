"""The learnt likelihood of a vector of statistics."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ...errors import InputError
from ...numerics.regression import terms_of
from ...numerics.rows import in_chunks
from ..densities import vectors
from ..densities.threads import in_parallel
from ..densities.training import evaluator
from ..interface import DataSets
from ..region import Region
from ..warps import Warp
from .projection import Projection
from .reducer import Reducer
from .tilt import Tilt

CHUNK = 512
_FARTHEST = 1e6  # residuals are cut here, so that their squares stay finite in float32


class Examples(NamedTuple):
    """What a density sees of some simulations, in float32."""

    residuals: np.ndarray
    points: np.ndarray
    valid: np.ndarray


@dataclass(frozen=True)
class Member:
    """One fit: a regression of the warped statistics on the points, and a density for what that leaves."""

    coefficients: np.ndarray
    whitening: np.ndarray  # triangular
    fixed: dict[str, Any]
    weights: dict[str, Any]  # of the built-in density
    tilt: Tilt | None = None
    external: Any = None  # a researcher's own density, in the place of that one

    @property
    def density(self) -> Any:
        """Of the residuals."""
        if self.external is None and not self.weights:
            raise InputError("This emulator had a density of your own, which is not saved with a result.")
        return self.external or vectors.VectorDensity(self.weights, self.fixed)

    def residuals(self, points: Any, warped: Any, xp: Any = np) -> Any:
        """What the density sees of these statistics."""
        return (warped - terms_of(points, len(self.coefficients), xp) @ self.coefficients) @ self.whitening

    def examples(self, points: np.ndarray, warped: np.ndarray, valid: np.ndarray | None = None) -> Examples:
        """By default all are valid."""
        valid = np.ones(len(points), bool) if valid is None else valid
        residuals = np.clip(np.where(valid[:, None], self.residuals(points, warped), 0.0), -_FARTHEST, _FARTHEST)
        return Examples(*(x.astype(np.float32) for x in (residuals, points, valid)))

    def logs(self, examples: Examples) -> np.ndarray:
        """The density's own log densities."""
        return in_chunks(evaluator(self.density), tuple(examples), CHUNK)

    def tilted(self, logs: Any, points: Any, warped: Any, xp: Any = np) -> Any:
        """Those under any tilt. Its ceiling was set for the observed statistics, so it holds for one data set alone."""
        if self.tilt is None:
            return logs
        change = self.tilt.change(logs, points, warped, xp)
        return logs + (-xp.logaddexp(-change, -self.tilt.ceiling) if len(warped) == 1 else change)

    def mean_terms(self, points: Any, xp: Any = np) -> Any:
        """What the mean of the statistics is regressed on."""
        terms = terms_of(points, len(self.coefficients), xp)
        return xp.concatenate([terms, vectors.features(self.weights, points, xp).T], axis=1) if self.weights else terms

    @property
    def log_jacobian(self) -> Any:
        """Of the map to residuals."""
        return np.log(np.diag(self.whitening)) @ self.fixed["used"][0]


class Encoded(NamedTuple):
    """Warped statistics, and the log Jacobian of the warp at each data set."""

    warped: np.ndarray
    log_jacobian: np.ndarray


def blurred(values: np.ndarray, steps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With normal noise of this sd, a discrete value has one density whether or not a network resolves its steps."""
    return values + rng.standard_normal(values.shape) * steps / math.sqrt(2 * math.pi)


@dataclass(frozen=True, eq=False)
class StatisticsLikelihood:
    """The density of the statistics, times the chance that a simulation succeeds."""

    region: Region
    warp: Warp
    steps: np.ndarray  # between neighbouring values of a discrete statistic; else 0
    limits: np.ndarray  # warped statistics outside these two rows were counted with the failures
    members: list[Member]
    mean_coefficients: np.ndarray
    reducer: Reducer | None = None  # from the features of the data to the statistics, if any were learnt
    projection: Projection | None = None  # from the rows to further features

    @property
    def used(self) -> np.ndarray:
        """Marks the statistics that count. The others are constant, follow from these, or were set aside."""
        return self.members[0].fixed["used"][0] > 0

    def reduced(self, data: DataSets) -> np.ndarray:
        """The statistics whose law this is, a row for each data set."""
        values = data.statistics.astype(float)
        values = values if self.projection is None else np.column_stack([values, self.projection(data.rows)])
        return values if self.reducer is None else self.reducer(values)

    def encoded(self, data: DataSets, rng: np.random.Generator | None = None) -> Encoded:
        """See `LearntLikelihood`."""
        return self.of_reduced(self.reduced(data) if rng is None else blurred(self.reduced(data), self.steps, rng))

    def of_reduced(self, values: np.ndarray) -> Encoded:
        """The same, from what `reduced` gave."""
        return Encoded(self.warp(values), self.warp.log_slopes(values) @ self.used)

    def usable(self, encoded: Encoded) -> np.ndarray:
        """Marks the data sets that would not have been counted with the failures."""
        return np.all((encoded.warped >= self.limits[0]) & (encoded.warped <= self.limits[1]), axis=1)

    def member_logs(self, table: np.ndarray, encoded: Encoded, which: np.ndarray | None = None) -> np.ndarray:
        """See `LearntLikelihood`."""
        (points, penalty), (warped, constant) = (
            self.region.placed(table),
            (x if which is None else x[which] for x in encoded),
        )

        def one(member: Member) -> np.ndarray:
            return member.tilted(member.logs(member.examples(points, warped)), points, warped) + member.log_jacobian

        return np.nan_to_num(np.array(in_parallel(one, self.members), float) + constant, nan=-1e30) - penalty

    def traced_log(self, table: Any, encoded: Encoded) -> Any:
        """See `LearntLikelihood`."""
        (points, penalty), warped, logs = self.region.placed(table, jnp), jnp.asarray(encoded.warped), []
        for member in self.members:
            plain = member.density.log_probs(member.residuals(points, warped, jnp), points, 1.0)
            logs.append(member.tilted(plain, points, warped, jnp) + member.log_jacobian)
        return sum(logs) / len(logs) + encoded.log_jacobian[0] - penalty

    def traced_density(self, points: Any, values: Any) -> Any:
        """The members' mean log likelihood of each row of statistics at its point, with no tilt, in pure JAX."""
        warped = self.warp(values, jnp)
        logs = [
            x.density.log_probs(x.residuals(points, warped, jnp), points, 1.0) + x.log_jacobian for x in self.members
        ]
        return sum(logs) / len(logs) + self.warp.log_slopes(values, jnp) @ self.used

    def drawn(self, key: Any, point: Any) -> Any:
        """The statistics of one simulation at one point, by the first member, in pure JAX.

        Discrete ones are not rounded.
        """
        member = self.members[0]
        mean = terms_of(point[None], len(member.coefficients), jnp) @ member.coefficients
        return self.warp.inverse(mean + member.density.sample(key, point)[None] @ np.linalg.inv(member.whitening), jnp)[
            0
        ]

    def normal_scores(self, table: np.ndarray, warped: np.ndarray) -> np.ndarray:
        """Of each statistic in use, given those before it: independent and standard normal, if all is well."""
        from scipy.special import ndtri

        points = self.region.placed(table)[0]
        levels = [member.density.levels(*member.examples(points, warped)[:2]) for member in self.members]
        return ndtri(np.clip(np.mean(levels, axis=0), 1e-6, 1 - 1e-6))[:, self.used]

    def with_members(self, count: int | None = None, tilts: bool = True) -> "StatisticsLikelihood":
        """With the first few members alone, which is cheaper; or with no tilt, which leaves a true density."""
        return replace(self, members=[x if tilts else replace(x, tilt=None) for x in self.members[:count]])

    def storable(self) -> "StatisticsLikelihood":
        """Without a researcher's own density, which a file could hold only as code."""
        return replace(self, members=[replace(member, external=None) for member in self.members])
