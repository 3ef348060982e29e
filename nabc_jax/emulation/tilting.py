"""A last correction of how the likelihood depends on the parameters.

A network spends its effort on the whole law of the statistics, of which a posterior needs only that dependence. Where
the law is skewed in many dimensions, its small errors add up. So its log density, the regression's, and terms that are
exact for sufficient statistics are blended, to tell each simulation's own parameters from likely rivals (Durkan et al.,
2020). The blend is kept only if it does that better on simulations that it did not see.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from ..numerics.rows import join
from .emulator import Member, Tilt, terms_of
from .training import Examples, log_densities

_RIVALS, _MOST_ROWS = 9, 2500  # for each simulation; of each fold
_MOST_TERMS = 600


class _Contests(NamedTuple):
    """Each simulation's statistics beside its own parameters, first, and its rivals'."""

    statistics: np.ndarray  # standardised
    points: np.ndarray
    logs: np.ndarray  # the network's log density, and the regression's, on the last axis


def _contests(
    member: Member,
    points: np.ndarray,
    sound: np.ndarray,
    warped: np.ndarray,
    standard: np.ndarray,
    rng: np.random.Generator,
) -> _Contests:
    """Rivals are drawn as the regression would weigh them, so its log density is taken off in the loss.

    The statistics are those of the `sound` rows. A rival may be one that failed, or success would count for nothing.
    """
    mixing = member.whitening * member.fixed["used"] @ member.fixed["mixing"]
    own, means = warped @ mixing, terms_of(points, len(member.coefficients)) @ member.coefficients @ mixing
    own, means = own - means.mean(axis=0), means - means.mean(axis=0)
    logs = own @ means.T - 0.5 * np.sum(means**2, axis=1)
    logs[np.arange(len(warped)), np.flatnonzero(sound)] = -np.inf
    edges = np.cumsum(np.exp(logs - logs.max(axis=1, keepdims=True)), axis=1)
    rivals = [np.searchsorted(row, row[-1] * rng.random(_RIVALS)) for row in edges]
    chosen = np.column_stack([np.flatnonzero(sound), rivals])
    flat = points[chosen.ravel()]
    residuals = member.residuals(flat, np.repeat(warped, _RIVALS + 1, axis=0))
    examples = Examples(flat.astype(np.float32), residuals.astype(np.float32), np.ones(len(flat), np.float32))
    both = np.stack([log_densities(member.weights, member.fixed, examples), member.regression_log(residuals)], axis=-1)
    both = both.reshape(len(warped), -1, 2)
    return _Contests(standard, points[chosen], np.clip(np.nan_to_num(both - both[:, :1]), -200, 200))


class _Loss:
    """Of the vector (network's share, regression's share, bilinear terms, quadratic terms)."""

    def __init__(self, contests: _Contests) -> None:
        self.statistics, self.points, self.logs = (x.astype(np.float32) for x in contests)
        rows, rivals, self.p = self.points.shape
        self.count = (self.p + 1) * (self.p + 2) // 2
        self.terms = np.concatenate(
            [self.logs.reshape(-1, 2), terms_of(self.points.reshape(-1, self.p), self.count)], axis=1
        )

    def each(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each contest's loss, and its slope in each contestant's log odds."""
        vector = vector.astype(np.float32)
        pulls = self.statistics @ vector[2 + self.count :].reshape(-1, self.p)
        odds = (self.terms @ vector[: 2 + self.count]).reshape(self.logs.shape[:2]) - self.logs[..., 1]
        odds += np.einsum("nmp,np->nm", self.points, pulls)
        odds -= odds.max(axis=1, keepdims=True)
        chances = np.exp(odds)
        totals = chances.sum(axis=1)
        chances /= totals[:, None]
        chances[:, 0] -= 1
        return np.log(totals) - odds[:, 0], chances

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        losses, slopes = self.each(vector)
        bilinear = self.statistics.T @ np.einsum("nmp,nm->np", self.points, slopes)
        return float(losses.mean(dtype=float)), np.concatenate(
            [slopes.ravel() @ self.terms, bilinear.ravel()], dtype=float
        ) / len(losses)


def tilted(
    members: list[Member],
    points: np.ndarray,
    warped: np.ndarray,
    sound: np.ndarray,
    seen: np.ndarray,
    rng: np.random.Generator,
) -> list[Member]:
    """The members with their corrections, if those help. Member k never saw the rows of fold k, nor does its
    correction.
    """
    (_, p), d, used = points.shape, warped.shape[1], members[0].fixed["used"][0]
    count = (p + 1) * (p + 2) // 2
    if p * d + count > min(_MOST_TERMS, sound.sum() / 10):
        return members
    centre, covariance = (
        warped[sound].mean(axis=0),
        np.atleast_2d(np.cov(warped[sound].T)) * np.outer(used, used) + np.diag(1 - used),
    )
    sds = np.sqrt(np.diag(covariance))
    whitening = (
        np.linalg.inv(np.linalg.cholesky(covariance / np.outer(sds, sds) + 1e-6 * np.eye(d))).T * (used / sds)[:, None]
    )
    contests = []
    for k, member in enumerate(members):
        at = np.arange(k, len(points), len(members))[:_MOST_ROWS]
        if not len(own := warped[at][sound[at]]):
            return members
        contests.append(_contests(member, points[at], sound[at], own, (own - centre) @ whitening, rng))
    plain, vectors, gains = np.eye(2 + count + p * d)[0], [], []
    for k, own in enumerate(contests):
        loss, held_out = _Loss(join([x for x in contests if x is not own])), _Loss(own)
        vectors.append(minimize(loss, plain, jac=True, method="L-BFGS-B", options={"maxiter": 80, "ftol": 1e-6}).x)
        gains.append(held_out.each(plain)[0] - held_out.each(vectors[-1])[0])
        if not k and gains[0].mean() < 0:
            return members
    gain = np.concatenate(gains)
    if not gain.mean() > 0.02 + 2 * gain.std() / math.sqrt(len(gain)):
        return members
    out, sample = [], points[:4096]
    for member, vector in zip(members, vectors, strict=True):
        tilt = Tilt(vector[:2], vector[2 : 2 + count], centre, whitening @ vector[2 + count :].reshape(d, p), 0.0)
        residuals = member.residuals(sample, seen)
        examples = Examples(sample.astype(np.float32), residuals.astype(np.float32), np.ones(len(sample), np.float32))
        before = log_densities(member.weights, member.fixed, examples)
        after = replace(member, tilt=tilt).corrected(before, sample, seen, residuals)
        # The offset leaves the evidence as the network, a true density, has it.
        out.append(replace(member, tilt=replace(tilt, offset=float(logsumexp(before) - logsumexp(after)))))
    return out
