"""The fitted emulator."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import primitives

from ..errors import InputError, NabcWarning
from ..numerics.precision import default_float, is_traced
from ..storage.records import from_plain, to_plain
from . import network
from .reducer import Reducer
from .region import Region
from .warps import Warp

_WALL = 4.0  # the curvature of the penalty outside the region
_EDGE, _LEANING = 0.95, 0.05  # draws lean on the edge if more than this share lie beyond that share of the radius


def terms_of(points: Any, count: int, xp: Any = np) -> Any:
    """A constant and the points' entries, and then their products if `count` terms leave room for those."""
    parts = [xp.ones_like(points[:, :1]), points]
    if count > 1 + points.shape[1]:
        first, second = np.triu_indices(points.shape[1])
        parts.append(points[:, first] * points[:, second])
    return xp.concatenate(parts, axis=1)


def ridge_fit(terms: np.ndarray, values: np.ndarray, ridge: float) -> np.ndarray:
    """The coefficients of the values on the terms, by least squares with this penalty on their squares."""
    return np.linalg.solve(terms.T @ terms + ridge * np.eye(terms.shape[1]), terms.T @ values)


def table_of(shapes: Mapping[str, tuple[int, ...]], theta: Mapping[str, Any], xp: Any = np) -> Any:
    """Many draws as one table, with a column for each entry of these parameters."""
    parts = [xp.reshape(theta[name], (-1, math.prod(shape))) for name, shape in shapes.items()]
    return xp.concatenate([part.astype(float) for part in parts], axis=1)


@dataclass(frozen=True)
class Trend:
    """The mean of the warped statistics as a straight part and a bend, in units of their noise."""

    origin: np.ndarray
    whitening: np.ndarray
    straight: np.ndarray
    bend: np.ndarray
    reach: float  # the bend levels off at this length, so that it cannot run away where no simulation lies

    def parts(self, points: Any, xp: Any = np) -> tuple[Any, Any]:
        """Both, at each point."""
        line, bend = (terms_of(points, len(part), xp) @ part for part in (self.straight, self.bend))
        return line, bend / (1 + (xp.sum(bend * bend, axis=1, keepdims=True) / self.reach**2) ** 2) ** 0.25

    def terms(self, points: Any, warped: Any, xp: Any = np) -> Any:
        """Four columns. One blend of them is a normal log likelihood, and another that of sufficient statistics."""
        seen, (line, bend) = (warped - self.origin[None]) @ self.whitening, self.parts(points, xp)
        pairs = (seen - 0.5 * line, line), (seen - line, bend), (line, bend), (bend, bend)
        return xp.stack([xp.sum(a * b, axis=1) for a, b in pairs], axis=1)


@dataclass(frozen=True)
class Tilt:
    """A correction of a log density: `tilting.py` says why."""

    share: float  # of the network's log density, that is added to it
    trend: Trend
    blend: np.ndarray  # of the trend's terms
    quadratic: np.ndarray
    bilinear: np.ndarray
    offset: float = 0.0
    ceiling: float = math.inf  # on the correction at the observed statistics

    def change(self, logs: Any, points: Any, warped: Any, xp: Any = np) -> Any:
        """What it adds to the network's `logs`, with no ceiling."""
        paired = xp.sum((warped - self.trend.origin[None]) @ self.bilinear * points, axis=1)
        alone = terms_of(points, len(self.quadratic), xp) @ self.quadratic
        return self.share * logs + self.trend.terms(points, warped, xp) @ self.blend + paired + alone + self.offset


@dataclass(frozen=True)
class Member:
    """One fit: a regression of the warped statistics on the points, and a network for what that leaves."""

    coefficients: np.ndarray
    whitening: np.ndarray  # triangular
    fixed: dict[str, Any]
    weights: dict[str, Any]
    tilt: Tilt | None = None

    def residuals(self, points: Any, warped: Any, xp: Any = np) -> Any:
        """What the network sees of these statistics."""
        return (warped - terms_of(points, len(self.coefficients), xp) @ self.coefficients) @ self.whitening

    def corrected(self, logs: Any, points: Any, warped: Any, observed: bool, xp: Any = np) -> Any:
        """The network's log densities under any correction. `observed` says that `warped` holds the data's."""
        if self.tilt is None:
            return logs
        change = self.tilt.change(logs, points, warped, xp)
        return logs + (-xp.logaddexp(-change, -self.tilt.ceiling) if observed else change)

    @property
    def log_jacobian(self) -> float:
        """Of the map to residuals."""
        return float(np.log(np.diag(self.whitening)) @ self.fixed["used"][0])


