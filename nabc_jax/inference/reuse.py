"""`indirect` with a `Likelihood` in the place of the simulator."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..abc.joint_checks import MISFIT
from ..errors import InputError, NabcWarning
from ..estimators.interface import DataSets, table_of
from ..estimators.region import LEANING
from ..numerics.rows import take
from ..problem.priors.prior import Theta
from ..problem.simulators.likelihood import Likelihood
from ..results.emulator import Emulator
from ..results.result import Result
from ..results.verdict import Verdict, listed
from ..runs.finish import result_of
from ..runs.method import Draws, Method, State
from ..simulation import streams
from ..simulation.backend import prior_sample
from .conclusion import drawn, effective_size, sampled, stated
from .errors import NOT_YET, entry_labels, error_of, unsteady
from .grouped import grouped_draws, warm_chains
from .row_checks import row_findings
from .statistics_checks import are_typical
from .strays import with_strays_hidden

_STARTS = 2048  # draws from the prior
_OUTSIDE = 0.01  # the share of a prior that may lie beyond the simulations
_SLACK = 0.05  # of a covariate's range, by which a value may lie beyond it
_AGAIN = "Run nabc.learn again, on a problem that covers this one, or fit this one with its simulator."
_MORE = "Run nabc.learn with more simulations, or fit these data with the simulator."


class _Reuse(Method[State]):
    """It names the result. No run drives it, since nothing is simulated."""

    name = "indirect"

    def start(self, run: Any) -> State:
        return State()

    def steps(self, run: Any, state: State) -> Iterator[State]:
        return iter(())

    def finish(self, run: Any, state: State, complete: bool) -> Draws:
        raise InputError("A Likelihood needs no run.")


def beyond(bounds: np.ndarray, labels: list[str], values: np.ndarray) -> list[str]:
    """The covariates, along the last axis of `values`, that lie beyond those that were trained on."""
    low, high = bounds + _SLACK * np.ptp(bounds, axis=0) * np.array([[-1], [1]])
    values = values.reshape(-1, len(low)) if len(low) else np.zeros((0, 0))
    odd = np.flatnonzero(np.any((values < low - 1e-9) | (values > high + 1e-9), axis=0))
    return [f"the covariate {labels[k]!r} goes beyond {bounds[0, k]:.4g} to {bounds[1, k]:.4g}" for k in odd]


def _range_check(likelihood: Likelihood, target: Any, prior: Theta) -> Verdict:
    table, labels = table_of(likelihood.shapes, prior), entry_labels(likelihood.shapes)
    shares = np.mean((table < likelihood.bounds[0]) | (table > likelihood.bounds[1]), axis=0)
    faults = [
        f"{share:.0%} of the prior of {labels[k]!r} lies beyond its simulations"
        for k, share in enumerate(shares)
        if share > _OUTSIDE + 10 / likelihood.simulations
    ]
    if likelihood.rows and likelihood.layout:
        names = likelihood.layout.coding.labels
        names = (
            ["log of the group's size", *names, *(f"sd of {x}" for x in names)]
            if likelihood.layout.kind == "statistics"
            else names
        )
        faults += beyond(likelihood.covariate_bounds, names, target.sets.covariates)
        if not likelihood.rows.model.context.stationary and target.sets.lengths.max() > likelihood.longest:
            faults.append(f"its rows change with their place, and it saw only the first {likelihood.longest:,}")
    if faults:
        return Verdict("range", False, f"The likelihood was not trained for this problem: {listed(faults, 3)}.", _AGAIN)
    return Verdict("range", True, "The prior and any covariates lie within what the likelihood was trained on.")


def _statistics_check(emulator: Emulator, table: np.ndarray) -> Verdict:
    likelihood = emulator.likelihood
    scores = likelihood.normal_scores(table[:200], emulator.encoded.warped)
    if are_typical(emulator, table):
        return Verdict(
            "fit",
            True,
            "The observed statistics follow the learnt law. Only these were checked, and not the data themselves.",
        )
    worst = np.array(emulator.labels)[likelihood.used][np.argmax(np.abs(scores).mean(axis=0))]
    return Verdict("fit", False, f"The model cannot give these data: it misses {str(worst)!r} most.", MISFIT)


def _emulator(likelihood: Likelihood, target: Any, robust: bool) -> Emulator:
    if likelihood.rows:
        rows = replace(likelihood.rows, robust=True) if robust else likelihood.rows
        return Emulator(
            likelihood.shapes, target.labels, target.observed, None, rows, target.sets._asdict(), by_rows=True
        )
    own: Any = likelihood.statistics
    if [label.partition(".")[2] for label in target.labels] != [x.partition(".")[2] for x in likelihood.labels] or len(
        target.labels
    ) != len(likelihood.labels):
        raise InputError(
            f"The likelihood is of the statistics {listed(map(repr, likelihood.labels), 3)}, and these data give "
            f"{listed(map(repr, target.labels), 3)}. Give the problem the summaries that it was learnt with."
        )
    labels = own.reducer.labels(target.labels) if own.reducer else target.labels
    return Emulator(likelihood.shapes, labels, own.reduced(DataSets.of_statistics(target.observed[None]))[0], own)


def _one_data_set(
    likelihood: Likelihood, target: Any, emulator: Emulator, starts: Theta, count: int, rng: np.random.Generator
) -> Draws:
    emulator = with_strays_hidden(emulator, target.coordinates(), starts, rng)
    sample, labels = sampled(emulator, target.coordinates(), starts, rng), entry_labels(emulator.shapes)
    error = error_of(
        sample.found, table_of(emulator.shapes, sample.found.rows["theta"]), emulator, likelihood.simulations, None
    )
    known = likelihood.error_for(target.sets.lengths[0] if emulator.by_rows else 1)
    error, (theta, size) = (
        error._replace(mean=np.hypot(error.mean, known) / 2**0.5, sd=np.hypot(error.sd, known / 2) / 2**0.5),
        drawn(sample, max(count, 1000)),
    )
    table, info, outliers = table_of(emulator.shapes, theta), {"learnt": {"from": "statistics"}}, None
    if emulator.by_rows:
        checks, info, outliers = row_findings(target, emulator, None, theta, False, rng)
    else:
        checks = [_statistics_check(emulator, table)]
    faults = unsteady(labels, error) + ["the posterior leans on the edge of the simulations"] * (
        emulator.edge_share(table) > LEANING
    )
    message = (
        f"As measured on unseen simulations, its error for data of this length is about {known:.2f} sd in a "
        f"posterior mean."
    )
    failed = faults and all(check.passed for check in checks if check.name in ("fit", "rows"))
    checks.insert(
        0,
        Verdict("emulator", False, f"{NOT_YET} {listed(faults)}.", _MORE)
        if failed
        else Verdict("emulator", True, message),
    )
    evidence, info = (sample.log_evidence, error.log_evidence), info | stated(labels, error)
    return Draws(
        take(theta, slice(count)),
        np.full(count, 1 / count),
        effective_size(error, count, size),
        info=info,
        checks=tuple(checks),
        log_evidence=evidence,
        emulator=emulator,
        outliers=outliers,
    )


def fitted_with(key: Any, target: Any, count: int, robust: bool, refit: Callable[[Any, Any], Result]) -> Result:
    """`refit` fits observed statistics robustly with a simulator, as which their learnt law can serve."""
    likelihood, seed = target.simulator.likelihood, streams.seed_of(key)
    target.compiled = likelihood.programs_for(target.prior, target.compiled)
    rng, starts, emulator = (
        streams.generator(seed, streams.INDIRECT, streams.DRAWING),
        prior_sample(target, _STARTS),
        _emulator(likelihood, target, robust),
    )
    if robust and not emulator.by_rows:
        return refit(
            lambda key, theta: dict(zip(emulator.labels, likelihood.distribution(theta).sample(key), strict=True)),
            dict(zip(emulator.labels, emulator.observed, strict=True)),
        )
    if getattr(target, "groups", None):
        chains, emulator = warm_chains(target, emulator, None, starts, rng)
        draws = grouped_draws(
            target, emulator, chains, None, count, False, likelihood.error_for(target.sets.lengths.mean()) / 2**0.5
        )
        draws = replace(
            draws,
            checks=tuple(replace(x, advice=_MORE) if x.name == "emulator" and x.advice else x for x in draws.checks),
        )
    else:
        draws = _one_data_set(likelihood, target, emulator, starts, count, rng)
    draws = replace(
        draws, checks=(_range_check(likelihood, target, starts), *draws.checks), info=draws.info | {"draws": count}
    )
    result = result_of(target, seed, _Reuse(), State(simulations=likelihood.simulations), "completed", draws)
    for message in result.warnings:
        warnings.warn(message, NabcWarning, stacklevel=3)
    return result
