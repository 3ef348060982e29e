"""Each value's residual, and patterns among them. If the model is right they are independent and standard normal."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...data.data_sets import DataSets
from ...estimators.rows.model import EncodedRows, RowModel
from ...problem.targets.rows import RowTarget
from ...results.verdict import Verdict, listed

Scores = Float[np.ndarray, "sets rows columns"]
Terms = Float[np.ndarray, "sets rows"]

_LEVEL = 0.002  # the chance of a false alarm, over all the patterns together
_SLIGHT = 0.1  # a correlation, or its like, that is too small to matter however sure it is
_SCORE_BOUND = 3.5
_MEAN_SIZE = 0.798  # of the absolute value of a standard normal
_SD_OF_SIZE = 0.603
_HIGHER_MOMENT_MARGIN = 1.3  # sums of cubes and fourth powers are far from normal themselves
_GROUP_MARGIN = 1.15  # and so are the short sums of one group
_LAGS = (1, 2, 3)  # that are always tested
_ADVICE = (
    "The model lacks something that the data show, so its estimates may be off, or too sure. Revise it if that matters."
)


class Residuals(NamedTuple):
    """The residuals of some data sets."""

    scores: Scores
    data: DataSets


def quantile_residuals(
    tails: Float[np.ndarray, "sets rows columns 2"], encoded: EncodedRows, rng: np.random.Generator
) -> Scores:
    """Randomised quantile residuals (Dunn and Smyth, 1996); NaN where there is no value."""
    from scipy.special import ndtri

    levels = tails[..., 0] + rng.random(tails.shape[:-1]) * (1 - tails.sum(axis=-1))
    return np.where(encoded.cells.counted > 0, ndtri(np.clip(levels.astype(float), 1e-6, 1 - 1e-6)), np.nan)


def _trends(target: RowTarget, data: DataSets, rows: int) -> dict[str, Terms]:
    """A standardised line and curve in each row's number, and in each covariate."""
    inside = np.arange(rows) < data.lengths[:, None]
    against = {"the row's number": np.broadcast_to(np.arange(rows), inside.shape)}
    if target.layout.kind != "statistics":
        labels = target.layout.coding.labels
        against |= {repr(label): data.covariates[data.design, :rows, k] for k, label in enumerate(labels)}
    trends = {}
    for label, x in against.items():
        if inside.any() and x[inside].std() > 0:
            line = (x - x[inside].mean()) / x[inside].std()
            curve = line**2 - 1 - line * np.mean(line[inside] ** 3)
            trends[f"a trend with {label}"] = line
            if curve[inside].std() > _SLIGHT:  # two values leave no room for one
                trends[f"a curve with {label}"] = curve / curve[inside].std()
    return trends


def _patterns(
    target: RowTarget, model: RowModel, residuals: Residuals, within_groups: bool = False
) -> dict[str, Terms]:
    """For each pattern, terms of mean 0 and variance 1 that are uncorrelated if the model is right.

    A group at a far value of a covariate has larger terms in a trend with it, unless they are to be judged
    `within_groups`.
    """
    scores = np.clip(residuals.scores, -_SCORE_BOUND, _SCORE_BOUND)
    rows = scores.shape[1]
    trends = _trends(target, residuals.data, rows)
    if within_groups:
        inside = np.arange(rows) < residuals.data.lengths[:, None]
        sizes = np.maximum(inside.sum(axis=1, keepdims=True), 1)
        squares = {label: np.sum(inside * x**2, axis=1, keepdims=True) / sizes for label, x in trends.items()}
        trends = {label: x / np.sqrt(np.maximum(squares[label], 1.0)) for label, x in trends.items()}
    lags = [lag for lag in sorted({*_LAGS, *model.context.lags, model.context.width}) if 0 < lag < rows]
    names = [repr(target.layout.columns[column.source]) for column in model.columns]
    patterns = {}
    for place, name in enumerate(names):
        z = scores[..., place]
        size = (np.abs(z) - _MEAN_SIZE) / _SD_OF_SIZE
        patterns[f"{name} lies too high or too low"] = z
        patterns[f"{name} has the wrong spread"] = size
        patterns[f"{name} has the wrong skew"] = (z**3 - 3 * z) / 6**0.5
        patterns[f"{name} has the wrong tails"] = (z**4 - 6 * z * z + 3) / 24**0.5
        for subject, x in ((name, z), (f"the spread of {name}", size)):
            patterns |= {f"{subject} has {label}": x * trend for label, trend in trends.items()}
            patterns |= {f"{subject} follows that of earlier rows (lag {k})": x[:, k:] * x[:, :-k] for k in lags}
        patterns |= {f"{name} goes with {other}": z * scores[..., k] for k, other in enumerate(names[:place])}
    return patterns


def _z_scores(terms: Terms, axis: int | None) -> np.ndarray:
    return np.nansum(terms, axis=axis) / np.sqrt(np.maximum(np.sum(~np.isnan(terms), axis=axis), 1))


def _without_largest(terms: Terms) -> Terms:
    """Each data set's terms but one. In a small group, one rare value would pass for a pattern; `rows` judges those."""
    largest = np.argmax(np.nan_to_num(np.abs(terms)), axis=1)
    return np.where(np.arange(terms.shape[1]) == largest[:, None], np.nan, terms)


def residual_verdicts(target: RowTarget, model: RowModel, scores: Scores, held_out: Residuals | None) -> list[Verdict]:
    """The checks `residuals` and `groups`. A pattern in `held_out` simulations is the networks', not the model's."""
    from scipy.special import ndtri

    patterns = _patterns(target, model, Residuals(scores, target.sets))
    of_groups = _patterns(target, model, Residuals(scores, target.sets), True) if target.groups else patterns
    of_held_out = _patterns(target, model, held_out) if held_out else {}
    threshold = -ndtri(_LEVEL / 2 / len(patterns))
    group_threshold = -_GROUP_MARGIN * ndtri(_LEVEL / 2 / len(patterns) / len(scores))
    faults = {}
    by_group = {}
    for label, terms in patterns.items():
        spread = max(np.sqrt(np.mean(_z_scores(of_held_out[label], 1) ** 2)), 1.0) if label in of_held_out else 1.0
        spread *= _HIGHER_MOMENT_MARGIN if label.endswith(("skew", "tails")) else 1.0
        z = abs(_z_scores(terms, None)) / spread
        words = label.split(" (lag")[0]
        if z > threshold and abs(np.nanmean(terms)) > _SLIGHT:
            faults[words] = z
        for group in np.flatnonzero(
            np.abs(_z_scores(_without_largest(of_groups[label]), 1)) / spread > group_threshold
        ):
            by_group.setdefault(group, words)
    if faults:
        worst = listed(sorted(faults, key=lambda words: -faults[words]), 3)
        message = f"The residuals are not as the fitted model would leave them: {worst}."
        verdicts = [Verdict("residuals", False, message, _ADVICE)]
    else:
        what = "The residuals, which say how far each value lies from what the model expects,"
        verdicts = [Verdict("residuals", True, f"{what} passed {len(patterns)} tests for patterns.")]
    if target.groups is not None and by_group:
        names = [f"{target.groups.labels[group]!r} (where {words})" for group, words in by_group.items()]
        message = f"The model misfits these groups: {listed(names)}."
        verdicts.append(Verdict("groups", False, message, "Check those groups' data."))
    elif target.groups is not None:
        verdicts.append(Verdict("groups", True, f"None of the {len(scores):,} groups misfits on its own."))
    return verdicts
