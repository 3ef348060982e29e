"""The stated error of each posterior mean and sd: what chance between fits, and bias, leave of a learnt likelihood.

It rests on linear response: a small term added to the log likelihood moves a posterior mean by its covariance with
that parameter, and an sd by half its covariance with the parameter's square.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from ...data.factors import levels_in
from ...estimators.combined import Parts
from ...estimators.parameters import Parameters
from ...problem.priors.prior import Theta
from ...results.record import labelled_columns
from .bias import MeasuredBias
from .scores import ScoreErrors

ByEntry = Float[np.ndarray, " entries"]

SHARED_ERROR = 2.0
"""Members of a likelihood of rows share their simulations and encoding, and so errors that their spread does not show.

Over the scoreboard, the real error is this many times that of the members' mean.
"""

_LARGEST_TERM = 10.0  # in log likelihood, past which the response is far from linear
_LEAST_SD_OF_INTEGER = 0.1  # a whole number may be certain
_LEAST_ROWS_SHARE = 0.05  # by which the gap between two likelihoods is scaled


class Errors(NamedTuple):
    """For each entry of the parameters, errors as shares of its posterior sd."""

    labels: list[str]
    mean: ByEntry
    sd: ByEntry
    bias: ByEntry  # that each mean had before any correction
    bias_error: ByEntry  # the standard error of that
    too_wide: ByEntry  # the factor by which each sd is surely too great, or 1
    is_group_level: Bool[np.ndarray, " entries"]

    def as_info(self) -> dict[str, object]:
        """The errors, as a result's `info` holds them."""
        by_label = {part: dict(zip(self.labels, getattr(self, part).tolist(), strict=True)) for part in ("mean", "sd")}
        return {"error": by_label, "includes_bias": True}


class PosteriorDraws(NamedTuple):
    """Equally weighted draws, as the errors need them. One data set is the case of one group."""

    theta: Theta  # of the parameters that vary; a group-level one has the groups along its second axis
    groups: dict[str, PyTree] | None  # their record, as a result holds it
    parameters: Float[np.ndarray, "draws groups parameters"]  # that the likelihood takes
    member_log_probs: Float[np.ndarray, "draws groups members"]


class Evidence(NamedTuple):
    """What is known of a likelihood's error, besides its members' spread."""

    parts: Parts
    training_size: int
    measured_bias: MeasuredBias | None = None
    scores: ScoreErrors | None = None
    measured_error: float = 0.0  # of a `Likelihood`, when it was learnt
    of_statistics: Float[np.ndarray, " draws"] | None = None  # the log likelihood of the statistics in a blend
    excess_variance: Float[np.ndarray, " parameters"] | None = None  # as a share, which paired replicates show


class _Response:
    """The linear response of one parameter's entries to terms that are added to each group's log likelihood.

    Groups with the same number among the `levels` have one value of the parameter, which responds to their sum.
    """

    def __init__(self, draws: np.ndarray, levels: Int[np.ndarray, " groups"]) -> None:
        draws = draws.astype(float).reshape(len(draws), levels.max() + 1, -1)
        least_sd = np.where(np.all(draws % 1 == 0, axis=0), _LEAST_SD_OF_INTEGER, 1e-150)
        self.varies = np.ptp(draws, axis=0) > 0
        self._standardized = self.varies * (draws - draws.mean(axis=0)) / np.maximum(draws.std(axis=0), least_sd)
        self._order = np.argsort(levels, kind="stable")
        self._starts = np.flatnonzero(np.diff(levels[self._order], prepend=-1))

    def __call__(self, terms: Float[np.ndarray, "draws groups terms"]) -> Float[np.ndarray, "2 #groups entries terms"]:
        """How far each term moves the means, and then the sds."""
        terms = terms - terms.mean(axis=0)
        terms = np.add.reduceat(terms[:, self._order], self._starts, axis=1)
        z = self._standardized
        return np.stack([np.einsum("nge,ngt->get", x, terms) / len(z) for x in (z, z * z / 2)])


