"""What the checks of rows tell the user."""

import numpy as np
from jaxtyping import Float

from ...abc.joint_checks import MISFIT
from ...estimators.rows.columns import IMPOSSIBLE
from ...estimators.rows.kinds import KINDS
from ...estimators.rows.likelihood import RowLikelihood
from ...estimators.rows.model import EncodedRows
from ...problem.targets.rows import RowTarget
from ...results.verdict import Verdict, counted, listed
from ..fitted import Fitted
from ..statistics.features import worth_of_own_statistics

_ROBUST = (
    "Check those rows. If the model is not meant to explain them, fit again with robust=True, which sets them aside."
)
_TOO_MANY = 0.15  # the share of outliers past which the model, and not the rows, is at fault
_IN_A_TAIL = 0.01  # below which a value is called high or low
_RAREST = 5  # a network knows nothing of probabilities below ten to minus this


def _row_label(target: RowTarget, group: int, row: int) -> str:
    layout = target.layout
    of_group = "" if target.groups is None else f"group {target.groups.labels[group]!r}"
    if layout.kind == "statistics":
        return of_group
    if layout.width:
        return f"cell {divmod(row, layout.width)}"
    number = row if target.groups is None else int(target.groups.rows[group][row])
    as_given = number if target.positions is None else int(np.argmax(target.positions == number))
    label = f"row {target.row_labels[number] if target.row_labels else as_given}"
    return f"{label} of {of_group}" if of_group else label


def describe_row(
    target: RowTarget,
    likelihood: RowLikelihood,
    encoded: EncodedRows,
    tails: Float[np.ndarray, "sets rows columns 2"],
    group: int,
    row: int,
) -> str:
    """A phrase that names a row, its least likely value, and how rare that is."""
    counts = encoded.cells.counted[group, row] > 0
    as_low_or_high = np.where(counts[:, None], 1 - tails[group, row, :, ::-1], 1.0)
    place, side = np.unravel_index(np.argmin(as_low_or_high), as_low_or_high.shape)
    column = likelihood.model.columns[place]
    value = target.sets.rows[group, row, column.source]
    start = f"{_row_label(target, group, row)} has {target.layout.columns[column.source]} = {value:.6g}"
    if (encoded.log_jacobians[group, row] < IMPOSSIBLE / 2 and column.step) or not counts.any():
        return f"{start}, which no simulation gave"
    if as_low_or_high[place, side] > _IN_A_TAIL:
        return f"{start}, where the fitted model gives next to none"
    odds = 10 ** int(np.clip(-np.log10(as_low_or_high[place, side] + 1e-12), 2, _RAREST))
    return f"{start}, and the fitted model gives one so {('low', 'high')[side]} in under 1 in {odds:,} such rows"


def _conditions(target: RowTarget, likelihood: RowLikelihood) -> list[str]:
    """What the law of a row is given."""
    context = likelihood.model.context
    kind = KINDS[context.kind]
    conditions = ["the parameters"]
    if target.layout.coding.names:
        conditions.append("its covariates" if context.design is None else "its own and the other rows' covariates")
    if context.places.any() and not (kind.has_memory and context.stationary):
        conditions.append("its place")
    if lags := sorted(set(context.lags) - {0}):
        conditions.append(f"{kind.conditioned_on}, of which it directly sees the lags {listed(map(str, lags), 12)}")
    elif kind.conditioned_on:
        conditions.append(kind.conditioned_on)
    return conditions


def what_was_learnt(fit: Fitted, target: RowTarget, likelihood: RowLikelihood) -> Verdict:
    """The check `learned`, which never fails."""
    context = likelihood.model.context
    what = {"grid": "cell", "statistics": "group's statistics"}.get(target.layout.kind, "row")
    given = listed(_conditions(target, likelihood))
    sentences = [f"The likelihood is that of the data themselves: the law of each {what}, given {given}."]
    if target.layout.kind == "independent" and not context.is_independent:
        sentences.append("The rows were said to be independent, but pairs of simulations show that they are not.")
    elif context.is_independent and fit.independence_was_tested:
        sentences.append("Pairs of simulations show no dependence between rows.")
    if context.by_length:
        sentences.append("The number of rows is part of the data.")
    if any(np.isnan(column.point_masses).any() for column in likelihood.model.columns):
        sentences.append("The simulator makes NaN of its own, so NaN is read as a value.")
    elif np.isnan(target.sets.rows[target.sets.inside]).any():
        sentences.append(
            "NaN at the end is read as padding." if likelihood.padded else "NaN in the data is read as missing."
        )
    if fit.parts.share:
        sentences.append(
            f"It is joined by that of some statistics of the data, found for you, with {fit.parts.share:.0%} of the "
            "weight: the two together told fresh simulations' parameters best."
        )
    if fit.parts.statistics and not target.raw.all() and (held_out := fit.with_statistics()):
        sentences.append(worth_of_own_statistics(fit, fit.parts.statistics, held_out))
    return Verdict("learned", True, " ".join(sentences))


def outlier_verdict(
    fit: Fitted, count: int, named: list[str], shifts: Float[np.ndarray, " parameters"] | None
) -> Verdict:
    """The check `rows`, given the number of outliers, the worst of them, and how far they move a mean, if they do."""
    total = int(fit.observed.lengths.sum())
    rows = counted(total, "row")
    if not count:
        message = "No row was set aside." if fit.is_robust else f"The fitted model could well give each of the {rows}."
        return Verdict("rows", True, message)
    cases = "; ".join(named) + (f"; and {count - len(named):,} more" if count > len(named) else "")
    if count > max(_TOO_MANY * total, 2):
        message = f"The model can hardly give {count:,} of the {total:,} rows, too many to be strays: {cases}."
        return Verdict("fit", False, message, MISFIT)
    if fit.is_robust:
        return Verdict("rows", True, f"{count:,} of the {rows} {'was' if count == 1 else 'were'} set aside: {cases}.")
    message = f"The model can hardly give {count:,} of the {rows}: {cases}."
    if shifts is not None:
        worst = int(np.argmax(np.abs(shifts)))
        moved = f"{fit.parameter_labels[worst]!r} moves by {abs(shifts[worst]):.1f} sd"
        message += f" So few rows decide the answer: without them, {moved}."
    return Verdict("rows", False, message, _ROBUST)
