"""Is an emulator good enough, and can the model give the data? Both are judged on simulations that it never saw."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from ..emulation import network
from ..emulation.emulator import Emulator
from ..emulation.fitting import FOLDS, Simulations, blurred, examples_for, member_logs
from ..results.verdict import Verdict, listed
from .emulated import Weighted, effective, shares
from .joint_checks import MISFIT, misfit

MORE = "Give it more simulations: the same call with a larger budget builds on its checkpoint."
_SHIFT = 0.4  # posterior sds, by which a mean may be in doubt
_WIDTH = 0.5  # the share by which an sd may be in doubt
_NUDGE = 0.02  # of a posterior sd, for slopes by differences
_LEVEL = 0.004


class Error(NamedTuple):
    """The standard errors of each entry's posterior mean and sd, as shares of that sd, and of the log evidence."""

    mean: np.ndarray
    sd: np.ndarray
    log_evidence: float


def own_error(found: Weighted, table: np.ndarray, emulator: Emulator, rows: int) -> Error:
    """How far the posterior moves between the members, each of which left out a different part of the simulations.

    They share the rest, so their spread is scaled up as in a jackknife. So few can agree by chance, so a mean's
    error is at least that of a regression on the emulator's `rows`. Learnt statistics add an error that all share.
    """
    logs = found.rows["log_weight"] + found.rows["logs"].T
    weights, joint = np.array([shares(row) for row in logs]), shares(found.log_weights())
    least = np.where(np.all(table % 1 == 0, axis=0), 0.1, 1e-150)  # a whole number may be certain
    table = table - joint @ table
    means, unit = weights @ table, np.maximum(np.sqrt(joint @ table**2), least)
    sds = np.sqrt(np.maximum(weights @ table**2 - means**2, 0.0))
    factor, totals = (FOLDS - 1) / np.sqrt(FOLDS), np.logaddexp.reduce(logs, axis=1)
    of_evidence = np.hypot(factor * totals.std(ddof=1), effective(found.log_weights()) ** -0.5)
    of_mean, of_sd = (factor * x.std(axis=0, ddof=1) / unit for x in (means, sds))
    spare = max(emulator.members[0].fixed["used"].sum() - table.shape[1], 0)
    of_mean = np.maximum(of_mean, np.sqrt((1 + spare) / rows))
    of_mean = np.hypot(of_mean, emulator.reducer.doubt if emulator.reducer else 0.0) * table.any(axis=0)
    return Error(of_mean, of_sd, float(of_evidence))


def _scores(emulator: Emulator, table: np.ndarray, warped: np.ndarray) -> np.ndarray:
    """Each statistic's normal score given those before it: independent and standard normal, if all is well."""
    points, levels = emulator.placed(table)[0], []
    for member in emulator.members:
        examples = examples_for(member, points, warped, np.ones(len(points), bool))
        z, _, logits, _ = network.components(member.weights, member.fixed, examples.points, examples.residuals, np)
        levels.append(np.sum(ndtr(z.astype(float)) * (1.0 if logits is None else softmax(logits, axis=0)), axis=0).T)
    return ndtri(np.clip(np.mean(levels, axis=0), 1e-6, 1 - 1e-6))[:, emulator.members[0].fixed["used"][0] > 0]


