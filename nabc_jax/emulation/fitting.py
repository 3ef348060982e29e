"""From simulations to an emulator."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..numerics.rows import take
from .emulator import Emulator, Member, mean_terms, ridge_fit, terms_of
from .network import fresh_weights
from .region import Region
from .starting import started
from .threads import in_parallel
from .tilting import tilted
from .training import Examples, log_densities, trained
from .warps import best_warp, usual_deviation

FOLDS = 4
_FAR = 40.0  # usual deviations, past which a statistic only tells that its simulation is nothing like the data
_SAMPLE = 3000  # rows that choose the warps
_MOST_HELD_OUT = 2048
_FEW_ROWS = 20_000  # with more, a network needs no head start


class Simulations(NamedTuple):
    """A row for each. `values` are NaN where one failed."""

    table: np.ndarray  # of parameters
    values: np.ndarray


def _steps(values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The spacing of each discrete statistic's values about the observed one; 0 for the others."""
    steps, usual = np.zeros(len(observed)), usual_deviation(values)
    for k, x in enumerate(values.T):
        levels = np.unique(x)
        levels = levels[np.diff(levels, prepend=-np.inf) > 1e-6 * np.abs(levels)]
        hits = np.mean(np.abs(x - observed[k]) <= 1e-6 * abs(observed[k]))
        if len(levels) > 1 and (len(levels) < 0.2 * len(x) or hits > 0.02):
            at = int(np.argmin(np.abs(levels - observed[k])))
            steps[k] = max(np.diff(levels[max(at - 3, 0) : at + 4]).min(), 0.05 * usual[k] * (hits > 0.02))
    return steps


