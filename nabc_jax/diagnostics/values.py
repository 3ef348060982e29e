"""Are the summary values, observed and simulated, what their tests take them for (A2)?"""

import math
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..results.record import SummaryRecord
from ..results.result import Result
from ..results.verdict import Verdict, listed
from . import p_values as p

LEVELS = {"distribution": 0.02, "autocorrelation": 0.01, "trend": 0.005, "covariance": 0.005}
"""Each check's share of the false alarms. It divides that equally among its sets of observed values."""

_SIMULATED_LEVEL = 0.001  # for each check's simulated values
_SLACK = 0.05  # in the uniformity of p-values, which are approximate and come from accepted simulations
_FEWEST_SETS = 20
_LAWS = {"Rate": "exponential"} | dict.fromkeys(("Variance", "Mean", "Correlation", "MultivariateMean"), "normal")


class Series(NamedTuple):
    """One column of a test's summary values."""

    label: str
    family: str
    observed: np.ndarray
    simulated: np.ndarray  # a row for each simulation

    @property
    def law(self) -> str | None:
        """What the test takes the values for, if it is one of the package's."""
        return _LAWS.get(self.family)


def family_of(test: SummaryRecord) -> str:
    """The name of the package's test whose law this one has, or else ""."""
    name = "" if test.calibration is None else type(test.calibration.law).__name__.removesuffix("Law")
    return name if name in _LAWS else ""


def series_of(result: Result) -> Iterator[Series]:
    """The columns of every calibrated test that has enough values to check."""
    for name, test in result.tests.items():
        if test.calibration is None or not isinstance(test.observed, np.ndarray) or not test.observed.ndim:
            continue
        for index in np.ndindex(test.observed.shape[1:]) if len(test.observed) >= p.FEWEST else ():
            simulated = np.asarray(test.examples, float)[:, :, *index]
            usable = np.isfinite(simulated).all(axis=1) & result.calibrated & (simulated.shape[1] >= p.FEWEST)
            yield Series(f"{name}{list(index) or ''}", family_of(test), test.observed[:, *index], simulated[usable])


class Finding(NamedTuple):
    """A p-value for each set of values, and the fault that small ones would show: "" if it is too slight."""

    p_values: np.ndarray
    fault: str
    detail: str = ""


def _least(p_values: np.ndarray) -> np.ndarray:
    """Sidak's p-value of the least along the last axis."""
    return -np.expm1(p_values.shape[-1] * np.log1p(-np.minimum(p_values.min(axis=-1), 1 - 1e-16)))


def _distribution(series: Series, sets: np.ndarray) -> Finding:
    test = p.normality_p_value if series.law == "normal" else p.exponentiality_p_value
    return Finding(test(sets), f"are not {series.law}")


