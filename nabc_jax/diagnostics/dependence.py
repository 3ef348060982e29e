"""Do the tests weigh separate evidence (A4, A5)?"""

from itertools import combinations

import numpy as np

from ..results.result import Result
from ..results.verdict import Verdict, listed
from .p_values import unit_ranks
from .regression import Regression
from .values import family_of

_SLIGHT = 0.3  # to ignore a correlation this large costs a KL of about 0.05
_ERRORS = 3.0  # standard errors by which an estimate must exceed it
_ADVICE = (
    "The posterior treats them as separate evidence, so its spread is off, and too narrow where they measure the "
    "same thing. Drop one, give them disjoint values, or join tests of means in one MultivariateMean."
)


def _same(result: Result, first: str, second: str) -> bool:
    a, b = result.tests[first], result.tests[second]
    return (family_of(a) or a.kind) == (family_of(b) or b.kind) and np.array_equal(a.observed, b.observed)


def check_dependence(result: Result, regression: Regression | None) -> Verdict | None:
    """Judge the rank correlation between the tests' statistics, at fixed parameters near the posterior."""
    names = [name for name, test in result.tests.items() if test.calibration is not None]
    if len(names) < 2:
        return None
    if regression is None or not regression.resolved:
        twins = [f"{a!r} and {b!r}" for a, b in combinations(names, 2) if _same(result, a, b)]
        message = f"The same test is applied twice to the same values: {'; '.join(twins[:3])}."
        return Verdict("independence", False, message, _ADVICE) if twins else None
    ranks, parts = np.nan_to_num(unit_ranks(regression.noise.T)), regression.components
    correlations = 2 * np.sin(np.pi / 6 * (ranks @ ranks.T))  # Pearson's, if the noise is normal
    pairs = [
        (correlations[i, j], f"{a.label!r} with {b.label!r}")
        for (i, a), (j, b) in combinations(enumerate(parts), 2)
        if a.test != b.test and a.test in names and b.test in names
    ]
    if not pairs:
        return None
    pairs.sort(key=lambda pair: -abs(pair[0]))
    # Neighbours share residuals, which halves the number that count.
    limit = np.tanh(np.arctanh(_SLIGHT) + _ERRORS / np.sqrt(ranks.shape[1] / 2))
    if strong := [f"{text} ({value:.2f})" for value, text in pairs if abs(value) > limit]:
        message = f"At fixed parameters, the tests' statistics are correlated: {listed(strong)}."
        return Verdict("independence", False, message, _ADVICE)
    message = f"No two tests' statistics are clearly correlated; the largest estimate is {pairs[0][0]:.2f}."
    return Verdict("independence", True, message)
