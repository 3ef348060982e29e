"""Read a problem's table. Its simulator shows which columns are outcomes, and whether absent periods can be gaps."""

from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import replace
from itertools import islice

import jax
import numpy as np
from jaxtyping import PyTree

from ..data.calendars import times_in
from ..data.columns import MOST_LEVELS, TypedColumn
from ..data.containers import is_table, row_index, with_values
from ..data.covariates import Coding
from ..data.gaps import parts_of
from ..data.latent import data_of
from ..data.named import entries_of, has_names, is_text
from ..data.observed import as_arrays, data_length
from ..data.outcomes import LONE, Outcome, OutcomeCoding, columns_without_numbers, subject_of
from ..data.table import NEARLY_EVEN, DataTable, Dated, time_level, times_of_rows
from ..errors import InputError
from ..host import HostSimulator
from ..host.callers import caller_for
from ..host.calls import Call, Failure, Status, is_refusal, plain_rows
from ..host.groups import GROUP
from ..summaries.learned import Learned
from ..summaries.protocol import Summary
from ..user_types import UserColumn, UserData, UserLaw, UserSimulator
from .groups import Groups
from .priors.prior import Prior
from .simulators.arguments import with_covariates
from .simulators.design import designs_in
from .simulators.likelihood import Likelihood
from .simulators.one_group import group_simulator
from .simulators.simulator import Hosted, probe_theta, simulator_of
from .simulators.table import Table, origin_of

_TRIALS = 4  # simulations that show whether a column varies, and its words
_MOST_CALLS = 8  # that may be spent on them, since some may fail

_UNEVEN = (
    "The dates of the rows are not evenly spaced, but the fit takes each row for one step after the last. If the "
    "spacing matters, give the times as covariates, and have the simulator use them."
)
_ABSENT = (
    "Some dates of the calendar are absent, but the fit takes each row for one step after the last. If the spacing "
    "matters, add those rows with NaN for their data, or give the times as covariates, and have the simulator use them."
)
_UNORDERED = (
    "{fault}, but the fit takes each row for one step after the last. If those labels are times, sort the rows, and "
    "mark absent ones by NaN. If they are not, drop them."
)
_NOT_SORTED = (
    "The rows are not in time order, and were left so, since the simulator holds {name!r} with a value for each. If it "
    "simulates forwards in time, sort both, or give {name!r} as a covariate."
)


class _Trials:
    """A few outputs of a problem's simulator, for the whole table or for one group."""

    def __init__(self, prior: UserLaw, simulate: UserSimulator, size: int | None) -> None:
        self.prior = prior
        self.simulate = simulate
        self.size = size

    def outputs(self, table: DataTable, group: int = 0) -> Iterator[PyTree]:
        """The data of those that succeed."""
        return map(data_of, self._whole_outputs(table, group))

    def _whole_outputs(self, table: DataTable, group: int) -> Iterator[PyTree]:
        """Those that succeed. A JAX simulator gives one, with NaN for its values."""
        count = sum(map(len, table.series))
        if table.groups is None:
            prior = Prior(self.prior)
            simulate = with_covariates(self.simulate, table.covariates)
        else:
            groups = Groups(self.prior, table.groups, count, table.covariates)
            prior = groups.prior
            simulate = group_simulator(self.simulate, groups, table.covariates, Coding.of(table.covariates)).simulate
        simulator = simulator_of(simulate, wants_size=False)
        size = (self.size or count) if simulator.sized else None
        if not isinstance(simulator, Hosted):
            with simulator.probing(prior, lambda data: data) as shapes:
                yield jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan), shapes(size).values)
            return
        with closing(caller_for(simulator.function, simulator.timeout)) as caller:
            for number in range(_MOST_CALLS):
                theta = plain_rows(probe_theta(prior, number))[0] | ({} if table.groups is None else {GROUP: group})
                ((_, output),) = caller.run([Call([0, number], theta, size)])
                if not isinstance(output, Failure | Status) and not is_refusal(output):
                    yield output


def trial_output(prior: UserLaw, simulate: UserSimulator, table: DataTable) -> PyTree:
    """One output of a simulator, or None if it gives none in a few calls."""
    return next(_Trials(prior, simulate, None).outputs(table), None)


