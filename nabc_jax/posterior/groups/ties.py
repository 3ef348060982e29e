"""Coordinates that several groups have in common, as the people of one site have its effect.

Each group keeps its own copy of such a *tied* coordinate, so that its density is still a function of its own vector.
The other coordinates are *private*.
"""

from functools import cached_property

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse


def _summing(slots: Int[np.ndarray, "..."], size: int) -> sparse.csr_array:
    """The matrix that adds up the entries which have the same slot."""
    return sparse.csr_array((np.ones(slots.size), (slots.ravel(), np.arange(slots.size))), (size, slots.size))


class Ties:
    """Which groups share each coordinate.

    Args:
        levels: For each group and coordinate, a number from 0. Groups with the same have one value.

    Attributes:
        private: The positions of the coordinates that no two groups share.
        tied: Those of the others.
        size: The number of distinct tied values.
        slots: The place among those of each group's tied coordinates.
        shares: One over the number of groups that have each value, by which its prior counts in each.
    """

    def __init__(self, levels: Int[np.ndarray, "groups group_level"]) -> None:
        counts = levels.max(axis=0) + 1
        self.private = np.flatnonzero(counts == len(levels))
        self.tied = np.flatnonzero(counts < len(levels))
        self.size = int(counts[self.tied].sum())
        self.slots = levels[:, self.tied] + np.cumsum(counts[self.tied]) - counts[self.tied]
        self.shares = np.ones(levels.shape)
        self.shares[:, self.tied] = 1 / np.bincount(self.slots.ravel(), minlength=self.size)[self.slots]

    @classmethod
    def none(cls, groups: int, size: int) -> "Ties":
        """Those of groups that share no coordinate."""
        return cls(np.tile(np.arange(groups)[:, None], (1, size)))

    @cached_property
    def _of_vectors(self) -> sparse.csr_array:
        return _summing(self.slots, self.size)

    @cached_property
    def _of_matrices(self) -> sparse.csr_array:
        return _summing(self.slots[:, :, None] * self.size + self.slots[:, None], self.size**2)

    def summed_vectors(self, vectors: Float[np.ndarray, "chains groups tied"]) -> Float[np.ndarray, "chains size"]:
        """The sum of the groups' vectors, each at its slots."""
        return (self._of_vectors @ vectors.reshape(len(vectors), -1).T).T

    def summed_matrices(
        self, matrices: Float[np.ndarray, "chains groups tied tied"]
    ) -> Float[np.ndarray, "chains size size"]:
        """The sum of the groups' matrices, each at its slots."""
        chains = len(matrices)
        return (self._of_matrices @ matrices.reshape(chains, -1).T).T.reshape(chains, self.size, self.size)

    def values(self, group_level: Float[np.ndarray, "chains groups group_level"]) -> Float[np.ndarray, "chains size"]:
        """The distinct tied values: each the mean of its copies."""
        return self.summed_vectors((group_level * self.shares)[..., self.tied])

    def with_values(
        self, group_level: Float[np.ndarray, "chains groups group_level"], values: Float[np.ndarray, "chains size"]
    ) -> Float[np.ndarray, "chains groups group_level"]:
        """The groups' coordinates with these tied values."""
        changed = group_level.copy()
        changed[..., self.tied] = values[:, self.slots]
        return changed
