"""From a log density and starting points to draws and their diagnostics."""

import math
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from ..errors import InputError
from ..numerics.rows import join, take
from .chains import Chains
from .density import Extras, LogDensity, Points
from .diagnostics import Diagnostics, ess_and_r_hat
from .evidence import bridge_sampling
from .flat import FlatChains
from .target import Target
from .tempering import MAX_EVALUATIONS, temper

_TARGET_SHARE = 0.75  # of the draws: the least ESS over ten coordinates of independent draws nearly always reaches it
_FEWEST_SWEEPS = 4  # from which R-hat can be worked out at all
_FIRST_LOOK = 32  # sweeps, below which a chain's halves are too short to show an autocorrelation
_LEAST_GAP = 8  # sweeps between two diagnoses
_LEAST_GROWTH = 0.05  # of the chains between two diagnoses, whose cost grows with their length
_STRAGGLERS = 0.1  # the share of the monitored columns that may lag, if none of them is essential
_FAR_PAST = 2.0  # times the target, which the other columns must then have reached
_STORED = 3  # times the draws: the most states that are held in memory with their extras


@dataclass(frozen=True)
class SamplerSettings:
    """How much to sample.

    Attributes:
        draws: How many to return.
        particles: Of the tempering. The default fits a covariance in 30 dimensions, and holds a mode of 1% by ten.
        target_ess: The effective sample size at which to stop. By default three quarters of the draws.
        max_evaluations: The chains stop here, trusted or not, and may overrun by a few batches. It includes the
            tempering. A gradient counts as three.
        enough_evaluations: Once the chains have spent this, or half of `max_evaluations`, trusted draws will do even
            though they fall short of the target. The default is about half a minute of a learnt likelihood.
        least_ess: Below this, or half the draws or the target if that is less, the draws are not trusted. At 200 the
            error of a mean is 0.07 sd.
        max_r_hat: From this on, the draws are not trusted. With dozens of chains, 1.05 implies several hundred
            effective draws.
    """

    draws: int
    particles: int = 1024
    target_ess: float | None = None
    max_evaluations: int = MAX_EVALUATIONS
    enough_evaluations: int = 100_000
    least_ess: float = 200.0
    max_r_hat: float = 1.05

    def __post_init__(self) -> None:
        for name in ("draws", "particles", "target_ess", "max_evaluations"):
            value = getattr(self, name)
            if value is not None and not value > 0:
                raise InputError(f"{name} must be positive, not {value}.")

    @property
    def wanted_ess(self) -> float:
        """`target_ess`, or its default."""
        return _TARGET_SHARE * self.draws if self.target_ess is None else self.target_ess


@dataclass(frozen=True)
class Draws:
    """Equally weighted draws, in random order.

    Attributes:
        positions: The draws.
        log_density: The log density at each.
        extras: What the density gave beside it.
        diagnostics: How well the chains mixed.
        log_evidence: The logarithm of the density's integral. `run_chains` alone gives None.
        log_evidence_error: Its standard error.
    """

    positions: Float[np.ndarray, "draws dimension"]
    log_density: Float[np.ndarray, " draws"]
    extras: Extras
    diagnostics: Diagnostics
    log_evidence: float | None = None
    log_evidence_error: float | None = None


class _Trace:
    """The run of some chains: all that is monitored, and the states at a stride that doubles to bound the memory."""

    def __init__(self, chains: Chains, draws: int) -> None:
        self.chains = chains
        self.draws = draws
        self.count = len(chains.monitored)
        self.monitored: list[Float[np.ndarray, "chains columns"]] = []
        self._states: list[Points] = []
        self._stride = 1

    @property
    def sweeps(self) -> int:
        return len(self.monitored)

    def advance(self) -> None:
        self.chains.sweep()
        if self.sweeps % self._stride == 0:
            self._states.append(self.chains.points)
        self.monitored.append(self.chains.monitored)
        if len(self._states) > max(_STORED * self.draws / self.count, _FIRST_LOOK):
            self._states = self._states[::2]
            self._stride *= 2

    def thinned(self) -> Points:
        """The draws, evenly spaced along each chain, and then shuffled."""
        places = np.arange(self.draws) * (self.count * len(self._states)) // self.draws
        chain, sweep = np.divmod(places, len(self._states))
        return take(join(self._states), self.chains.rng.permutation(sweep * self.count + chain))


