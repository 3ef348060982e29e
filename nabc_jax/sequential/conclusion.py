"""From the final fit and its held-out simulations to the draws, their errors and the checks."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ..checks.accuracy.errors import Errors, error_of_log_evidence, estimate_errors
from ..checks.accuracy.replicates import excess_variance
from ..checks.accuracy.scores import score_errors
from ..checks.catalogue import run_checks
from ..checks.emulator import typical_errors
from ..checks.fitted import Fitted
from ..data.layout import FixedDesign
from ..data.observed import data_length
from ..estimators.combined import Correction
from ..estimators.interface import Simulations
from ..estimators.parameters import flatten_parameters
from ..numerics.rows import join, length, take
from ..posterior.evidence import LogEvidence
from ..problem.problem import Problem
from ..problem.simulators.likelihood import Likelihood
from ..results.record import labelled_columns
from ..runs.failures import lie_far
from ..runs.method import Draws, TestRecord
from ..simulation.backend import prior_sample
from .learners.base import Fit, Learner
from .packaging import emulator_of, likelihood_of
from .posteriors.base import Plan, Sampled
from .stages import Stages
from .state import LoopState, Records, succeeded

_HELD_OUT = 100, 1000  # the fewest and the most simulations that check a fit, where there are so many
_EXAMPLES = 200  # simulations whose statistics a result keeps
_PRIOR_DRAWS = 2048  # that show whether a `Likelihood` covers the prior


class Conclusion(NamedTuple):
    """A finished fit."""

    fit: Fit
    sampled: Sampled
    held_out: Records | None
    draws: Draws


def _held_out(stages: Stages, state: LoopState, training: Records, fit: Fit) -> Records | None:
    """The simulations of the check, and those near the posterior among any others that no member trained on.

    They are chosen by their parameters alone, which keeps the check fair.
    """
    source, learner, posterior = stages
    if (found := source.held_out(state)) is None:
        return None
    reserve = join([take(training, np.flatnonzero(learner.held_out(training))), found.reserve])
    fewest, most = (max(bound - length(found.check), 0) for bound in _HELD_OUT)
    nearby = posterior.nearby(fit.parts.base, fit.observed, posterior.flatten(reserve["theta"]), fewest, most)
    return join([found.check, take(reserve, nearby)])


def _failures_are_far(training: Records, fit: Fit, held_out: Records, sampled: Sampled) -> bool:
    """Whether no simulation near the posterior failed, and any that did in the fit's region lies well beyond it."""
    if not succeeded(held_out).all():
        return False
    in_region = fit.inside[~succeeded(training)[fit.inside]]
    if not len(in_region):
        return True
    places = labelled_columns(take(training["theta"], in_region))
    count = length(sampled.theta)
    return lie_far(places, places, sampled.theta, np.full(count, 1 / count))


def _with_evidence(stages: Stages, fit: Fit, sampled: Sampled) -> tuple[Fit, LogEvidence]:
    """The log evidence as the networks, which are true densities, have it; and the fit, shifted so as to agree."""
    parts = fit.parts
    if sampled.log_evidence is None:
        found = sampled.log_evidence_under(parts.base)
    elif parts.share or parts.correction is not None:
        found = sampled.log_evidence_under(parts.base)
        nothing = np.zeros(stages.learner.dimension)
        correction = parts.correction or Correction(1.0, nothing, nothing)
        correction = replace(correction, offset=float(correction.offset + found.value - sampled.log_evidence[0]))
        fit = fit._replace(parts=parts._replace(correction=correction))
    else:
        found = LogEvidence(*sampled.log_evidence)
    return fit, found._replace(error=float(np.hypot(found.error, error_of_log_evidence(sampled.draws, parts))))


def _errors(
    stages: Stages, fit: Fit, sampled: Sampled, held_out: Simulations | None, rng: np.random.Generator
) -> Errors:
    parts, observed = fit[:2]
    evidence = stages.source.evidence(fit)
    if fit.measured_bias is not None and held_out is not None and len(observed.lengths) > 1:
        evidence = evidence._replace(scores=score_errors(parts.base, held_out, rng))  # a bias adds up over data sets
    elif fit.measured_bias is not None and held_out is not None:
        excess = excess_variance(parts.assemble(), held_out, sampled.draws.parameters[:, 0], rng)
        evidence = evidence._replace(excess_variance=excess)
    if parts.share and parts.statistics is not None:
        parameters = sampled.draws.parameters[:, 0]
        evidence = evidence._replace(
            of_statistics=parts.statistics.log_prob(parameters, parts.statistics.encode(observed))
        )
    return estimate_errors(sampled.draws, evidence, stages.learner.shapes)


