"""Check the model on the data, row by row. Held-out simulations show how far chance, and the networks' errors, go."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...abc.joint_checks import MISFIT
from ...data.data_sets import DataSets
from ...estimators.parameters import Parameters
from ...estimators.rows.columns import IMPOSSIBLE
from ...estimators.rows.likelihood import Encoded, RowLikelihood, blocks_of_points
from ...posterior.weights import effective_sample_size, normalize_weights
from ...problem.targets.rows import RowTarget
from ...results.verdict import Verdict, counted
from ..fitted import Findings, Fitted
from .messages import describe_row, outlier_verdict, what_was_learnt
from .record import by_observed_row
from .residuals import Residuals, quantile_residuals, residual_verdicts

_DRAWS = 128  # over which each row's probabilities are averaged
_FEWEST_DRAWS = 8  # for each group
_REWEIGHTED = 1000  # draws that show whether allowing for outliers would move the posterior
_REWEIGHTED_CELLS = 20_000_000
_LEAST_EFFECTIVE = 0.2  # of those draws, below which the posterior is sampled anew
_HELD_OUT_CELLS = 150_000  # of the held-out simulations that are looked at
_FEWEST_HELD_OUT = 60
_LEAST_LOG_BAYES_FACTOR = 3.0  # in favour of outliers, below which none is named
_LEVEL = 0.02  # the share of sound data sets in which a row may be so rare by chance
_LENGTH_LEVEL = 1e-3  # likewise for the number of rows
_DECISIVE = 1.0  # sds by which a mean moves without some rows, if they decide the answer
_NAMED = 3  # rows in a message


class _Thresholds(NamedTuple):
    """Past which a row is named, and the residuals of data that the model did make."""

    log_bayes_factor: float
    tail_probability: float
    residuals: Residuals | None


def _log_bayes_factors(
    likelihood: RowLikelihood, parameters: Parameters, encoded: Encoded, which: Int[np.ndarray, " points"]
) -> Float[np.ndarray, " points"]:
    """How much the log likelihood gains at each point by allowing for outliers."""
    of_outliers = encoded.rows.outlier_log_probs
    gains = []
    for block in blocks_of_points(len(which), encoded):
        log_probs = likelihood.row_log_probs(parameters[block], encoded, which[block])
        robust = replace(likelihood, robust=True).total(log_probs, of_outliers[which[block]])
        gains.append(robust - log_probs.sum(axis=1, dtype=float))
    return np.concatenate(gains)


def _tail_probabilities(tails: np.ndarray, encoded: Encoded) -> Float[np.ndarray, "sets rows"]:
    """The least probability of a value as low, or as high, as one of each row's."""
    return np.where(encoded.rows.cells.counted > 0, 1 - tails.max(axis=3), 1.0).min(axis=2)