def _shifts(emulator: Emulator, table: np.ndarray, warped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The error that the emulator makes in each parameter, in posterior sds, and that estimate's own standard error.

    Under the true law the slope of the log likelihood averages 0. What it averages instead is a pull on the posterior.
    """
    sds = table.std(axis=0)
    moving = (sds > 0) & np.any(table % 1 != 0, axis=0)
    shifts, errors = np.zeros((2, len(sds)))
    if moving.any():
        variances, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(table[:, moving].T)))
        frame = (axes * np.sqrt(np.maximum(variances, 0.0))).T
        nudges = np.zeros((len(frame), len(sds)))
        nudges[:, moving] = _NUDGE * frame * sds[moving]
        nudged = (table + np.concatenate([nudges, -nudges])[:, None]).reshape(-1, len(sds))
        logs = (
            member_logs(emulator, nudged, np.tile(warped, (2 * len(frame), 1))).mean(axis=0).reshape(2, len(frame), -1)
        )
        slopes = (logs[0] - logs[1]).T / (2 * _NUDGE)
        slopes = np.clip(slopes, *np.quantile(slopes, [0.002, 0.998], axis=0))
        information, turns = np.linalg.eigh(np.atleast_2d(np.cov(slopes.T)))
        # Where the posterior bends or has several modes it is sharper than its spread, and a pull moves it less.
        pulls = slopes @ (turns / np.sqrt(np.maximum(information, 1.0))) @ turns.T @ frame
        shifts[moving], errors[moving] = pulls.mean(axis=0), pulls.std(axis=0) / np.sqrt(len(pulls))
    return shifts, errors


def _faults(emulator: Emulator, labels: list[str], table: np.ndarray, warped: np.ndarray) -> list[str]:
    """How fresh simulations differ from what the emulator says of them."""
    z, faults, count = _scores(emulator, table, warped), [], len(table)
    shifts, errors = _shifts(emulator, table, warped)
    if np.max(excess := np.abs(shifts) - 2.5 * errors) > _SHIFT:
        worst = int(np.argmax(excess))
        faults.append(f"fresh simulations suggest that {labels[worst]!r} is off by about {abs(shifts[worst]):.1f} sd")
    spread, slack = np.sqrt(np.mean(z**2, axis=0)), 2.5 / np.sqrt(count)
    if (
        np.abs(z.mean(axis=0)).max() > 0.5 + 1.4 * slack
        or spread.max() > 1.4 + slack
        or spread.min() < 0.65 - 0.6 * slack
    ):
        faults.append("fresh simulations do not follow the law that it learnt")
    return faults


def unsteady(labels: list[str], error: Error) -> list[str]:
    """The mean, or else the sd, on which the fits disagree most, if they do so by too much."""
    if error.mean.max() > 2 * _SHIFT:
        return [f"{labels[np.argmax(error.mean)]!r} moves by {error.mean.max():.1f} sd between fits"]
    if error.sd.max() > _WIDTH:
        return [f"the sd of {labels[np.argmax(error.sd)]!r} moves by {error.sd.max():.0%} between fits"]
    return []


def _fit(emulator: Emulator, table: np.ndarray, warped: np.ndarray, draws: np.ndarray) -> Verdict:
    """Whether the observed statistics are typical of those simulated from the posterior."""
    used, seen = emulator.members[0].fixed["used"][0] > 0, emulator.warp(emulator.observed[None])
    labels = np.array([repr(label) for label in emulator.labels])
    fixed = np.ptp(warped, axis=0) == 0
    if odd := list(labels[fixed & (np.abs(warped[0] - seen[0]) > 1e-5 * (np.abs(seen[0]) + 1))]):
        message = f"The model cannot give these data: {listed(odd)} is fixed in every simulation, and not as observed."
        return Verdict("fit", False, message, MISFIT)
    ours, theirs = (np.sum(_scores(emulator, *pair) ** 2, axis=1) for pair in ((table, warped), (draws, seen)))
    density = replace(emulator, members=[replace(member, tilt=None) for member in emulator.members])
    lower = member_logs(density, draws).mean(axis=0) - member_logs(density, table, warped).mean(axis=0)
    rare = np.mean(lower > 0) < _LEVEL and np.median(lower) < -4 and np.mean(ours > theirs) < 5 * _LEVEL
    warped, seen = warped[:, used & ~fixed], seen[:, used & ~fixed]
    sds = warped.std(axis=0)
    gaps = (seen - warped.mean(axis=0)) / sds
    outside = np.maximum(seen - warped.max(axis=0), warped.min(axis=0) - seen) / sds
    if rare or outside.max(initial=0.0) > 2:
        precision = np.linalg.inv(np.atleast_2d(np.corrcoef(warped.T)) + 1e-9 * np.eye(len(sds)))
        return Verdict("fit", False, misfit(list(labels[used & ~fixed]), gaps, precision), MISFIT)
    return Verdict("fit", True, "The observed statistics are typical of fresh simulations from the posterior.")


def emulator_checks(
    emulator: Emulator, labels: list[str], fresh: Simulations, draws: np.ndarray, error: Error, rng: np.random.Generator
) -> list[Verdict]:
    """`labels` name the parameters' entries, and `draws` is a table of posterior draws."""
    warped = emulator.warp(blurred(fresh.values, emulator.steps, rng))
    sound = np.all((warped >= emulator.limits[0]) & (warped <= emulator.limits[1]), axis=1)
    start, count = "The emulator is not good enough yet:", int(sound.sum())
    if count < 10 + len(labels):
        return [
            Verdict("emulator", False, f"{start} only {count} fresh simulations succeeded, too few to check it.", MORE)
        ]
    table, warped = fresh.table[sound], warped[sound]
    faults = _faults(emulator, labels, table, warped)
    fit = _fit(emulator, table, warped, np.resize(draws, table.shape))
    if faults and not fit.passed:  # it may only have failed to find the right parameters
        return [Verdict("emulator", False, f"{start} {listed(faults)}, and none is like the data.", MORE)]
    if fit.passed:  # with data that it never saw the like of, no emulator could be steady
        faults += unsteady(labels, error)
        faults += ["the posterior leans on the edge of the simulations"] * (emulator.edge_share(draws) > 0.05)
    if faults:
        return [Verdict("emulator", False, f"{start} {listed(faults)}.", MORE), fit]
    message = (
        f"{count:,} fresh simulations follow the emulator. Between fits, a posterior mean moves by up to "
        f"{error.mean.max():.2f} sd, and an sd by up to {error.sd.max():.0%}."
    )
    return [Verdict("emulator", True, message), fit]
