"""From a method's draws to a `Result`."""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import PyTree

from ..numerics.rows import join, length, take
from ..problem.targets.joint import JointTarget
from ..problem.targets.target import Target
from ..results.record import SummaryRecord, labelled_columns
from ..results.result import Result
from ..simulation.backend import prior_sample
from .advice import advice
from .bounds import Contacts, contacts
from .failures import are_harmless, failure_warnings
from .learning import check_learning
from .method import Draws, Method, S, TestRecord
from .prior_curves import prior_curves
from .state import State
from .steering import steering

_MOST_KEPT = 1_000_000  # observed values


def _no_scores() -> dict[str, np.ndarray]:
    return {part: np.zeros(0) for part in ("statistic", "distance", "rho")}


def _summary_record(target: Target, name: str, tests: TestRecord) -> SummaryRecord:
    rule = target.rules[name]
    nothing = jax.tree.map(lambda x: np.zeros((0, *x.shape)), rule.observed)
    return SummaryRecord(
        kind=target.kinds[name],
        observed=rule.observed,
        calibration=rule.calibration,
        reference=(tests.references or target.references)[name],
        acceptance_rate=tests.rates.get(name, np.nan),
        scores=tests.scores[name] if tests.scores else _no_scores(),
        proposal_scores=tests.proposals["scores"][name] if tests.proposals else _no_scores(),
        examples=target.tree(name, tests.examples[name]) if tests.examples else nothing,
    )


def _hull(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not len(lower):
        return np.full(lower.shape[1:], -np.inf), np.full(lower.shape[1:], np.inf)
    return np.asarray(lower.min(axis=0)), np.asarray(upper.max(axis=0))


def _prior_quantiles(target: Target) -> dict[str, np.ndarray]:
    """The middles of 32 equal parts of each parameter's prior, for plots. Proposals from the prior need none."""
    return {name: np.sort(x, axis=0)[32::64] for name, x in prior_sample(target, 2048).items()}


def _data_to_keep(target: Target, draws: Draws) -> PyTree:
    """The observed data, unless they are very long, or the result holds them as rows."""
    has_rows = draws.info.get("rows", {}).get("kind", "statistics") != "statistics"
    is_long = sum(leaf.size for leaf in jax.tree.leaves(target.named_data)) > _MOST_KEPT
    return None if has_rows or is_long or getattr(target, "replaced_data", None) is not None else target.named_data


def result_of(target: Target, seed: list[int], method: Method[S], state: State, reason: str, draws: Draws) -> Result:
    """The result, with its warnings."""
    target = draws.target or target
    prior = target.prior
    none = {name: np.zeros((0, *x.shape), x.dtype) for name, x in prior.example.items()}
    particles, proposals = (
        draws.theta or none,
        draws.tests.proposals["theta"] if draws.tests.proposals else draws.proposals or none,
    )
    covering = join([proposals, particles])
    ends = {name: prior.bounds(name, covering) for name in prior.entries}
    info = {"size": target.size, "key": seed, "tolerance_scale": float(draws.tolerance_scale)} | method.settings
    constant = labelled_columns({name: marks[None] for name, marks in prior.constant.items()}, draws.info.get("groups"))
    checks = list(draws.checks)
    if isinstance(target, JointTarget) and draws.tolerance_scale == 1 and (draws.ess >= 50 or draws.emulator):
        checks.append(check_learning(target, particles, draws.weights, max(draws.ess, 200)))
    edges = {name: take(pair, slice(length(proposals), None)) for name, pair in ends.items()}
    settled = draws.tolerance_scale == 1 and len(draws.weights) > 0
    met = contacts(target, particles, draws.weights, edges, draws.ess) if settled else Contacts()
    harmless = settled and are_harmless(state.failures, state.non_finite, state.simulations, particles, draws.weights)
    harmless = harmless or draws.failures_are_far
    failures = list(failure_warnings(state.failures, state.non_finite, state.simulations, covering, harmless))
    extras = {
        "remarks": [*(failures if harmless else ()), *target.remarks, *draws.remarks, *met.remarks],
        "data": _data_to_keep(target, draws),
        "angles": met.angles,
        "natural": met.natural,
        "checks": [vars(check) for check in checks],
        "fixed": [name for name in prior.entries if name not in prior.varying],
        "constant": [label for label, (mark,) in constant.items() if mark],
        "failures": {failed.status.name.lower(): failed.count for failed in state.failures},
        "prior": None if method.fused and not isinstance(target, JointTarget) else _prior_quantiles(target),
        "prior_curves": prior_curves((getattr(target, "groups", None) or target).prior, particles),
        "statistics": isinstance(target, JointTarget)
        and {
            "labels": list(target.labels),
            "learned": target.raw,
            "features": target.learned,
            "missing": target.missing,
        },
    }
    result = Result(
        sampler=method.name,
        acceptance=target.acceptance,
        stop_reason=reason,
        calibrated=draws.tolerance_scale == 1,
        samples=prior.in_order(particles if draws.picks is None else take(particles, draws.picks)),
        particles=prior.in_order(particles),
        weights=draws.weights,
        ess=float(draws.ess),
        simulations=state.simulations,
        non_finite=state.non_finite,
        acceptance_rate=draws.acceptance_rate,
        tests={name: _summary_record(target, name, draws.tests) for name in target.rules},
        proposals=prior.in_order(proposals),
        bounds={name: _hull(*pair) for name, pair in ends.items()},
        log_evidence=draws.log_evidence and draws.log_evidence[0],
        log_evidence_error=draws.log_evidence and draws.log_evidence[1],
        emulator=draws.emulator,
        outliers=draws.outliers,
        latent_as_fitted=draws.latent,
        info=info | draws.info | {name: extra for name, extra in extras.items() if extra},
    )
    told = (
        *advice(result, target, edges, method.more_simulations),
        *met.warnings,
        *(() if harmless else failures),
        *steering(result),
        *target.notes,
        *draws.warnings,
    )
    told += tuple(check.warning for check in checks if not check.passed)
    return replace(result, warnings=tuple(dict.fromkeys(told)))