def _autocorrelation(series: Series, sets: np.ndarray) -> Finding:
    partial, p_values = p.partial_autocorrelations(sets, int(np.clip(sets.shape[1] // 15, 1, 3)))
    typical = np.median(np.nan_to_num(partial), axis=0)
    lag = int(np.argmax(np.abs(typical)))
    # Less would change the statistic's standard error by under a tenth.
    matters = abs(typical[lag]) >= (0.3 if series.family in ("Variance", "Correlation") else 0.1)
    return Finding(_least(p_values), "are autocorrelated" if matters else "", f"{typical[lag]:.2f} at lag {lag + 1}, ")


def _trend(series: Series, sets: np.ndarray) -> Finding:
    if series.family != "Variance":
        return Finding(p.trend_p_value(sets), "drift in level")
    both = p.trend_p_value(np.stack([sets, np.abs(sets - sets.mean(axis=1, keepdims=True))], axis=1))
    both[:, 1] = np.nan_to_num(both[:, 1], nan=1.0)
    level, spread = np.median(np.nan_to_num(both, nan=1.0), axis=0)
    return Finding(_least(both), f"drift in {'level' if level <= spread else 'spread'}")


CHECKS: dict[str, Callable[[Series, np.ndarray], Finding]] = {
    "distribution": _distribution,
    "autocorrelation": _autocorrelation,
    "trend": _trend,
}

_WORDS = {
    "distribution": (
        "show no departure from the law that their tests assume",
        "Look at the QQ plot. Transform the values, by a logarithm or for counts a square root, or summarise blocks of "
        "them by their means. Small counts always fail here, though a Mean test of many of them holds well.",
    ),
    "autocorrelation": (
        "show no autocorrelation that matters",
        "The tests count every value as independent, so the posterior's width is off. For a time series, fit with "
        'nabc.indirect and nabc.Learned("series"), or with --learn series, which need no independence. Or keep only '
        "values far enough apart, with nabc.extract.thin. Sorted observed values do no harm, but sorted simulated "
        "ones do.",
    ),
    "trend": (
        "show no trend",
        "Remove the trend or a burn-in, or split the values into stretches that are alike. Observed values may "
        "come in any order, but simulated ones that are sorted or grouped bias the posterior: shuffle them.",
    ),
}


def _faults(name: str, columns: list[Series]) -> Iterator[tuple[str, str, float, str, str]]:
    """For each fault: whose values have it, its words, how slight it is, the column's label, and the evidence."""
    distinct = len({(series.law, series.observed.tobytes()) for series in columns})
    for series in columns:
        (p_value,), fault, detail = CHECKS[name](series, series.observed[None])
        if fault and p_value < LEVELS[name] / distinct:
            size = f"= {p_value:.1g}" if p_value > 1e-6 else "< 1e-06"
            yield "observed", fault, p_value, series.label, f"{detail}p {size}"
        if len(series.simulated) >= _FEWEST_SETS:
            p_values, fault, detail = CHECKS[name](series, series.simulated)
            p_values = p_values[~np.isnan(p_values)]
            if fault and len(p_values) >= _FEWEST_SETS:
                chance = math.sqrt(math.log(len(columns) / _SIMULATED_LEVEL) / (2 * len(p_values)))  # Smirnov's bound
                if (excess := float(p.excess_of_small(p_values))) > _SLACK + chance:
                    evidence = f"{detail}p-values not uniform, with a median of {np.median(p_values):.2g}"
                    yield "simulated", fault, -excess, series.label, evidence


def _verdict(name: str, columns: list[Series]) -> Verdict:
    (fine, advice), sentences = _WORDS[name], []
    for (side, fault), group in groupby(sorted(_faults(name, columns)), key=lambda found: found[:2]):
        *_, labels, evidence = zip(*group, strict=True)
        worst = f"for {labels[0]!r}, " * (len(labels) > 1)
        sentences.append(f"The {side} values of {listed(map(repr, labels))} {fault} ({worst}{evidence[0]}).")
    if sentences:
        return Verdict(name, False, " ".join(sentences), advice)
    both = any(len(series.simulated) >= _FEWEST_SETS for series in columns)
    return Verdict(name, True, f"The observed {'and simulated ' * both}values {fine}.")


def check_values(result: Result) -> Iterator[Verdict]:
    """The law of the values, their autocorrelation and their trend."""
    every = list(series_of(result))
    for name in CHECKS:
        if columns := [series for series in every if series.law or name != "distribution"]:
            yield _verdict(name, columns)


def _covariance_p_value(ratios: np.ndarray, freedom: int) -> float:
    """Of the likelihood ratio of a sample covariance with these eigenvalues, against the identity.

    Its null law is drawn by Bartlett's decomposition, since the chi-square limit fails when n is near p.
    """
    rng, dim, draws = np.random.default_rng(0), len(ratios), 10_000
    pivots = rng.chisquare(freedom - np.arange(dim), (draws, dim)) / freedom
    null = np.sum(pivots - np.log(pivots), axis=1) + rng.gamma(dim * (dim - 1) / 4, 2, draws) / freedom
    return float(np.mean(null >= np.sum(ratios - np.log(ratios))))


def check_covariances(result: Result) -> Iterator[Verdict]:
    """MultivariateMean is calibrated as if the simulated covariance were the observed one."""
    tests = {
        name: test
        for name, test in result.tests.items()
        if family_of(test) == "MultivariateMean" and len(test.examples) >= _FEWEST_SETS and result.calibrated
    }
    faults, extremes = [], []
    for name, test in tests.items():
        seen, sets = test.observed - test.observed.mean(axis=0), np.asarray(test.examples, float)
        sets = (sets - sets.mean(axis=1, keepdims=True)) @ np.linalg.inv(np.linalg.qr(seen, mode="r"))
        pooled = np.einsum("smi,smj->ij", sets, sets) * (len(seen) - 1) / (len(sets) * (sets.shape[1] - 1))
        variances = np.maximum(np.linalg.eigvalsh(pooled), 1e-30)
        extremes.append(ratio := math.sqrt(variances[np.argmax(np.abs(np.log(variances)))]))
        p_value = _covariance_p_value(1 / variances, len(seen) - 1)
        if p_value < LEVELS["covariance"] / len(tests) and not 0.8 < ratio < 1.25:
            faults.append(f"In one direction the simulated values of {name!r} have {ratio:.2g} times the observed sd.")
    if faults:
        advice = (
            "MultivariateMean assumes equal covariances, so the posterior's width is off. Let the model fit the "
            "spread too, or use a Mean test for each column, which recalibrates."
        )
        yield Verdict("covariance", False, " ".join(faults), advice)
    elif tests:
        yield Verdict("covariance", True, "The simulated and observed covariances are close, or within chance.")
