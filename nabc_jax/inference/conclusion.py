"""From a final emulator and fresh simulations to the draws, their errors and the checks."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..likelihoods.calibration import Calibration
from ..likelihoods.emulator import Emulator
from ..likelihoods.interface import table_of
from ..numerics.rows import Rows, join, length, take
from ..problem.coordinates import Coordinates
from ..problem.prior import Theta
from ..runs.method import Draws, TestRecord
from ..samplers.mixture import Mixture
from .errors import Error, clearly_better, entry_labels, error_of, measured, with_emulator_check
from .learner import Findings, Fit, Learner
from .posterior import EmulatedPosterior, Weighted, effective

_WEIGHTED, _COSTLY_WEIGHTED = 4000, 2000  # effective draws from which the evidence and the errors are estimated
_MOST_WEIGHTED = 50_000
_GUIDE = 0.9  # the power of the likelihood that the proposal is fitted to, so that it is a little wide
_SLIGHT = 0.05  # the share of a measured bias below which its correction is not worth making
_FRESH = 100, 1000  # the fewest and most unseen simulations that serve as the check


class Sampled(NamedTuple):
    """An emulator's posterior, a proposal for it, and weighted draws."""

    posterior: EmulatedPosterior
    mixture: Mixture
    found: Weighted

    @property
    def log_evidence(self) -> float:
        """The log of the likelihood's mean under the prior."""
        return float(np.logaddexp.reduce(self.found.log_weights()) - np.log(self.found.tried))

    def corrected(self, calibration: Calibration | None) -> "Sampled":
        """Under the calibration's correction, which keeps the evidence as the networks, true densities, have it."""
        if calibration is None or calibration.kept.max() < _SLIGHT:
            return self
        (posterior, mixture, found), correction = self, calibration.correction
        logs = correction(found.rows["logs"].T, table_of(posterior.emulator.shapes, found.rows["theta"])).T
        offset = np.logaddexp.reduce(found.log_weights()) - np.logaddexp.reduce(
            found.rows["log_weight"] + logs.mean(axis=1)
        )
        emulator = replace(posterior.emulator, correction=replace(correction, offset=float(offset)))
        posterior = EmulatedPosterior(emulator, posterior.coordinates, posterior.rng)
        moved = Weighted(found.rows | {"logs": logs + offset}, found.tried)
        if (size := effective(found.log_weights())) > 3 * effective(moved.log_weights()):
            mixture = posterior.proposal(posterior.adapted(found.rows["theta"], _GUIDE))
            moved = posterior.gathered(mixture, int(size))
        return Sampled(posterior, mixture, moved)


def sampled(emulator: Emulator, coordinates: Coordinates, starts: Theta, rng: np.random.Generator) -> Sampled:
    """The search starts from these parameters."""
    posterior = EmulatedPosterior(emulator, coordinates, rng)
    if emulator.by_rows:
        mixture = posterior.proposal(posterior.adapted(starts, _GUIDE))
        return Sampled(posterior, mixture, posterior.gathered(mixture, _COSTLY_WEIGHTED))
    guide = EmulatedPosterior(replace(emulator, statistics=emulator.likelihood.with_members(2)), coordinates, rng)
    mixture = posterior.proposal(guide.annealed(take(starts, slice(-8192, None)), _GUIDE, 3072))
    return Sampled(posterior, mixture, posterior.gathered(mixture, _WEIGHTED))


