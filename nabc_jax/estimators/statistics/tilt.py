"""An exponential tilt of a density of statistics, which corrects how it depends on the parameters."""

import math

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ...numerics.arrays import array_namespace
from ...numerics.regression import polynomial_terms
from ..parameters import Parameters

Statistics = Float[np.ndarray, "#points statistics"]
ByPoint = Float[np.ndarray, " points"]


class Trend(eqx.Module):
    """The mean of the warped statistics as a linear and a quadratic part, in units of their noise."""

    origin: Float[np.ndarray, " statistics"]
    whitening: Float[np.ndarray, "statistics statistics"]
    linear: Float[np.ndarray, "linear_terms statistics"]
    quadratic: Float[np.ndarray, "terms statistics"]
    reach: float  # the quadratic part levels off at this length, so that it cannot run away where no simulation lies

    def parts(self, whitened: Parameters) -> tuple[Statistics, Statistics]:
        """The two parts of the mean at these parameters."""
        linear = polynomial_terms(whitened) @ self.linear
        quadratic = polynomial_terms(whitened, len(self.quadratic)) @ self.quadratic
        squared_length = (quadratic * quadratic).sum(axis=1, keepdims=True)
        return linear, quadratic / (1 + (squared_length / self.reach**2) ** 2) ** 0.25

    def terms(self, whitened: Parameters, warped: Statistics) -> Float[np.ndarray, "points 4"]:
        """Terms of which one weighted sum is a normal log likelihood, and another that of sufficient statistics."""
        values = (warped - self.origin[None]) @ self.whitening
        linear, quadratic = self.parts(whitened)
        products = (values - 0.5 * linear) * linear, (values - linear) * quadratic, linear * quadratic, quadratic**2
        return array_namespace(linear).stack([product.sum(axis=1) for product in products], axis=1)


class Tilt(eqx.Module):
    """The terms that are added to a member's log density. `tilting.py` fits them."""

    share: float  # of the network's log density, that is added to it
    trend: Trend
    blend: Float[np.ndarray, " 4"]  # of the trend's terms
    quadratic: Float[np.ndarray, " terms"]  # of the parameters alone
    bilinear: Float[np.ndarray, "statistics parameters"]
    offset: float = 0.0
    ceiling: float = math.inf  # on the change at the observed statistics

    def change(self, log_probs: ByPoint, whitened: Parameters, warped: Statistics) -> ByPoint:
        """What the tilt adds to the network's log densities, with no ceiling."""
        bilinear = ((warped - self.trend.origin[None]) @ self.bilinear * whitened).sum(axis=1)
        quadratic = polynomial_terms(whitened, len(self.quadratic)) @ self.quadratic
        of_trend = self.trend.terms(whitened, warped) @ self.blend
        return self.share * log_probs + of_trend + bilinear + quadratic + self.offset
