"""The check `latent`: whether the drawn paths cover the true ones of held-out simulations, and what their error is."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..estimators.latent.layout import LatentLayout
from ..estimators.latent.paths import LatentSimulations, Paths
from ..estimators.latent.smoother import MEMBERS, Smoother
from ..results.verdict import Verdict

_DRAWS = 19  # for each simulation. The true value is then outside them all one time in ten.
_SETS = 60, 200  # the fewest and the most held-out simulations, where there are so many
_ROWS = 12_000  # in all of those, between those bounds
_LEVEL = 0.9
_COVERAGE_SLACK = 0.06  # an error of the sds of about 15% moves the coverage so far
_ROUGH_MEAN = 0.35  # in sds, an error of the paths' means that fails the check
_ROUGH_SD = 0.25


class Accuracy(NamedTuple):
    """What held-out simulations show of a smoother. `LatentLayout` describes the fields."""

    coverage: float
    bias: float
    sd_error: float


class Drawn(NamedTuple):
    """The paths of a fit, with the rows of all its groups end to end."""

    paths: Paths
    is_broken: Bool[np.ndarray, " draws"]  # whether it met a dead end in every try


class PathErrors(NamedTuple):
    """The smoother's own error, as a root mean square over the latent values."""

    mean: float  # in their posterior sds
    sd: float  # as a share


def _cells(paths: Paths) -> Float[np.ndarray, "sets cells"]:
    return np.hstack([part.reshape(len(part), -1) for part in paths])


def _beyond_noise(squares: Float[np.ndarray, " cells"], noise: Float[np.ndarray, " cells"] | float) -> float:
    return float(np.sqrt(max(np.mean(squares - noise), 0.0))) if len(squares) else 0.0


def held_out_accuracy(smoother: Smoother, held_out: LatentSimulations, rng: np.random.Generator) -> Accuracy:
    """Draw paths at each simulation's own parameters, and rank its true path among them.

    If the smoother is exact, each rank is uniform (Talts et al., 2018). Ties are broken at random.
    """
    from scipy.special import ndtri

    parameters, seen, truth = held_out.take(
        np.arange(int(np.clip(_ROWS // held_out.seen.lengths.mean(), *_SETS)))[: len(held_out.parameters)]
    )
    true = _cells(truth)
    below = np.zeros(true.shape)
    ties = np.zeros(true.shape)
    for member, draws in enumerate(np.array_split(np.arange(_DRAWS), MEMBERS)):
        which = np.tile(np.arange(len(true)), len(draws))
        drawn = _cells(smoother.draw(parameters[which], seen, which, member, rng)[0]).reshape(len(draws), *true.shape)
        is_tie = np.isclose(drawn, true, 1e-6, 0)
        below += np.sum((drawn < true) & ~is_tie, axis=0)
        ties += is_tie.sum(axis=0)
    ranks = (below + rng.random(true.shape) * (ties + 1)) / (_DRAWS + 1)
    is_open = np.isfinite(true) & np.any(np.isfinite(true) & (ties < _DRAWS), axis=0)
    if not is_open.any():  # the data and the parameters settle every value
        return Accuracy(_LEVEL, 0.0, 0.0)
    scores = np.where(is_open, ndtri(ranks), 0.0)[:, is_open.any(axis=0)]
    counts = is_open.sum(axis=0)[is_open.any(axis=0)]
    bias = _beyond_noise((scores.sum(axis=0) / counts) ** 2, 1 / counts)
    coverage = np.mean(np.abs(ranks[is_open] - 0.5) < _LEVEL / 2)
    return Accuracy(float(coverage), bias, float(abs(np.sqrt(np.sum(scores**2) / counts.sum()) - 1)))


def path_errors(drawn: Drawn, layout: LatentLayout) -> PathErrors:
    """How far the members' paths for these data differ, together with what held-out simulations showed."""
    cells = _cells(drawn.paths)
    if len(cells) < 2 * MEMBERS:
        return PathErrors(layout.bias, layout.sd_error)
    sds = cells.std(axis=0)
    cells = cells[:, sds > 1e-6 * np.abs(cells[0])]
    scores = (cells - cells.mean(axis=0)) / cells.std(axis=0)
    members = [scores[member::MEMBERS] for member in range(MEMBERS)]
    of_means = _beyond_noise(np.var([x.mean(axis=0) for x in members], axis=0, ddof=1) / MEMBERS, 1 / len(cells))
    noise = (np.mean(scores**4, axis=0) - 1) / (4 * len(cells))
    of_sds = _beyond_noise(np.var([x.std(axis=0) for x in members], axis=0, ddof=1) / MEMBERS, noise)
    return PathErrors(float(np.hypot(of_means, layout.bias)), float(np.hypot(of_sds, layout.sd_error)))


def latent_verdict(layout: LatentLayout, errors: PathErrors, drawn: Drawn, more_simulations: str) -> Verdict:
    """The verdict on a fit's latent paths."""
    if broken := int(drawn.is_broken.sum()):
        return Verdict(
            "latent",
            False,
            f"For {broken:,} of the {len(drawn.is_broken):,} draws, no latent path was found that keeps the bounds and "
            "the ties to the data which every simulation kept. Those paths break at least one.",
            "The model may be unable to give these data: see the other checks. Otherwise: " + more_simulations,
        )
    message = (
        f"The latent values' {_LEVEL:.0%} intervals held {layout.coverage:.0%} of the true ones in unseen simulations. "
        f"Their own error is about {errors.mean:.2f} sd in a mean and {errors.sd:.0%} in an sd, beside what the "
        "parameters' error passes on."
    )
    is_off = errors.mean > _ROUGH_MEAN or errors.sd > _ROUGH_SD or _LEVEL - layout.coverage > _COVERAGE_SLACK
    return Verdict("latent", not is_off, message, more_simulations * is_off)
