"""The part of the parameters' space in which a likelihood is trained, and so is trusted: an ellipsoid."""

import math
from dataclasses import replace

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ..numerics.arrays import array_namespace
from .parameters import Parameters
from .warps import Warp, best_warp

LEANING = 0.05
"""A posterior leans on the edge of a region if a greater share of its draws lie there."""

_MARGIN = 2.5  # sds by which a region reaches beyond the typical radius
_COVERED = 0.998  # the quantile of the wanted radii that a region holds, if their tails are long
_ROOM = 1.15  # times that radius
_WALL = 4.0  # the curvature of the penalty outside the region
_EDGE = 0.95  # the share of the radius past which a draw lies at the edge
_ROUNDING = 1e-9  # the simulation that sets the radius must count as inside
_WARP_GAIN = 0.05  # in log density a point, that a warp of the parameters must bring
_LEAST_SD_OF_INTEGER = 0.4  # so that a whole number that is all but settled is still told from its neighbours
_LEAST_VARIANCE = 1e-11  # of a direction of the standardised parameters, below which nothing varies along it


class Region(eqx.Module):
    """An ellipsoid of warped parameters. *Whitened* parameters are in the coordinates that make it a ball."""

    warp: Warp
    centre: Float[np.ndarray, " parameters"]
    whitening: Float[np.ndarray, "parameters parameters"]  # a direction in which nothing varies has a column of zeros
    radius: float

    def whiten(self, parameters: Parameters) -> Parameters:
        """The parameters in coordinates in which those that the region was made for have unit covariance."""
        return (self.warp(parameters) - self.centre[None]) @ self.whitening

    def radii(self, parameters: Parameters) -> Float[np.ndarray, " points"]:
        """Each point's distance from the centre."""
        return np.linalg.norm(self.whiten(parameters), axis=1)

    def contains(self, parameters: Parameters) -> Bool[np.ndarray, " points"]:
        """Marks the points that lie inside."""
        return self.radii(parameters) <= self.radius * (1 + _ROUNDING)

    def edge_share(self, parameters: Parameters) -> float:
        """The share of these points that lie at the edge or beyond."""
        return float(np.mean(self.radii(parameters) > _EDGE * self.radius))

    def project(self, parameters: Parameters) -> tuple[Parameters, Float[np.ndarray, " points"]]:
        """The nearest whitened points inside the region, and the penalty for having lain outside."""
        whitened = self.whiten(parameters)
        xp = array_namespace(whitened)
        radii = xp.sqrt(xp.sum(whitened * whitened, axis=1) + 1e-12)  # which has a gradient at the centre too
        beyond = xp.maximum(radii - self.radius, 0.0)
        return whitened * (self.radius / (self.radius + beyond))[:, None], 0.5 * _WALL * beyond**2


def _ellipsoid(wanted: Parameters, is_integer: Bool[np.ndarray, " parameters"]) -> Region:
    """The region that holds the wanted points with a margin."""
    warp = best_warp(wanted, np.median(wanted, axis=0), 1.0 * is_integer, np.ones((len(wanted), 1)), gain=_WARP_GAIN)
    warped = warp(wanted)
    centre = warped.mean(axis=0)
    least_sds = np.where(is_integer, _LEAST_SD_OF_INTEGER * np.exp(warp.log_slopes(wanted)).mean(axis=0), 0.0)
    covariance = np.atleast_2d(np.cov(warped.T)) + np.diag(least_sds**2)
    sds = np.maximum(np.sqrt(np.diag(covariance)), 1e-12 * np.abs(centre) + 1e-150)
    variances, axes = np.linalg.eigh(covariance / np.outer(sds, sds))
    scales = np.where(variances > _LEAST_VARIANCE, np.maximum(variances, _LEAST_VARIANCE) ** -0.5, 0.0)
    # The symmetric root keeps each axis nearest to its own parameter.
    region = Region(warp, centre, (axes * scales) @ axes.T / sds[:, None], 0.0)
    furthest = float(np.quantile(region.radii(wanted), _COVERED))
    return replace(region, radius=max(math.sqrt(len(centre)) + _MARGIN, _ROOM * furthest))


def region_about(wanted: Parameters, simulated: Parameters, fewest: int) -> Region:
    """The region that holds the `wanted` points with a margin, and at least the `fewest` nearest simulations."""
    is_integer = np.all(simulated % 1 == 0, axis=0) & (np.abs(simulated).max(axis=0) < 2**20)
    is_integer &= np.ptp(simulated, axis=0) > 0
    region = _ellipsoid(wanted, is_integer)
    nearest = simulated[np.argsort(region.radii(simulated))[:fewest]]
    if region.radii(nearest[-1:])[0] <= region.radius:
        return region
    region = _ellipsoid(np.concatenate([wanted[:: max(len(wanted) // fewest, 1)], nearest]), is_integer)
    return replace(region, radius=max(region.radius, float(np.sort(region.radii(simulated))[:fewest][-1])))


def region_of(parameters: Parameters) -> Region:
    """The region about all of some simulations' parameters."""
    return region_about(parameters, parameters, 1)