def _robust_draws(fit: Fitted, likelihood: RowLikelihood) -> tuple[Parameters, Float[np.ndarray, " parameters"]]:
    """Draws of a fit of one data set that allows for outliers; and how far each mean moves in it, in sds."""
    plain = fit.parameters[: max(min(_REWEIGHTED, _REWEIGHTED_CELLS // fit.observed.rows.size), _FEWEST_DRAWS)]
    log_weights = _log_bayes_factors(likelihood, plain, likelihood.encode(fit.observed), np.zeros(len(plain), int))
    draws = plain
    if effective_sample_size(log_weights) < _LEAST_EFFECTIVE * len(plain):
        draws = fit.posterior_under(fit.parts._replace(rows=replace(likelihood, robust=True)).assemble())
        log_weights = np.zeros(len(draws))
    weights = normalize_weights(log_weights)
    mean = weights @ draws
    shifts = (mean - plain.mean(axis=0)) / (np.sqrt(weights @ (draws - mean) ** 2) + 1e-300)
    return draws[fit.rng.choice(len(draws), _DRAWS, p=weights)], shifts * (plain.std(axis=0) > 0)


def _thresholds(fit: Fitted, likelihood: RowLikelihood) -> _Thresholds:
    """The thresholds that theory gives, made stricter where held-out simulations pass them too often."""
    observed = fit.observed
    rare = _LEVEL / (2 * max(observed.lengths.sum(), 1))
    if fit.held_out is None or not np.any(fit.held_out.data.lengths > 0):
        return _Thresholds(_LEAST_LOG_BAYES_FACTOR, rare, None)
    most = max(_HELD_OUT_CELLS // observed.rows[0].size, _FEWEST_HELD_OUT)
    parameters, data = fit.held_out.take(np.flatnonzero(fit.held_out.data.lengths > 0)[:most])
    encoded = likelihood.encode(data)
    which = np.arange(len(parameters))
    tails = likelihood.model.tails(likelihood.region.project(parameters)[0], encoded.rows, which)
    by_chance = np.quantile(_log_bayes_factors(likelihood, parameters, encoded, which), 1 - _LEVEL / 2)
    rarest = np.quantile(_tail_probabilities(tails, encoded).min(axis=1), _LEVEL) / len(observed.rows)
    residuals = Residuals(quantile_residuals(tails, encoded.rows, fit.rng), data)
    return _Thresholds(max(_LEAST_LOG_BAYES_FACTOR, float(by_chance)), min(rare, float(rarest)), residuals)


def _length_verdicts(
    likelihood: RowLikelihood, data: DataSets, encoded: Encoded, parameters: Parameters, which: np.ndarray
) -> list[Verdict]:
    """A failure, if the number of rows varies and the model hardly ever gives the observed one."""
    if likelihood.header is None or encoded.header is None or not likelihood.model.context.by_length:
        return []
    tails = likelihood.header.tails(likelihood.region.project(parameters)[0], encoded.header, which)[:, 0, -1]
    probabilities = 1 - tails.reshape(-1, len(data.lengths), 2).mean(axis=0).max(axis=1)
    probabilities *= encoded.header.log_jacobians[:, 0] > IMPOSSIBLE / 2
    if probabilities.min() > _LENGTH_LEVEL / len(data.lengths):
        return []
    rows = counted(int(data.lengths[np.argmin(probabilities)]), "row")
    return [Verdict("fit", False, f"The fitted model hardly ever gives {rows}.", MISFIT)]


def check_rows(fit: Fitted) -> Findings:
    """The checks `learned`, `rows`, `residuals` and `groups` of a likelihood of rows."""
    likelihood = fit.parts.rows
    target = fit.target
    if likelihood is None or not isinstance(target, RowTarget):
        return Findings()
    data = fit.observed
    sets = len(data.rows)
    parameters = fit.parameters
    shifts = None
    if sets == 1 and not likelihood.robust:
        parameters, shifts = _robust_draws(fit, likelihood)
    is_decisive = shifts is not None and np.abs(shifts).max() > _DECISIVE
    parameters = parameters[: max(_DRAWS // sets, _FEWEST_DRAWS) * sets]
    which = np.arange(len(parameters)) % sets
    encoded = likelihood.encode(likelihood.with_outliers_masked(data, parameters) if data.masked is None else data)

    def by_data_set(values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, sets, *values.shape[1:])

    probabilities = by_data_set(likelihood.outlier_probabilities(parameters, encoded, which)).mean(axis=0)
    is_impossible = encoded.rows.log_jacobians < IMPOSSIBLE / 2 + encoded.rows.outlier_log_probs
    probabilities = np.where(is_impossible, 1.0, probabilities)
    whitened = likelihood.region.project(parameters)[0]
    tails_by_draw = by_data_set(likelihood.model.tails(whitened, encoded.rows, which))
    tails = tails_by_draw.mean(axis=0)
    tail_probabilities = _tail_probabilities(tails, encoded)
    log_bayes_factors = np.median(by_data_set(_log_bayes_factors(likelihood, parameters, encoded, which)), axis=0)
    thresholds = _thresholds(fit, likelihood)
    is_clear = likelihood.robust | (log_bayes_factors > thresholds.log_bayes_factor + np.log(sets))[:, None]
    # A network's density levels off far out, so a row that is rare enough counts however little evidence it gives.
    is_outlier = (probabilities > 0.5) & (is_clear | (tail_probabilities < thresholds.tail_probability))
    is_outlier |= (probabilities == probabilities.max()) & is_decisive
    worst = np.argwhere(is_outlier)[np.argsort(tail_probabilities[is_outlier], kind="stable")]
    named = [describe_row(target, likelihood, encoded.rows, tails, *place) for place in worst[:_NAMED].tolist()]
    scores = quantile_residuals(tails, encoded.rows, fit.rng)
    # Averaged over the posterior, the residuals of small groups are too small, and lean on each other. Those at one
    # draw have the law of those at the true parameters (Johnson, 2007), as the held-out simulations' do.
    at_one_draw = scores if sets == 1 else quantile_residuals(tails_by_draw[0], encoded.rows, fit.rng)
    of_ordinary_rows = np.where(is_outlier[..., None], np.nan, at_one_draw)
    verdicts = [
        what_was_learnt(fit, target, likelihood),
        *_length_verdicts(likelihood, data, encoded, parameters, which),
        outlier_verdict(fit, len(worst), named, shifts if is_decisive else None),
        *residual_verdicts(target, likelihood.model, of_ordinary_rows, thresholds.residuals),
    ]
    of_data_columns = scores[..., [not column.marker for column in likelihood.model.columns]]
    residuals = by_observed_row(target, np.moveaxis(of_data_columns, 2, 0)).T
    info = {
        "learnt": {"from": "rows", "kind": likelihood.model.context.kind, "share_of_statistics": fit.parts.share},
        "rows": {"residuals": residuals, "stray": by_observed_row(target, is_outlier)},
    }
    outliers = by_observed_row(target, probabilities) if likelihood.robust else None
    if outliers is not None and target.positions is not None and len(outliers) > target.positions.max():
        outliers = outliers[target.positions]
    if outliers is not None and target.layout.width:
        outliers = outliers.reshape(-1, target.layout.width)
    return Findings(verdicts, [], info, outliers)
