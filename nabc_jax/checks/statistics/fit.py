"""Do held-out simulations follow the learnt law of the statistics, and can the model give the observed ones?"""

import numpy as np
from jaxtyping import Float

from ...abc.joint_checks import MISFIT, misfit
from ...data.data_sets import DataSets
from ...estimators.parameters import Parameters
from ...estimators.statistics.likelihood import Encoded, StatisticsLikelihood
from ...results.verdict import Verdict, counted, listed
from ..accuracy.bias import FEWEST_HELD_OUT
from ..fitted import Findings, Fitted

_LEVEL = 0.004  # the share of held-out simulations that may be as unlikely as data that misfit
_UNLIKELY = 4.0  # by which the data's log density must also lie below the usual
_BEYOND = 2.0  # sds past the furthest held-out simulation, at which one statistic alone misfits
_OFF_CENTRE = 0.5  # the mean of normal scores, past which a posterior would be clearly wrong
_SPREADS = 0.65, 1.4  # likewise their sd
_TOO_MANY = 1 / 3  # the share of statistics that may be set aside
_DRAWS = 500  # at which the observed statistics are scored
_ROBUST = " If only a few statistics miss, robust=True fits without them."
_ONLY_THESE = "Only these were checked, and not the data themselves."


def _are_standard_normal(scores: Float[np.ndarray, "simulations statistics"]) -> bool:
    spread = np.sqrt(np.mean(scores**2, axis=0))
    slack = 2.5 / np.sqrt(len(scores))
    is_centred = np.abs(scores.mean(axis=0)).max() <= _OFF_CENTRE + 1.4 * slack
    return bool(is_centred and _SPREADS[0] - 0.6 * slack <= spread.min() and spread.max() <= _SPREADS[1] + slack)


def are_typical(likelihood: StatisticsLikelihood, observed: DataSets, parameters: Parameters) -> bool:
    """Whether the observed statistics could follow their learnt law, at parameters like these."""
    from scipy.special import chdtrc

    encoded = likelihood.encode(observed)
    scores = likelihood.normal_scores(parameters[:_DRAWS], encoded.warped)
    p_value = np.mean(chdtrc(scores.shape[1], np.sum(scores**2, axis=1)))
    return bool(likelihood.within_limits(encoded)[0] and p_value > _LEVEL / 4)


def _against_the_law(fit: Fitted, likelihood: StatisticsLikelihood, labels: np.ndarray) -> Verdict:
    """Whether the observed statistics are typical of their learnt law."""
    if are_typical(likelihood, fit.observed, fit.parameters):
        return Verdict("fit", True, f"The observed statistics follow the learnt law. {_ONLY_THESE}")
    scores = likelihood.normal_scores(fit.parameters[:_DRAWS], likelihood.encode(fit.observed).warped)
    worst = labels[likelihood.used][np.argmax(np.abs(scores).mean(axis=0))]
    return Verdict("fit", False, f"The model cannot give these data: it misses {worst} most.", MISFIT)


def _is_rare(
    likelihood: StatisticsLikelihood, observed: Encoded, draws: Parameters, simulated: Encoded, parameters: Parameters
) -> bool:
    """Whether the observed statistics are less likely at the draws than nearly all simulations are at their own."""
    density = likelihood.without_tilts()
    of_simulated = density.log_prob(parameters, simulated, np.arange(len(parameters))) - simulated.log_jacobian
    gaps = density.log_prob(draws, observed) - observed.log_jacobian - of_simulated
    simulated_distances = np.sum(likelihood.normal_scores(parameters, simulated.warped) ** 2, axis=1)
    observed_distances = np.sum(likelihood.normal_scores(draws, observed.warped) ** 2, axis=1)
    is_far = np.mean(simulated_distances > observed_distances) < 5 * _LEVEL
    return bool(np.mean(gaps > 0) < _LEVEL and np.median(gaps) < -_UNLIKELY and is_far)


def _against_simulations(
    fit: Fitted, likelihood: StatisticsLikelihood, labels: np.ndarray, simulated: Encoded, parameters: Parameters
) -> Verdict:
    """Whether the observed statistics are typical of those simulated near the posterior."""
    observed = likelihood.encode(fit.observed)
    is_fixed = np.ptp(simulated.warped, axis=0) == 0
    differs = np.abs(simulated.warped[0] - observed.warped[0]) > 1e-5 * (np.abs(observed.warped[0]) + 1)
    if names := labels[is_fixed & differs].tolist():
        message = (
            f"The model cannot give these data: {listed(names)} is fixed in every simulation, and not as observed."
        )
        return Verdict("fit", False, message, MISFIT)
    kept = likelihood.used & ~is_fixed
    values = simulated.warped[:, kept]
    seen = observed.warped[:, kept]
    sds = values.std(axis=0)
    outside = np.maximum(seen - values.max(axis=0), values.min(axis=0) - seen) / sds
    draws = np.resize(fit.parameters, parameters.shape)
    if outside.max(initial=0.0) > _BEYOND or _is_rare(likelihood, observed, draws, simulated, parameters):
        precision = np.linalg.inv(np.atleast_2d(np.corrcoef(values.T)) + 1e-9 * np.eye(len(sds)))
        message = misfit(list(labels[kept]), (seen - values.mean(axis=0)) / sds, precision)
        return Verdict("fit", False, message, MISFIT + (_ROBUST if not fit.is_robust and len(sds) > 1 else ""))
    message = "The observed statistics are typical of fresh simulations from the posterior."
    return Verdict("fit", True, f"{message} {_ONLY_THESE}")


def _set_aside(labels: np.ndarray, probabilities: Float[np.ndarray, " statistics"]) -> Verdict:
    """Name the statistics that a robust fit left out, and fail if they are many."""
    names = [str(labels[k]) for k in np.argsort(-probabilities) if probabilities[k] > 0.5]
    if not names:
        return Verdict("outliers", True, "No statistic was set aside.")
    message = (
        f"{len(names)} of the {counted(len(labels), 'statistic')} {'was' if len(names) == 1 else 'were'} set "
        f"aside, as the model cannot match {listed(names, 6)}."
    )
    if len(names) > max(_TOO_MANY * len(labels), 1):
        return Verdict("fit", False, f"{message} That is too many to be strays.", MISFIT)
    return Verdict("outliers", True, message)


def check_statistics(fit: Fitted) -> Findings:
    """The checks `fit` and `outliers` of a likelihood of statistics alone."""
    likelihood = fit.parts.statistics
    if likelihood is None or fit.parts.rows is not None:
        return Findings()
    labels = np.array([repr(label) for label in likelihood.labels(fit.target.labels)], object)
    verdicts = []
    faults = []
    if fit.held_out is None:
        verdicts.append(_against_the_law(fit, likelihood, labels))
    elif len(fit.held_out.parameters):
        encoded = likelihood.encode(fit.held_out.data, fit.rng)
        usable = likelihood.within_limits(encoded)
        parameters = fit.held_out.parameters[usable]
        simulated = Encoded(*(x[usable] for x in encoded))
        if len(parameters) >= FEWEST_HELD_OUT:
            verdicts.append(_against_simulations(fit, likelihood, labels, simulated, parameters))
            if not _are_standard_normal(likelihood.normal_scores(parameters, simulated.warped)):
                faults.append("fresh simulations do not follow the law that it learnt")
    if fit.outlier_probabilities is not None:
        verdicts.append(_set_aside(labels, fit.outlier_probabilities))
    return Findings(verdicts, faults, {"learnt": {"from": "statistics"}}, fit.outlier_probabilities)
