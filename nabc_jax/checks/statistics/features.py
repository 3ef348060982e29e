"""What learnt statistics add to the user's own, and whether they hide a misfit in the features that they sum up."""

import numpy as np

from ...abc.joint_checks import MISFIT
from ...estimators.interface import Simulations
from ...estimators.statistics.likelihood import StatisticsLikelihood
from ...estimators.statistics.reduction import width_with_only
from ...results.verdict import Verdict, counted, listed
from ..fitted import Findings, Fitted

_ENOUGH = 1.15  # times as wide, within which the user's own statistics were enough
_BEYOND = 0.8  # of the range of a feature's held-out values, which allows for heavy tails
_ROUNDED_TO_ZERO = 0.025  # a share of zeros that rounding real data may make
_FEWEST = 30  # held-out simulations, without which their range says little


def worth_of_own_statistics(fit: Fitted, likelihood: StatisticsLikelihood, nearby: Simulations) -> str:
    """A sentence on what learnt statistics add to the user's own, as these simulations show it."""
    assert likelihood.reducer is not None
    parameters, data = nearby.take(nearby.data.valid)
    parameters = likelihood.region.warp(parameters)
    parameters = (parameters - parameters.mean(axis=0)) / (parameters.std(axis=0) + 1e-300)
    statistics = likelihood.encode(data).warped
    ratios = width_with_only(parameters, statistics, np.arange(statistics.shape[1]) < len(likelihood.reducer.own))
    pairs = zip(fit.parameter_labels, ratios, strict=True)
    if wider := listed(f"{label!r} about {ratio:.1f} times as wide" for label, ratio in pairs if ratio > _ENOUGH):
        return f"Your own statistics were not enough: alone they would leave {wider}."
    return "The learnt statistics add little to your own."


def _missed_features(fit: Fitted, held_out: Simulations) -> list[Verdict]:
    """A failure, if an observed feature lies far outside the range of the held-out simulations'."""
    values = held_out.data.statistics[held_out.data.valid].astype(float)
    if len(values) < _FEWEST or fit.is_robust:
        return []
    observed = fit.target.observed
    low, middle, high = np.quantile(values, [0.0, 0.5, 1.0], axis=0)
    beyond = np.maximum(observed - high, low - observed)
    # A feature that counts exact ties is fixed in continuous simulations, and rounding the data moves it.
    beyond -= _ROUNDED_TO_ZERO * ((high == 0) & (low == 0) & fit.target.raw)
    excess = beyond / (high - low + 1e-4 * np.abs(middle) + 1e-6 * np.abs(observed) + 1e-12)
    names = [repr(fit.target.labels[k]) for k in np.argsort(-excess) if excess[k] > _BEYOND]
    message = f"The model matches the learnt statistics, but cannot give these data: it misses {listed(names, 3)}."
    return [Verdict("fit", False, message, MISFIT)] if names else []


def check_features(fit: Fitted) -> Findings:
    """The check `learned` of a likelihood of learnt statistics alone, and `fit` for the features behind them."""
    likelihood = fit.parts.statistics
    if likelihood is None or likelihood.reducer is None or fit.parts.rows is not None or fit.held_out is None:
        return Findings()
    reducer = likelihood.reducer
    features = counted(len(fit.target.labels) - len(reducer.own), "feature")
    statistics = counted(reducer.count, "statistic")
    message = f"The {features} of the data were blended into {statistics} to predict the parameters."
    if not reducer.soft:
        message = (
            f"Of the {features} of the data, the {reducer.count} that respond to the parameters were kept as they are."
        )
    if len(reducer.own):
        simulations = fit.simulations()
        nearby = simulations.take(likelihood.region.contains(simulations.parameters))
        message += f" {worth_of_own_statistics(fit, likelihood, nearby)}"
    return Findings([*_missed_features(fit, fit.held_out), Verdict("learned", True, message)])
