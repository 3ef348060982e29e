"""What learnt statistics add to the user's own, and whether they hide a misfit in the features that they blend."""

from typing import Any

import numpy as np

from ..emulation.emulator import Emulator, table_of
from ..emulation.reduction import width_with_only
from ..numerics.rows import Rows
from ..problem.joint import JointTarget
from ..results.verdict import Verdict, counted, listed
from .joint_checks import MISFIT

_ENOUGH = 1.15  # times as wide
_BEYOND = 0.8  # of the range of a feature's fresh values, which allows for heavy tails


def _learnt(target: JointTarget, emulator: Emulator, labels: list[str], rows: Rows) -> Verdict:
    reducer: Any = emulator.reducer
    features = counted(int(target.raw.sum()), "feature")
    how = (
        f"The {features} of the data were blended into {counted(reducer.count, 'statistic')} that predict the "
        f"parameters."
    )
    if not reducer.soft:
        how = (
            f"Of the {features} of the data, the {reducer.count} that respond to the parameters were kept as they are."
        )
    if not len(reducer.own):
        return Verdict("learned", True, how)
    table, values = table_of(emulator.shapes, rows["theta"]), emulator.reduced(rows["values"])
    near = (emulator.region.radii(table) <= emulator.region.radius) & np.isfinite(values).all(axis=1)
    points, values = emulator.region.warp(table[near]), emulator.warp(values[near])
    points, own = (
        (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300),
        np.arange(values.shape[1]) < len(reducer.own),
    )
    # The blends leave out what the user's statistics say, so the features themselves show what learning alone gives.
    features = np.arcsinh((rows["values"][near][:, reducer.columns] - reducer.centres) / reducer.units)
    both = np.concatenate([values[:, own], features], axis=1)
    widths = width_with_only(points, values, own), width_with_only(points, both, np.arange(both.shape[1]) >= own.sum())
    words = [
        listed(f"{label!r} about {x:.1f} times as wide" for label, x in zip(labels, ratios, strict=True) if x > _ENOUGH)
        for ratios in widths
    ]
    yours = (
        f"Your own statistics were not enough: alone they would leave {words[0]}."
        if words[0]
        else "Your own statistics were enough: the learnt ones add little."
    )
    theirs = (
        f"The learnt ones alone would leave {words[1]}."
        if words[1]
        else "The learnt ones alone would do as well as both."
    )
    return Verdict("learned", True, f"{how} {yours} {theirs}")


def with_feature_checks(
    checks: list[Verdict], target: JointTarget, emulator: Emulator, labels: list[str], rows: Rows, fresh: np.ndarray
) -> list[Verdict]:
    """The checks with those of the features. `fresh` holds the features of the simulations from the posterior."""
    fresh = fresh[np.isfinite(fresh).all(axis=1)].astype(float)
    if len(fresh) >= 30 and all(check.passed for check in checks):
        low, middle, high = np.quantile(fresh, [0.0, 0.5, 1.0], axis=0)
        beyond = np.maximum(target.observed - high, low - target.observed)
        beyond -= 0.025 * np.array(["share of zeros" in label for label in target.labels])  # rounding makes a few
        excess = beyond / (high - low + 1e-4 * np.abs(middle) + 1e-6 * np.abs(target.observed) + 1e-12)
        if odd := [repr(target.labels[k]) for k in np.argsort(-excess) if excess[k] > _BEYOND]:
            message = (
                f"The model matches the learnt statistics, but cannot give these data: it misses {listed(odd, 3)}."
            )
            checks = [Verdict("fit", False, message, MISFIT) if check.name == "fit" else check for check in checks]
    return [*checks, _learnt(target, emulator, labels, rows)]
