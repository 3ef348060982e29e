"""Check the model on the data, row by row. Fresh simulations show how far chance, and the networks' own errors, go."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..abc.joint_checks import MISFIT
from ..estimators.interface import Simulations, table_of
from ..estimators.rows.columns import IMPOSSIBLE
from ..estimators.rows.likelihood import Encoded, RowLikelihood
from ..numerics.rows import take
from ..problem.priors.prior import Theta
from ..problem.targets.rows import RowTarget
from ..results.emulator import Emulator
from ..results.verdict import Verdict, counted, listed
from ..storage.records import to_plain
from .errors import entry_labels
from .learner import Findings
from .posterior import EmulatedPosterior, effective, shares
from .residuals import normal_scores, patterns_in
from .strays import hidden_rows

ROBUST = (
    "Check those rows. If the model is not meant to explain them, fit again with robust=True, which sets them aside."
)
_DRAWS = 128  # over which each row's chances are averaged
_REWEIGHTED = 1000  # draws that show whether allowing for stray rows would move the posterior
_FRESH_CELLS = 150_000  # of the fresh simulations that are looked at
_EVIDENCE = 3.0  # the log Bayes factor in favour of stray rows, below which none is named
_LEVEL = 0.02  # the share of sound data sets in which a row may be so rare by chance
_DECISIVE = 1.0  # sds by which a mean moves without some rows, if they decide the answer
_TOO_MANY = 0.15  # the share of stray rows past which the model, and not the rows, is at fault
_EXAMPLE_CELLS = 100_000  # of the simulations that a result keeps
_NAMED = 3  # rows in a message


def _label(target: RowTarget, group: int, row: int) -> str:
    layout, at = target.layout, row if target.groups is None else int(target.groups.rows[group][row])
    own = "" if target.groups is None else f"group {target.groups.labels[group]!r}"
    if layout.kind == "statistics":
        return own
    if layout.kind == "grid":
        return f"cell {divmod(row, layout.width)}"
    return f"row {target.row_labels[at] if target.row_labels else at}" + f" of {own}" * bool(own)


def _described(
    target: RowTarget, likelihood: RowLikelihood, encoded: Encoded, tails: np.ndarray, group: int, row: int
) -> str:
    """The row, its least likely value, and how rare that is."""
    counts = encoded.rows.cells.counted[group, row] > 0
    chances = np.where(counts[:, None], 1 - tails[group, row, :, ::-1], 1.0)  # of a value as low, and of one as high
    place, side = np.unravel_index(np.argmin(chances), chances.shape)
    source = likelihood.model.columns[place].source
    start = (
        f"{_label(target, group, row)} has {target.layout.columns[source]} = {target.sets.rows[group, row, source]:.6g}"
    )
    if encoded.rows.additions[group, row] < IMPOSSIBLE / 2 and likelihood.model.columns[place].step or not counts.any():
        return f"{start}, which no simulation gave"
    if chances[place, side] > 0.01:
        return f"{start}, where the fitted model gives next to none"
    # A network knows nothing of chances far below one in its number of examples.
    odds = 10 ** int(np.clip(-np.log10(chances[place, side] + 1e-12), 2, 5))
    return f"{start}, and the fitted model gives one so {('low', 'high')[side]} in under 1 in {odds:,} such rows"


def _evidence(likelihood: RowLikelihood, table: np.ndarray, encoded: Encoded, which: np.ndarray) -> np.ndarray:
    """For each row of `table`, how much the log likelihood gains by allowing for stray rows."""
    logs, broad = likelihood.row_logs(table, encoded, which), encoded.rows.broad[which]
    return replace(likelihood, robust=True).total(logs, broad) - logs.sum(axis=1)


def _rarity(tails: np.ndarray, encoded: Encoded) -> np.ndarray:
    """By (sets, rows), the least chance of a value as low, or as high, as one of the row's."""
    return np.where(encoded.rows.cells.counted > 0, 1 - tails.max(axis=3), 1.0).min(axis=2)


