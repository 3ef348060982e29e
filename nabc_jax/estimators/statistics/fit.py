"""From simulations to a likelihood of statistics."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...numerics.regression import quadratic_count, ridge_fit, terms_of
from ...numerics.rows import take
from ..densities.external import ExternalDensity
from ..densities.starting import started
from ..densities.threads import in_parallel
from ..densities.training import Training, trained
from ..densities.vectors import VectorDensity, fresh_weights
from ..region import Region
from ..warps import best_warp, usual_deviation
from .likelihood import CHUNK, Member, StatisticsLikelihood, blurred
from .tilting import tilted

FOLDS = (
    4  # members, each of which holds out a fold. Their spread gives the error, and more would cost more than they add.
)
_FAR = 40.0  # usual deviations, past which a statistic only tells that its simulation is nothing like the data
_SAMPLE = 3000  # rows that choose the warps
_MOST_HELD_OUT = 2048  # enough to tell progress
_FEW_ROWS = 20_000  # with more, a network needs no head start
_BATCH = 128  # rows in a step
_PILED = 0.02  # a statistic is discrete if this share of the simulations hit the observed value
_REPEATS = 0.2  # or if it has fewer distinct values than this share
_STRONG = 0.03  # correlations with an eigenvalue below this are too tight for a network to learn about
_ROWS_FOR_A_TERM = 6  # without which a quadratic regression is not tried
_ROUNDING32 = 1e-6  # relative differences that float32 arithmetic leaves between equal numbers


def _rounding(values: np.ndarray) -> np.ndarray:
    """For each column, the relative difference within which two values count as equal."""
    with np.errstate(over="ignore"):
        single = np.all(values.astype(np.float32) == values, axis=0) & np.any(values % 1 != 0, axis=0)
    return np.where(single, _ROUNDING32, 1e-13)


def _steps(values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The spacing of each discrete statistic's values about the observed one; 0 for the others."""
    steps, usual = np.zeros(len(observed)), usual_deviation(values)
    for k, (x, rounding) in enumerate(zip(values.T, _rounding(values), strict=True)):
        levels = np.unique(x)
        levels = levels[np.diff(levels, prepend=-np.inf) > rounding * np.abs(levels)]
        hits = np.mean(np.abs(x - observed[k]) <= max(rounding * abs(observed[k]), _ROUNDING32 * usual[k]))
        if len(levels) > 1 and (len(levels) < _REPEATS * len(x) or hits > _PILED):
            at = int(np.argmin(np.abs(levels - observed[k])))
            steps[k] = max(np.diff(levels[max(at - 3, 0) : at + 4]).min(), 0.05 * usual[k] * (hits > _PILED))
    return steps


def _independent(values: np.ndarray) -> np.ndarray:
    """Marks the statistics that vary, and that those before them do not fix."""
    usual, sizes = usual_deviation(values), _rounding(values) * np.abs(np.median(values, axis=0))
    x = (values - np.median(values, axis=0)) / usual
    x = np.column_stack([np.ones(len(x)), x]) / np.maximum(np.abs(x).max(axis=1, keepdims=True), 1.0)
    used, basis = np.zeros(len(usual), bool), x[:, :1] / np.linalg.norm(x[:, 0])
    for k, column in enumerate(x.T[1:]):
        left = column - basis @ (basis.T @ column)
        left -= basis @ (basis.T @ left)
        rounding = min(0.3 * sizes[k] / usual[k], 1e-3) if np.ptp(values[:, k]) > sizes[k] else np.inf
        if np.linalg.norm(left) > (2e-6 + rounding) * (np.linalg.norm(column) + 1e-300):
            used[k], basis = True, np.column_stack([basis, left / np.linalg.norm(left)])
    return used