def _clipped(terms: np.ndarray) -> np.ndarray:
    return np.clip(terms - np.median(terms, axis=0), -_LARGEST_TERM, _LARGEST_TERM)


def _member_deviations(draws: PosteriorDraws) -> Float[np.ndarray, "draws groups members"]:
    return _clipped(draws.member_log_probs - draws.member_log_probs.mean(axis=2, keepdims=True))


def _member_factor(parts: Parts, members: int) -> float:
    """From the members' sd to the error of their mean. Those that each left out a fold scale as in a jackknife."""
    return (SHARED_ERROR if parts.rows else members - 1) / math.sqrt(members)


def _variances_of_rows(
    variances: Float[np.ndarray, "2 #groups entries"], response: _Response, draws: PosteriorDraws, evidence: Evidence
) -> Float[np.ndarray, "2 #groups entries"]:
    """The members' variances, with what a likelihood of rows adds to them."""
    _, groups, members = draws.member_log_probs.shape
    # So few members can agree by chance, but not on every group, or on all the held-out data sets too.
    typical = variances.mean(axis=(1, 2), keepdims=True)
    if evidence.measured_bias is not None and groups == 1:
        typical = SHARED_ERROR**2 * evidence.measured_bias.disagreement / members * np.array([1, 1 / 4])[:, None, None]
    variances = (variances + typical) / 2
    parts = evidence.parts
    if parts.statistics is not None and evidence.of_statistics is not None:
        # If two likelihoods err independently and are best weighted so, their gap gives the error that is left.
        blended = draws.member_log_probs.mean(axis=2)[:, 0] / (parts.correction.power if parts.correction else 1.0)
        gap = _clipped((evidence.of_statistics - blended) / max(1 - parts.share, _LEAST_ROWS_SHARE))
        variances[0] += parts.share * (1 - parts.share) * response(gap[:, None, None])[0, ..., 0] ** 2
        variances[0] += (parts.share * _error_of_reduction(parts)) ** 2
    return variances


def _error_of_reduction(parts: Parts) -> float:
    """The error of learnt statistics, which all the members share."""
    return parts.statistics.reducer.standard_error if parts.statistics and parts.statistics.reducer else 0.0


def _variances_of_statistics(variances: np.ndarray, draws: PosteriorDraws, evidence: Evidence) -> np.ndarray:
    """The members' variances, of which a mean's is at least that of a regression on the simulations."""
    assert evidence.parts.statistics is not None
    surplus = max(evidence.parts.statistics.used.sum() - draws.parameters.shape[2], 0)
    of_means = np.maximum(variances[0], (1 + surplus) / evidence.training_size)
    return np.stack([of_means + _error_of_reduction(evidence.parts) ** 2, variances[1]])


def _bias_terms(draws: PosteriorDraws, evidence: Evidence) -> Float[np.ndarray, "draws groups terms"]:
    assert evidence.measured_bias is not None
    power = evidence.parts.correction.power if evidence.parts.correction else 1.0
    centred: Parameters = draws.parameters - draws.parameters.mean(axis=0)
    log_probs = draws.member_log_probs.mean(axis=2, keepdims=True) / power
    return np.concatenate([log_probs, centred / evidence.measured_bias.units], axis=2)


def _variances_of_sampling(response: _Response, draws: PosteriorDraws, evidence: Evidence) -> np.ndarray:
    """What chance in the training simulations leaves, however good the networks are.

    A fitted likelihood's scores sum to 0 over the N simulations, and the true one's do not. So its slope in the
    parameters errs, with the covariance of one score over N. That adds up over the groups: with G of them, the mean of
    a shared parameter is off by the root of G / N sds.
    """
    assert evidence.scores is not None
    shifts = response(draws.parameters)
    return np.einsum("...i,ij,...j->...", shifts, evidence.scores.information / evidence.training_size, shifts)


