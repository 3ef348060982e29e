"""The posterior of one data set."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Int

from ...checks.accuracy.errors import PosteriorDraws
from ...data.data_sets import DataSets
from ...estimators.interface import LearntLikelihood
from ...estimators.parameters import Parameters
from ...estimators.region import LEANING
from ...numerics.rows import join, length, resample, take
from ...posterior.evidence import LogEvidence
from ...posterior.sampler import SamplerSettings, sample
from ...posterior.tempering import MAX_EVALUATIONS, Particles, temper
from ...posterior.weights import effective_sample_size, log_mean_weight, normalize_weights
from ...problem.priors.prior import Theta
from .base import FEWEST_DRAWS, Plan, Posterior, Sampled, Starts
from .density import posterior_density
from .proposals import from_kernels, positions_in_support, straddling

_STARTS = 4096  # of the latest simulations, from which the posterior is sought
_ROUGH_EVALUATIONS = 60  # for each particle, at most. Rough draws need not be right, and a later round corrects them.
_MOST_WEIGHED = 250_000_000  # observed values, over all the final sampler's evaluations: up to half an hour of a core
_FEWEST_EVALUATIONS = 50_000  # that it may have even so, which are ample for a plain posterior of a few parameters
_ROUGH_SHARE = 0.25  # of those, for rough draws
_LEAST_REWEIGHTED_POWER = 0.5  # from a lower power, too few particles would carry the posterior's weight
_ROWS_KEPT = 8.0  # times the power, as a share of all. Chance then shifts the particles by a third of their sd.
_FEWEST_ROWS = 400  # to which data are thinned
_SPARE_FALL = 1.0  # in tempered log likelihood. Under a normal law, the mean lies half the dimension below the peak.
_STRADDLING_SHARE = 0.5  # of a round, if the posterior leans on the edge of the region
_NEAREST_SHARE = 0.25  # of a round, about the simulations that lie nearest to the data
_ANALYSED_DRAWS = 4000  # from which the errors are worked out, at most
_LEAST_REWEIGHTED_ESS = 100  # below which the evidence under another likelihood takes particles of its own
_MOST_CANDIDATES = 20_000  # held-out simulations that are weighed, to find those nearby


class SinglePosterior(Posterior):
    """Tempered particles plan the rounds, and Markov chains give the final draws."""

    def _most_evaluations(self, observed: DataSets) -> int:
        """So that chains which mix poorly on long data end with a failed check, and do not run for many hours."""
        values = observed.rows.size if self.settings.weighs_rows else 1
        return int(np.clip(_MOST_WEIGHED // max(values, 1), _FEWEST_EVALUATIONS, MAX_EVALUATIONS))

    def particles(
        self, likelihood: LearntLikelihood, observed: DataSets, starts: Theta, power: float, rng: np.random.Generator
    ) -> Particles:
        """Rough draws under a power of the likelihood. They use no gradient, which would take seconds to compile."""
        density = replace(posterior_density(self.target, self.shapes, likelihood, observed, power), gradient=None)
        positions = self.target.coordinates().to_free(take(starts, slice(-_STARTS, None)), rng)
        count = self.settings.particles
        most = min(_ROUGH_EVALUATIONS * count, int(_ROUGH_SHARE * self._most_evaluations(observed)))
        return temper(density, positions, rng, count, most)

    def rough_draws(
        self, likelihood: LearntLikelihood, observed: DataSets, starts: Starts, power: float, rng: np.random.Generator
    ) -> Theta:
        return self.particles(likelihood, observed, starts.simulated, power, rng).extras["theta"]

    def _particles_from_some_rows(
        self, likelihood: LearntLikelihood, observed: DataSets, starts: Theta, power: float, rng: np.random.Generator
    ) -> Particles:
        """Under a low power, a sample of many rows points the way as well as all of them, and far faster."""
        count = observed.rows.shape[1]
        thinned = likelihood.thinned(observed, max(int(_ROWS_KEPT * power * count), _FEWEST_ROWS))
        weight = count / thinned.rows.shape[1] if count else 1.0
        particles = self.particles(likelihood, thinned, starts, weight * power, rng)
        member_log_probs = weight * particles.extras["member_log_probs"]
        return replace(particles, extras=particles.extras | {"member_log_probs": member_log_probs})

    def _widened(
        self, likelihood: LearntLikelihood, observed: DataSets, starts: Theta, rng: np.random.Generator
    ) -> tuple[Particles, float]:
        """Particles about the posterior, and the power of the likelihood that spreads them.

        A likelihood may level off, as it does in a scale. Under a wide prior a low power then puts nearly all the mass
        far out. So the power doubles while the particles lie much further below their best than a normal law's would.
        """
        power = self.settings.power
        while True:
            particles = self._particles_from_some_rows(likelihood, observed, starts, power, rng)
            log_likelihood = particles.extras["member_log_probs"].mean(axis=1)
            usual_fall = (particles.positions.shape[1] / 2 + _SPARE_FALL) / power
            if power >= _LEAST_REWEIGHTED_POWER or log_likelihood.max() - log_likelihood.mean() < usual_fall:
                return particles, power
            starts = particles.extras["theta"]
            power *= 2

    def _plan(self, particles: Particles, power: float, rng: np.random.Generator) -> Plan:
        """The plan to simulate at the particles themselves."""
        theta = particles.extras["theta"]
        weights = normalize_weights((1 - power) * particles.extras["member_log_probs"].mean(axis=1))
        posterior = take(theta, resample(weights, len(weights), rng))
        parameters = self.flatten(posterior)
        sd = parameters.std(axis=0)
        if power < _LEAST_REWEIGHTED_POWER:  # as if the posterior were normal
            sd = self.flatten(theta).std(axis=0) * power**0.5

        def draw(count: int) -> Theta:
            return take(theta, np.resize(rng.permutation(len(weights)), count))

        return Plan(draw, theta, posterior, parameters.mean(axis=0), sd)

    def plan_round(
        self,
        likelihood: LearntLikelihood,
        observed: DataSets,
        starts: Starts,
        nearest: Theta | None,
        rng: np.random.Generator,
    ) -> Plan:
        """The tempered posterior points the way. It is quick, and may be wrong.

        The nearest simulations, which are plain ABC, are slow but hard to mislead. The next region holds both, so that
        either can correct the other.
        """
        coordinates = self.target.coordinates()
        particles, power = self._widened(likelihood, observed, starts.simulated, rng)
        plan = self._plan(particles, power, rng)
        size = len(particles.positions)
        region_draws = [plan.region_draws]
        others: list[tuple[float, Callable[[int], Theta]]] = []  # shares of the round, and where they come from
        if likelihood.region.edge_share(self.flatten(plan.posterior)) > LEANING:
            simulated = positions_in_support(coordinates, starts.simulated, rng)
            if (beyond := straddling(coordinates, particles.positions, simulated, rng)) is not None:
                region_draws.append(take(beyond, slice(size)))
                others.append((_STRADDLING_SHARE, lambda count: take(beyond, np.arange(count) % length(beyond))))
        if nearest is not None and len(centres := positions_in_support(coordinates, nearest, rng)) > 1:
            region_draws.append(take(nearest, rng.integers(length(nearest), size=int(_NEAREST_SHARE * size))))
            others.append((_NEAREST_SHARE, lambda count: from_kernels(coordinates, centres, count, rng)))

        def draw(count: int) -> Theta:
            # Where the particles would repeat many times, more of the round comes from kernels about them.
            of_kernels = max(int(self.settings.kernel_share * count), (count - 2 * size) // 3)
            parts = [source(int(share * count)) for share, source in others]
            parts += [from_kernels(coordinates, particles.positions, of_kernels, rng), plan.draw(count)]
            return take(join(parts), rng.permutation(count))

        return plan._replace(draw=draw, region_draws=join(region_draws))

    def plan_check(
        self, likelihood: LearntLikelihood, observed: DataSets, starts: Starts, rng: np.random.Generator
    ) -> Plan:
        power = self.settings.check_power
        return self._plan(self.particles(likelihood, observed, starts.simulated, power, rng), power, rng)

    def nearby(
        self, likelihood: LearntLikelihood, observed: DataSets, parameters: Parameters, fewest: int, most: int
    ) -> Int[np.ndarray, " nearby"]:
        candidates = np.flatnonzero(likelihood.region.contains(parameters))[-_MOST_CANDIDATES:]
        if not len(candidates) or not most:
            return candidates[:0]
        log_probs = likelihood.log_prob(parameters[candidates], likelihood.encode(observed))
        count = np.count_nonzero(log_probs > log_probs.max() - self.settings.reach * (2 + parameters.shape[1]))
        return np.sort(candidates[np.argsort(-log_probs)[: int(np.clip(count, fewest, most))]])[::-1]

    def sample(
        self, likelihood: LearntLikelihood, observed: DataSets, starts: Starts, draws: int, rng: np.random.Generator
    ) -> Sampled:
        density = posterior_density(self.target, self.shapes, likelihood, observed, 1.0)
        positions = self.target.coordinates().to_free(starts.last or starts.simulated, rng)
        settings = SamplerSettings(max(draws, FEWEST_DRAWS), max_evaluations=self._most_evaluations(observed))
        found = sample(density, positions, rng, settings)
        some = take(found.extras, slice(_ANALYSED_DRAWS))
        varying = {name: some["theta"][name] for name in self.target.prior.varying}
        parameters = self.flatten(some["theta"])
        analysed = PosteriorDraws(varying, None, parameters[:, None], some["member_log_probs"][:, None])
        assert found.log_evidence is not None and found.log_evidence_error is not None
        log_evidence = found.log_evidence, found.log_evidence_error
        sampled = Sampled(
            found.extras["theta"],
            analysed,
            found.diagnostics,
            log_evidence,
            lambda other: LogEvidence(*self._log_evidence_under(other, observed, sampled, rng)),
        )
        return sampled

    def _log_evidence_under(
        self, other: LearntLikelihood, observed: DataSets, sampled: Sampled, rng: np.random.Generator
    ) -> tuple[float, float]:
        assert sampled.log_evidence is not None
        log_evidence, error = sampled.log_evidence
        of_sampled = sampled.draws.member_log_probs[:FEWEST_DRAWS, 0].mean(axis=1)
        log_weights = other.log_prob(sampled.draws.parameters[:FEWEST_DRAWS, 0], other.encode(observed)) - of_sampled
        size = effective_sample_size(log_weights)
        if size >= _LEAST_REWEIGHTED_ESS:
            variance = max(1 / size - 1 / len(log_weights), 0.0)
            return log_evidence + log_mean_weight(log_weights), float(np.sqrt(error**2 + variance))
        particles = self.particles(other, observed, sampled.theta, 1.0, rng)
        return particles.log_evidence, particles.log_evidence_error