def _regressed(points: np.ndarray, warped: np.ndarray, used: np.ndarray, count: int, odds: float) -> Member:
    """A member with no network yet. Strong correlations are taken out before the network, and mild ones within it."""
    terms, d = terms_of(points, count), len(used)
    coefficients = ridge_fit(terms, warped, 1e-6)
    left = (warped - terms @ coefficients) * used
    covariance = left.T @ left / max(len(left) - count, 1) + np.diag(~used + (1e-6 * warped.std(axis=0)) ** 2 + 1e-200)
    sds = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(sds, sds)
    # Correlations no larger than chance would make them are shrunk away (Schaefer and Strimmer, 2005).
    off = correlation - np.eye(d)
    shrinkage = np.sum((1 - correlation**2) ** 2) / len(left) / (np.sum(off**2) + 1e-300)
    strong = np.linalg.eigvalsh(correlation)[0] < _STRONG and len(left) > 2 * (d + count)
    correlation -= (1e-10 if strong else min(shrinkage + 1e-6, 1.0)) * off
    inverse = np.triu(np.linalg.inv(np.linalg.cholesky(correlation)).T)
    whitening, mixing = (inverse / sds[:, None], np.eye(d)) if strong else (np.diag(1 / sds), inverse)
    fixed = {"used": used[None], "mixing": mixing, "odds": odds}
    return Member(coefficients, whitening, {name: np.asarray(x, np.float32) for name, x in fixed.items()}, {})