@dataclass(frozen=True, eq=False, repr=False)
class Emulator:
    """The law of the statistics given the parameters, as `indirect` learnt it near the posterior.

    `log_likelihood` and `mean` are pure JAX, for `jit`, `vmap`, `grad` and numpyro models. They know no prior.

    Attributes:
        labels: The names of the statistics.
        observed: Their observed values.
    """

    shapes: dict[str, tuple[int, ...]]  # of the parameters that varied
    labels: list[str]
    observed: np.ndarray
    region: Region
    warp: Warp
    steps: np.ndarray  # between neighbouring values of a discrete statistic; else 0
    limits: np.ndarray  # statistics outside these two rows were counted with the failures
    members: list[Member]
    mean_coefficients: np.ndarray
    reducer: Reducer | None = None  # from the features of the data to the statistics, if any were learnt

    def reduced(self, values: np.ndarray) -> np.ndarray:
        """Rows of what the problem's summaries give, as the statistics whose law this is."""
        return values.astype(float) if self.reducer is None else self.reducer(values.astype(float))

    @property
    def log_jacobian(self) -> float:
        """Of the warp at the observed statistics."""
        return float(self.warp.log_slopes(self.observed[None])[0] @ self.members[0].fixed["used"][0])

    def placed(self, table: Any, xp: Any = np) -> tuple[Any, Any]:
        """The nearest points within the region, and the penalty for having lain outside it."""
        points = self.region.points(table, xp)
        radii = xp.sqrt(xp.sum(points * points, axis=1) + 1e-12)
        beyond = xp.maximum(radii - self.region.radius, 0.0)
        return points * (self.region.radius / (self.region.radius + beyond))[:, None], 0.5 * _WALL * beyond**2

    def _table(self, theta: Mapping[str, Any]) -> tuple[Array, tuple[int, ...]]:
        if not isinstance(theta, Mapping) or not set(self.shapes) <= set(theta):
            raise InputError(f"theta must be a dict with {', '.join(map(repr, self.shapes))}.")
        arrays = {name: jnp.asarray(theta[name]) for name in self.shapes}
        leading = [x.shape[: x.ndim - len(self.shapes[name])] for name, x in arrays.items()]
        for (name, x), own in zip(arrays.items(), leading, strict=True):
            if x.shape != (*own, *self.shapes[name]):
                raise InputError(f"{name!r} must have the shape {self.shapes[name]}, not {x.shape}.")
        batch = jnp.broadcast_shapes(*leading)
        arrays = {name: jnp.broadcast_to(x, (*batch, *self.shapes[name])) for name, x in arrays.items()}
        return table_of(self.shapes, arrays, jnp), batch

    def _points(self, theta: Mapping[str, Any]) -> tuple[Array, Array, tuple[int, ...]]:
        table, batch = self._table(theta)
        # numpyro tries a model at draws from its prior before it starts, which says nothing of its posterior.
        asked = not is_traced(table) and not getattr(primitives, "_PYRO_STACK", None)
        if asked and np.any(self.region.radii(np.asarray(table, float)) > self.region.radius):
            message = (
                "These parameters lie outside the region in which the emulator was trained, so it is not to be trusted."
            )
            warnings.warn(message, NabcWarning, stacklevel=3)
        return *_for_jax(self).placed(table, jnp), batch

    def log_likelihood(self, theta: Mapping[str, Any]) -> Array:
        """The log density of the observed statistics, times the chance that a simulation succeeds.

        Outside the region of its simulations it keeps the value at the edge, less a penalty that grows steeply.
        It warns of that if it is called there directly; after sampling, ask `covers`.

        Args:
            theta: The parameters by name. Leading axes broadcast, and give as many values.
        """
        points, penalty, batch = self._points(theta)
        own, warped = _for_jax(self), jnp.asarray(self.warp(self.observed[None]), points.dtype)
        logs = []
        for member in own.members:
            residuals = member.residuals(points, warped, jnp)
            plain = network.log_density(member.weights, member.fixed, points, residuals, 1.0)
            logs.append(member.corrected(plain, points, warped, True, jnp))
        constant = self.log_jacobian + np.mean([member.log_jacobian for member in self.members])
        return (sum(logs) / len(logs) + float(constant) - penalty).reshape(batch)

    def mean(self, theta: Mapping[str, Any]) -> Array:
        """The mean of each statistic in simulations that succeed, along the last axis, in the order of `labels`.

        Args:
            theta: The parameters by name. Leading axes broadcast.
        """
        (points, _, batch), own = self._points(theta), _for_jax(self)
        return (mean_terms(own.members[0], points, jnp) @ own.mean_coefficients).reshape(*batch, -1)

    def edge_share(self, table: np.ndarray) -> float:
        """The share of these rows that lie at the region's edge or beyond."""
        return float(np.mean(self.region.radii(table) > _EDGE * self.region.radius))

    def covers(self, draws: Mapping[str, Any]) -> bool:
        """Whether a posterior made with this emulator, as under another prior, keeps to its region. If not, it warns.

        Args:
            draws: The parameters by name, with equally weighted draws along the leading axes.
        """
        if (share := self.edge_share(np.asarray(self._table(draws)[0], float))) > _LEANING:
            message = (
                f"{share:.0%} of these draws lie at the edge of the region in which the emulator was trained, or "
                f"beyond "
                "it, so they are not the posterior. Run indirect again under this prior."
            )
            warnings.warn(message, NabcWarning, stacklevel=2)
        return share <= _LEANING

    def __repr__(self) -> str:
        return f"<Emulator of {len(self.labels)} statistic(s) given {', '.join(self.shapes)}>"


def mean_terms(member: Member, points: Any, xp: Any = np) -> Any:
    """What the mean of the statistics is regressed on."""
    return xp.concatenate(
        [terms_of(points, len(member.coefficients), xp), network.features(member.weights, points, xp).T], axis=1
    )


def _for_jax(emulator: Emulator) -> Emulator:
    """With fresh arrays in the present precision: JAX cannot use one NumPy array both with x64 and without."""

    def fresh(value: Any) -> Any:
        return value.astype(default_float()) if isinstance(value, np.ndarray) and value.dtype.kind == "f" else value

    return from_plain(Emulator, jax.tree.map(fresh, to_plain(emulator)))
