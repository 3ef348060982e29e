"""How far off a learnt likelihood leaves the posterior: by chance, between fits, and by bias, on fresh simulations."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..estimators.calibration import Calibration, atoms_for, calibrated
from ..estimators.interface import DataSets, Shapes, Simulations, table_of
from ..estimators.region import LEANING
from ..results.emulator import Emulator
from ..results.result import labelled_columns
from ..results.verdict import Verdict, listed
from .posterior import Weighted, effective, shares

MORE = "Give it more simulations: the same call with a larger budget builds on its checkpoint."
FEWEST_FRESH = 20  # simulations, without which nothing is measured
NOT_YET = "The emulator is not good enough yet:"
_MOST_CELLS = 400_000  # in the fresh simulations that are weighed, each at all its atoms
_BIAS = 0.7  # sds by which a mean may have been off. A correction that must do more is not to be trusted.
_POWERS = 0.5, 2.0  # likewise for the power of the likelihood
_ERROR_OF_MEAN, _ERROR_OF_SD = 0.8, 0.5  # stated errors past which the check fails, as shares of the sd
_SURE = 2.5  # standard errors
# Members that share their simulations, their encoding and their design also share errors, which their spread does not
# show. Over the scoreboard, the real error of the rows' likelihood is this many times that of the members' mean.
SHARED_ERROR = 2.0


class Error(NamedTuple):
    """The errors of each entry's posterior mean and sd, as shares of that sd, and of the log evidence."""

    mean: np.ndarray
    sd: np.ndarray
    log_evidence: float
    bias: np.ndarray  # that each mean had, in sds, before any correction
    bias_error: np.ndarray  # the standard error of that


def entry_labels(shapes: Shapes) -> list[str]:
    """Those of the columns of a table of parameters."""
    return list(labelled_columns({name: np.zeros((1, *shape)) for name, shape in shapes.items()}))


