"""Quick signs that the calibrated tests do not suit a problem, each with the `Statistics` to write in their place."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ..results.record import SummaryRecord
from ..results.result import Result
from ..results.verdict import listed

_FEWEST = 20  # examples
_MOST_VALUES = 30_000  # that are looked at, for each test
_RARE = 10  # observed values that differ from the commonest
_OVERLAP = 0.6
_SPREADS = ("Variance", "Correlation")


def instead(line: str) -> str:
    """The advice that ends each warning."""
    return f'Let the simulator make data like the observed, with no `size`, and write summaries={{"s": {line}}}.'


WHOLE = instead("nabc.Statistics()") + " That takes the data themselves as statistics; give long data a function."


def _ordered(test: SummaryRecord, values: np.ndarray) -> bool:
    """Whether the halves' means differ beyond chance, and by more than 1.5 standard errors of the observed mean."""
    half, spread = values.shape[1] // 2, values.std(axis=1)
    gaps = (values[:, half:].mean(axis=1) - values[:, :half].mean(axis=1)) / np.where(spread > 0, spread, 1)
    least = np.maximum(6 * gaps.std(axis=0) / np.sqrt(len(gaps)), 1.5 / np.sqrt(len(test.observed)))
    return bool(np.any(np.abs(gaps.mean(axis=0)) > least))


def _influence(test: SummaryRecord, values: np.ndarray) -> np.ndarray | None:
    """What each value adds to the test's statistic, standardised within its simulation."""

    def unit(x: np.ndarray) -> np.ndarray:
        x = x - x.mean(axis=1, keepdims=True)
        return x / np.maximum(np.sqrt(np.mean(x * x, axis=1, keepdims=True)), 1e-300)

    z = unit(values)
    if test.kind == "Correlation":
        product = z[..., 0] * z[..., 1]
        return unit(product - product.mean(axis=1, keepdims=True) * (z[..., 0] ** 2 + z[..., 1] ** 2) / 2)
    return unit(z * z) if test.kind == "Variance" else z if z.ndim == 2 and test.kind in ("Mean", "Rate") else None


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Of the values in the same places, or 0 if it may be chance."""
    rows, count = min(len(first), len(second)), min(first.shape[1], second.shape[1])
    each = np.mean(first[:rows, :count] * second[:rows, :count], axis=1)
    return float(each.mean()) if abs(each.mean()) > 5 * each.std() / np.sqrt(rows) else 0.0


def steering(result: Result) -> Iterator[str]:
    """Warnings of trends, rare counts, autocorrelation, and tests that share their evidence."""
    influences = {}
    for name, test in result.tests.items():
        if test.calibration is None or not result.calibrated or len(test.examples) < _FEWEST:
            continue
        values = np.asarray(test.examples[: max(_MOST_VALUES // test.examples[0].size, _FEWEST)], float)
        seen = np.asarray(test.observed)
        if _ordered(test, values):
            yield (
                f"The simulated values of {name!r} differ between their first and second halves. The test takes as "
                "many as it needs from the start, so the posterior is biased. If they are replicates, return them in "
                f"random order, not sorted or by group. If they follow a trend, no such test fits. {WHOLE}"
            )
            continue
        if seen.ndim == 1 and len(seen) - (most := np.unique(seen, return_counts=True)[1].max()) < min(_RARE, most / 2):
            yield (
                f"The values of {name!r} are rare counts, far from the normal law that the test assumes, so the "
                f"posterior is off. {instead('nabc.Statistics(lambda x: x.sum())')} Then fit with nabc.indirect."
            )
            continue
        if (z := _influence(test, values)) is None:
            continue
        influences[name] = z
        if abs(lagged := _correlation(z[:, 1:], z[:, :-1]) + 1 / z.shape[1]) > 0.2 and z.shape[1] > 8:
            line = "nabc.Statistics(lambda x: [x.mean(), x.var(), (x[1:] * x[:-1]).mean()])"
            yield (
                f"The values of {name!r} are autocorrelated ({lagged:.2f} between neighbours), and the test "
                f"counts them "
                f"as independent, so the posterior's width is off. {instead(line)}"
            )
    pairs = [
        f"{a!r} and {b!r}"
        for a, b in combinations(influences, 2)
        if abs(_correlation(influences[a], influences[b])) > _OVERLAP
    ]
    if pairs:
        yield (
            f"The tests {listed(pairs, 2)} overlap: they count the same evidence twice, so the posterior's width "
            f"is off. "
            "Fit with nabc.indirect, which treats all their statistics jointly, or put those in one entry such as "
            'summaries={"s": nabc.Statistics(lambda x: [x.mean(), x.var()])}.'
        )
