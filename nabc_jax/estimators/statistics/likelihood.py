"""The learnt likelihood of a vector of statistics."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...data.data_sets import DataSets
from ...errors import InputError
from ...numerics.arrays import array_namespace
from ...numerics.regression import polynomial_terms
from ..densities.external import ExternalVectorDensity
from ..densities.layers import Weights
from ..densities.vectors import VectorDensity, VectorNetwork
from ..interface import DataSetIndex, LearntLikelihood, MemberLogProbs
from ..parameters import Parameters
from ..region import Region
from ..training.evaluation import evaluate, map_members
from ..warps import Warp
from .projection import Projection
from .reducer import Reducer
from .tilt import ByPoint, Statistics, Tilt

CHUNK = 512  # simulations that are evaluated at once
_FARTHEST = 1e6  # residuals are cut here, so that their squares stay finite in float32


class Examples(NamedTuple):
    """The arguments of `VectorDensity.log_probs`."""

    residuals: Statistics
    whitened: Parameters
    succeeded: ByPoint


class Member(eqx.Module):
    """One fit: a regression of the warped statistics on the parameters, and a density of its residuals."""

    coefficients: Float[np.ndarray, "terms statistics"]
    whitening: Float[np.ndarray, "statistics statistics"]  # of the residuals; triangular
    fixed: Weights
    weights: Weights  # of the built-in density
    tilt: Tilt | None = None
    external: ExternalVectorDensity | None = None  # a researcher's own density, in the place of that one

    @property
    def density(self) -> VectorDensity:
        """The density of the residuals."""
        if self.external is None and not self.weights:
            raise InputError("This emulator had a density of your own, which is not saved with a result.")
        return self.external or VectorNetwork(self.weights, self.fixed)

    @property
    def log_jacobian(self) -> float:
        """The log Jacobian of the map from warped statistics to residuals."""
        xp = array_namespace(self.whitening)
        return xp.log(xp.diag(self.whitening)) @ self.fixed["used"][0]

    def regression(self, whitened: Parameters) -> Statistics:
        """The regression's prediction of the warped statistics."""
        return polynomial_terms(whitened, len(self.coefficients)) @ self.coefficients

    def examples(
        self, whitened: Parameters, warped: Statistics, succeeded: Bool[np.ndarray, " points"] | None = None
    ) -> Examples:
        """What the density sees of some simulations. By default all succeeded. NumPy's are in float32."""
        xp = array_namespace(whitened, warped)
        succeeded = xp.ones(len(whitened), bool) if succeeded is None else succeeded
        residuals = xp.where(succeeded[:, None], (warped - self.regression(whitened)) @ self.whitening, 0.0)  # pyright: ignore[reportOptionalSubscript]
        parts = xp.clip(residuals, -_FARTHEST, _FARTHEST), whitened, succeeded
        return Examples(*(xp.asarray(part, np.float32 if xp is np else float) for part in parts))

    def residual_log_probs(self, whitened: Parameters, warped: Statistics) -> ByPoint:
        """The log density of the residuals, and of success, with no tilt."""
        return evaluate(self.density, "log_probs", tuple(self.examples(whitened, warped)), CHUNK)

    def log_probs(self, whitened: Parameters, warped: Statistics) -> ByPoint:
        """The log likelihood of the warped statistics. A tilt's ceiling was set for one data set, and holds for one."""
        log_probs = self.residual_log_probs(whitened, warped)
        if self.tilt is not None:
            change = self.tilt.change(log_probs, whitened, warped)
            if len(warped) == 1:
                change = -array_namespace(change).logaddexp(-change, -self.tilt.ceiling)
            log_probs = log_probs + change
        return log_probs + self.log_jacobian

    def mean_terms(self, whitened: Parameters) -> Float[np.ndarray, "points terms"]:
        """What the mean of the statistics is regressed on."""
        terms = polynomial_terms(whitened, len(self.coefficients))
        if not self.weights:
            return terms
        hidden = VectorNetwork(self.weights, self.fixed).hidden_units(whitened)
        return array_namespace(terms).concatenate([terms, hidden.T], axis=1)


class Encoded(NamedTuple):
    """Data sets as a `StatisticsLikelihood` sees them."""

    warped: Float[np.ndarray, "sets statistics"]
    log_jacobian: Float[np.ndarray, " sets"]  # of the warp


def dequantize(values: Statistics, steps: Float[np.ndarray, " statistics"], rng: np.random.Generator) -> Statistics:
    """The values with normal noise, whose sd gives a discrete one the same density, resolved into steps or not."""
    return values + rng.standard_normal(values.shape) * steps / math.sqrt(2 * math.pi)


