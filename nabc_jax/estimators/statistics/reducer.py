"""Learnt statistics: the map from many features of the data to a few."""

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ...numerics.arrays import array_namespace


class Reducer(eqx.Module):
    """Takes all the features to the user's own statistics, followed by projections of the features in `columns`."""

    own: Int[np.ndarray, " own"]  # the positions of the user's statistics
    columns: Int[np.ndarray, " columns"]
    centres: Float[np.ndarray, " columns"]
    units: Float[np.ndarray, " columns"]
    weights: Float[np.ndarray, "columns projections"]  # a spare projection is all zeros
    soft: bool = eqx.field(static=True, default=True)  # if not, far values stay, and a projection is one feature
    standard_error: float = 0.0  # of the projections at the observed data, as a share of their noise

    def __call__(self, features: Float[np.ndarray, "sets features"]) -> Float[np.ndarray, "sets statistics"]:
        xp = array_namespace(features, self)
        scaled = (features[:, self.columns] - self.centres[None]) / self.units[None]
        projections = (xp.arcsinh(scaled) if self.soft else scaled) @ self.weights
        statistics = xp.concatenate([features[:, self.own], projections], axis=1)
        return xp.where(xp.isfinite(features).all(axis=1, keepdims=True), statistics, np.nan)

    def labels(self, of_features: list[str]) -> list[str]:
        """The labels of the statistics."""
        kept = [of_features[k] for k in (self.own if self.soft else np.concatenate([self.own, self.columns]))]
        return [*kept, *(f"learned[{k}]" for k in range(len(self.own) + self.weights.shape[1] - len(kept)))]

    @property
    def count(self) -> int:
        """The number of projections that are in use."""
        return int(np.count_nonzero(self.weights.any(axis=0)))