def _varies(columns: list[TypedColumn]) -> bool:
    """Whether simulated columns differ in more than their length or their order. If not, they only label the rows."""
    first, *others = ([repr(cell) for cell in column.values.ravel().tolist()] for column in columns)
    return any(first[: len(x)] != x[: len(first)] and sorted(first) != sorted(x) for x in others)


def _simulated_column(output: UserData, name: str) -> UserColumn:
    """The part of an output that stands for a column of the data, or None."""
    if not is_table(output):
        return output if name == LONE else None
    entries = {str(own): part for own, part in entries_of(output).items()}
    return next(iter(entries.values())) if name == LONE and len(entries) == 1 else entries.get(name)


def _with_outcomes(table: DataTable, trials: _Trials, is_seen_by_a_function: bool) -> DataTable:
    """The table with each column of words or times that the simulator draws coded as numbers."""
    observed = columns_without_numbers(table.observed)
    if not observed:
        return table
    outputs = []
    for output in islice(trials.outputs(table, int(np.argmax([len(rows) for rows in table.series]))), _TRIALS):
        outputs.append(output)
        if all(_simulated_column(output, name) is None for name in observed):
            break
    outcomes = []
    for name, column in observed.items():
        parts = [part for output in outputs if (part := _simulated_column(output, name)) is not None]
        simulated = [own for part in parts for own in columns_without_numbers(part).values() if own.kind == column.kind]
        outcome = Outcome.of(name, column, simulated)
        fault = None
        if parts and not simulated and name == LONE:
            with suppress(InputError):  # they may be numbers that were typed as text
                return replace(table, observed=with_values(table.observed, as_arrays(table.observed)))
            raise InputError(f"The data hold {column.kind}s, and the simulator gives none. Give both as numbers.")
        if parts and not simulated:
            fault = f"holds {column.kind}s, and the simulator gives none for it"
        elif name != LONE and not (simulated and _varies(simulated)):
            continue
        elif is_seen_by_a_function:
            fault = f"holds {column.kind}s, which only your own function reads"
        elif len(outcome.levels) > MOST_LEVELS:
            fault = f"has over {MOST_LEVELS} different words"
        else:
            outcomes.append(outcome)
            table = table.with_note(f"{subject_of(name)}: fitted as {outcome.description}.", is_warning=False)
        if fault:
            table = table.with_note(
                f"{subject_of(name)} {fault}, so it is left out of the rows that are learnt. If it is an outcome, give "
                "it as numbers, in the data and in the simulator."
            )
    return table.coded(OutcomeCoding(outcomes))


def _fixed_design(simulate: UserSimulator, table: DataTable) -> dict[str, np.ndarray]:
    """The arrays with a value for each row that the simulator holds itself."""
    if not callable(simulate):
        return {}
    function = getattr(simulate, "fn", simulate)
    return dict(designs_in(function, as_arrays(table.observed), sum(map(len, table.series))))


def _is_rising(array: np.ndarray) -> bool:
    return array.ndim == 1 and array.dtype.kind in "iufMm" and bool(np.all(array[1:] > array[:-1]))


def _gives_rows_for(filled: DataTable, table: DataTable, trials: _Trials) -> bool:
    """Whether simulations have a row for each period of the calendar, the absent ones too."""
    added = [len(own) - len(rows) for own, rows in zip(filled.series, table.series, strict=True)]
    group = int(np.argmax(added))
    simulate = trials.simulate
    if isinstance(simulate, Likelihood):
        return simulate.layout is not None
    output = simulate.row(0) if isinstance(simulate, Table) else next(trials.outputs(filled, group), None)
    output = filled.coding.encoded(output)
    if output is None or is_text(output):
        return output is not None and len(output) == len(filled.series[group])
    # One JAX program, or one table, may serve all groups at the size of the largest.
    return data_length(output) in (len(filled.series[group]), max(map(len, filled.series)))


def _has_own_times(design: dict[str, np.ndarray], table: DataTable, trials: _Trials) -> bool:
    """Whether the simulator holds uneven times itself, or labels its output with the observed ones."""
    if any(np.ptp(np.diff(array)) for array in design.values() if _is_rising(array)):
        return True
    output = next(trials.outputs(table), None) if isinstance(trials.simulate, HostSimulator) else None
    times = times_of_rows(output)
    return times is not None and table.times is not None and np.array_equal(np.sort(times), table.times)