def _without_strays(
    target: RowTarget, emulator: Emulator, draws: Theta, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of a fit that allows for stray rows; and how far each mean moves in it, in sds."""
    table = table_of(emulator.shapes, draws)
    gains = _evidence(emulator.likelihood, table, emulator.encoded, np.zeros(len(table), int))
    weights, other = shares(gains), table
    if effective(gains) < len(table) / 5:
        robust = replace(emulator, rows=replace(emulator.likelihood, robust=True))
        other = table_of(
            emulator.shapes, EmulatedPosterior(robust, target.coordinates(), rng).adapted(draws, 1.0)["theta"]
        )
        weights = np.full(len(other), 1 / len(other))
    mean = weights @ other
    shifts = (mean - table.mean(axis=0)) / (np.sqrt(weights @ (other - mean) ** 2) + 1e-300)
    return other[rng.choice(len(other), _DRAWS, p=weights)], shifts * (table.std(axis=0) > 0)


def by_observed_row(target: RowTarget, values: np.ndarray) -> np.ndarray:
    """From (..., data sets, rows) to (..., the observed rows in their own order)."""
    lengths = target.sets.lengths
    flat = values[..., np.arange(values.shape[-1]) < lengths[:, None]]
    if (
        target.groups is None
        or lengths.sum() != sum(map(len, target.groups.rows))
        or target.layout.kind == "statistics"
    ):
        return flat
    return flat[..., np.argsort(np.concatenate(target.groups.rows))]


def rows_record(
    target: RowTarget, emulator: Emulator, fresh: Simulations | None, rng: np.random.Generator
) -> dict[str, Any]:
    """What plots need: the names of the data, and a few of the `fresh` simulations, drawn as if from the posterior."""
    layout = target.layout
    record = {
        "kind": layout.kind,
        "width": layout.width,
        "columns": layout.columns,
        "labels": target.row_labels,
        "covariates": to_plain(layout.coding),
    }
    if fresh is None or not fresh.data.valid.any():
        return record
    fresh, count = (
        fresh.take(fresh.data.valid),
        int(np.clip(_EXAMPLE_CELLS // fresh.data.rows[0].size, 20, 200 * len(target.sets.rows))),
    )
    if target.groups is None and emulator.by_rows:  # they are from a power of about a half of the likelihood
        logs = emulator.member_logs(fresh.table).mean(axis=0) / 2
        fresh = fresh.take(np.argsort(-logs - rng.gumbel(size=len(logs)))[: max(len(logs) // 3, 20)])
    data = fresh.data.take(slice(count))
    groups = {"example_groups": data.design} if len(data.covariates) == len(target.sets.rows) else {}
    return (
        record
        | {
            "examples": data.rows.astype(
                target.sets.rows.dtype if np.nanmax(np.abs(data.rows), initial=0) > 1e5 else np.float32
            )
        }
        | groups
    )


def _how(target: RowTarget, likelihood: RowLikelihood, tested: bool) -> Verdict:
    context, layout = likelihood.model.context, target.layout
    given = ["the parameters", *(["its covariates"] * bool(layout.coding.names))]
    given += ["its place"] * bool(context.places.any() and (context.kind != "series" or not context.stationary))
    if context.kind == "series":
        given.append(
            f"the rows before it, of which it sees lags "
            f"{listed(map(str, sorted(context.lags[context.lags > 0])), 6)} directly"
        )
    given += ["the cells above it and to its left"] * (context.kind == "grid")
    what = {"grid": "cell", "statistics": "group's statistics"}.get(layout.kind, "row")
    message = f"The likelihood is that of the data themselves: the law of each {what}, given {listed(given)}."
    if context.kind == "series" and layout.kind == "independent":
        message += " The rows were said to be independent, but pairs of simulations show that they are not."
    elif context.kind == "independent" and tested:
        message += " Pairs of simulations show no dependence between rows."
    message += " The number of rows is part of the data." * context.by_length
    if any(np.isnan(column.piles).any() for column in likelihood.model.columns):
        message += " The simulator makes NaN of its own, so NaN is read as a value."
    elif np.isnan(target.sets.rows[np.arange(target.sets.rows.shape[1]) < target.sets.lengths[:, None]]).any():
        message += (
            " NaN at the end is read as padding." if likelihood.padded else " NaN in the data is read as missing."
        )
    return Verdict("learned", True, message)


def _header_check(
    likelihood: RowLikelihood, encoded: Encoded, table: np.ndarray, which: np.ndarray, lengths: np.ndarray
) -> list[Verdict]:
    if likelihood.header is None or encoded.header is None or not likelihood.model.context.by_length:
        return []
    tails = likelihood.header.tails(likelihood.region.placed(table)[0], encoded.header, which)[:, 0, -1]
    chances = 1 - tails.reshape(-1, len(lengths), 2).mean(axis=0).max(axis=1)
    chances *= encoded.header.additions[:, 0] > IMPOSSIBLE / 2
    if chances.min() > 1e-3 / len(lengths):
        return []
    return [
        Verdict(
            "fit",
            False,
            f"The fitted model hardly ever gives {counted(int(lengths[np.argmin(chances)]), 'row')}.",
            MISFIT,
        )
    ]


def row_findings(
    target: RowTarget,
    emulator: Emulator,
    fresh: Simulations | None,
    draws: Theta,
    tested: bool,
    rng: np.random.Generator,
) -> Findings:
    """With groups, `draws` are of one simulation's parameters, and go to the groups in turn."""
    likelihood, data, sets = emulator.likelihood, target.sets, len(target.sets.rows)
    each = max(min(_REWEIGHTED, 20_000_000 // data.rows.size), 8)
    draws, shifts = take(draws, slice(each * sets)), None
    table = table_of(emulator.shapes, draws)
    if sets == 1 and not likelihood.robust:
        table, shifts = _without_strays(target, emulator, draws, rng)
    table = table[: max(_DRAWS // sets, 8) * sets]
    which, hidden = np.arange(len(table)) % sets, emulator.hidden
    if hidden is None and likelihood.model.context.kind != "independent":
        hidden = hidden_rows(likelihood, data, table)
    encoded = likelihood.encoded(data, hidden=hidden)

    def averaged(values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, sets, *values.shape[1:]).mean(axis=0)

    chances = averaged(likelihood.stray_chances(table, encoded, which))
    chances = np.where(encoded.rows.additions < IMPOSSIBLE / 2 + encoded.rows.broad, 1.0, chances)
    tails = averaged(likelihood.model.tails(likelihood.region.placed(table)[0], encoded.rows, which))
    evidence = np.median(_evidence(likelihood, table, encoded, which).reshape(-1, sets), axis=0)
    usual, bar, rare = None, _EVIDENCE, _LEVEL / (2 * max(data.lengths.sum(), 1))
    if fresh is not None and (kept := np.flatnonzero(fresh.data.lengths > 0)).size:
        fresh = fresh.take(kept[: max(_FRESH_CELLS // data.rows[0].size, 60)])
        made, own = likelihood.encoded(fresh.data), np.arange(len(fresh.table))
        theirs = likelihood.model.tails(likelihood.region.placed(fresh.table)[0], made.rows, own)
        bar = max(bar, float(np.quantile(_evidence(likelihood, fresh.table, made, own), 1 - _LEVEL / 2)))
        rare = min(rare, float(np.quantile(_rarity(theirs, made).min(axis=1), _LEVEL)) / sets)
        usual = normal_scores(theirs, made.rows, rng), fresh.data
    # A network's density levels off far out, so a row that it finds rare enough counts however little evidence it
    # gives.
    rarity = _rarity(tails, encoded)
    stray = (chances > 0.5) & (likelihood.robust | (evidence > bar + np.log(sets))[:, None] | (rarity < rare))
    decisive = shifts is not None and np.abs(shifts).max() > _DECISIVE
    stray |= (chances == chances.max()) & decisive
    worst = np.argwhere(stray)[np.argsort(rarity[stray], kind="stable")]
    named = [_described(target, likelihood, encoded, tails, *at) for at in worst[:_NAMED].tolist()]
    scores = normal_scores(tails, encoded.rows, rng)
    checks = [
        _how(target, likelihood, tested),
        *_header_check(likelihood, encoded, table, which, data.lengths),
        _stray_check(target, emulator, stray, named, shifts if decisive else None),
        *patterns_in(target, likelihood.model, np.where(stray[..., None], np.nan, scores), usual),
    ]
    sources = [place for place, column in enumerate(likelihood.model.columns) if not column.marker]
    info: dict[str, Any] = {
        "learnt": {"from": "rows", "kind": likelihood.model.context.kind},
        "rows": rows_record(target, emulator, fresh, rng)
        | {
            "residuals": by_observed_row(target, np.moveaxis(scores[..., sources], 2, 0)).T,
            "stray": by_observed_row(target, stray),
        },
    }
    outliers = by_observed_row(target, chances) if likelihood.robust else None
    if outliers is not None and target.layout.width:
        outliers = outliers.reshape(-1, target.layout.width)
    return Findings(checks, info, outliers)


def _stray_check(
    target: RowTarget, emulator: Emulator, stray: np.ndarray, named: list[str], shifts: np.ndarray | None
) -> Verdict:
    total, count, robust = int(target.sets.lengths.sum()), int(stray.sum()), emulator.likelihood.robust
    if not count:
        return Verdict(
            "rows",
            True,
            "No row was set aside."
            if robust
            else f"The fitted model could well give each of the {counted(total, 'row')}.",
        )
    cases = "; ".join(named) + f"; and {count - len(named):,} more" * (count > len(named))
    if count > max(_TOO_MANY * total, 2):
        message = f"The model can hardly give {count:,} of the {total:,} rows, too many to be strays: {cases}."
        return Verdict("fit", False, message, MISFIT)
    if robust:
        return Verdict(
            "rows",
            True,
            f"{count:,} of the {counted(total, 'row')} {'was' if count == 1 else 'were'} set aside: {cases}.",
        )
    message = f"The model can hardly give {count:,} of the {counted(total, 'row')}: {cases}."
    if shifts is not None:
        at = int(np.argmax(np.abs(shifts)))
        message += (
            f" So few rows decide the answer: without them, {entry_labels(emulator.shapes)[at]!r} moves by "
            f"{abs(shifts[at]):.1f} sd."
        )
    return Verdict("rows", False, message, ROBUST)