class Fitter:
    """The simulations of one region, ready for networks. Each member holds out one of `FOLDS` folds."""

    def __init__(
        self,
        region: Region,
        table: np.ndarray,
        values: np.ndarray,
        observed: np.ndarray,
        rng: np.random.Generator,
        density: Any = None,
        set_aside: np.ndarray | None = None,
    ) -> None:
        """`values` are NaN where a simulation failed. The warps are finest about `observed`.

        `density` is a researcher's own, and `set_aside` marks statistics to leave out.
        """
        table, values = take((table, values), rng.permutation(len(table)))
        self.points, self.observed, self.density = region.points(table), observed, density
        valid, p = np.asarray(np.isfinite(values).all(axis=1)), table.shape[1]
        sample, near = values[valid][:_SAMPLE], self.points[valid][:_SAMPLE]
        steps, quadratic = _steps(sample, observed), quadratic_count(p)
        self.used = _independent(sample if set_aside is None else sample * ~set_aside)
        if not self.used.any():
            raise InputError(
                "No statistic varies among the simulations near the data, so none can tell the parameters apart. "
                "Check that the simulator uses its parameters, and add the noise of the measurements to it."
            )
        terms = terms_of(near, quadratic if len(near) > 10 * quadratic else p + 1)
        warp = best_warp(blurred(sample, steps, rng), observed, steps, terms, points=near)
        self.warped = warp(np.where(valid[:, None], blurred(values, steps, rng), observed))
        sample = self.warped[valid][:_SAMPLE]
        middle = np.median(sample, axis=0)
        reach = _FAR * np.maximum(usual_deviation(sample), 0.25 * np.quantile(np.abs(sample - middle), 0.95, axis=0))
        reach = np.where(self.used, reach + 2 * np.abs(warp(observed[None])[0] - middle), np.inf)
        self.valid = valid & np.all(np.abs(self.warped - middle) <= reach, axis=1)
        self.values, self.rng = values, rng
        self.counts = (p + 1, quadratic) if self.valid.sum() > _ROWS_FOR_A_TERM * quadratic else (p + 1,)
        limits = np.stack([middle - reach, middle + reach])
        self.blank = StatisticsLikelihood(region, warp, steps, limits, [], np.zeros(0))

    def regression_data(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The valid simulations' points and warped statistics, the observed ones warped, and the marks
        of those in use.
        """
        return self.points[self.valid], self.warped[self.valid], self.blank.warp(self.observed[None])[0], self.used

    def _regression(self, held: np.ndarray) -> Member:
        """Linear or quadratic, whichever suits the held-out rows."""
        train, test = self.valid & ~held, self.valid & held
        odds = math.log((self.valid.sum() + 0.5) / ((~self.valid).sum() + 0.01))

        def merit(member: Member) -> float:
            z = (member.residuals(self.points[test], self.warped[test]) * self.used) @ member.fixed["mixing"]
            return (
                member.log_jacobian
                + np.log(np.diag(member.fixed["mixing"])).sum()
                - 0.5 * np.sum(z * z) / max(len(z), 1)
            )

        return max(
            (_regressed(self.points[train], self.warped[train], self.used, n, odds) for n in self.counts), key=merit
        )

    def members(self, jobs: Sequence[tuple[int, bool]], steps: int) -> list[tuple[Member, np.ndarray]]:
        """For each fold and choice of the flexible form: the member, and its log density of each held-out row."""

        def fit(job: tuple[tuple[int, bool], np.random.Generator]) -> tuple[Member, np.ndarray]:
            (fold, flexible), rng = job
            held = np.arange(len(self.valid)) % FOLDS == fold
            member = self._regression(held)
            examples, settings = member.examples(self.points, self.warped, self.valid), Training(steps, _BATCH, CHUNK)
            train, held_out = (
                take(examples, x) for x in (np.flatnonzero(~held), np.flatnonzero(held)[:_MOST_HELD_OUT])
            )
            if self.density is None:
                weights = fresh_weights(rng, self.points.shape[1], len(self.used), flexible)
                if not flexible and 0 < (valid := np.flatnonzero(train.valid)).size <= _FEW_ROWS:
                    weights = started(weights, member.fixed, train.points[valid], train.residuals[valid])
                density = VectorDensity(weights, member.fixed)
                member = replace(
                    member, weights=trained(density, train, held_out, settings, rng).weights if steps else weights
                )
            else:  # with no decay, which would also wear down any weights that it means to hold fixed
                density = ExternalDensity(self.density, self.points.shape[1], member.fixed, rng)
                member = replace(member, external=trained(density, train, held_out, replace(settings, decay=0.0), rng))
            return member, member.logs(held_out)

        return in_parallel(fit, list(zip(jobs, self.rng.spawn(len(jobs)), strict=True)))

    def quick(self, steps: int) -> StatisticsLikelihood:
        """One member: of the two forms, the better. With no steps it is the normal form at its start."""
        return self._likelihood([self._first(steps)[0]])

    def _first(self, steps: int) -> tuple[Member, bool]:
        if self.density is not None or not steps:
            return self.members([(0, False)], steps)[0][0], False
        (normal, plain), (flexible, logs) = self.members([(0, False), (0, True)], steps)
        return (flexible, True) if _flexible_is_better(plain, logs) else (normal, False)

    def final(self, steps: int) -> StatisticsLikelihood:
        """A member of the better form for each fold, with the tilt that the rows support."""
        first, flexible = self._first(steps)
        members = [first, *(member for member, _ in self.members([(k, flexible) for k in range(1, FOLDS)], steps))]
        return self._likelihood(
            tilted(members, self.points, self.warped, self.valid, self.blank.warp(self.observed[None]), self.rng)
        )

    def _likelihood(self, members: list[Member]) -> StatisticsLikelihood:
        values, terms = self.values[self.valid], members[0].mean_terms(self.points[self.valid])
        coefficients = ridge_fit(terms, values - values.mean(axis=0), 1e-2)
        coefficients[0] += values.mean(axis=0)
        return replace(self.blank, members=members, mean_coefficients=coefficients)


def _flexible_is_better(normal: np.ndarray, flexible: np.ndarray) -> bool:
    """From both forms' log densities of the same held-out rows. The simpler form wins unless it is clearly worse."""
    gains = np.clip(np.nan_to_num(flexible - normal), -10, 10)
    return bool(gains.mean() > 0.002 + 1.5 * gains.std() / math.sqrt(len(gains)))