class Trial(NamedTuple):
    """The parameters of some unseen simulations, the data of those that can be weighed, and the atoms of each of these.

    Atoms are drawn from the failed ones too, or success would count for nothing.
    """

    table: np.ndarray
    data: DataSets
    atoms: np.ndarray

    @classmethod
    def of(cls, fresh: Simulations, emulator: Emulator, rng: np.random.Generator) -> "Trial | None":
        """None if too few can be weighed by the emulator's likelihoods."""
        (table, data), usable, own = fresh, fresh.data.valid, emulator.statistics
        if own is not None and data.statistics.size:
            usable = usable & own.usable(own.encoded(data))
        kept = np.flatnonzero(usable)[: max(_MOST_CELLS // max(data.rows[:1].size, 1), 150)]
        if len(kept) < FEWEST_FRESH + table.shape[1]:
            return None
        return cls(table, data.take(kept), atoms_for(len(table), rng)[kept])

    def logs(self, likelihood: Any, rng: np.random.Generator) -> np.ndarray:
        """By (members, data sets, atoms)."""
        which = np.repeat(np.arange(len(self.atoms)), self.atoms.shape[1])
        logs = likelihood.member_logs(self.table[self.atoms.ravel()], likelihood.encoded(self.data, rng), which)
        return logs.reshape(-1, *self.atoms.shape)

    def calibration(self, logs: np.ndarray) -> Calibration:
        """Of the likelihood that gave those."""
        return calibrated(logs, self.table, self.atoms)


def error_of(
    found: Weighted, table: np.ndarray, emulator: Emulator, rows: int, calibration: Calibration | None
) -> Error:
    """`found` are weighted draws, whose parameters are `table`, and `rows` the simulations that were trained on."""
    logs = found.rows["log_weight"] + found.rows["logs"].T
    weights, joint, members = np.array([shares(row) for row in logs]), shares(found.log_weights()), len(logs)
    least = np.where(np.all(table % 1 == 0, axis=0), 0.1, 1e-150)  # a whole number may be certain
    centred = table - joint @ table
    standard = centred / np.maximum(np.sqrt(joint @ centred**2), least)
    means = weights @ standard
    sds = np.sqrt(np.maximum(weights @ standard**2 - means**2, 0.0))
    # Members that each left out a fold share the rest, so their spread is scaled up as in a jackknife.
    factor = (SHARED_ERROR if emulator.by_rows else members - 1) / np.sqrt(members)
    of_mean, of_sd, of_evidence = (
        factor * x.std(axis=0, ddof=1) for x in (means, sds, np.logaddexp.reduce(logs, axis=1))
    )
    if emulator.by_rows:  # so few members can agree by chance, but not over all the fresh data sets too
        usual = SHARED_ERROR * np.sqrt(calibration.disagreement / members) if calibration else of_mean.max()
        of_mean, of_sd = np.hypot(of_mean, usual) / 2**0.5, np.hypot(of_sd, usual / 2) / 2**0.5
        if emulator.statistics and emulator.share:
            # If two likelihoods err independently and are best weighted so, their gap gives the error that is left.
            other = replace(emulator, share=1.0).joined(0 * logs[:1], table_of(emulator.shapes, found.rows["theta"]))[0]
            power = calibration.correction.power if calibration else 1.0
            gap = np.where(joint > 1e-9, other - found.rows["logs"].mean(axis=1) / power, 0.0) / max(
                1 - emulator.share, 0.05
            )
            gap = np.abs((joint * np.clip(gap - joint @ gap, -10, 10)) @ standard)
            of_mean = np.hypot(of_mean, np.sqrt(emulator.share * (1 - emulator.share)) * gap)
            of_mean = np.hypot(of_mean, emulator.share * (emulator.reducer.doubt if emulator.reducer else 0.0))
    else:  # a mean's error is at least that of a regression, and learnt statistics add one that all members share
        own: Any = emulator.likelihood
        of_mean = np.maximum(of_mean, np.sqrt((1 + max(own.used.sum() - table.shape[1], 0)) / rows))
        of_mean = np.hypot(of_mean, own.reducer.doubt if own.reducer else 0.0)
    bias, bias_error = np.zeros((2, table.shape[1]))
    if calibration is not None:
        # A small term added to the log likelihood moves a mean by its covariance with that parameter.
        terms = np.column_stack(
            [found.rows["logs"].mean(axis=1) / calibration.correction.power, centred / calibration.units]
        )
        terms = np.where(joint[:, None] > 0, terms - joint @ terms, 0.0) * joint[:, None]
        shifts, widths = standard.T @ terms, 0.5 * (standard**2).T @ terms
        noise, of_width = (np.sqrt(np.einsum("ij,jk,ik->i", x, calibration.covariance, x)) for x in (shifts, widths))
        bias, bias_error = -shifts @ calibration.coefficients, noise
        # What is left is the posterior sd of the coefficients.
        of_mean = np.sqrt(of_mean**2 + calibration.kept[-1] * noise**2)
        of_sd = np.sqrt(of_sd**2 + calibration.kept[0] * of_width**2)
    varies = np.ptp(table, axis=0) > 0
    return Error(
        of_mean * varies,
        of_sd * varies,
        float(np.hypot(of_evidence, effective(found.log_weights()) ** -0.5)),
        bias,
        bias_error,
    )


def biased(labels: list[str], error: Error, calibration: Calibration) -> list[str]:
    """What fresh simulations show to be far off."""
    faults, power = (
        [],
        1 + calibration.coefficients[0] + np.array([1, -1]) * _SURE * calibration.covariance[0, 0] ** 0.5,
    )
    if np.max(excess := np.abs(error.bias) - _SURE * error.bias_error) > _BIAS:
        worst = int(np.argmax(excess))
        faults.append(
            f"fresh simulations suggest that {labels[worst]!r} is off by about {abs(error.bias[worst]):.1f} sd"
        )
    if power[0] < _POWERS[0] or power[1] > _POWERS[1]:
        faults.append(f"fresh simulations show that it is far too {'sure' if power[0] < 1 else 'unsure'}")
    return faults


def unsteady(labels: list[str], error: Error) -> list[str]:
    """The mean, or else the sd, on which the fits disagree most, if they do so by too much."""
    if error.mean.max() > _ERROR_OF_MEAN:
        return [f"{labels[np.argmax(error.mean)]!r} moves by {error.mean.max():.1f} sd between fits"]
    if error.sd.max() > _ERROR_OF_SD:
        return [f"the sd of {labels[np.argmax(error.sd)]!r} moves by {error.sd.max():.0%} between fits"]
    return []


def with_emulator_check(
    checks: list[Verdict], labels: list[str], error: Error, calibration: Calibration | None, edge_share: float
) -> list[Verdict]:
    """The checks of one kind of likelihood, headed by that of the emulator. Theirs of that name adds its faults."""
    own, checks = ([x for x in checks if (x.name == "emulator") == wanted] for wanted in (True, False))
    if calibration is None:
        return [Verdict("emulator", False, f"{NOT_YET} too few fresh simulations succeeded to check it.", MORE)]
    faults = biased(labels, error, calibration) + [verdict.message for verdict in own]
    fits = all(verdict.passed for verdict in checks if verdict.name in ("fit", "rows"))
    if faults and any(verdict.name == "fit" and not verdict.passed for verdict in checks):
        # It may only have failed to find the right parameters.
        return [Verdict("emulator", False, f"{NOT_YET} {listed(faults)}, and none is like the data.", MORE)]
    if fits:  # with data that it never saw the like of, no emulator could be steady
        faults += unsteady(labels, error) + ["the posterior leans on the edge of the simulations"] * (
            edge_share > LEANING
        )
    if faults:
        return [Verdict("emulator", False, f"{NOT_YET} {listed(faults)}.", MORE), *checks]
    message = (
        f"It was tried on {len(calibration.losses):,} fresh simulations. With any bias that they show, its error is up "
        f"to {error.mean.max():.2f} sd in a posterior mean, and {error.sd.max():.0%} in an sd."
    )
    return [Verdict("emulator", True, message), *checks]