def _diagnose(trace: _Trace, settings: SamplerSettings) -> tuple[Diagnostics, float]:
    """The diagnostics of a run, and the share of the wanted effective sample size that it has reached."""
    sizes, r_hats = ess_and_r_hat(np.stack(trace.monitored))
    size = float(sizes.min())
    r_hat = float(r_hats.max())
    least = min(settings.least_ess, settings.draws / 2, settings.wanted_ess)
    trusted = size >= least and r_hat < settings.max_r_hat
    # Once nearly all the columns are far past the target, more sweeps would do little for the few that lag.
    nearly_all = min(sizes[trace.chains.essential].min(initial=np.inf), np.quantile(sizes, _STRAGGLERS))
    progress = max(size, float(nearly_all) / _FAR_PAST) / settings.wanted_ess
    size = min(size, float(settings.draws))
    return Diagnostics(size, r_hat, trace.count, trace.sweeps, trace.chains.evaluations, trusted), progress


def _run(chains: Chains, settings: SamplerSettings, enough_evaluations: float) -> Draws | None:
    """Run the chains with their present moves. None if they changed those, and must begin again."""
    trace = _Trace(chains, settings.draws)
    least_sweeps = math.ceil(chains.least_states(settings.draws, settings.wanted_ess) / trace.count)
    next_look = max(least_sweeps, _FIRST_LOOK)
    while True:
        was_cheap = chains.evaluations < enough_evaluations
        trace.advance()
        exhausted = chains.evaluations >= settings.max_evaluations and trace.sweeps >= _FEWEST_SWEEPS
        is_dear = chains.evaluations >= enough_evaluations
        just_became_dear = was_cheap and is_dear and trace.sweeps >= max(least_sweeps, _FIRST_LOOK)
        if not (exhausted or just_became_dear or trace.sweeps >= next_look):
            continue
        diagnostics, progress = _diagnose(trace, settings)
        if not exhausted and chains.restart(diagnostics):
            return None
        if exhausted or (diagnostics.trusted and (progress >= 1 or is_dear)):
            return Draws(*trace.thinned(), diagnostics)
        # Look again half way to where the target should be met, but before the chains are half as long again.
        growth = np.clip((1 / progress - 1) / 2, _LEAST_GROWTH, 0.5)
        next_look = trace.sweeps + max(int(growth * trace.sweeps), _LEAST_GAP)


def run_chains(chains: Chains, settings: SamplerSettings) -> Draws:
    """Run Markov chains until their draws are trusted and reach the target effective sample size.

    Trusted draws that fall short of the target are returned after `enough_evaluations`. Chains that cannot be trusted
    may change to stronger moves, and run on to `max_evaluations`: only then does the result say `trusted=False`.
    """
    enough_evaluations = min(chains.evaluations + settings.enough_evaluations, settings.max_evaluations / 2)
    draws = None
    while draws is None:
        draws = _run(chains, settings, enough_evaluations)
    return draws


def sample(
    density: LogDensity,
    starts: Float[np.ndarray, "starts dimension"],
    rng: np.random.Generator,
    settings: SamplerSettings,
) -> Draws:
    """Draw from a density: `temper` finds it from the starts, and Markov chains then sample it and check themselves.

    Raises:
        InputError: If the density is finite at none of the starts.
    """
    particles = temper(density, starts, rng, settings.particles, settings.max_evaluations * 3 // 4)
    target = Target(density, evaluations=particles.evaluations)
    points = Points(particles.positions, particles.log_density, particles.extras)
    chains = FlatChains(target, points, rng, settings.draws, settings.max_evaluations)
    draws = run_chains(chains, settings)
    log_evidence, error = bridge_sampling(
        chains.independence.proposed_log_weights,
        chains.independence.log_weights(Points(draws.positions, draws.log_density, None)),
        draws.diagnostics.effective_sample_size,
    )
    # Tempering that was cut short may have lost a mode, which the chains cannot notice.
    diagnostics = replace(draws.diagnostics, trusted=draws.diagnostics.trusted and particles.finished)
    return replace(draws, diagnostics=diagnostics, log_evidence=log_evidence, log_evidence_error=error)
