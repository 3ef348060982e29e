"""A last correction of how the likelihood depends on the parameters.

A network spends its effort on the whole law of the statistics, of which a posterior needs only that dependence. Where
the law is skewed in many dimensions, its small errors add up. So its log density is blended with terms that suit normal
or sufficient statistics, to tell each simulation's own parameters from likely others, its atoms (Durkan et al., 2020).
The blend is kept only if it does that better on simulations that it did not see.
"""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from ...numerics.regression import terms_of
from ..contrastive import Choices, left_out_fits
from ..densities.threads import in_parallel
from .likelihood import Member
from .tilt import Tilt, Trend

_OTHERS, _MOST_ROWS = 9, 2500  # for each simulation; of each fold
_CLOSENESS = 0.8  # the power of the regression's density by which atoms are drawn
_MOST_TERMS = 300  # beyond which a Newton step costs more than the networks
_LEAST_GAIN = 0.005  # in log chance for each data set, which is about a shift of 0.1 sd
# If the true row usually has more of a chance, its other atoms lie too far off to say anything of the posterior.
_EASY = 0.4
_WORST = 6.0  # by which another atom may lead in log density. A few wild simulations must not flatten the likelihood.
_HEADROOM = 3.0  # in log density, above the corrections that the posterior's simulations get


def _whitening(deviations: np.ndarray, used: np.ndarray) -> np.ndarray:
    covariance = deviations.T @ deviations / len(deviations) * np.outer(used, used) + np.diag(1 - used + 1e-200)
    sds = np.sqrt(np.diag(covariance))
    factor = np.linalg.cholesky(covariance / np.outer(sds, sds) + 1e-6 * np.eye(len(sds)))
    return np.linalg.inv(factor).T * (used / sds)[:, None]


def _trend(points: np.ndarray, warped: np.ndarray, used: np.ndarray) -> Trend:
    """The bend is 0 where the rows are too few to show one."""
    p, origin = points.shape[1], warped.mean(axis=0)
    count = (p + 1) * (p + 2) // 2
    terms = terms_of(points, count if len(points) > 3 * (count + len(used)) else p + 1)
    straight, whole = (np.linalg.lstsq(x, warped - origin, rcond=1e-9)[0] for x in (terms[:, : p + 1], terms))
    whitening = _whitening(warped - origin - terms @ whole, used)
    bend = (whole - np.pad(straight, ((0, len(whole) - p - 1), (0, 0)))) @ whitening
    reach = 4 * float(np.quantile(np.linalg.norm(terms @ bend, axis=1), 0.99)) + 1e-6
    return Trend(origin, whitening, straight @ whitening, bend, reach)


def _logs(member: Member, points: np.ndarray, warped: np.ndarray) -> np.ndarray:
    """The network's log densities."""
    return member.logs(member.examples(points, warped))


