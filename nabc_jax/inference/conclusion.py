"""From a final emulator and fresh simulations to the draws, their errors and the checks."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..estimators.calibration import Calibration, share_of
from ..estimators.interface import table_of
from ..numerics.rows import Rows, join, length, take
from ..posterior.mixture import Mixture
from ..problem.priors.coordinates import Coordinates
from ..problem.priors.prior import Theta
from ..results.emulator import Emulator
from ..runs.method import Draws, TestRecord
from .errors import Error, Trial, entry_labels, error_of, with_emulator_check
from .learner import Findings, Fit, Learner
from .posterior import EmulatedPosterior, Weighted, effective
from .statistics_checks import are_typical

_WEIGHTED, _COSTLY_WEIGHTED = 4000, 2000  # effective draws from which the evidence and the errors are estimated
_MOST_WEIGHTED = 50_000
_GUIDE = 0.9  # the power of the likelihood that the proposal is fitted to, so that it is a little wide
_SLIGHT = 0.05  # a share of a measured bias, or of statistics, that is not worth applying
_WORTH_TRAINING = 0.5  # the share that untrained statistics must earn, for their density to be trained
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

    def corrected(self, emulator: Emulator, calibration: Calibration | None) -> "Sampled":
        """Under that emulator's share of statistics, and the calibration's correction.

        The evidence is kept as the networks, which are true densities, have it.
        """
        (posterior, mixture, found), table = self, table_of(emulator.shapes, self.found.rows["theta"])
        if calibration is None or (calibration.kept.max() < _SLIGHT and not emulator.share):
            return self._replace(posterior=EmulatedPosterior(emulator, posterior.coordinates, posterior.rng))
        logs = calibration.correction(emulator.joined(found.rows["logs"].T, table), table).T
        offset = np.logaddexp.reduce(found.log_weights()) - np.logaddexp.reduce(
            found.rows["log_weight"] + logs.mean(axis=1)
        )
        emulator = replace(emulator, correction=replace(calibration.correction, offset=float(offset)))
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


def _tried(
    learner: Learner, emulator: Emulator, rows: Rows, fresh: Rows, guides: Theta | None, rng: np.random.Generator
) -> tuple[Emulator, Calibration | None]:
    """The emulator, joined by the learner's rival in the share that unseen simulations support; and its calibration
    there.
    """
    if not length(fresh):
        return emulator, None
    simulations = learner.simulations(fresh)
    if (rival := learner.rival(rows, guides, False, rng)) is not None:
        emulator, theirs = emulator.beside(rival[1]), rival[0].simulations(fresh)
        # Stray rows would spoil statistics, and so would features that often fail.
        sound = not learner.robust and theirs.data.valid.sum() > 0.9 * simulations.data.valid.sum()
        if sound and (trial := Trial.of(theirs, emulator, rng)):
            ours, other = (trial.logs(x, rng) for x in (emulator.likelihood, emulator.statistics))
            share = share_of(other, ours, trial.table, trial.atoms)
            if share > _WORTH_TRAINING and (rival := learner.rival(rows, guides, True, rng)):
                emulator = emulator.beside(rival[1])
                share = share_of(other := trial.logs(emulator.statistics, rng), ours, trial.table, trial.atoms)
            emulator = replace(emulator, share=share * (share > _SLIGHT and are_typical(emulator, trial.table)))
            return emulator, trial.calibration(emulator.blended(ours, other))
    trial = Trial.of(simulations, emulator, rng)
    return emulator, trial and trial.calibration(trial.logs(emulator.likelihood, rng))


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
    emulator, calibration = _tried(learner, fit.emulator, rows, fresh, guides, rng)
    log_evidence, sample = sample.log_evidence, sample.corrected(emulator, calibration)
    emulator, labels = sample.posterior.emulator, entry_labels(emulator.shapes)
    constant = np.concatenate([target.prior.constant[name].ravel() for name in emulator.shapes])
    table = np.where(constant, 0.0, table_of(emulator.shapes, sample.found.rows["theta"]))
    error = error_of(sample.found, table, emulator, len(fit.inside), calibration)
    theta, size = drawn(sample, max(draws, 1000))
    checks, info, outliers = learner.findings(emulator, rows, fresh, theta, rng) if length(fresh) else Findings([], {})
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
