"""Find a density from rough starting points, by sequential Monte Carlo with adaptive tempering."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from ..errors import InputError
from ..numerics.rows import join, resample, take
from .density import Extras, LogDensity, LogValues, Points, Positions
from .diagnostics import normal_scores
from .evidence import bridge_sampling
from .moves import Independence, local_moves
from .proposal import Proposal, fit_proposal
from .search import find_missed_mass
from .target import Target
from .weights import effective_sample_size, log_mean_weight, next_temperature, normalize_weights

MAX_EVALUATIONS = 2_000_000  # by default: ten minutes of a learnt likelihood, and twice what a deep funnel may need
_STARTS_ESS = 0.3  # the share of the starts left effective by their weights: enough to fit a mixture to
_STAGE_ESS = 0.5  # the share of the particles left effective by a stage, as is usual
_POINTS_PER_DIMENSION = 10  # the fewest within the support from which a covariance is taken
_MAX_SEARCHES = 20  # batches of draws in which to find that many
_STAGE_CORRELATION = 0.35  # with the particles before the moves, at which a stage ends. Later stages move them further.
_FINAL_CORRELATION = 0.2  # the same for the last stage
_MAX_STEPS = 12  # in a stage. Particles in modes that no move connects never decorrelate.
_WALK_ACCEPTANCE = 0.35  # of independence moves, below which a random walk is worth its one evaluation
_WALK_HEAVY_SHARE = 0.01  # of the target that the proposal misses, above which it is too
_GRADIENT_ACCEPTANCE = 0.12  # below which a Hamiltonian path is worth its thirty
_MAX_REPEATS = 4  # of the tempering, each time that more mass turns up
_MISSED_SHARE = 0.3  # of the next reference, for that mass: it may be slight, or most of the density
_MAX_LEADS = 20_000  # evaluated points that are searched for it. The earliest are the most widely spread.


@dataclass(frozen=True)
class Particles:
    """Equally weighted, approximate draws from a density. Some may repeat.

    Attributes:
        positions: The draws.
        log_density: The log density at each.
        extras: What `LogDensity.evaluate` gave beside it.
        log_evidence: The logarithm of the density's integral.
        log_evidence_error: Its standard error.
        evaluations: What the particles cost.
        finished: False if the evaluations ran out, so that the path ended early. The particles are then far too wide.
    """

    positions: Float[np.ndarray, "particles dimension"]
    log_density: Float[np.ndarray, " particles"]
    extras: Extras
    log_evidence: float
    log_evidence_error: float
    evaluations: int
    finished: bool


def _inside(points: Points) -> Points:
    return take(points, np.flatnonzero(np.isfinite(points.log_density)))


def _usable_starts(target: Target, starts: Positions, count: int, rng: np.random.Generator) -> Points:
    """Evaluate about `count` distinct starts, or more if few lie in the support, and keep those that do."""
    starts = rng.permutation(np.unique(starts[np.isfinite(starts).all(axis=1)], axis=0))
    enough = _POINTS_PER_DIMENSION * starts.shape[1]
    parts: list[Points] = []
    for first in range(0, len(starts), count):
        parts.append(_inside(target.evaluate(starts[first : first + count])))
        if sum(len(part.positions) for part in parts) >= enough:
            break
    if not any(len(part.positions) for part in parts):
        raise InputError(
            f"The log density is not finite at any of the {len(starts):,} distinct starting points, so the sampler has "
            "nowhere to begin. At least one must lie within the support."
        )
    usable = join(parts)
    if len(usable.positions) >= enough and np.ptp(usable.positions, axis=0).all():
        return usable
    return _scattered(target, usable, np.where(np.ptp(starts, axis=0) > 0, starts.std(axis=0), 1.0), count, rng)


def _scattered(
    target: Target, usable: Points, scales: Float[np.ndarray, " dimension"], count: int, rng: np.random.Generator
) -> Points:
    """Add points about starts that are too few to show a spread, ever closer until enough lie in the support."""
    wanted = len(usable.positions) + _POINTS_PER_DIMENSION * len(scales)
    for search in range(_MAX_SEARCHES):
        centres = rng.choice(usable.positions, count)
        scattered = centres + scales / 2**search * rng.standard_normal(centres.shape)
        usable = join([usable, _inside(target.evaluate(scattered))])
        if len(usable.positions) >= wanted:
            break
    return usable


def _fit_reference(starts: Points, rng: np.random.Generator) -> Proposal:
    """Fit a mixture to the starts, weighted as far towards the density as their number allows."""
    log_weights = starts.log_density - fit_proposal(starts.positions, rng).log_density(starts.positions)
    least_share = min(_POINTS_PER_DIMENSION * starts.positions.shape[1] / len(log_weights), 1 - _STARTS_ESS)
    step = next_temperature(log_weights, 1.0, max(_STARTS_ESS, least_share))
    return fit_proposal(starts.positions, rng, normalize_weights(step * log_weights))


def _first_particles(target: Target, reference: Proposal, count: int, rng: np.random.Generator) -> Points:
    """Draw from the reference until at least half of `count` draws lie in the support, and keep those."""
    parts: list[Points] = []
    for _ in range(_MAX_SEARCHES):
        parts.append(_inside(target.propose(reference, count, rng)[0]))
        if 2 * sum(len(part.positions) for part in parts) >= count:
            break
    return join(parts)


def _scores(points: Points) -> Float[np.ndarray, "particles columns"]:
    return normal_scores(np.column_stack([points.positions, points.log_density]))


def _largest_correlation(
    before: Float[np.ndarray, "particles columns"], after: Float[np.ndarray, "particles columns"]
) -> float:
    """The largest correlation of any column of normal scores with its earlier self, less one standard error."""
    return float(np.mean(before * after, axis=0).max() - len(before) ** -0.5)


def _decorrelate(
    points: Points, independence: Independence, correlation: float, max_evaluations: int, rng: np.random.Generator
) -> Points:
    """Move resampled particles until their ranks are hardly correlated with those that they had."""
    target = independence.target
    population = points.positions
    before = _scores(points)
    for _ in range(_MAX_STEPS):
        points = independence(points, rng)
        if independence.acceptance < _WALK_ACCEPTANCE or independence.heavy_share(points) > _WALK_HEAVY_SHARE:
            use_gradient = independence.acceptance < _GRADIENT_ACCEPTANCE and target.evaluations < max_evaluations
            for move in local_moves(target, independence.proposal, population, use_gradient):
                points = move(points, rng)
        if _largest_correlation(before, _scores(points)) < correlation or target.evaluations >= max_evaluations:
            break
    return points


def _log_evidence(points: Points, independence: Independence) -> tuple[float, float]:
    """The log evidence from the last stage's proposals and particles, and its error.

    The proposal was fitted to the particles' ancestors, which biases the bridge in many dimensions. Plain importance
    sampling is noisier but has no such bias, so the gap between the two counts as error.
    """
    copies = np.unique(points.positions, axis=0, return_counts=True)[1]
    proposed = independence.proposed_log_weights
    effective = effective_sample_size(np.log(copies))
    log_evidence, error = bridge_sampling(proposed, independence.log_weights(points), effective)
    return log_evidence, float(np.hypot(error, log_evidence - log_mean_weight(proposed)))


def _follow_path(
    target: Target, reference: Proposal, starts: Points, count: int, max_evaluations: int, rng: np.random.Generator
) -> tuple[Particles, Proposal]:
    """Carry particles from a reference to the density. Also returns the last stage's proposal."""
    target.reference = reference
    target.inverse_temperature = 0.0
    points = _first_particles(target, reference, count, rng)
    if len(points.positions) <= points.positions.shape[1]:  # a support so thin that the reference hardly hits it
        points = join([points, starts])

    while True:
        log_ratios: LogValues = points.log_density - reference.log_density(points.positions)
        remaining = 1 - target.inverse_temperature
        step = next_temperature(log_ratios, remaining, _STAGE_ESS)
        finished = step == remaining
        is_last = finished or target.evaluations >= max_evaluations
        target.inverse_temperature = 1.0 if is_last else target.inverse_temperature + step

        weights = normalize_weights(step * log_ratios)
        independence = Independence(target, fit_proposal(points.positions, rng, weights))
        points = take(points, resample(weights, count, rng))
        correlation = _FINAL_CORRELATION if is_last else _STAGE_CORRELATION
        points = _decorrelate(points, independence, correlation, max_evaluations, rng)
        if is_last:
            log_evidence, error = _log_evidence(points, independence)
            result = Particles(*points, log_evidence, error if finished else np.inf, target.evaluations, finished)
            return result, independence.proposal