class StatisticsLikelihood(LearntLikelihood):
    """The density of the statistics, times the chance that a simulation succeeds."""

    region: Region  # pyright: ignore[reportIncompatibleVariableOverride]
    warp: Warp
    steps: Float[np.ndarray, " statistics"]  # between neighbouring values of a discrete statistic; else 0
    limits: Float[np.ndarray, "2 statistics"]  # warped statistics outside these were counted with the failures
    members: list[Member]
    mean_coefficients: Float[np.ndarray, "terms statistics"]
    reducer: Reducer | None = None  # from the features of the data to the statistics, if any were learnt
    projection: Projection | None = None  # from the rows to further features

    @property
    def used(self) -> Bool[np.ndarray, " statistics"]:
        """Marks the statistics that count. The others are constant, follow from these, or were set aside."""
        return self.members[0].fixed["used"][0] > 0

    def statistics_of(self, data: DataSets) -> Statistics:
        """The statistics whose law this is, for each data set."""
        features = data.statistics.astype(float)
        if self.projection is not None:
            features = array_namespace(features).concatenate([features, self.projection(data.rows)], axis=1)
        return features if self.reducer is None else self.reducer(features)

    def labels(self, of_features: list[str]) -> list[str]:
        """The labels of those statistics."""
        responses = 0 if self.projection is None else self.projection.weights.shape[1]
        labels = [*of_features, *(f"response[{k}]" for k in range(responses))]
        return labels if self.reducer is None else self.reducer.labels(labels)

    def encode_statistics(self, statistics: Statistics) -> Encoded:
        """The encoding of what `statistics_of` gave."""
        return Encoded(self.warp(statistics), self.warp.log_slopes(statistics) @ self.used)

    def encode(self, data: DataSets, rng: np.random.Generator | None = None) -> Encoded:
        statistics = self.statistics_of(data)
        return self.encode_statistics(statistics if rng is None else dequantize(statistics, self.steps, rng))

    def within_limits(self, encoded: Encoded) -> Bool[np.ndarray, " sets"]:
        """Marks the encoded data sets that training would not have counted as failed."""
        return np.all((encoded.warped >= self.limits[0]) & (encoded.warped <= self.limits[1]), axis=1)

    def usable(self, data: DataSets) -> Bool[np.ndarray, " sets"]:
        return data.valid & self.within_limits(self.encode(data))

    def member_log_probs(self, parameters: Parameters, encoded: Encoded, which: DataSetIndex = None) -> MemberLogProbs:
        whitened, penalty = self.region.project(parameters)
        warped, log_jacobian = (x if which is None else x[which] for x in encoded)
        xp = array_namespace(whitened)
        log_probs = xp.stack(map_members(lambda member: member.log_probs(whitened, warped), self.members, whitened))
        return xp.nan_to_num(log_probs.astype(float) + log_jacobian[None], nan=-1e30) - penalty[None]

    def mean(self, parameters: Parameters) -> Statistics:
        """The mean of each statistic, in simulations that succeed."""
        return self.members[0].mean_terms(self.region.project(parameters)[0]) @ self.mean_coefficients

    def sample(self, key: PRNGKeyArray, whitened: Float[Array, " parameters"]) -> Float[Array, " statistics"]:
        """The statistics of one simulation, by the first member. It needs JAX arrays, and rounds no discrete one."""
        member = self.members[0]
        residuals = jnp.linalg.solve(member.whitening.T, member.density.sample(key, whitened))
        return jnp.asarray(self.warp.inverse(member.regression(whitened[None]) + residuals[None]))[0]  # pyright: ignore[reportArgumentType]

    def normal_scores(self, parameters: Parameters, warped: Statistics) -> Float[np.ndarray, "points used"]:
        """Each used statistic's score, given those before it: independent and standard normal, if all is well."""
        from scipy.special import ndtri

        whitened = self.region.project(parameters)[0]
        levels = [member.density.cdf(*member.examples(whitened, warped)[:2]) for member in self.members]
        return ndtri(np.clip(np.mean(levels, axis=0), 1e-6, 1 - 1e-6))[:, self.used]

    def first_members(self, count: int) -> Self:
        return replace(self, members=self.members[:count])

    def without_tilts(self) -> Self:
        """The likelihood as the networks have it, which is a true density of any data."""
        return replace(self, members=[replace(member, tilt=None) for member in self.members])

    def storable(self) -> Self:
        """The likelihood without a researcher's own density, which a file could hold only as code."""
        return replace(self, members=[replace(member, external=None) for member in self.members])
