"""Sample the posterior under an emulator: tempered SMC finds it, and importance sampling weighs it.

It starts from the simulations, since a search from the prior may never find a small region.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..abc.sources import with_free
from ..estimators.interface import table_of
from ..numerics.rows import Rows, join, length, resample, take
from ..posterior.mixture import Mixture, fit_mixture
from ..problem.priors.coordinates import Coordinates
from ..problem.priors.prior import Theta
from ..results.emulator import Emulator

_MOST_STAGES, _STAGE_SWEEPS = 60, 3  # of tempering, and the Metropolis steps in each
_PARTICLES = 768  # of adaptive importance sampling, which is as few as a mixture can be fitted to in ten dimensions
_MOST_ADAPTATIONS = 25
_KEPT = 0.2  # the share of its particles that a step of it leaves effective
_NUDGE = 0.03  # of the gap between two draws: a step that parts repeats, and is nearly always accepted
_TAIL = 10.0  # in log prior density, how much further out than its guides a simulation may lie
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


def plausible(log_prior: np.ndarray, of_guides: np.ndarray) -> np.ndarray:
    """The positions of the draws at which the simulator may be called, as it is at the guides."""
    return np.flatnonzero(log_prior >= min(of_guides.min() - _TAIL, log_prior.max()))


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
        table, correction = table_of(self.emulator.shapes, theta), self.emulator.correction
        logs = self.emulator.member_logs(table)
        return (logs if correction is None else correction(logs, table)).T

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
        self,
        rows: Rows,
        scale: float,
        level: Callable[[Rows], np.ndarray],
        new: Callable[[np.ndarray], Rows],
        jumps: bool = True,
    ) -> tuple[Rows, np.ndarray]:
        """One Metropolis step each, along the gap between two of the other points (ter Braak, 2006); and which moved.

        A whole gap, taken now and then, carries a point from one mode to another.
        """
        free, rng = rows["free"], self.rng
        lengths = rng.choice([scale, scale / 4, 1.0 if jumps else scale], (len(free), 1), p=[0.6, 0.3, 0.1])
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

    def adapted(self, starts: Theta, power: float) -> Rows:
        """As `annealed`, with a tenth of its evaluations: a mixture is fitted again and again to its own weighted
        draws.
        """
        starts = take(starts, self.rng.permutation(length(starts))[:_PARTICLES])
        rows = with_free(self.coordinates, {"theta": starts}, self.rng)
        logs = self.logs(rows["theta"]).mean(axis=1)
        rows, ended = (
            rows | {"weight": shares(_step(logs, power, _KEPT) * logs), "log_prior": np.zeros(len(logs))},
            False,
        )
        for _ in range(_MOST_ADAPTATIONS):
            picks, counts = np.unique(resample(rows["weight"], _PARTICLES, self.rng), return_counts=True)
            found = self.weighted(fit_mixture(take(rows, picks) | {"weight": 1.0 * counts}, self.rng), _PARTICLES).rows
            logs = found["logs"].mean(axis=1)
            gains, height = found["log_weight"] + power * logs, found["log_prior"] + power * logs
            step = _step(gains, 1.0, _KEPT)
            rows = {"free": found["free"], "theta": found["theta"], "log_likelihood": logs, "height": height}
            rows |= {"weight": shares(step * gains), "log_prior": height - (1 - step) * gains}
            if step == 1 and (ended or effective(gains) > 2 * _KEPT * len(gains)):
                break
            ended = step == 1
        return take(rows, resample(rows["weight"], _PARTICLES, self.rng))

    def around(self, theta: Theta, count: int) -> Theta:
        """Draws from kernels about these parameters.

        Their tails are heavy, so those far out in the prior's are dropped.
        """
        rows = with_free(self.coordinates, {"theta": theta}, self.rng)
        picks, counts = np.unique(rows["free"], return_index=True, return_counts=True, axis=0)[1:]
        drawn = self.drawn(fit_mixture(take(rows, picks) | {"weight": 1.0 * counts}, self.rng), 2 * count + 16)[0]
        return take(drawn["theta"], np.resize(plausible(drawn["log_prior"], rows["log_prior"]), count))

    def proposal(self, rows: Rows) -> Mixture:
        """A mixture for annealed draws. Their own density takes the prior's place, so that it gives even weights."""
        picks, counts = np.unique(rows["free"], return_index=True, return_counts=True, axis=0)[1:]
        return fit_mixture(
            {"free": rows["free"][picks], "weight": 1.0 * counts, "log_prior": rows["height"][picks]}, self.rng
        )

    def gathered(self, mixture: Mixture, wanted: int, found: Weighted | None = None) -> Weighted:
        """Proposals worth about `wanted` effective draws, with any already `found`, if eight times as many do."""
        found = found or self.weighted(mixture, 2 * wanted)
        while (size := effective(found.log_weights())) < wanted and length(found.rows) < 8 * wanted:
            more = self.weighted(mixture, int(np.clip(found.tried * (wanted / size - 1), wanted / 4, 3 * wanted)))
            found = Weighted(join([found.rows, more.rows]), found.tried + more.tried)
        return found

    def distinct(self, found: Weighted, count: int, costly: bool = False) -> Theta:
        """Equally weighted posterior draws, which take Metropolis steps until next to none repeats another.

        If the likelihood is `costly`, only the repeats move, by steps too short to change the posterior.
        """
        picks = resample(shares(found.log_weights()), max(count, 1000), self.rng)
        logs = found.rows["logs"].mean(axis=1)
        rows = {"free": found.rows["free"], "theta": found.rows["theta"], "height": found.rows["log_prior"] + logs}
        rows, scale = take(rows | {"log_likelihood": logs}, picks), 1.0 / np.sqrt(self.coordinates.dimension)
        for _ in range(_SWEEPS):
            if len(first := np.unique(rows["free"][:, 0], return_index=True)[1]) > 0.995 * len(picks):
                break
            if costly:
                repeats = take(rows, at := np.setdiff1d(np.arange(len(picks)), first))
                moved = self._swept(
                    repeats, _NUDGE, lambda x: x["height"], lambda free: self._heights(free, 1.0), jumps=False
                )[0]
                rows = take(join([take(rows, first), moved]), np.argsort(np.r_[first, at]))
                continue
            rows, moved = self._swept(rows, scale, lambda x: x["height"], lambda free: self._heights(free, 1.0))
            scale *= np.exp(3 * (moved.mean() - 0.5))
        return take(rows["theta"], slice(count))
