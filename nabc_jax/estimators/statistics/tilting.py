"""Fit the tilt: a last correction of how the likelihood of statistics depends on the parameters.

A network spends its effort on the whole law of the statistics, of which a posterior needs only that dependence. Where
the law is skewed in many dimensions, its small errors add up. So its log density is blended with terms that suit normal
or sufficient statistics, to tell each simulation's own parameters from likely others, its atoms (Durkan et al., 2020).
The blend is kept only if it does that better on simulations that it did not see.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import softmax

from ...numerics.regression import polynomial_terms, quadratic_count
from ..contrastive import Choices, cross_fitted_coefficients
from ..parameters import Parameters
from ..training.evaluation import in_parallel
from .likelihood import Member
from .tilt import Statistics, Tilt, Trend

Marks = Bool[np.ndarray, " points"]

_OTHER_ATOMS = 9  # for each simulation
_MOST_IN_A_FOLD = 2500  # simulations
_MOST_FOR_THE_TREND = 20_000
_CLOSENESS = 0.8  # the power of the regression's density by which atoms are drawn
_MOST_TERMS = 300  # beyond which a Newton step costs more than the networks
_POINTS_FOR_A_TERM = 10
_LEAST_GAIN = 0.005  # in log probability for each data set, which is about a shift of 0.1 sd
_EASY = 0.4  # if the true atom is usually likelier, the others lie too far off to say anything of the posterior
_MOST_LEAD = 6.0  # of another atom, in log density. A few outlying simulations must not flatten the likelihood.
_LARGEST_TERM = 200.0  # which keeps the products finite in float32
_HEADROOM = 3.0  # in log density, above the changes that the posterior's simulations get
_LEVELLING_POINTS = 4096


def _whitening(deviations: Statistics, used: np.ndarray) -> Float[np.ndarray, "statistics statistics"]:
    covariance = deviations.T @ deviations / len(deviations) * np.outer(used, used) + np.diag(1 - used + 1e-200)
    sds = np.sqrt(np.diag(covariance))
    factor = np.linalg.cholesky(covariance / np.outer(sds, sds) + 1e-6 * np.eye(len(sds)))
    return np.linalg.inv(factor).T * (used / sds)[:, None]


def _fit_trend(whitened: Parameters, warped: Statistics, used: np.ndarray) -> Trend:
    """The trend of these simulations. Its quadratic part is 0 where they are too few to show one."""
    origin = warped.mean(axis=0)
    count = quadratic_count(whitened.shape[1])
    terms = polynomial_terms(whitened, count if len(whitened) > 3 * (count + len(used)) else 0)
    linear = np.linalg.lstsq(polynomial_terms(whitened), warped - origin, rcond=1e-9)[0]
    whole = np.linalg.lstsq(terms, warped - origin, rcond=1e-9)[0]
    whitening = _whitening(warped - origin - terms @ whole, used)
    quadratic = (whole - np.pad(linear, ((0, len(whole) - len(linear)), (0, 0)))) @ whitening
    reach = 4 * float(np.quantile(np.linalg.norm(terms @ quadratic, axis=1), 0.99)) + 1e-6
    return Trend(origin, whitening, linear @ whitening, quadratic, reach)


def draw_atoms(
    trend: Trend, whitened: Parameters, valid: Marks, warped: Statistics, rng: np.random.Generator
) -> tuple[Int[np.ndarray, "valid atoms"], Float[np.ndarray, "valid atoms"]]:
    """For each valid simulation, its own position and those of its other atoms; and the log odds of drawing each.

    An atom may have failed, or success would count for nothing. A simulation may be its own second atom: were it
    barred, the others would lie too far off, and the fit would sharpen the likelihood.
    """
    values = (warped[valid] - trend.origin) @ trend.whitening
    means = np.add(*trend.parts(whitened))
    log_odds = _CLOSENESS * (values @ means.T - 0.5 * np.sum(means**2, axis=1))
    log_odds = (log_odds - log_odds.max(axis=1, keepdims=True)).astype(np.float32)
    edges = np.cumsum(np.exp(log_odds), axis=1)
    draws = rng.random((len(edges), _OTHER_ATOMS), np.float32) * edges[:, -1:]
    others = [np.searchsorted(*pair) for pair in zip(edges, draws, strict=True)]
    atoms = np.column_stack([np.flatnonzero(valid), others])
    return atoms, np.take_along_axis(log_odds, atoms, 1)


def _choices(
    member: Member,
    trend: Trend,
    atoms: Float[np.ndarray, "sets atoms parameters"],
    warped: Statistics,
    log_odds: Float[np.ndarray, "sets atoms"],
    further_terms: Float[np.ndarray, "sets atoms terms"],
) -> Choices:
    whitened = atoms.reshape(-1, atoms.shape[2])
    warped = np.repeat(warped, atoms.shape[1], axis=0)
    terms = np.column_stack([member.residual_log_probs(whitened, warped), trend.terms(whitened, warped)])
    terms = terms.reshape(*log_odds.shape, -1)
    terms = np.clip(np.nan_to_num(terms - terms[:, :1]), -_LARGEST_TERM, _LARGEST_TERM).astype(np.float32)
    terms[..., 0] = np.minimum(terms[..., 0], _MOST_LEAD)
    return Choices(np.concatenate([terms, further_terms], axis=2), terms[..., 0] - log_odds)


def _with_levelled_tilt(member: Member, tilt: Tilt, whitened: Parameters, observed: Statistics) -> Member:
    """The member with a tilt that leaves the evidence as the network has it, and whose ceiling stops false modes."""
    log_probs = member.residual_log_probs(whitened, observed)
    change = tilt.change(log_probs, whitened, observed)
    offset = float(np.logaddexp.reduce(log_probs.astype(float)) - np.logaddexp.reduce(log_probs + change))
    weights = softmax(0.5 * (log_probs + np.minimum(change + offset, 0.0)))
    usual = float(np.quantile(change + offset, 0.98, weights=weights, method="inverted_cdf"))
    return replace(member, tilt=replace(tilt, offset=offset, ceiling=usual + _HEADROOM))


def with_tilts(
    members: list[Member],
    whitened: Parameters,
    warped: Statistics,
    valid: Marks,
    observed: Statistics,
    rng: np.random.Generator,
) -> list[Member]:
    """The members with their tilts, if those help. Neither member k nor its tilt saw the simulations of fold k."""
    count, parameters = whitened.shape
    used = members[0].fixed["used"][0]
    # Terms for each pair of a parameter and a statistic, or of two parameters, come in only if they are not too many.
    polynomial = quadratic_count(parameters)
    paired = warped.shape[1]
    if parameters * paired + polynomial > min(_MOST_TERMS, valid.sum() / _POINTS_FOR_A_TERM):
        polynomial = parameters + 1
        paired = 0
    whitening = _whitening(warped[valid] - warped[valid].mean(axis=0), used)[:, :paired]
    block_sizes = [1, 4, parameters, polynomial - 1 - parameters, paired * parameters]
    fold_of = np.arange(count) % len(members)
    folds = [np.flatnonzero(fold_of == k)[:_MOST_IN_A_FOLD] for k in range(len(members))]
    if not all(valid[fold].any() for fold in folds):
        return members
    generators = rng.spawn(len(members))

    def prepare(k: int) -> tuple[Trend, Choices]:
        fold = folds[k]
        others = np.flatnonzero(valid & (fold_of != k))[-_MOST_FOR_THE_TREND:]
        trend = _fit_trend(whitened[others], warped[others], used)
        places, log_odds = draw_atoms(trend, whitened[fold], valid[fold], warped[fold], generators[k])
        atoms = whitened[fold][places]
        values = warped[fold][valid[fold]]
        standardized = ((values - trend.origin) @ whitening).astype(np.float32)
        of_parameters = polynomial_terms(atoms.reshape(-1, parameters).astype(np.float32), polynomial)[:, 1:]
        bilinear = standardized[:, None, :, None] * atoms[:, :, None].astype(np.float32)
        further = np.concatenate([x.reshape(*log_odds.shape, -1) for x in (of_parameters, bilinear)], axis=2)
        return trend, _choices(members[k], trend, atoms, values, log_odds, further)

    trends, choices = zip(*in_parallel(prepare, range(len(members))), strict=True)
    untilted = np.zeros(sum(block_sizes))
    if np.median(np.concatenate([fold.probabilities(untilted)[:, 0] for fold in choices])) > _EASY:
        return members
    fits = cross_fitted_coefficients(list(choices), np.repeat(np.arange(len(block_sizes)), block_sizes), _LEAST_GAIN)
    if fits is None:
        return members

    def tilted(k: int) -> Member:
        share, blend, quadratic, bilinear = np.split(fits[k], [1, 5, 4 + polynomial])
        bilinear = whitening @ bilinear.reshape(paired, parameters)
        tilt = Tilt(float(share[0]), trends[k], blend, np.r_[0.0, quadratic], bilinear)
        return _with_levelled_tilt(members[k], tilt, whitened[:_LEVELLING_POINTS], observed)

    return in_parallel(tilted, range(len(members)))
