"""Each value's residual, and patterns among them. If the model is right they are independent and standard normal."""

import numpy as np

from ..estimators.interface import DataSets
from ..estimators.rows.model import EncodedRows, RowModel
from ..problem.targets.rows import RowTarget
from ..results.verdict import Verdict, listed

_LEVEL = 0.002  # the chance of a false alarm, over all the patterns together
_SLIGHT = 0.1  # a correlation, or its like, that is too small to matter however sure it is
_ADVICE = (
    "The model lacks something that the data show, so its estimates may be off, or too sure. Revise it if that matters."
)


def normal_scores(tails: np.ndarray, data: EncodedRows, rng: np.random.Generator) -> np.ndarray:
    """By (sets, rows, columns); NaN where there is no value. A discrete value takes a random place in its cell."""
    from scipy.special import ndtri

    levels = tails[..., 0] + rng.random(tails.shape[:-1]) * (1 - tails.sum(axis=-1))
    return np.where(data.cells.counted > 0, ndtri(np.clip(levels.astype(float), 1e-6, 1 - 1e-6)), np.nan)


def _patterns(target: RowTarget, model: RowModel, scores: np.ndarray, data: DataSets) -> dict[str, np.ndarray]:
    """For each pattern, by (sets, rows), terms of mean 0 and variance 1 that are uncorrelated if the model is right."""
    sources = [(place, target.layout.columns[column.source]) for place, column in enumerate(model.columns)]
    found, count = {}, scores.shape[1]
    inside = np.arange(count) < data.lengths[:, None]
    against = {"the row's number": np.broadcast_to(np.arange(count), inside.shape)}
    if target.layout.kind != "statistics":
        against |= {
            repr(label): data.covariates[data.design, :count, k] for k, label in enumerate(target.layout.coding.labels)
        }
    shapes = {}
    for label, x in against.items():
        if inside.any() and x[inside].std() > 0:
            shapes[f"a trend with {label}"] = line = (x - x[inside].mean()) / x[inside].std()
            bend = line**2 - 1 - line * np.mean(line[inside] ** 3)
            shapes |= {f"a curve with {label}": bend / bend[inside].std()} if bend[inside].std() > 0.1 else {}
    for place, name in sources:
        z = np.clip(scores[..., place], -3.5, 3.5)
        size = (np.abs(z) - 0.798) / 0.603  # the mean and sd of the size of a normal value
        found |= {f"{name!r} lies too high or too low": z, f"{name!r} has the wrong spread": size}
        found |= {
            f"{name!r} has the wrong skew": (z**3 - 3 * z) / 6**0.5,
            f"{name!r} has the wrong tails": (z**4 - 6 * z * z + 3) / 24**0.5,
        }
        for words, x in ((repr(name), z), (f"the spread of {name!r}", size)):
            found |= {f"{words} has {label}": x * shape for label, shape in shapes.items()}
            for lag in {1, 2, 3, *model.context.lags.tolist(), model.context.width} - {0}:
                if lag < count:
                    found[f"{words} follows that of earlier rows (lag {lag})"] = x[:, lag:] * x[:, :-lag]
        for other, label in sources[:place]:
            found[f"{name!r} goes with {label!r}"] = z * np.clip(scores[..., other], -3.5, 3.5)
    return found


def _sums(terms: np.ndarray, axis: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Standardised, and as a mean."""
    count = np.maximum(np.sum(~np.isnan(terms), axis=axis), 1)
    return np.nansum(terms, axis=axis) / np.sqrt(count), np.nansum(terms, axis=axis) / count


def patterns_in(
    target: RowTarget, model: RowModel, scores: np.ndarray, usual: tuple[np.ndarray, DataSets] | None
) -> list[Verdict]:
    """`usual` holds the residuals of fresh simulations, whose patterns are the networks' and not the model's."""
    from scipy.special import ndtri

    patterns = _patterns(target, model, scores, target.sets)
    theirs = _patterns(target, model, *usual) if usual else {}
    bar, faults, by_group = -ndtri(_LEVEL / 2 / len(patterns)), {}, {}
    for label, terms in patterns.items():
        spread = max(float(np.sqrt(np.mean(_sums(theirs[label], 1)[0] ** 2))), 1.0) if label in theirs else 1.0
        spread *= 1.3 if label.endswith(("skew", "tails")) else 1.0  # their sums are far from normal themselves
        (score, size), own = _sums(terms, None), np.abs(_sums(terms, 1)[0]) / spread
        if abs(score) > bar * spread and abs(size) > _SLIGHT:
            faults[label.split(" (lag")[0]] = abs(score) / spread
        for group in np.flatnonzero(own > -1.15 * ndtri(_LEVEL / 2 / len(patterns) / len(own))):
            by_group.setdefault(group, label.split(" (lag")[0])
    message = (
        f"The residuals, which say how far each value lies from what the model expects, passed {len(patterns)} "
        f"tests for patterns."
    )
    if faults:
        message = (
            f"The residuals are not as the fitted model would leave them: "
            f"{listed(sorted(faults, key=lambda x: -faults[x]), 3)}."
        )
    checks = [Verdict("residuals", not faults, message, _ADVICE * bool(faults))]
    if target.groups is not None:
        names = [f"{target.groups.labels[group]!r} (where {label})" for group, label in by_group.items()]
        message = (
            f"The model misfits these groups: {listed(names)}."
            if names
            else f"None of the {len(scores):,} groups misfits on its own."
        )
        checks.append(Verdict("groups", not names, message, "Check those groups' data." * bool(names)))
    return checks