def _is_newest_first(observed: UserData) -> bool:
    """Whether the dates along any axis of any part of the data fall."""
    parts = parts_of(observed).values() if has_names(observed) else ()
    indexes = [index for x in parts for index in (x.indexes.values() if hasattr(x, "indexes") else [row_index(x)])]
    all_times = [times for index in indexes if index is not None and (times := times_in(index)) is not None]
    return any(len(times) > 2 and np.all(times[1:] < times[:-1]) for times in all_times)


def _unordered_labels(table: DataTable) -> str | None:
    """What speaks against the order of one series whose labels cannot sort it, if anything does."""
    index = row_index(table.observed)
    if table.groups is not None or table.covariates is not None:
        return None
    if (times := times_of_rows(table.observed)) is not None:
        return "Some rows share a date, and the dates do not rise" if np.any(times[1:] < times[:-1]) else None
    if index is None or index.name is None or index.dtype.kind not in "iuf" or len(index) < 3:
        return None
    steps = np.diff(np.asarray(index, float))
    if np.all(steps < 0):
        return f"The index {index.name!r} is decreasing"
    is_uneven = steps.min() > 0 and steps.max() > NEARLY_EVEN * steps.min()
    return f"The index {index.name!r} is not evenly spaced" if is_uneven else None


def _as_series(table: DataTable, times: np.ndarray | None, trials: _Trials, may_fill: bool, is_sure: bool) -> DataTable:
    """The table in the order of its dates, with gaps where periods are absent. `is_sure` says that it is a series."""
    ordered = table.in_time_order(times)
    if ordered.times is None and _is_newest_first(table.observed):
        return table.with_note(_UNORDERED.format(fault="The data run from the newest date to the oldest"))
    if ordered.times is None and is_sure and (fault := _unordered_labels(table)):
        return table.with_note(_UNORDERED.format(fault=fault))
    if ordered.positions is None and not ordered.is_uneven:
        return ordered
    design = _fixed_design(trials.simulate, table)
    if ordered.positions is not None:
        if names := [name for name, array in design.items() if not _is_rising(array)]:
            return table.with_note(_NOT_SORTED.format(name=names[0]), is_sure)
        ordered = ordered.with_note("The rows were put in time order.", is_warning=False)
    if not ordered.is_uneven:
        return ordered
    filled = ordered.with_absent_periods() if may_fill else None
    if filled is not None and _gives_rows_for(filled, ordered, trials):
        count = sum(map(len, filled.series)) - sum(map(len, ordered.series))
        return filled.with_note(f"{count:,} period(s) of the calendar have no row, and count as gaps.", False)
    if _has_own_times(design, ordered, trials):
        return ordered
    return ordered.with_note(_ABSENT if ordered.calendar else _UNEVEN, is_sure)


def read_table(
    prior: UserLaw,
    simulate: UserSimulator,
    observed: UserData,
    summaries: Mapping[str, Summary],
    size: int | None,
    covariates: UserData,
    groups: UserColumn,
) -> DataTable:
    """The table of a problem with these arguments. `summaries` are the user's own, so there may be none."""
    observed, times = observed if isinstance(observed, Dated) else (observed, None)
    kinds = {summary.form for summary in summaries.values() if isinstance(summary, Learned)}
    if isinstance(simulate, Likelihood) and simulate.layout is not None:
        kinds = {simulate.layout.kind}
    is_dated = time_level(row_index(observed)) is not None
    by_rows = bool(kinds) or is_dated or covariates is not None or groups is not None
    table = DataTable.of(observed, covariates, groups, by_rows)

    trials = _Trials(prior, simulate, size)
    takes_the_data = [summary.joint and summary.extract is None for summary in summaries.values()] or [True]
    if isinstance(simulate, Likelihood | Table):
        table = table.coded(simulate.outcomes if isinstance(simulate, Likelihood) else origin_of(simulate).outcomes)
    elif any(takes_the_data):
        table = _with_outcomes(table, trials, is_seen_by_a_function=not all(takes_the_data))
    ignores_order = [not summary.joint and summary.extract is None for summary in summaries.values()] or [False]
    if kinds - {"series", "statistics"} or all(ignores_order):
        return table
    return _as_series(table, times, trials, may_fill=all(takes_the_data), is_sure="series" in kinds)
