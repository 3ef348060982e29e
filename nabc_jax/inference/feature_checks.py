"""What learnt statistics add to the user's own, and whether they hide a misfit in the features that they sum up."""

from typing import Any

import numpy as np

from ..abc.joint_checks import MISFIT
from ..estimators.interface import DataSets, Simulations
from ..estimators.statistics.reduction import width_with_only
from ..problem.targets.joint import JointTarget
from ..results.emulator import Emulator
from ..results.verdict import Verdict, counted, listed
from .errors import entry_labels

_ENOUGH = 1.15  # times as wide, within which the user's own statistics were enough
_BEYOND = 0.8  # of the range of a feature's fresh values, which allows for heavy tails
_ROUNDED_TO_ZERO = 0.025  # a share of zeros that rounding real data may make


def _learnt(emulator: Emulator, near: Simulations) -> Verdict:
    likelihood: Any = emulator.likelihood
    reducer = likelihood.reducer
    features = counted(near.data.statistics.shape[1] - len(reducer.own), "feature")
    how = (
        f"The {features} of the data were blended into {counted(reducer.count, 'statistic')} to predict the parameters."
    )
    if not reducer.soft:
        how = (
            f"Of the {features} of the data, the {reducer.count} that respond to the parameters were kept as they are."
        )
    if not len(reducer.own):
        return Verdict("learned", True, how)
    return Verdict("learned", True, f"{how} {worth_of_own(emulator, near)}")


def worth_of_own(emulator: Emulator, near: Simulations) -> str:
    """A sentence on what learnt statistics add to the user's own, as simulations in the region show it."""
    likelihood: Any = emulator.statistics
    near = near.take(near.data.valid)
    points, values = likelihood.region.warp(near.table), likelihood.encoded(near.data).warped
    points = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)
    ratios = width_with_only(points, values, np.arange(values.shape[1]) < len(likelihood.reducer.own))
    pairs = zip(entry_labels(emulator.shapes), ratios, strict=True)
    if wider := listed(f"{label!r} about {x:.1f} times as wide" for label, x in pairs if x > _ENOUGH):
        return f"Your own statistics were not enough: alone they would leave {wider}."
    return "The learnt statistics add little to your own."


def with_feature_checks(
    checks: list[Verdict], target: JointTarget, emulator: Emulator, near: Simulations, fresh: DataSets, robust: bool
) -> list[Verdict]:
    """The checks with those of the features.

    `near` are the simulations in the region, and `fresh` from the posterior.
    """
    values = fresh.statistics[fresh.valid].astype(float)
    if len(values) >= 30 and all(check.passed for check in checks) and not robust:
        low, middle, high = np.quantile(values, [0.0, 0.5, 1.0], axis=0)
        beyond = np.maximum(target.observed - high, low - target.observed)
        # A feature that counts exact ties is fixed in continuous simulations, and rounding the data moves it.
        beyond -= _ROUNDED_TO_ZERO * ((high == 0) & (low == 0) & target.raw)
        excess = beyond / (high - low + 1e-4 * np.abs(middle) + 1e-6 * np.abs(target.observed) + 1e-12)
        if odd := [repr(target.labels[k]) for k in np.argsort(-excess) if excess[k] > _BEYOND]:
            message = (
                f"The model matches the learnt statistics, but cannot give these data: it misses {listed(odd, 3)}."
            )
            checks = [Verdict("fit", False, message, MISFIT) if check.name == "fit" else check for check in checks]
    return [*checks, _learnt(emulator, near)]
