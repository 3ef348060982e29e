"""Do fresh simulations follow the learnt law of the statistics, and can the model give the observed ones?"""

from typing import Any

import numpy as np

from ..abc.joint_checks import MISFIT, misfit
from ..estimators.interface import Simulations
from ..estimators.statistics.likelihood import Encoded
from ..results.emulator import Emulator
from ..results.verdict import Verdict, counted, listed
from .errors import FEWEST_FRESH

_LEVEL = 0.004  # the share of fresh simulations that may be as unlikely as data that misfit
_UNLIKELY = 4.0  # by which the data's log density must also lie below the usual
_BEYOND = 2.0  # sds past the furthest fresh simulation, at which one statistic alone misfits
_OFF_CENTRE, _SPREADS = 0.5, (0.65, 1.4)  # of normal scores, past which a posterior would be clearly wrong
_TOO_MANY = 1 / 3  # the share of statistics that may be set aside
_ROBUST = " If only a few statistics miss, robust=True fits without them."


def _follow_the_law(scores: np.ndarray) -> bool:
    spread, slack = np.sqrt(np.mean(scores**2, axis=0)), 2.5 / np.sqrt(len(scores))
    centred = np.abs(scores.mean(axis=0)).max() <= _OFF_CENTRE + 1.4 * slack
    return bool(centred and _SPREADS[0] - 0.6 * slack <= spread.min() and spread.max() <= _SPREADS[1] + slack)


def are_typical(emulator: Emulator, table: np.ndarray) -> bool:
    """Whether the observed statistics could follow their learnt law, at parameters like these."""
    from scipy.special import chdtrc

    likelihood: Any = emulator.statistics
    seen = likelihood.of_reduced(emulator.observed[None])
    scores = likelihood.normal_scores(table[:500], seen.warped)
    return bool(likelihood.usable(seen)[0] and np.mean(chdtrc(scores.shape[1], np.sum(scores**2, axis=1))) > _LEVEL / 4)


def _fit(emulator: Emulator, table: np.ndarray, fresh: Encoded, draws: np.ndarray, stray: np.ndarray | None) -> Verdict:
    """Whether the observed statistics are typical of those simulated from the posterior."""
    likelihood, warped, seen = emulator.likelihood, fresh.warped, emulator.encoded.warped
    labels, fixed = np.array([repr(label) for label in emulator.labels]), np.ptp(warped, axis=0) == 0
    if odd := list(labels[fixed & (np.abs(warped[0] - seen[0]) > 1e-5 * (np.abs(seen[0]) + 1))]):
        message = f"The model cannot give these data: {listed(odd)} is fixed in every simulation, and not as observed."
        return Verdict("fit", False, message, MISFIT)
    ours, theirs = (np.sum(likelihood.normal_scores(*pair) ** 2, axis=1) for pair in ((table, warped), (draws, seen)))
    density = likelihood.with_members(tilts=False)
    lower = density.member_logs(draws, emulator.encoded).mean(axis=0) - emulator.encoded.log_jacobian
    lower -= density.member_logs(table, fresh, np.arange(len(table))).mean(axis=0) - fresh.log_jacobian
    rare = np.mean(lower > 0) < _LEVEL and np.median(lower) < -_UNLIKELY and np.mean(ours > theirs) < 5 * _LEVEL
    kept = likelihood.used & ~fixed
    warped, seen = warped[:, kept], seen[:, kept]
    sds = warped.std(axis=0)
    outside = np.maximum(seen - warped.max(axis=0), warped.min(axis=0) - seen) / sds
    if rare or outside.max(initial=0.0) > _BEYOND:
        precision = np.linalg.inv(np.atleast_2d(np.corrcoef(warped.T)) + 1e-9 * np.eye(len(sds)))
        message = misfit(list(labels[kept]), (seen - warped.mean(axis=0)) / sds, precision)
        return Verdict("fit", False, message, MISFIT + _ROBUST * (stray is None and len(sds) > 1))
    message = "The observed statistics are typical of fresh simulations from the posterior."
    return Verdict("fit", True, f"{message} Only these were checked, and not the data themselves.")


def statistics_checks(
    emulator: Emulator, fresh: Simulations, draws: np.ndarray, stray: np.ndarray | None, rng: np.random.Generator
) -> list[Verdict]:
    """`draws` is a table of posterior draws. A verdict named "emulator" holds one of its faults."""
    likelihood = emulator.likelihood
    encoded = likelihood.encoded(fresh.data, rng)
    if (usable := likelihood.usable(encoded)).sum() < FEWEST_FRESH:
        return []
    table, encoded = fresh.table[usable], Encoded(*(x[usable] for x in encoded))
    checks = [_fit(emulator, table, encoded, np.resize(draws, table.shape), stray)]
    if not _follow_the_law(likelihood.normal_scores(table, encoded.warped)):
        checks.append(Verdict("emulator", False, "fresh simulations do not follow the law that it learnt"))
    return checks


def set_aside_check(labels: list[str], stray: np.ndarray) -> Verdict:
    """It names the statistics that a robust fit left out, and fails if they are many."""
    names = [repr(labels[k]) for k in np.argsort(-stray) if stray[k] > 0.5]
    if not names:
        return Verdict("outliers", True, "No statistic was set aside.")
    message = (
        f"{len(names)} of the {counted(len(labels), 'statistic')} {'was' if len(names) == 1 else 'were'} set "
        f"aside, as the model cannot match {listed(names, 6)}."
    )
    if len(names) > max(_TOO_MANY * len(labels), 1):
        return Verdict("fit", False, f"{message} That is too many to be strays.", MISFIT)
    return Verdict("outliers", True, message)