def estimate_errors(draws: PosteriorDraws, evidence: Evidence, shapes: dict[str, tuple[int, ...]]) -> Errors:
    """The errors of every parameter. `shapes` are those of the parameters that the likelihood takes."""
    _, groups, members = draws.member_log_probs.shape
    deviations = _member_deviations(draws)
    measured_bias = evidence.measured_bias
    terms = None if measured_bias is None else _bias_terms(draws, evidence)
    ends = dict(zip(shapes, np.cumsum([math.prod(shape) for shape in shapes.values()]), strict=True))
    found = {}
    for name, values in draws.theta.items():
        own = levels_in(draws.groups, name)
        is_group_level = own is not None
        levels = np.zeros(groups, int) if own is None else own.of_groups
        response = _Response(values, levels)
        variances = _member_factor(evidence.parts, members) ** 2 * response(deviations).var(axis=-1, ddof=1)
        if evidence.parts.rows:
            variances = _variances_of_rows(variances, response, draws, evidence)
        else:
            variances = _variances_of_statistics(variances, draws, evidence)
        if evidence.scores is not None:
            variances = variances + _variances_of_sampling(response, draws, evidence)
        entries = slice(ends[name] - math.prod(shapes[name]), ends[name]) if name in shapes else None
        if evidence.scores is not None and entries is not None:
            mean_bias = evidence.scores.mean_bias[entries]
            variances[0] += evidence.scores.bias**2 + mean_bias**2 * np.bincount(levels)[:, None]
        measured = evidence.measured_error**2 * np.array([1, 1 / 4])[:, None, None]
        variances = np.maximum(variances, (variances + measured) / 2) if name in shapes else variances
        bias = np.zeros_like(variances)
        if measured_bias is not None and terms is not None:
            shifts = response(terms)
            noise = np.einsum("...i,ij,...j->...", shifts, measured_bias.covariance, shifts)
            bias = np.stack([-shifts[0] @ measured_bias.coefficients, np.sqrt(noise[0])])
            # What is left is the posterior variance of the coefficients: of the pull, and then of the power.
            # The scores speak for the pull where there are any, so only the noise that its correction brings is added.
            shares = measured_bias.shrinkage[[-1, 0]] ** [1 if evidence.scores is None else 2, 1]
            variances = variances + shares[:, None, None] * noise
        excess = np.zeros(variances.shape[1:])
        if evidence.excess_variance is not None and entries is not None:
            excess += evidence.excess_variance[entries]
        too_wide = 1 / np.sqrt(1 - excess)
        variances = np.maximum(variances, [excess, (too_wide - 1) ** 2])
        columns = [*(np.sqrt(variances) * response.varies), *bias, too_wide, np.full(bias.shape[1:], is_group_level)]
        found[name] = np.stack(columns).reshape(len(columns), *values.shape[1:])
    by_label = labelled_columns(found, draws.groups)
    mean, sd, bias, bias_error, too_wide, is_group_level = np.transpose(list(by_label.values()))
    return Errors(list(by_label), mean, sd, bias, bias_error, too_wide, is_group_level > 0)


def error_of_log_evidence(draws: PosteriorDraws, parts: Parts) -> float:
    """The error that the members' spread gives the log evidence.

    So few members may agree on the total by chance, but not on every group. And a density whose log errs with the
    variance v is too low by v / 2 on average, since it integrates to 1.
    """
    log_probs = draws.member_log_probs.sum(axis=1)
    by_member = np.logaddexp.reduce(log_probs - log_probs.mean(axis=1, keepdims=True), axis=0)
    factor = _member_factor(parts, len(by_member))
    error = factor * by_member.std(ddof=1)
    if draws.member_log_probs.shape[1] == 1:
        return float(error)
    of_groups = factor**2 * draws.member_log_probs.mean(axis=0).var(axis=1, ddof=1).sum()
    return float(np.hypot(max(error, np.sqrt(of_groups)), of_groups / 2))
