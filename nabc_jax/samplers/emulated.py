"""Sample the posterior under an emulator, by importance sampling from a mixture that is fitted again and again.

It starts from the simulations, since a search from the prior may never find a small region.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..emulation.emulator import Emulator, table_of
from ..emulation.fitting import member_logs
from ..numerics.rows import Rows, join, length, resample, take
from ..problem.coordinates import Coordinates
from ..problem.prior import Theta
from .mixture import Mixture, fit_mixture
from .sources import with_free

_MOST_TURNS = 25
_KEPT = 0.2  # the share of a turn's draws that its weights must leave effective
_SWEEPS = 30  # of Metropolis steps, at most, that make resampled draws distinct


def effective(log_weights: np.ndarray) -> float:
    """The effective number of draws with these log weights."""
    return float(np.exp(2 * logsumexp(log_weights) - logsumexp(2 * log_weights)))


def shares(log_weights: np.ndarray) -> np.ndarray:
    """The weights, summing to 1."""
    return np.exp(log_weights - logsumexp(log_weights))


class Weighted(NamedTuple):
    """Proposals with `theta`, `free`, `log_prior`, `log_weight` (prior over proposal) and each member's `logs`."""

    rows: Rows
    tried: int  # those outside the prior's support too

    def log_weights(self, power: float = 1.0) -> np.ndarray:
        """For the prior times this power of the likelihood."""
        return self.rows["log_weight"] + power * self.rows["logs"].mean(axis=1)


class EmulatedPosterior:
    """The prior times an emulator's likelihood."""

    def __init__(self, emulator: Emulator, coordinates: Coordinates, rng: np.random.Generator) -> None:
        self.emulator, self.coordinates, self.rng = emulator, coordinates, rng

    def logs(self, theta: Theta) -> np.ndarray:
        """A column for each member."""
        return member_logs(self.emulator, table_of(self.emulator.shapes, theta)).T

    def weighted(self, mixture: Mixture, count: int) -> Weighted:
        """At least half this many proposals within the prior's support, unless next to none land there."""
        parts, tried = [], 0
        while sum(map(length, parts)) < count / 2 and tried < 200 * count:
            rows, tried = mixture.draw(self.rng, count), tried + count
            theta, log_prior = self.coordinates.from_free(rows["free"])
            parts.append(take(rows | {"theta": theta, "log_prior": log_prior}, np.flatnonzero(np.isfinite(log_prior))))
        rows = join(parts)
        log_proposal = mixture.log_density(rows.pop("point")) + mixture.log_constant
        return Weighted(
            rows | {"log_weight": rows["log_prior"] - log_proposal, "logs": self.logs(rows["theta"])}, tried
        )

    def _refitted(self, rows: Rows, log_weights: np.ndarray) -> tuple[Mixture, float]:
        """A step towards these weights, short enough to keep every mode; and the power of them that it took."""
        enough = min(max(_KEPT * len(log_weights), 20), 0.9 * len(log_weights))
        step = next((x for x in 0.8 ** np.arange(150) if effective(x * log_weights) >= enough), 0.0)
        weights = shares(step * log_weights)
        kept = np.flatnonzero(weights > 0.02 * np.sum(weights**2))
        # With the prior's place taken by the target itself, the mixture is fitted to give even weights.
        return fit_mixture(
            take({"free": rows["free"], "weight": weights, "log_prior": step * rows["log_target"]}, kept), self.rng
        ), step

    def adapted(self, starts: Theta, power: float, count: int) -> Mixture:
        """A proposal for the prior times this power of the likelihood, from the `starts` and turns of `count` draws."""
        rows = with_free(self.coordinates, {"theta": starts}, self.rng)
        logs = power * self.logs(rows["theta"]).mean(axis=1)
        mixture, best, stalled = self._refitted(rows | {"log_target": 0 * logs}, 0.5 * logs)[0], 0.0, 0
        for _ in range(_MOST_TURNS):
            found = self.weighted(mixture, count)
            log_weights = found.log_weights(power)
            log_target = found.rows["log_prior"] + log_weights - found.rows["log_weight"]
            mixture, step = self._refitted(found.rows | {"log_target": log_target}, log_weights)
            best, stalled = max(best, step), (stalled + 1) * (step <= best)
            if step == 1 or (stalled >= 2 and step > 0.3):
                break
        return mixture

    def gathered(self, mixture: Mixture, power: float, wanted: int) -> Weighted:
        """Proposals worth about `wanted` effective draws, if twenty times as many give that."""
        found = self.weighted(mixture, 2 * wanted)
        while (size := effective(found.log_weights(power))) < wanted and length(found.rows) < 20 * wanted:
            more = self.weighted(mixture, int(np.clip(found.tried * (wanted / size - 1), wanted, 6 * wanted)))
            found = Weighted(join([found.rows, more.rows]), found.tried + more.tried)
        return found

    def distinct(self, found: Weighted, mixture: Mixture, power: float, count: int) -> Theta:
        """Equally weighted draws. Any that resampling repeats take Metropolis steps until nearly all differ."""
        picks = resample(shares(found.log_weights(power)), count, self.rng)
        rows = take({part: found.rows[part] for part in ("theta", "free")}, picks)
        heights = (found.rows["log_prior"] + power * found.rows["logs"].mean(axis=1))[picks]
        # Which draws move, and how often, must not depend on their own moves.
        copies, stayed = np.setdiff1d(np.arange(count), np.unique(picks, return_index=True)[1]), np.ones(count, bool)
        scale = 1.5 / np.sqrt(self.coordinates.dimension)
        for _ in range(_SWEEPS):
            if stayed[copies].sum() <= 0.003 * count:
                break
            steps = self.rng.standard_normal(rows["free"].shape) @ mixture.factor.T
            free = rows["free"] + scale * steps * self.rng.choice([1.0, 0.4], (count, 1))
            theta, log_prior = self.coordinates.from_free(free)
            inside = np.flatnonzero(np.isfinite(log_prior))
            if len(inside):
                log_prior[inside] += power * self.logs(take(theta, inside)).mean(axis=1)
            moved = log_prior - heights > -self.rng.standard_exponential(count)
            rows["free"][moved], heights[moved], stayed[moved] = free[moved], log_prior[moved], False
            for name, x in theta.items():
                rows["theta"][name][moved] = x[moved]
            scale *= np.exp(2 * (moved.mean() - 0.6))
        return rows["theta"]