def blurred(values: np.ndarray, steps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With normal noise of this sd, a discrete value has one density whether or not a network resolves its steps."""
    return values + rng.standard_normal(values.shape) * steps / math.sqrt(2 * math.pi)


def _independent(values: np.ndarray) -> np.ndarray:
    """Marks the statistics that vary, and that those before them do not fix."""
    usual, sizes = usual_deviation(values), np.abs(np.median(values, axis=0))
    x = (values - np.median(values, axis=0)) / usual
    x = np.column_stack([np.ones(len(x)), x]) / np.maximum(np.abs(x).max(axis=1, keepdims=True), 1.0)
    used, basis = np.zeros(len(usual), bool), x[:, :1] / np.linalg.norm(x[:, 0])
    for k, column in enumerate(x.T[1:]):
        left = column - basis @ (basis.T @ column)
        left -= basis @ (basis.T @ left)
        rounding = min(3e-7 * sizes[k] / usual[k], 1e-3) if np.ptp(values[:, k]) > 1e-6 * sizes[k] else np.inf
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
    strong = np.linalg.eigvalsh(correlation)[0] < 0.03 and len(left) > 2 * (d + count)
    correlation -= (1e-10 if strong else min(shrinkage + 1e-6, 1.0)) * off
    inverse = np.triu(np.linalg.inv(np.linalg.cholesky(correlation)).T)
    whitening, mixing = (inverse / sds[:, None], np.eye(d)) if strong else (np.diag(1 / sds), inverse)
    fixed = {"used": used[None], "mixing": mixing, "odds": odds}
    return Member(coefficients, whitening, {name: np.asarray(x, np.float32) for name, x in fixed.items()}, {})


def examples_for(member: Member, points: np.ndarray, warped: np.ndarray, sound: np.ndarray) -> Examples:
    """What a member's network sees of these rows."""
    residuals = np.clip(np.where(sound[:, None], member.residuals(points, warped), 0.0), -1e6, 1e6)
    return Examples(points.astype(np.float32), residuals.astype(np.float32), sound.astype(np.float32))


class Fitter:
    """The simulations of one region, ready for networks. Each member holds out one of `FOLDS` folds."""

    def __init__(
        self, blank: dict[str, Any], region: Region, simulations: Simulations, rng: np.random.Generator
    ) -> None:
        """`blank` holds the emulator's `shapes`, `labels`, `observed` and `reducer`."""
        table, values = take(simulations, rng.permutation(len(simulations.table)))
        observed, self.points = blank["observed"], region.points(table)
        sound, p = np.isfinite(values).all(axis=1), table.shape[1]
        sample, near = values[sound][:_SAMPLE], self.points[sound][:_SAMPLE]
        steps, self.used, quadratic = _steps(sample, observed), _independent(sample), (p + 1) * (p + 2) // 2
        if not self.used.any():
            raise InputError(
                "No statistic varies among the simulations near the data, so none can tell the parameters apart. "
                "Check that the simulator uses its parameters, and add the noise of the measurements to it."
            )
        terms = terms_of(near, quadratic if len(near) > 10 * quadratic else p + 1)
        warp = best_warp(blurred(sample, steps, rng), observed, steps, terms, points=near)
        self.warped = warp(np.where(sound[:, None], blurred(values, steps, rng), observed))
        sample = self.warped[sound][:_SAMPLE]
        middle = np.median(sample, axis=0)
        reach = _FAR * np.maximum(usual_deviation(sample), 0.25 * np.quantile(np.abs(sample - middle), 0.95, axis=0))
        reach = np.where(self.used, reach + 2 * np.abs(warp(observed[None])[0] - middle), np.inf)
        self.sound = sound & np.all(np.abs(self.warped - middle) <= reach, axis=1)
        self.values, self.rng = values, rng
        self.counts = (p + 1, quadratic) if self.sound.sum() > 6 * quadratic else (p + 1,)
        limits = np.stack([middle - reach, middle + reach])
        self.blank = Emulator(
            **blank, region=region, warp=warp, steps=steps, limits=limits, members=[], mean_coefficients=np.zeros(0)
        )

    def _regression(self, held: np.ndarray) -> Member:
        """Linear or quadratic, whichever suits the held-out rows."""
        train, test = self.sound & ~held, self.sound & held
        odds = math.log((self.sound.sum() + 0.5) / ((~self.sound).sum() + 0.01))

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
            held = np.arange(len(self.sound)) % FOLDS == fold
            member = self._regression(held)
            examples = examples_for(member, self.points, self.warped, self.sound)
            train, held_out = (
                take(examples, np.flatnonzero(~held)),
                take(examples, np.flatnonzero(held)[:_MOST_HELD_OUT]),
            )
            weights = fresh_weights(rng, self.points.shape[1], len(self.used), flexible)
            if not flexible and 0 < (sound := np.flatnonzero(train.sound)).size <= _FEW_ROWS:
                weights = started(weights, member.fixed, train.points[sound], train.residuals[sound])
            member = replace(member, weights=trained(weights, member.fixed, train, held_out, steps, rng))
            return member, log_densities(member.weights, member.fixed, held_out)

        return in_parallel(fit, list(zip(jobs, self.rng.spawn(len(jobs)), strict=True)))

    def corrected(self, members: list[Member]) -> list[Member]:
        """A member for each fold, with the correction that the rows support."""
        return tilted(
            members, self.points, self.warped, self.sound, self.blank.warp(self.blank.observed[None]), self.rng
        )

    def emulator(self, members: list[Member]) -> Emulator:
        """The one that averages these."""
        values, terms = self.values[self.sound], mean_terms(members[0], self.points[self.sound])
        coefficients = ridge_fit(terms, values - values.mean(axis=0), 1e-2)
        coefficients[0] += values.mean(axis=0)
        return replace(self.blank, members=members, mean_coefficients=coefficients)


def flexible_is_better(normal: np.ndarray, flexible: np.ndarray) -> bool:
    """From both forms' log densities of the same held-out rows. The simpler form wins unless it is clearly worse."""
    gains = np.clip(np.nan_to_num(flexible - normal), -10, 10)
    return bool(gains.mean() > 0.002 + 1.5 * gains.std() / math.sqrt(len(gains)))


def member_logs(emulator: Emulator, table: np.ndarray, warped: np.ndarray | None = None) -> np.ndarray:
    """By member, the log likelihood at each row of parameters, of the observed or the `warped` statistics."""
    points, penalty = emulator.placed(table)
    seen: Any = emulator.warp(emulator.observed[None]) if warped is None else warped

    def one(member: Member) -> np.ndarray:
        examples = examples_for(member, points, seen, np.ones(len(points), bool))
        logs = log_densities(member.weights, member.fixed, examples)
        return member.corrected(logs, points, seen, warped is None) + member.log_jacobian

    return (
        np.nan_to_num(np.array(in_parallel(one, emulator.members), float), nan=-1e30) + emulator.log_jacobian - penalty
    )