def _effective_size(errors: Errors, of_draws: float) -> float:
    """So many independent draws would leave a mean and an sd as uncertain as all the errors together do."""
    errors = typical_errors(errors)
    return max(1 / (1 / of_draws + max(errors.mean.max() ** 2, 2 * errors.sd.max() ** 2)), 1.0)


def _learnt_likelihood(problem: Problem, learner: Learner, training: Records, fit: Fit, errors: Errors) -> Likelihood:
    simulations = learner.simulations(take(training, fit.inside))
    error = float(typical_errors(errors).mean.max())
    likelihood = likelihood_of(problem, learner.target, learner.shapes, fit.parts, simulations, error)
    return replace(likelihood, is_local=True)


def conclude(
    problem: Problem, stages: Stages, state: LoopState, fit: Fit, count: int, rng: np.random.Generator
) -> Conclusion:
    """Correct the bias of the final `fit`, draw from its posterior, state the errors, and run every check."""
    source, learner, posterior = stages
    target = learner.target
    training = source.training(state)
    starts = stages.starts(state, training, fit)
    rough_draws = stages.rough_draws(starts, rng)

    held_out = _held_out(stages, state, training, fit)
    has_held_out = held_out is not None and length(held_out) > 0
    simulations = None
    if held_out is not None:
        simulations = learner.simulations(held_out if has_held_out else training).take(slice(length(held_out)))
    if held_out is not None and has_held_out:
        fit = learner.bias_corrected(fit, training, held_out, state.region_draws, rough_draws, rng)

    sampled = posterior.sample(fit.parts.assemble(), fit.observed, starts, count, rng)
    with_statistics = cache(lambda: learner.with_statistics(held_out) if held_out and has_held_out else None)
    errors = _errors(stages, fit, sampled, with_statistics() if fit.parts.share else simulations, rng)
    fit, log_evidence = _with_evidence(stages, fit, sampled)

    findings = run_checks(
        Fitted(
            target=target,
            shapes=learner.shapes,
            parts=fit.parts,
            observed=fit.observed,
            design=FixedDesign.of(data_length(problem.observed), problem.covariates),
            draws=sampled.draws,
            sampling=sampled.diagnostics,
            errors=errors,
            measured_bias=fit.measured_bias,
            held_out=simulations,
            with_statistics=with_statistics,
            simulations=lambda: learner.simulations(source.records(state)),
            posterior_under=lambda likelihood: posterior.flatten(rough_draws(likelihood, fit.observed, 1.0)),
            is_robust=learner.options.robust,
            independence_was_tested=learner.independence_was_tested,
            outlier_probabilities=fit.outlier_probabilities,
            search=source.search_record(state),
            is_stored=source.is_stored,
            pretrained=source.pretrained,
            prior_draws=lambda: flatten_parameters(learner.shapes, prior_sample(target, _PRIOR_DRAWS)),
            more_simulations=source.more_simulations,
            budget=source.budget_to_raise(),
            rng=rng,
        )
    )

    def plan_round() -> Plan:
        return posterior.plan_round(fit.parts.base.first_members(1), fit.observed, starts, None, rng)

    likelihood = source.likelihood(fit, lambda: _learnt_likelihood(problem, learner, training, fit, errors))
    effective_draws = min(sampled.diagnostics.effective_sample_size, count)
    info = findings.info | errors.as_info() | {"effective_draws": effective_draws}
    if log_evidence.left_out is not None:
        info["left_out"] = {"log_densities": log_evidence.left_out, "effective_draws": log_evidence.effective_draws}
    examples = with_statistics()
    draws = Draws(
        take(sampled.theta, slice(count)),
        np.full(count, 1 / count),
        _effective_size(errors, effective_draws),
        tests=TestRecord(examples=examples and {target.name: [examples.data.statistics[:_EXAMPLES]]}),
        info=info | ({} if sampled.draws.groups is None else {"groups": sampled.draws.groups}),
        checks=tuple(findings.verdicts),
        log_evidence=(log_evidence.value, log_evidence.error),
        emulator=emulator_of(likelihood, target, fit.observed),
        proposals=posterior.reported_proposals(lambda: source.proposals(state, plan_round)),
        outliers=findings.outliers,
        failures_are_far=held_out is not None and _failures_are_far(training, fit, held_out, sampled),
        target=posterior.reported_target,
    )
    return Conclusion(fit, sampled, held_out, draws)
