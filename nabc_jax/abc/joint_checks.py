"""Checks of `Statistics`, near the posterior: are they normal, and can they be the observed ones?"""

import numpy as np
from scipy.special import chdtrc, ndtri

from ..problem.targets.joint import JointTarget
from ..results.verdict import Verdict, counted, listed
from ..summaries.replicated import Dropped, on_scales, residuals, tie_chances
from ..summaries.synthetic import POWERS, Scales

_SKEWNESS, _KURTOSIS = 0.7, 1.5  # departures that move a posterior by about a fifth of its sd
_TIES, _AT_LEAST = 0.17, 0.1  # Poisson counts pass both from a mean of about 3
_LEVEL = 0.002
_INDIRECT = "Use nabc.indirect, which learns the law of the statistics whatever it is."
MISFIT = (
    "Check the data's units and the prior's range. If both are right, the model lacks something that the data show."
)


def _handling(target: JointTarget, scales: Scales, dropped: list[Dropped]) -> Verdict:
    labels, sentences = np.array([repr(label) for label in target.labels]), []
    reasons = {"constant": "never vary", "collinear": "follow from the others", "noiseless": "have no noise"}
    if target.missing:
        sentences.append(f"Left out, as missing in the data: {listed(map(repr, target.missing))}.")
    for reason, words in reasons.items():
        if names := [labels[part.column] for part in dropped if part.reason == reason]:
            sentences.append(f"Left out as {reason}, since they {words}: {listed(names)}.")
    if scales.steps.any():
        sentences.append(
            f"Discrete, and so spread evenly over their steps: {listed(labels[scales.columns[scales.steps > 0]])}."
        )
    for power, words in POWERS.items():
        if words and (scales.powers == power).any():
            sentences.append(f"Compared by their {words}: {listed(labels[scales.columns[scales.powers == power]])}.")
    message = " ".join([f"The fit uses {counted(len(scales.columns), 'statistic')}.", *sentences])
    if any(part.reason == "noiseless" for part in dropped):
        advice = (
            "A statistic that the parameters fix exactly has no likelihood. Add its measurement noise to the simulator."
        )
        return Verdict("statistics", False, message, advice)
    return Verdict("statistics", True, message)


def _standardised(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each proposal's noise in its own sds, as one table; its means; and those sds."""
    noise, means, counts = residuals(values)
    sds = np.maximum(np.sqrt(np.sum(noise**2, axis=1) / np.maximum(counts - 1, 1)[:, None]), 1e-150)
    return (noise / sds[:, None])[np.isfinite(values).all(axis=2)], means, sds


def _normality(labels: list[str], raw: np.ndarray, noise: np.ndarray, precision: np.ndarray) -> Verdict:
    zeros = np.mean(raw == np.nanmin(raw, axis=(0, 1)), axis=(0, 1))
    if rare := [labels[k] for k in np.flatnonzero((tie_chances(raw) > _TIES) | (zeros > _AT_LEAST))]:
        message = (
            f"The values of {listed(rare)} are too few and discrete to be normal, as rare counts are, so the "
            f"posterior is rough."
        )
        return Verdict("normality", False, message, _INDIRECT)
    # What is left of each statistic given the others shows a dependence that is not linear.
    for z, given in ((noise, ""), (noise @ precision, ", given the others,")):
        z = z / z.std(axis=0)
        skewness, kurtosis = np.mean(z**3, axis=0), np.mean(z**4, axis=0) - 3 * (raw.shape[1] - 1) / (raw.shape[1] + 1)
        excess = np.maximum(
            np.abs(skewness) / (_SKEWNESS + 8 / len(z) ** 0.5),
            np.abs(kurtosis) / np.where(kurtosis > 0, _KURTOSIS + 16 / len(z) ** 0.5, 0.9),
        )
        if excess.max() > 1:
            worst, names = np.argmax(excess), listed(labels[k] for k in np.argsort(-excess) if excess[k] > 1)
            figures = f"skewness {skewness[worst]:.1f}, excess kurtosis {kurtosis[worst]:.1f}"
            message = (
                f"Near the posterior, the values of {names}{given} are not normal ({figures}), so the posterior may "
                f"be off."
            )
            return Verdict("normality", False, message, _INDIRECT)
    return Verdict("normality", True, "Near the posterior, the statistics are close to jointly normal.")


def misfit(labels: list[str], gaps: np.ndarray, precision: np.ndarray) -> str:
    """Words for which statistics miss. `gaps` are the observed ones in the model's sds, at several parameters."""
    alone, given = np.median(gaps, axis=0), np.median(gaps @ precision, axis=0) / np.sqrt(np.diag(precision))
    bar = -ndtri(0.005 / len(labels))
    z, how = (alone, "") if np.abs(alone).max() > bar else (given, ", given the others")
    worst = [k for k in np.argsort(-np.abs(z))[:3] if abs(z[k]) >= min(bar, np.abs(z).max())]
    misses = (f"{labels[k]} is {abs(z[k]):.1f} sd too {'high' if z[k] > 0 else 'low'}" for k in worst)
    return f"The model cannot give these data: the observed {listed(misses)}{how}."


def joint_checks(target: JointTarget, values: np.ndarray, scales: Scales, dropped: list[Dropped]) -> list[Verdict]:
    """How the statistics were handled, whether they are normal, and whether the model can give the observed ones."""
    scaled, centre = on_scales(values, target.observed, scales)
    noise, means, sds = _standardised(scaled)
    labels, (_, count, d) = [repr(target.labels[k]) for k in scales.columns], scaled.shape
    precision = np.linalg.inv(noise.T @ noise / np.sum(noise**2, axis=0).clip(1e-300).max() + 1e-9 * np.eye(d))
    gaps = (centre - means) / sds * np.sqrt((count - 3) / (count + 1))
    # Each proposal's own means and sds are noisy, which strong correlations would magnify.
    typical = (centre - means) / np.median(sds, axis=0) * np.sqrt(count / (count + 1))
    form = min(np.quantile(np.sum(z @ precision * z, axis=1), 0.2) for z in (gaps, typical))
    fit = Verdict("fit", True, "The observed statistics are typical of the fitted model.")
    if odd := [repr(target.labels[part.column]) for part in dropped if part.at_odds]:
        message = f"The model cannot give these data: {listed(odd)} is fixed in every simulation, and not as observed."
        fit = Verdict("fit", False, message, MISFIT)
    elif chdtrc(d, form) < _LEVEL:
        fit = Verdict("fit", False, misfit(labels, gaps, precision), MISFIT)
    return [_handling(target, scales, dropped), _normality(labels, values[..., scales.columns], noise, precision), fit]
