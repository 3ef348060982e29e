"""The warnings of a finished run, each with what to do about it."""

from collections.abc import Iterator

import numpy as np

from ..numerics.density import weighted_quantile
from ..problem.targets.joint import JointTarget
from ..problem.targets.target import Target
from ..results.record import SummaryRecord, labelled_columns
from ..results.result import Result
from .bounds import Edges

_ENOUGH = 50  # effective draws, below which the shape of a posterior says little


def advice(result: Result, target: Target, edges: Edges, more: str) -> Iterator[str]:
    """`more` says how to simulate more."""
    drawn = len(result.weights) > 0
    if result.stop_reason != "completed":
        yield _stopped(result, more)
    if drawn and not result.calibrated:
        scale = result.info["tolerance_scale"]
        how = f"{scale:.3g} times as wide as the final ones" if np.isfinite(scale) else "still infinite"
        why = "the run ended while it searched" if isinstance(target, JointTarget) else f"the tolerances were {how}"
        yield f"NOT CALIBRATED: {why}, so these draws are not the posterior."
    for name, test in result.tests.items():
        share = result.weights @ test.scores["short"] if drawn and "short" in test.scores else 0.0
        if share > 0.05 and result.calibrated:
            yield (
                f"Test {name!r} wanted more values than were simulated for {share:.0%} of the posterior, whose wide "
                "simulations are then accepted too rarely: raise its headroom."
            )
    if drawn and result.calibrated and (result.ess >= _ENOUGH or result.emulator is not None):
        for name, draws in result.particles.items():
            if name in target.prior.moving:
                yield from _precision(target, name, draws, result.weights, edges[name][1])


def _stopped(result: Result, more: str) -> str:
    held = f"{result.ess:,.0f} effective draws after {result.simulations:,} simulations"
    if result.stop_reason in ("interrupted", "error"):
        return (
            f"The run was {'interrupted' if result.stop_reason == 'interrupted' else 'ended by an error'}, with {held}."
        )
    start = {"stalled": "The run stalled", "failed": "The run was given up"}.get(result.stop_reason)
    start = start or "The run reached max_simulations"
    if result.non_finite >= result.simulations > 0:
        return f"{start} with no draws, because every simulation failed, with NaN or infinite values or no answer."
    if result.stop_reason == "failed":
        return f"{start} with {held}, because nearly all of them failed. Narrow the prior, or mend the simulator."
    name, test = min(result.tests.items(), key=lambda item: (item[1].acceptance_rate, -_nearest(item[1])))
    if np.isnan(test.acceptance_rate) or test.kind == "Statistics":
        return f"{start} with {held}." + f" {more}" * (result.stop_reason != "stalled")
    remedy = f"{_direction(test)}Check that the prior covers the data." if test.acceptance_rate < 1e-4 else more
    return f"{start} with {held}. Test {name!r} rejects most: it accepts {100 * test.acceptance_rate:.3g}%. {remedy}"


def _nearest(test: SummaryRecord) -> float:
    distances = test.proposal_scores["distance"]
    return float(np.min(distances[~np.isnan(distances)], initial=np.inf))


def _direction(test: SummaryRecord) -> str:
    rho = test.proposal_scores["rho"]
    if test.calibration is None or test.calibration.law.one_sided or rho.ndim > 1 or np.isnan(rho).all():
        return ""
    above = np.mean(rho[~np.isnan(rho)] > test.calibration.law.equality)
    if 0.02 < above < 0.98:
        return ""
    return f"Its simulated {test.kind.lower()} statistic is nearly always too {'high' if above > 0.5 else 'low'}. "


def _precision(target: Target, name: str, draws: np.ndarray, weights: np.ndarray, upper: np.ndarray) -> Iterator[str]:
    """Warnings that the floating type cannot hold, or cannot resolve, one parameter's posterior."""
    limits = np.finfo(draws.dtype)
    columns, uppers, constant = (labelled_columns({name: x}) for x in (draws, upper, target.prior.constant[name][None]))
    for label, x in columns.items():
        if constant[label][0]:
            continue
        beyond = (np.abs(x) <= 4 * limits.tiny) | (np.abs(x) >= limits.max / 4)
        beyond |= (uppers[label] == 1) & (x >= 1 - limits.eps)
        if (share := weights @ beyond) > 0.01:
            cure = "give the prior less mass there" + ", or turn on jax_enable_x64" * (x.dtype == np.float32)
            yield (
                f"{x.dtype} cannot hold {share:.0%} of the posterior of {label!r}, which lies too near a bound or "
                f"too far out. Those draws stand at the nearest number that it has: {cure}."
            )
        elif x.dtype == np.float32:
            first, middle, third = weighted_quantile(x, weights, [0.25, 0.5, 0.75])
            if (third - first) / 1.349 < 4 * (step := np.spacing(np.abs(middle))):
                yield (
                    f"float32 is too coarse for the posterior of {label!r}, with steps of {step:.2g}: centre it, or "
                    "turn on jax_enable_x64."
                )
