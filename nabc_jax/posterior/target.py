"""The density that moves leave invariant, with a count of what it has cost."""

from dataclasses import dataclass

import jax
import numpy as np

from ..errors import InputError
from .density import LogDensity, LogValues, Points, Positions
from .proposal import Proposal

GRADIENT_COST = 3  # in evaluations: a pass forward, and one back at twice the price
_MAX_REDRAWS = 20  # of a proposal outside the box. Beyond that the proposal is hopeless, and local moves take over.


@dataclass
class Target:
    """A point on the geometric path from a reference to a density: reference^(1 - beta) * density^beta.

    Attributes:
        density: The end of the path.
        reference: Its start. Without one, the target is the density itself.
        inverse_temperature: beta.
        evaluations: The points at which the density has been evaluated, with a gradient counting as `GRADIENT_COST`.
        record: If it is a list, every batch that is evaluated is added to it, without its extras.
    """

    density: LogDensity
    reference: Proposal | None = None
    inverse_temperature: float = 1.0
    evaluations: int = 0
    record: list[Points] | None = None

    def evaluate(self, positions: Positions) -> Points:
        """Evaluate the density. Whatever is not finite, or lies outside the box, counts as outside the support."""
        self.evaluations += len(positions)
        values, extras = self.density.evaluate(positions)
        values = np.asarray(values, float)
        if values.shape != (len(positions),):
            raise InputError(
                f"A log density must give one value for each of {len(positions)} points, not {values.shape}."
            )
        inside = np.isfinite(values) & self.density.in_box(positions)
        values = np.where(inside, values, -np.inf)
        if self.record is not None:
            self.record.append(Points(positions, values, None))
        return Points(positions, values, jax.tree.map(np.asarray, extras))

    def propose(self, proposal: Proposal, count: int, rng: np.random.Generator) -> tuple[Points, int]:
        """Evaluate draws from a proposal that is cut off at the box. Also returns how many were drawn again."""
        positions = proposal.draw(rng, count)
        redrawn = 0
        for _ in range(_MAX_REDRAWS):
            outside = np.flatnonzero(~self.density.in_box(positions))
            if not len(outside):
                break
            positions[outside] = proposal.draw(rng, len(outside))
            redrawn += len(outside)
        return self.evaluate(positions), redrawn

    def log_density(self, points: Points) -> LogValues:
        """The tempered log density of points that have been evaluated."""
        beta = self.inverse_temperature
        if self.reference is None or beta == 1:
            return points.log_density
        return beta * points.log_density + (1 - beta) * self.reference.log_density(points.positions)

    def gradient(self, positions: Positions) -> Positions:
        """The gradient of the tempered log density, with zero for any entry that is not finite."""
        assert self.density.gradient is not None
        self.evaluations += GRADIENT_COST * len(positions)
        gradient = np.asarray(self.density.gradient(positions), float)
        beta = self.inverse_temperature
        if self.reference is not None and beta < 1:
            gradient = beta * gradient + (1 - beta) * self.reference.gradient(positions)
        return np.where(np.isfinite(gradient), gradient, 0.0)
