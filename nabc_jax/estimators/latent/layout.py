"""Between a simulator's entries by name and the columns of a path."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ...data.covariates import Coding


@dataclass(frozen=True)
class Entry:
    """One entry of a simulator's output. Files store these fields."""

    name: str
    shape: list[int]  # of its value in one row
    kind: str = "f"  # NumPy's letter for its type: floats, whole numbers, or yes and no

    @property
    def width(self) -> int:
        """The columns that it takes."""
        return math.prod(self.shape)

    def typed(self, values: np.ndarray) -> np.ndarray:
        """Drawn values in the simulator's type."""
        return values if self.kind == "f" else np.round(values).astype(bool if self.kind == "b" else np.int64)


@dataclass(frozen=True)
class LatentLayout:
    """What a smoother's columns are, and how well it did on held-out simulations. Files store these fields."""

    data: list[Entry]
    rows: list[Entry]  # the latent entries with a value for each row
    singles: list[Entry]  # and those with one for a data set
    coding: Coding  # of the covariates
    coverage: float = math.nan  # of its central 90% intervals
    bias: float = math.nan  # of its means, in sds
    sd_error: float = math.nan  # of its sds, as a share

    @property
    def entries(self) -> list[Entry]:
        """All of them."""
        return [*self.data, *self.rows, *self.singles]


def as_columns(
    entries: list[Entry], arrays: dict[str, np.ndarray], sets: int, rows: int
) -> Float[np.ndarray, "sets rows columns"]:
    """Some entries of many data sets side by side. One that has a single value has it in every row."""
    parts = [np.zeros((sets, rows, 0))]
    for entry in entries:
        values = arrays[entry.name].reshape(sets, -1, entry.width)
        parts.append(np.broadcast_to(values, (sets, rows, entry.width)))
    return np.concatenate(parts, axis=2, dtype=float)


def by_name(entries: list[Entry], columns: Float[np.ndarray, "... columns"]) -> dict[str, np.ndarray]:
    """The inverse of `as_columns`, in floats."""
    parts = np.split(columns, np.cumsum([entry.width for entry in entries], dtype=int), axis=-1)
    return {x.name: part.reshape((*part.shape[:-1], *x.shape)) for x, part in zip(entries, parts, strict=False)}
