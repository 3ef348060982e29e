"""Sample the posterior under an emulator: tempered SMC finds it, and importance sampling weighs it.

It starts from the simulations, since a search from the prior may never find a small region.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..emulation.emulator import Emulator, table_of
from ..emulation.fitting import member_logs
from ..numerics.rows import Rows, join, length, resample, take
from ..problem.coordinates import Coordinates
from ..problem.prior import Theta
from .mixture import Mixture, fit_mixture
from .sources import with_free

_MOST_STAGES, _STAGE_SWEEPS = 60, 3
_SWEEPS = 30  # of Metropolis steps, at most, that make resampled draws distinct


def effective(log_weights: np.ndarray) -> float:
    """The effective number of draws with these log weights."""
    return float(1 / np.sum(shares(log_weights) ** 2))


def shares(log_weights: np.ndarray) -> np.ndarray:
    """The weights, summing to 1."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def _step(logs: np.ndarray, most: float, kept: float) -> float:
    """The highest power of these weights, up to `most`, that leaves this share of the draws effective."""
    powers = most * 0.75 ** np.arange(200)
    return next((power for power in powers if effective(power * logs) >= kept * len(logs)), powers[-1])


class Weighted(NamedTuple):
    """Proposals with `theta`, `free`, `log_prior`, `log_weight` (prior over proposal) and each member's `logs`."""

    rows: Rows
    tried: int  # those outside the prior's support too

    def log_weights(self) -> np.ndarray:
        """For the posterior."""
        return self.rows["log_weight"] + self.rows["logs"].mean(axis=1)


class EmulatedPosterior:
    """The prior times an emulator's likelihood."""

    def __init__(self, emulator: Emulator, coordinates: Coordinates, rng: np.random.Generator) -> None:
        self.emulator, self.coordinates, self.rng = emulator, coordinates, rng

    def logs(self, theta: Theta) -> np.ndarray:
        """A column for each member."""
        return member_logs(self.emulator, table_of(self.emulator.shapes, theta)).T

    def drawn(self, mixture: Mixture, count: int) -> tuple[Rows, int]:
        """At least half this many proposals within the support, unless next to none land there; and all tries."""
        parts, tried = [], 0
        while sum(map(length, parts)) < count / 2 and tried < 200 * count:
            rows, tried = mixture.draw(self.rng, count), tried + count
            theta, log_prior = self.coordinates.from_free(rows["free"])
            parts.append(take(rows | {"theta": theta, "log_prior": log_prior}, np.flatnonzero(np.isfinite(log_prior))))
        return join(parts), tried

    def weighted(self, mixture: Mixture, count: int) -> Weighted:
        """Those proposals with their weights."""
        rows, tried = self.drawn(mixture, count)
        log_proposal = mixture.log_density(rows.pop("point")) + mixture.log_constant
        return Weighted(
            rows | {"log_weight": rows["log_prior"] - log_proposal, "logs": self.logs(rows["theta"])}, tried
        )

    def _heights(self, free: np.ndarray, power: float) -> Rows:
        """These points with their `theta` and `height`: the log prior plus this power of the log likelihood."""
        theta, log_prior = self.coordinates.from_free(free)
        inside, logs = np.flatnonzero(np.isfinite(log_prior)), np.zeros(len(free))
        if len(inside):
            logs[inside] = self.logs(take(theta, inside)).mean(axis=1)
        return {"free": free, "theta": theta, "height": log_prior + power * logs, "log_likelihood": logs}

    def _swept(
        self, rows: Rows, scale: float, level: Callable[[Rows], np.ndarray], new: Callable[[np.ndarray], Rows]
    ) -> tuple[Rows, np.ndarray]:
        """One Metropolis step each, along the gap between two of the other points (ter Braak, 2006); and which moved.

        A whole gap, taken now and then, carries a point from one mode to another.
        """
        free, rng = rows["free"], self.rng
        lengths = rng.choice([scale, scale / 4, 1.0], (len(free), 1), p=[0.6, 0.3, 0.1])
        steps = free[rng.permutation(len(free))] - free[rng.permutation(len(free))]
        trials = new(free + lengths * (steps + 1e-3 * free.std(axis=0) * rng.standard_normal(free.shape)))
        moved = level(trials) - level(rows) > -rng.standard_exponential(len(free))
        return take(join([rows, trials]), np.arange(len(free)) + len(free) * moved), moved

    def annealed(self, starts: Theta, power: float, count: int) -> Rows:
        """Equally weighted draws from the prior times this power of the likelihood, by way of the better `starts`."""
        rows = with_free(self.coordinates, {"theta": starts}, self.rng)
        logs = self.logs(rows["theta"]).mean(axis=1)
        first = fit_mixture(rows | {"weight": shares(_step(logs, power / 2, 0.3) * logs), "log_prior": 0.0}, self.rng)

        def new(free: np.ndarray) -> Rows:
            return self._heights(free, power) | {"start": first.log_density(first.whitened(free))}

        rows, reached, scale = new(self.drawn(first, count)[0]["free"]), 0.0, 1.2 / np.sqrt(self.coordinates.dimension)
        for stage in range(1, _MOST_STAGES + 1):
            gains = rows["height"] - rows["start"]
            step = _step(gains, 1 - reached, 0.5) if stage < _MOST_STAGES else 1 - reached
            rows, reached = take(rows, resample(shares(step * gains), count, self.rng)), reached + step
            for _ in range(_STAGE_SWEEPS * (1 + (reached > 1 - 1e-9))):
                rows, moved = self._swept(
                    rows, scale, lambda x, at=reached: at * x["height"] + (1 - at) * x["start"], new
                )
                scale *= np.exp(2 * (moved.mean() - 0.35))
            if reached > 1 - 1e-9:
                break
        return rows

    def proposal(self, rows: Rows) -> Mixture:
        """A mixture for annealed draws. Their own density takes the prior's place, so that it gives even weights."""
        return fit_mixture(
            {"free": rows["free"], "weight": np.ones(length(rows)), "log_prior": rows["height"]}, self.rng
        )

    def gathered(self, mixture: Mixture, wanted: int, found: Weighted | None = None) -> Weighted:
        """Proposals worth about `wanted` effective draws, with any already `found`, if eight times as many do."""
        found = found or self.weighted(mixture, 2 * wanted)
        while (size := effective(found.log_weights())) < wanted and length(found.rows) < 8 * wanted:
            more = self.weighted(mixture, int(np.clip(found.tried * (wanted / size - 1), wanted / 4, 3 * wanted)))
            found = Weighted(join([found.rows, more.rows]), found.tried + more.tried)
        return found

    def distinct(self, found: Weighted, count: int) -> Theta:
        """Equally weighted posterior draws, which take Metropolis steps until next to none repeats another."""
        picks = resample(shares(found.log_weights()), max(count, 1000), self.rng)
        logs = found.rows["logs"].mean(axis=1)
        rows = {"free": found.rows["free"], "theta": found.rows["theta"], "height": found.rows["log_prior"] + logs}
        rows, scale = take(rows | {"log_likelihood": logs}, picks), 1.0 / np.sqrt(self.coordinates.dimension)
        for _ in range(_SWEEPS):
            if len(np.unique(rows["free"][:, 0])) > 0.995 * len(picks):
                break
            rows, moved = self._swept(rows, scale, lambda x: x["height"], lambda free: self._heights(free, 1.0))
            scale *= np.exp(3 * (moved.mean() - 0.5))
        return take(rows["theta"], slice(count))
