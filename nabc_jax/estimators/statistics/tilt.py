"""A correction of how a density of statistics depends on the parameters, as it is saved with an emulator."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...numerics.regression import terms_of


@dataclass(frozen=True)
class Trend:
    """The mean of the warped statistics as a straight part and a bend, in units of their noise."""

    origin: np.ndarray
    whitening: np.ndarray
    straight: np.ndarray
    bend: np.ndarray
    reach: float  # the bend levels off at this length, so that it cannot run away where no simulation lies

    def parts(self, points: Any, xp: Any = np) -> tuple[Any, Any]:
        """The linear and the quadratic part of the mean, each (points, statistics)."""
        line, bend = (terms_of(points, len(part), xp) @ part for part in (self.straight, self.bend))
        return line, bend / (1 + (xp.sum(bend * bend, axis=1, keepdims=True) / self.reach**2) ** 2) ** 0.25

    def terms(self, points: Any, warped: Any, xp: Any = np) -> Any:
        """Four columns. One weighted sum of them is a normal log likelihood, and another that of
        sufficient statistics.
        """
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