def _atoms(
    trend: Trend, points: np.ndarray, valid: np.ndarray, warped: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """For each `valid` row, its own place and its other atoms', and the log odds by which each would be drawn as an
    atom.

    An atom may have failed, or success would count for nothing. A row may be its own second atom: were it barred, the
    others would lie too far off, and the fit would sharpen the likelihood.
    """
    own, means = (warped[valid] - trend.origin) @ trend.whitening, np.add(*trend.parts(points))
    logs = _CLOSENESS * (own @ means.T - 0.5 * np.sum(means**2, axis=1))
    logs = (logs - logs.max(axis=1, keepdims=True)).astype(np.float32)
    edges = np.cumsum(np.exp(logs), axis=1)
    draws = rng.random((len(edges), _OTHERS), np.float32) * edges[:, -1:]
    others = [np.searchsorted(*pair) for pair in zip(edges, draws, strict=True)]
    places = np.column_stack([np.flatnonzero(valid), others])
    return places, np.take_along_axis(logs, places, 1)


def _choices(
    member: Member, trend: Trend, points: np.ndarray, warped: np.ndarray, odds: np.ndarray, others: np.ndarray
) -> Choices:
    """`points`, `odds` and `others`, which are further terms, are by data set and atom."""
    flat, repeated = points.reshape(-1, points.shape[2]), np.repeat(warped, _OTHERS + 1, axis=0)
    terms = np.column_stack([_logs(member, flat, repeated), trend.terms(flat, repeated)]).reshape(*odds.shape, -1)
    terms = np.clip(np.nan_to_num(terms - terms[:, :1]), -200, 200).astype(np.float32)
    terms[..., 0] = np.minimum(terms[..., 0], _WORST)
    return Choices(np.concatenate([terms, others], axis=2), terms[..., 0] - odds)


def _levelled(member: Member, tilt: Tilt, points: np.ndarray, seen: np.ndarray) -> Member:
    """The offset leaves the evidence as the network, a true density, has it. The ceiling stops false modes."""
    logs = _logs(member, points, seen)
    change = tilt.change(logs, points, seen)
    offset = float(np.logaddexp.reduce(logs.astype(float)) - np.logaddexp.reduce(logs + change))
    weights = softmax(0.5 * (logs + np.minimum(change + offset, 0.0)))
    usual = float(np.quantile(change + offset, 0.98, weights=weights, method="inverted_cdf"))
    return replace(member, tilt=replace(tilt, offset=offset, ceiling=usual + _HEADROOM))


def tilted(
    members: list[Member],
    points: np.ndarray,
    warped: np.ndarray,
    valid: np.ndarray,
    seen: np.ndarray,
    rng: np.random.Generator,
) -> list[Member]:
    """The members with their corrections, if those help. Neither member k nor its correction saw the rows of fold k."""
    (rows, p), d, used = points.shape, warped.shape[1], members[0].fixed["used"][0]
    count = (p + 1) * (p + 2) // 2
    # Terms for each pair of a parameter and a statistic, or of two parameters, come in only if they are not too many.
    count, paired = (count, d) if p * d + count <= min(_MOST_TERMS, valid.sum() / 10) else (p + 1, 0)
    whitening = _whitening(warped[valid] - warped[valid].mean(axis=0), used)[:, :paired]
    fold_of, sizes = np.arange(rows) % len(members), [1, 4, p, count - 1 - p, paired * p]
    held_out = [np.flatnonzero(fold_of == k)[:_MOST_ROWS] for k in range(len(members))]
    if not all(valid[held].any() for held in held_out):
        return members

    def prepared(job: tuple[int, np.random.Generator]) -> tuple[Trend, Choices]:
        held, rest = held_out[job[0]], np.flatnonzero(valid & (fold_of != job[0]))[-8 * _MOST_ROWS :]
        trend, own = _trend(points[rest], warped[rest], used), warped[held][valid[held]]
        places, odds = _atoms(trend, points[held], valid[held], warped[held], job[1])
        atoms = points[held][places]
        single, standard = atoms.astype(np.float32), ((own - trend.origin) @ whitening).astype(np.float32)
        others = terms_of(single.reshape(-1, p), count)[:, 1:], standard[:, None, :, None] * single[:, :, None]
        others = np.concatenate([x.reshape(*odds.shape, -1) for x in others], axis=2)
        return trend, _choices(members[job[0]], trend, atoms, own, odds, others)

    trends, folds = zip(*in_parallel(prepared, list(enumerate(rng.spawn(len(members))))), strict=True)
    if np.median(np.concatenate([fold.chances(np.zeros(sum(sizes)))[1][:, 0] for fold in folds])) > _EASY:
        return members
    if (vectors := left_out_fits(list(folds), np.repeat(np.arange(len(sizes)), sizes), _LEAST_GAIN)) is None:
        return members

    def corrected(k: int) -> Member:
        share, blend, quadratic, bilinear = np.split(vectors[k], [1, 5, 4 + count])
        tilt = Tilt(float(share[0]), trends[k], blend, np.r_[0.0, quadratic], whitening @ bilinear.reshape(paired, p))
        return _levelled(members[k], tilt, points[:4096], seen)

    return in_parallel(corrected, range(len(members)))