def drawn(sample: Sampled, count: int) -> tuple[Theta, float]:
    """Distinct draws, and the effective number of the weighted ones that they were picked from."""
    (posterior, mixture, found), costly = sample, sample.posterior.emulator.by_rows
    # With many more effective proposals than draws, resampling seldom repeats one.
    found = posterior.gathered(mixture, count // 2 if costly else min(3 * count, max(count, _MOST_WEIGHTED)), found)
    return posterior.distinct(found, count, costly), effective(found.log_weights())


def near_the_posterior(emulator: Emulator, unseen: Rows) -> Rows:
    """Those of some simulations that serve as the check.

    They are chosen by their parameters alone, which keeps it fair.
    """
    unseen = take(unseen, np.flatnonzero(emulator.region.holds(table_of(emulator.shapes, unseen["theta"])))[-20_000:])
    if not length(unseen):
        return unseen
    logs = emulator.member_logs(table := table_of(emulator.shapes, unseen["theta"])).mean(axis=0)
    near = np.count_nonzero(logs > logs.max() - (2 + table.shape[1]) * (1 + 2 * emulator.by_rows))
    return take(unseen, np.sort(np.argsort(-logs)[: int(np.clip(near, *_FRESH))])[::-1])


def effective_size(error: Error, *counts: float) -> float:
    """So many independent draws would leave a mean and an sd as uncertain as all the errors together do."""
    return max(1 / (sum(1 / count for count in counts) + max(np.max(error.mean**2), 2 * np.max(error.sd**2))), 1.0)


def stated(labels: list[str], error: Error) -> dict[str, Any]:
    """The errors, as a result's `info` holds them."""
    return {
        "error": {
            part: dict(zip(labels, x.tolist(), strict=True)) for part, x in (("mean", error.mean), ("sd", error.sd))
        },
        "includes_bias": True,
    }


class Choice(NamedTuple):
    """The likelihood to use, and how it did on unseen simulations, if there were enough."""

    learner: Learner
    fit: Fit
    calibration: Calibration | None


def _chosen(
    learner: Learner, fit: Fit, rows: Rows, fresh: Rows, guides: Theta | None, rng: np.random.Generator
) -> Choice:
    """The learner's own, unless its rival is clearly better.

    Either emulator keeps the other likelihood beside its own.
    """
    if not length(fresh):
        return Choice(learner, fit, None)
    if (rival := learner.rival(rows, guides, rng)) is not None:
        other, quick = rival
        fit = fit._replace(
            emulator=replace(fit.emulator, statistics=quick.statistics, labels=quick.labels, observed=quick.observed)
        )
        theirs = other.simulations(fresh)
        # Stray rows would spoil statistics, and so would features that often fail.
        competes = not learner.robust and theirs.data.valid.sum() > 0.9 * learner.simulations(fresh).data.valid.sum()
        if competes and (both := measured([fit.emulator, quick], theirs, rng)):
            if not clearly_better(both[1], both[0]):
                return Choice(learner, fit, both[0])
            rows = take(rows, seen := np.flatnonzero(~learner.unseen(rows)))
            wide = EmulatedPosterior(quick, learner.target.coordinates(), rng).adapted(rows["theta"], other.power / 2)
            final, inside = other.fitted(rows, wide["theta"], True, rng)
            learner, fit = other, Fit(replace(final, rows=fit.emulator.rows), seen[inside])
    found = measured([fit.emulator], learner.simulations(fresh), rng)
    return Choice(learner, fit, found[0] if found else None)


def _findings(
    learner: Learner,
    choice: Choice,
    emulator: Emulator,
    rows: Rows,
    fresh: Rows,
    theta: Theta,
    rng: np.random.Generator,
) -> Findings:
    """Where statistics were chosen, the rows still have their residuals."""
    if not length(fresh):
        return Findings([], {})
    found = choice.learner.findings(emulator, rows, fresh, theta, rng)
    if choice.learner is learner:
        return found
    by_rows = learner.findings(replace(emulator, by_rows=True, correction=None), rows, fresh, theta, rng)
    why = "Statistics told the parameters of fresh simulations better than the law of each row did, so they were used."
    checks = [replace(x, message=f"{why} {x.message}") if x.name == "learned" else x for x in found.checks]
    info = by_rows.info | {"learnt": by_rows.info["learnt"] | found.info["learnt"]}
    return Findings([*checks, *(x for x in by_rows.checks if x.name != "learned")], info)


def concluded(
    learner: Learner,
    fit: Fit,
    sample: Sampled,
    rows: Rows,
    fresh: Rows,
    guides: Theta | None,
    draws: int,
    rng: np.random.Generator,
) -> tuple[Draws, Sampled]:
    """`fresh` are the simulations of the check, and `rows` those before them."""
    target = learner.target
    if (unseen := np.flatnonzero(learner.unseen(rows))).size:
        fresh = near_the_posterior(fit.emulator, join([take(rows, unseen), fresh]))
    _, (emulator, inside), calibration = choice = _chosen(learner, fit, rows, fresh, guides, rng)
    if choice.learner is learner:
        sample = sample._replace(posterior=EmulatedPosterior(emulator, target.coordinates(), rng))
    else:
        sample = sampled(emulator, target.coordinates(), take(rows["theta"], inside), rng)
    log_evidence, sample = sample.log_evidence, sample.corrected(calibration)
    emulator, labels = sample.posterior.emulator, entry_labels(emulator.shapes)
    constant = np.concatenate([target.prior.constant[name].ravel() for name in emulator.shapes])
    table = np.where(constant, 0.0, table_of(emulator.shapes, sample.found.rows["theta"]))
    error = error_of(sample.found, table, emulator, len(inside), calibration)
    theta, size = drawn(sample, max(draws, 1000))
    checks, info, outliers = _findings(learner, choice, emulator, rows, fresh, theta, rng)
    edge_share = emulator.edge_share(table_of(emulator.shapes, theta))
    examples = {target.name: [learner.examples(take(fresh, slice(200)))]} if length(fresh) else None
    result = Draws(
        take(theta, slice(draws)),
        np.full(draws, 1 / draws),
        effective_size(error, draws, size),
        tests=TestRecord(examples=examples),
        info=info | stated(labels, error),
        checks=tuple(with_emulator_check(checks, labels, error, calibration, edge_share)),
        log_evidence=(log_evidence, error.log_evidence),
        emulator=emulator,
        proposals=guides,
        outliers=outliers,
    )
    return result, sample