def temper(
    density: LogDensity,
    starts: Float[np.ndarray, "starts dimension"],
    rng: np.random.Generator,
    particles: int,
    max_evaluations: int = MAX_EVALUATIONS,
) -> Particles:
    """Draw particles from a density by adaptive tempered SMC (Del Moral et al., 2006; Jasra et al., 2011).

    The path begins at a mixture fitted to the starts. Each stage raises the inverse temperature, resamples, fits a new
    proposal, and moves the particles until they have decorrelated. If the points evaluated on the way then lead to mass
    that the particles missed, the tempering is repeated from a mixture that covers it too.

    Args:
        density: What to draw from.
        starts: Points that roughly cover the density's mass. They may repeat, or lie outside the support. A mode far
            from all of them will not be found.
        rng: The source of all randomness.
        particles: How many to return. They should number at least twenty times the dimension.
        max_evaluations: After so many, the next stage is the last.

    Raises:
        InputError: If the density is finite at none of the starts.
    """
    starts = np.asarray(starts, float)
    if starts.ndim != 2 or not starts.shape[1]:
        raise InputError(
            f"starts must have a row for each point and at least one column, not the shape {starts.shape}."
        )
    if particles < 2:
        raise InputError(f"particles must be at least 2, not {particles}.")
    record: list[Points] = []
    target = Target(density, record=record)
    usable = _usable_starts(target, starts, particles, rng)
    result, proposal = _follow_path(target, _fit_reference(usable, rng), usable, particles, max_evaluations, rng)
    for _ in range(_MAX_REPEATS):
        if target.evaluations >= max_evaluations or not np.isfinite(result.log_evidence):
            break
        evaluated = take(join(record), slice(_MAX_LEADS))
        known = Points(result.positions, result.log_density, None)
        missed = find_missed_mass(target, evaluated, known, result.log_evidence, rng)
        if missed is None:
            break
        reference = proposal.mixed_with(missed, _MISSED_SHARE)
        result, proposal = _follow_path(target, reference, usable, particles, max_evaluations, rng)
    return replace(result, evaluations=target.evaluations)
