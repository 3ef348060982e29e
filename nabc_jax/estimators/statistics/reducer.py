"""Learnt statistics, as they are saved with an emulator."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Reducer:
    """Takes rows of all the features to the `own` ones, followed by projections of those in `columns`."""

    own: np.ndarray
    columns: np.ndarray
    centres: np.ndarray
    units: np.ndarray
    weights: np.ndarray  # a column for each projection, which may be all zeros
    soft: bool = True  # whether far values are drawn in first; if not, each projection is one feature as it is
    doubt: float = 0.0  # the standard error of the projections at the observed data, as a share of their noise

    def __call__(self, values: np.ndarray) -> np.ndarray:
        features = (values[:, self.columns] - self.centres) / self.units
        reduced = np.concatenate(
            [values[:, self.own], (np.arcsinh(features) if self.soft else features) @ self.weights], axis=1
        )
        return np.where(np.isfinite(values).all(axis=1, keepdims=True), reduced, np.nan)

    def labels(self, given: list[str]) -> list[str]:
        """Those of what it gives, from those of the features."""
        kept = [given[k] for k in (self.own if self.soft else np.concatenate([self.own, self.columns]))]
        return [*kept, *(f"learned[{k}]" for k in range(len(self.own) + self.weights.shape[1] - len(kept)))]

    @property
    def count(self) -> int:
        """The projections that are in use."""
        return int(np.count_nonzero(self.weights.any(axis=0)))
