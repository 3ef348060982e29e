"""What replicated statistics show of themselves: which to keep, on what scales, and how likely the observed ones are.

`values` have the shape (proposals, replicates, statistics), with NaN for a replicate that failed.
"""

from typing import NamedTuple

import numpy as np

from .synthetic import POWERS, Scales, powered

_TIES = 0.05  # the chance that two replicates are equal, above which a statistic counts as discrete
_GAIN = 4.0  # in log likelihood, that a root or a logarithm must bring
_COLLINEAR = 1e-7  # the share of its variance that a statistic must not have in common with those before it


class Dropped(NamedTuple):
    """A statistic that is left out. It is `at_odds` if the observed value breaks the rule that simulations keep."""

    column: int
    reason: str  # "constant", "collinear" or "noiseless"
    at_odds: bool


def residuals(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values less each proposal's mean, with 0 where they failed; the means; and the counts of the sound ones."""
    sound = np.isfinite(values).all(axis=2, keepdims=True)
    counts = sound.sum(axis=1, keepdims=True)
    first = np.take_along_axis(np.where(sound, values, 0.0), sound.argmax(axis=1, keepdims=True), 1)
    shifted = np.where(sound, values - first, 0.0)  # so that equal values leave exact zeros
    means = shifted.sum(axis=1, keepdims=True) / np.maximum(counts, 1)
    return np.where(sound, shifted - means, 0.0), (first + means)[:, 0], counts[:, 0, 0]


def tie_chances(values: np.ndarray) -> np.ndarray:
    """For each statistic, the chance that two replicates of one proposal are equal."""
    return np.mean([values == np.roll(values, shift, axis=1) for shift in (1, 2, 3)], axis=(0, 1, 2))


def redundant(values: np.ndarray, observed: np.ndarray, eps: float) -> list[Dropped]:
    """The statistics with no noise of their own at any proposal. `eps` is the rounding of the values."""
    noise, means, counts = residuals(values)
    noise, means = noise[counts > 1], means[counts > 1]
    rounding = 8 * eps * np.abs(means)
    noisy = (np.abs(noise).max(axis=1) > rounding).any(axis=0)
    dropped = []
    for column in np.flatnonzero(~noisy).tolist():
        level, slack = means[0, column], max(8 * eps, 1e-6) * np.abs(means[:, column]).max()
        constant = np.ptp(means[:, column]) <= slack
        dropped.append(
            Dropped(
                column,
                *(("constant", bool(abs(observed[column] - level) > slack)) if constant else ("noiseless", False)),
            )
        )
    # Each proposal counts alike, however wild, in the search for linear relations.
    sds = np.sqrt(np.mean(noise**2, axis=1))
    units = np.array([np.median(sd[sd > 0]) if sd.any() else 1.0 for sd in sds.T])
    sizes = np.maximum((sds / units).max(axis=1), 1e-300)[:, None]
    flat = (noise / units / sizes[:, None]).reshape(-1, len(units))
    gram, floor = flat.T @ flat / len(flat), np.mean((rounding / 4 / units / sizes) ** 2, axis=0)
    kept: list[int] = []
    for column in np.flatnonzero(noisy).tolist():
        slopes = np.linalg.solve(gram[np.ix_(kept, kept)], gram[kept, column])
        if gram[column, column] - slopes @ gram[kept, column] > _COLLINEAR * gram[column, column] + min(
            floor[column], 1e-4 * gram[column, column]
        ):
            kept.append(column)
            continue
        gaps = (observed - means) / units
        misses = np.abs(gaps[:, column] - gaps[:, kept] @ slopes) / (np.abs(gaps[:, column]) + 1)
        dropped.append(Dropped(column, "collinear", bool(np.quantile(misses, 0.1) > 0.05)))
    return sorted(dropped)


def _step(x: np.ndarray, observed: float) -> float:
    """The spacing of a discrete statistic's values about the observed one."""
    levels = np.unique(x[np.isfinite(x)])
    levels = levels[np.diff(levels, prepend=-np.inf) > 1e-5 * np.abs(levels)]
    at = int(np.argmin(np.abs(levels - observed)))
    gaps = np.diff(levels[max(at - 3, 0) : at + 4])
    return float(gaps.min()) if len(gaps) else max(abs(observed - levels[0]), 1.0)


def _power(x: np.ndarray, observed: float, knee: float) -> float:
    """The one under which each proposal's replicates are most likely normal (Box and Cox, 1964)."""
    x = x[np.isfinite(x).all(axis=1)]
    if not len(x) or min(x.min(), observed) < 0 or x.min() == 0:
        return 1.0

    def log_likelihood(power: float) -> float:
        slopes = -0.5 * np.log(x * x + knee**2) if power == 0 else np.log(power) + (power - 1) * np.log(x)
        variances = np.maximum(powered(x, power, knee, np).var(axis=1), 1e-300)
        return float((x.shape[1] - 1) * np.sum(slopes.mean(axis=1) - 0.5 * np.log(variances))) + _GAIN * (power == 1)

    return max(POWERS, key=log_likelihood)


def scales_for(values: np.ndarray, observed: np.ndarray, columns: np.ndarray) -> Scales:
    """From proposals near the posterior."""
    values, observed = values[..., columns], observed[columns]
    ties, each = tie_chances(values), range(len(columns))
    steps = np.array([_step(values[..., k], observed[k]) if ties[k] > _TIES else 0.0 for k in each])
    plain = Scales(np.arange(len(columns)), np.ones(len(columns)), np.ones(len(columns)), steps)
    values, observed = plain.applied(values, plain.jitter(values.shape[1]), np), observed + steps / 2
    knees = np.array([float(f"{1e-3 * (abs(x) or 1.0):.0e}") for x in observed])
    # A rare zero among counts must not rule out a root, so it stands at half the least other value.
    least = np.min(np.where(values > 0, values, np.inf), axis=(0, 1))
    values = np.where(values == 0, np.where(np.isfinite(least), least / 2, 0.0), values)
    powers = np.array([_power(values[..., k], observed[k], knees[k]) for k in each])
    return Scales(columns, powers, np.where(powers == 0, knees, 1.0), steps)


def on_scales(values: np.ndarray, observed: np.ndarray, scales: Scales) -> tuple[np.ndarray, np.ndarray]:
    """The values and the observed vector, as the weight sees them."""
    failed = ~np.isfinite(values).all(axis=2, keepdims=True)
    values = scales.applied(np.where(failed, np.nan, values), scales.jitter(values.shape[1]), np)
    return values, scales.applied(observed[None], 0.5, np)[0]


def log_predictive(values: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each proposal's log density of the observed vector, and an unbiased estimate of its squared Mahalanobis distance.

    The density is Student's, which allows for the few replicates. Unlike the weight, it is never 0, so it can lead
    proposals from far away. It is -inf where too many replicates failed.
    """
    noise, means, counts = residuals(values)
    d, usable = len(observed), counts > len(observed) + 3
    counts, gaps = np.maximum(counts, d + 4), observed - means
    with np.errstate(all="ignore"):
        sds = np.maximum(np.sqrt(np.sum(noise**2, axis=1)), 1e-9 * np.abs(gaps) + 1e-150)
        noise, gaps = np.nan_to_num(noise / sds[:, None]), np.nan_to_num(gaps / sds)
        factors = np.linalg.cholesky(noise.transpose(0, 2, 1) @ noise + 1e-9 * np.eye(d))
        forms = np.sum(np.linalg.solve(factors, gaps[..., None]) ** 2, axis=(1, 2))
        log_root = np.sum(np.log(np.diagonal(factors, axis1=1, axis2=2) * sds / np.sqrt(counts - 1)[:, None]), axis=1)
        log_density = (
            -log_root - counts / 2 * np.log1p(forms * counts / (counts + 1)) + np.log(counts / values.shape[1])
        )
    return np.where(usable & np.isfinite(log_density), log_density, -np.inf), forms * (counts - d - 2) - d / counts


def pooled_covariance(values: np.ndarray) -> np.ndarray:
    """Of the noise: the mean correlation, with the median sds."""
    noise, _, counts = residuals(values)
    sds = np.sqrt(np.sum(noise**2, axis=1) / np.maximum(counts - 1, 1)[:, None])
    flat = (noise / np.where(sds > 0, sds, 1.0)[:, None]).reshape(-1, noise.shape[2])
    flat /= np.maximum(np.linalg.norm(flat, axis=0), 1e-300)
    typical = np.array([np.median(sd[sd > 0]) if sd.any() else 1.0 for sd in sds.T])
    return (flat.T @ flat + 1e-10 * np.eye(len(typical))) * np.outer(typical, typical)
