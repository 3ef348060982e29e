"""The error of a likelihood that serves many data sets, from its scores at held-out simulations' own parameters.

A *score* is the gradient of a log likelihood. Under the true one each row's score has mean 0 given the rows before it,
so the square of their sum is on average the sum of their squares. Any excess is the square of the bias in that data
set's posterior mean, in sds.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PyTree

from ...estimators.interface import Simulations
from ...estimators.parameters import Parameters
from ...estimators.rows.likelihood import RowLikelihood
from ...estimators.statistics.likelihood import StatisticsLikelihood

_STEP = 0.004  # of each parameter's sd. The networks are smooth on far greater scales, and differences compile nothing.
_MOST_CELLS = 300_000
_LARGEST_VARIANCE = 9.0  # between the members' standardised scores, so that one data set does not decide


class ScoreErrors(NamedTuple):
    """Errors of one data set's posterior mean, in its sds."""

    between_members: float  # the standard error of their mean
    bias: float  # the root mean square, as far as it exceeds its standard error
    mean_bias: Float[np.ndarray, " parameters"]  # likewise. It adds up where data sets share a parameter.
    information: Float[np.ndarray, "parameters parameters"]  # Fisher's, of a typical data set: the scores' covariance


def _terms(
    likelihood: RowLikelihood | StatisticsLikelihood, parameters: Parameters, encoded: PyTree
) -> Float[np.ndarray, "members sets rows"]:
    """The terms of each data set's log likelihood. A vector of statistics has one."""
    which = np.arange(len(parameters))
    if isinstance(likelihood, RowLikelihood):
        return likelihood.member_row_log_probs(parameters, encoded, which)
    return likelihood.member_log_probs(parameters, encoded, which)[..., None]


def _mean_beyond_chance(scores: Float[np.ndarray, " sets"]) -> float:
    """How far the mean of some scores exceeds twice its standard error.

    They must share one scale. The score of an sd is skewed, so divided by its own size it would not have the mean 0.
    """
    return max(abs(scores.mean()) - 2 * scores.std() / np.sqrt(len(scores)), 0.0)


def score_errors(
    likelihood: RowLikelihood | StatisticsLikelihood, held_out: Simulations, rng: np.random.Generator
) -> ScoreErrors:
    """The errors that the scores of held-out simulations show."""
    usable = likelihood.usable(held_out.data) & likelihood.region.contains(held_out.parameters)
    if isinstance(likelihood, RowLikelihood):
        usable &= held_out.data.lengths > 0
    most = max(_MOST_CELLS // max(held_out.data.rows[:1].size, 100), 100)
    parameters, data = held_out.take(np.flatnonzero(usable)[:most])
    encoded = likelihood.encode(data, rng)
    by_member = []  # for each parameter, the members' standardised scores of each data set
    mean_bias = []
    of_rows = []  # and the sum of its rows' squared scores, in the same units
    gradients = []  # the members' mean score of each data set, in the parameter's own units
    for step in np.diag(_STEP * parameters.std(axis=0)):
        scores = (
            _terms(likelihood, parameters + step, encoded) - _terms(likelihood, parameters - step, encoded)
        ).astype(float)
        row_scores = scores.mean(axis=0)
        set_scores = row_scores.sum(axis=1)
        gradients.append(set_scores / (2 * step.sum() + 1e-300))
        squares = np.sum(row_scores**2, axis=1)
        mean_bias.append(_mean_beyond_chance(set_scores) / (np.sqrt(squares.mean()) + 1e-30))
        # With few rows their own squares are a noisy scale, and a group that says little must not count for much.
        scale = np.sqrt(squares + np.mean(np.minimum(squares, np.quantile(squares, 0.95)))) + 1e-30
        by_member.append(scores.sum(axis=2) / scale)
        of_rows.append(squares / scale**2)
    unit = np.mean(of_rows) + 1e-30
    totals = np.mean(by_member, axis=1)
    excess = np.mean(totals**2 - np.array(of_rows), axis=0) / unit
    variance = np.mean(np.minimum(np.var(by_member, axis=1, ddof=1), _LARGEST_VARIANCE)) / len(by_member[0])
    root_count = np.sqrt(len(parameters))
    return ScoreErrors(
        between_members=float(np.sqrt(variance / unit)),
        bias=float(np.sqrt(max(excess.mean() - excess.std() / root_count, 0))),
        mean_bias=np.array(mean_bias),
        information=np.array(gradients) @ np.transpose(gradients) / len(parameters),
    )
