"""A problem's prior."""

from functools import cached_property

from jaxtyping import Array, Float

from .coordinates import Coordinates
from .joint_law import Entry, JointLaw, Theta

__all__ = ["Entry", "Prior", "Theta"]


class Prior(JointLaw):
    """A joint law, with numpyro's maps between its draws and unconstrained coordinates."""

    @cached_property
    def _plain(self) -> Coordinates:
        return Coordinates(self, plain=True)

    @property
    def dimension(self) -> int:
        """The number of unconstrained coordinates under numpyro's maps. Samplers use those of `coordinates.py`."""
        return self._plain.dimension

    def to_free(self, theta: Theta) -> Float[Array, " dimension"]:
        """The unconstrained coordinates of a draw."""
        return self._plain.free_of(theta, theta)

    def from_free(self, free: Float[Array, " dimension"]) -> tuple[Theta, Float[Array, ""]]:
        """The draw at some unconstrained coordinates, and their log density: -inf outside the support."""
        return self._plain.theta_of(free)
