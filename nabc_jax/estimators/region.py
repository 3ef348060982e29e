"""The part of the parameters' space in which an emulator is trained, and so is trusted: an ellipsoid."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .warps import Warp, best_warp

_MARGIN = 2.5  # sds beyond the typical radius
_WALL = 4.0  # the curvature of the penalty outside the region
_EDGE = 0.95  # the share of the radius past which a draw lies at the edge
LEANING = 0.05  # a posterior leans on the edge if a greater share of its draws lie there
_ROUNDING = 1e-9  # the simulation that sets the radius must count as inside


@dataclass(frozen=True)
class Region:
    """Rows of parameters become points, of which those that the region was made for have unit covariance."""

    warp: Warp
    centre: np.ndarray
    whitening: np.ndarray  # square; a direction in which nothing varies has a column of zeros
    radius: float

    def points(self, table: Any, xp: Any = np) -> Any:
        """A point for each row."""
        return (self.warp(table, xp) - self.centre[None]) @ self.whitening

    def radii(self, table: np.ndarray) -> np.ndarray:
        """Each row's distance from the centre."""
        return np.linalg.norm(self.points(table), axis=1)

    def holds(self, table: np.ndarray) -> np.ndarray:
        """Marks the rows that lie inside."""
        return self.radii(table) <= self.radius * (1 + _ROUNDING)

    def edge_share(self, table: np.ndarray) -> float:
        """The share of these rows that lie at the edge or beyond."""
        return float(np.mean(self.radii(table) > _EDGE * self.radius))

    def placed(self, table: Any, xp: Any = np) -> tuple[Any, Any]:
        """The nearest points inside, and the penalty for having lain outside."""
        points = self.points(table, xp)
        beyond = xp.maximum(xp.sqrt(xp.sum(points * points, axis=1) + 1e-12) - self.radius, 0.0)
        return points * (self.radius / (self.radius + beyond))[:, None], 0.5 * _WALL * beyond**2


def region_about(wanted: np.ndarray, simulated: np.ndarray, fewest: int) -> Region:
    """The region that holds the `wanted` rows with a margin, and at least the `fewest` nearest of those `simulated`."""
    # A whole number that is all but settled must still be told from its neighbours.
    whole = (
        np.all(simulated % 1 == 0, axis=0) & (np.abs(simulated).max(axis=0) < 2**20) & (np.ptp(simulated, axis=0) > 0)
    )
    for turn in range(2):
        warp = best_warp(wanted, np.median(wanted, axis=0), 1.0 * whole, np.ones((len(wanted), 1)), gain=0.05)
        warped = warp(wanted)
        centre, least = warped.mean(axis=0), np.where(whole, 0.4 * np.exp(warp.log_slopes(wanted)).mean(axis=0), 0.0)
        covariance = np.atleast_2d(np.cov(warped.T)) + np.diag(least**2)
        sds = np.maximum(np.sqrt(np.diag(covariance)), 1e-12 * np.abs(centre) + 1e-150)
        variances, axes = np.linalg.eigh(covariance / np.outer(sds, sds))
        # The symmetric root keeps each axis nearest to its own parameter.
        whitening = (
            (axes * np.where(variances > 1e-11, np.maximum(variances, 1e-11) ** -0.5, 0.0)) @ axes.T / sds[:, None]
        )
        region = Region(warp, centre, whitening, 0.0)
        radius = max(math.sqrt(len(centre)) + _MARGIN, 1.15 * float(np.quantile(region.radii(wanted), 0.998)))
        radii = region.radii(simulated)
        nearest = np.argsort(radii)[:fewest]
        if radii[nearest[-1]] <= radius or turn:
            return Region(warp, centre, whitening, max(radius, float(radii[nearest[-1]])))
        wanted = np.concatenate([wanted[:: max(len(wanted) // fewest, 1)], simulated[nearest]])
    raise AssertionError
