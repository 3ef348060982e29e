"""The check `latent`: whether the drawn paths cover the true ones of held-out simulations, and what their error is."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..estimators.latent.layout import LatentLayout
from ..estimators.latent.paths import LatentSimulations, Paths
from ..estimators.latent.smoother import MEMBERS, Smoother
from ..estimators.parameters import Parameters
from ..results.verdict import Verdict

_DRAWS = 19  # for each simulation. The true value is then outside them all one time in ten.
_SETS = 20, 200  # the fewest and the most held-out simulations, where there are so many
_ROWS = 4000  # in all of those, between those bounds
_FEWEST_DRAWS = 20  # of a fit, from which its members can be compared
_LEVEL = 0.9
_COVERAGE_SLACK = 0.06  # an error of the sds of about 15% moves the coverage so far
_ROUGH_MEAN = 0.4  # in sds, an error of the paths' means that fails the check
_ROUGH_SD = 0.25


class Accuracy(NamedTuple):
    """What held-out simulations show of a smoother. `LatentLayout` describes the fields."""

    coverage: float
    bias: float
    sd_error: float


class Drawn(NamedTuple):
    """The paths of a fit. Each list has an entry for each group."""

    paths: list[Paths]
    parameters: list[Parameters]
    is_broken: Bool[np.ndarray, " draws"]  # whether it met a dead end in every try


class PathErrors(NamedTuple):
    """The errors of posterior means and sds, as root mean squares."""

    mean: float  # in their posterior sds
    sd: float  # as a share


def _cells(paths: Paths) -> Float[np.ndarray, "sets cells"]:
    return np.hstack([part.reshape(len(part), -1) for part in paths])


def held_out_accuracy(smoother: Smoother, held_out: LatentSimulations, rng: np.random.Generator) -> Accuracy:
    """Draw paths at each simulation's own parameters, and rank its true path among them.

    If the smoother is exact, each rank is uniform (Talts et al., 2018). Ties are broken at random.
    """
    from scipy.special import ndtri

    count = min(int(np.clip(_ROWS // held_out.seen.lengths.mean(), *_SETS)), len(held_out.parameters))
    parameters, seen, truth = held_out.take(np.arange(count))
    true = _cells(truth)
    draws, which = np.divmod(np.arange(_DRAWS * count), count)
    drawn = _cells(smoother.draw(parameters[which], seen, which, draws % MEMBERS, rng)[0]).reshape(_DRAWS, *true.shape)
    is_tie = np.isclose(drawn, true, 1e-6, 0)
    below = np.sum((drawn < true) & ~is_tie, axis=0)
    ties = is_tie.sum(axis=0)
    ranks = (below + rng.random(true.shape) * (ties + 1)) / (_DRAWS + 1)
    is_open = np.isfinite(true) & np.any(np.isfinite(true) & (ties < _DRAWS), axis=0)
    if not is_open.any():  # the data and the parameters settle every value
        return Accuracy(_LEVEL, 0.0, 0.0)
    scores = np.where(is_open, ndtri(ranks), 0.0)[:, is_open.any(axis=0)]
    counts = is_open.sum(axis=0)[is_open.any(axis=0)]
    bias = float(np.sqrt(max(np.mean((scores.sum(axis=0) / counts) ** 2 - 1 / counts), 0.0)))
    coverage = np.mean(np.abs(ranks[is_open] - 0.5) < _LEVEL / 2)
    return Accuracy(float(coverage), bias, float(abs(np.sqrt(np.sum(scores**2) / counts.sum()) - 1)))


def _explained(scores: Float[np.ndarray, "draws cells"], parameters: Parameters) -> Float[np.ndarray, " cells"]:
    """The share of each cell's variance that the parameters explain, by a regression with their squares."""
    parameters = (parameters - parameters.mean(axis=0)) / (parameters.std(axis=0) + 1e-300)
    basis = np.linalg.qr(np.hstack([np.ones((len(scores), 1)), parameters, parameters**2]))[0]
    by_chance = min(basis.shape[1] / len(scores), 0.5)
    return np.clip((np.sum((basis.T @ scores) ** 2, axis=0) / len(scores) - by_chance) / (1 - by_chance), 0, 1)


def path_errors(drawn: Drawn, layout: LatentLayout, of_parameters: PathErrors) -> PathErrors:
    """The error of the paths, from three sources.

    The members' paths for these data differ. Held-out simulations show an error at given parameters, which counts by
    the share of the variance that those leave. And the error `of_parameters` counts by the share that they explain.
    """
    squares = []
    for paths, parameters in zip(drawn.paths, drawn.parameters, strict=True):
        cells = _cells(paths)
        cells = cells[:, np.nan_to_num(cells.std(axis=0)) > 1e-6 * np.nan_to_num(np.abs(cells[0]))]
        if len(cells) < _FEWEST_DRAWS or not cells.size:
            continue
        scores = (cells - cells.mean(axis=0)) / cells.std(axis=0)
        members = [scores[member::MEMBERS] for member in range(MEMBERS)]
        explained = _explained(scores, parameters)
        of_means = np.var([x.mean(axis=0) for x in members], axis=0, ddof=1) / MEMBERS - 1 / len(cells)
        of_means += (1 - explained) * layout.bias**2 + explained * of_parameters.mean**2
        of_sds = np.var([x.std(axis=0) for x in members], axis=0, ddof=1) / MEMBERS
        of_sds -= (np.mean(scores**4, axis=0) - 1) / (4 * len(cells))
        of_sds += ((1 - explained) * layout.sd_error) ** 2 + (explained * of_parameters.sd) ** 2
        squares.append(np.stack([of_means, of_sds]))
    if not squares:
        return PathErrors(layout.bias, layout.sd_error)
    return PathErrors(*np.sqrt(np.maximum(np.hstack(squares).mean(axis=1), 0)).tolist())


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
        f"Their error is about {errors.mean:.2f} sd in a mean and {errors.sd:.0%} in an sd."
    )
    is_off = errors.mean > _ROUGH_MEAN or errors.sd > _ROUGH_SD or _LEVEL - layout.coverage > _COVERAGE_SLACK
    return Verdict("latent", not is_off, message, more_simulations * is_off)
