"""An inference problem: a prior, a simulator, data, and how to compare the two."""

from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import replace
from typing import cast

import jax

from ..arguments import one_of, whole_number
from ..data.covariates import Coding
from ..data.factors import as_one_column
from ..data.latent import LatentEntries
from ..data.layout import is_short_table, row_entry
from ..data.named import has_names
from ..data.observed import arrays_by_name, as_arrays, data_length
from ..data.outcomes import CodedSimulator, OutcomeCoding
from ..data.table import DataTable, Dated
from ..equivalence.calibration import Calibration
from ..errors import InputError, PrecisionError, SimulatorError
from ..numerics.precision import default_float
from ..summaries.learned import Learned
from ..summaries.protocol import Summary
from ..summaries.statistics import Statistics
from ..user_types import UserColumn, UserData, UserFunction, UserLaw, UserSimulator
from .groups import Groups, PerGroup, require_factors
from .latent import has_latent, latent_entries, latent_names, require_rows, restartable, split_simulator, without_latent
from .numpyro_prior import entries_in_table, is_model
from .priors.prior import Entry, Prior
from .reading import read_table, trial_output
from .simulators.arguments import rewrapped, with_covariates
from .simulators.likelihood import Likelihood
from .simulators.one_group import group_simulator
from .simulators.pretrained import Pretrained
from .simulators.simulator import Simulator, simulator_of
from .simulators.table import Stored, Table, matched, paired_table, recoded
from .targets.joint import JointTarget
from .targets.rows import RowTarget
from .targets.short_rows import ShortRowTarget
from .targets.target import Target
from .targets.tested import TestedTarget

_LONGEST = 400  # values that are taken one by one


def _by_default(observed: UserData) -> Summary:
    """The data themselves, unless they are one or a few long columns."""
    leaves = jax.tree.leaves(observed)
    columns = all(leaf.ndim in (1, 2) and len(leaf) == len(leaves[0]) for leaf in leaves)
    count = sum(leaf.size for leaf in leaves)
    if count <= _LONGEST:
        return Statistics()
    return Learned("series" if columns and count <= 4 * len(leaves[0]) else "vector")


def _named(summaries: Mapping[str, Summary] | Summary) -> dict[str, Summary]:
    """A user's summaries by name, once they are known to be summaries."""
    summaries = {"statistics": summaries} if isinstance(summaries, Summary) else summaries
    if not isinstance(summaries, Mapping) or not summaries:
        raise InputError('summaries must be a dict such as {"mine": nabc.Statistics(function)}.')
    for name, summary in summaries.items():
        if isinstance(summary, type) and issubclass(summary, Summary):
            raise InputError(f"summaries holds the class {summary.__name__}: write {summary.__name__}() instead.")
        if not isinstance(name, str) or not isinstance(summary, Summary):
            raise InputError(
                f"summaries must map names to tests or to nabc.Statistics(function), not {name!r} to {summary!r}."
            )
    return dict(summaries)


def _as_given(observed: UserData, covariates: UserData, groups: UserColumn) -> DataTable:
    """The user's table with its parts aligned, before the simulator has shown how to read it."""
    return DataTable.of(observed.data if isinstance(observed, Dated) else observed, covariates, groups, False)


class Problem:
    """What to fit. It checks its arguments and calibrates any tests at once. Treat it as read-only.

    Args:
        prior: A dict from each parameter's name to a numpyro distribution, a frozen one of `scipy.stats`, or a function
            from a dict of the earlier parameters to either. `Result.as_prior` gives such a dict. Or a numpyro model,
            whose sample sites are the parameters. The simulator gets its deterministic sites too, and a plate that is
            named as the column of `groups` makes its sites per group.
        simulate: `simulate(key, theta)` in JAX, or a `HostSimulator`, which returns one data set like the observed.
            With a third argument, `size`, it returns as many values as it is asked for. Or a `Table` of stored ones,
            or a `Likelihood` that `learn` gave.
        observed: The data: an array, a pandas or xarray object, or a dict of them. NaN marks a missing value.
            Columns of words, dates or durations are outcomes if the simulator draws them. A series with dates is put in
            their order, and absent periods are gaps.
        summaries: How the data are compared. `Learned(kind)` has `indirect` learn the law of each row. `Statistics`
            are numbers of your own, and several form one joint vector. Calibrated tests such as `Mean()` must all
            accept. Give one, or a dict of them by name. By default long data, or those with covariates, are
            `Learned`. Short data are their own statistics, though `indirect` learns their rows if those are alike.
        size: What to ask a simulator that takes a `size` for, in the place of the least that will do.
        covariates: What is known of each observed row beforehand, such as a dose or a time: a frame, a dict of arrays
            or an array. Text columns are categories. A simulator with an argument named `covariates` gets them by
            keyword.
        groups: A label for each observed row, such as its subject. The simulator then makes one group, and gets that
            group's `covariates` or `size`. `PerGroup` marks the parameters that differ between groups. Or a frame
            or a dict with a column for each factor, nested or crossed: a group is then one combination of their labels.
        latent: The names of entries of the simulator's output that were not observed, such as the number who are
            really ill. Each has a value for each row, or one for the data set, and `Result.latent` holds their draws.
            The other entries are the data. A simulator with an argument named `start` can then carry on from them.
    """

    # The defaults also serve problems that an earlier release pickled.
    latent: tuple[str, ...] = ()
    _entries: LatentEntries | None = None

    def __init__(
        self,
        prior: Mapping[str, Entry | PerGroup] | UserFunction,
        simulate: UserFunction | Table | Likelihood,
        observed: UserData,
        summaries: Mapping[str, Summary] | Summary | None = None,
        *,
        size: int | None = None,
        covariates: UserData = None,
        groups: UserColumn = None,
        latent: Iterable[str] | str | None = None,
    ) -> None:
        if not callable(simulate) and not isinstance(simulate, Table | Likelihood):
            raise InputError(f"simulate must be a function simulate(key, theta), not {simulate!r}.")
        self._declared = summaries is not None
        self.summaries = {} if summaries is None else _named(summaries)
        groups, factors = as_one_column(groups)
        self.prior: UserLaw = dict(prior) if isinstance(prior, Mapping) else prior
        if is_model(prior):
            self.prior = entries_in_table(self.prior, _as_given(observed, covariates, groups), factors)
        self.simulate = simulate
        self._size = None if size is None else whole_number("size", size)
        if isinstance(self.prior, dict):
            require_factors(self.prior, None if groups is None else factors)
        self.latent = latent_names(latent)
        if self.latent:
            given = _as_given(observed, covariates, groups)
            trial = trial_output(self.prior, restartable(simulate), given) if callable(simulate) else None
            self._entries = latent_entries(self.latent, simulate, given.observed, trial)
            simulate = self._split(OutcomeCoding())
        table = read_table(self.prior, simulate, observed, self.summaries, self._size, covariates, groups)
        self._hold(replace(table, observed=matched(table.observed, simulate)) if isinstance(simulate, Table) else table)
        if self._entries is not None:
            require_rows(self._table, self._entries)
        self.summaries = self.summaries or {"data": _by_default(self.observed)}
        with suppress(SimulatorError):  # a host simulator that fails everywhere is the run's to report
            if self.row_target() is None:
                self.target()

    def _split(self, coding: OutcomeCoding) -> UserSimulator:
        """The simulator with its latent entries set apart, or the table without them."""
        assert self._entries is not None
        if isinstance(self.simulate, Table):
            return without_latent(self.simulate, self._entries)
        return split_simulator(self.simulate, self._entries, coding) if callable(self.simulate) else self.simulate

    def _hold(self, table: DataTable) -> None:
        """Take a table as the problem's data."""
        self.observed = as_arrays(table.observed)
        self._given = deepcopy(table.observed) if has_names(table.observed) else self.observed
        self._table = replace(table, observed=self._given)
        self.covariates = table.covariates
        self.groups = table.groups
        self._targets: dict[tuple[Hashable, ...], Target] = {}

    def _simulator(self, given: UserSimulator, wants_size: bool = False) -> Simulator:
        if isinstance(given, Likelihood):
            return Pretrained(given)
        simulator = (
            Stored(paired_table(given, self._given)) if isinstance(given, Table) else simulator_of(given, wants_size)
        )
        if self._size is not None and not simulator.sized:
            raise InputError("size is for a simulator that takes one, as simulate(key, theta, size) does.")
        return simulator

    def _with_notes(self, target: Target) -> Target:
        """The target, which now says how the table was read."""
        target.notes += self._table.notes
        target.remarks += self._table.remarks
        target.positions = self._table.positions
        if any(summary.extract or summary.learned for summary in self.summaries.values()):
            target.named_data = arrays_by_name(self._table.in_given_order.observed)
        return target

    def _prior(self) -> Prior:
        return self.simulate.prior_for(self.prior) if isinstance(self.simulate, Likelihood) else Prior(self.prior)

    def row_target(self, wanted: bool = False) -> RowTarget | None:
        """The problem with each simulation kept whole, if that suits it. `wanted` is for uses that need rows."""
        known = self.simulate.layout if isinstance(self.simulate, Likelihood) else None
        if isinstance(self.simulate, Likelihood) and known is None and self.groups is None:
            return None
        needed = self.covariates is not None or self.groups is not None or known is not None
        entry = row_entry(self.observed, self.summaries, self._declared, needed, wanted, self.groups is not None)
        if entry is None and known is None:
            Coding.of(self.covariates).matrix(self.covariates, data_length(self.observed))  # which checks them
            return None
        name, kind = entry or (next(iter(self.summaries)), "")
        if (which := ("rows", kind := known.kind if known else kind, default_float())) not in self._targets:
            given = coded_simulator(self)
            groups = None
            if self.groups is not None:
                groups = Groups(self.prior, self.groups, data_length(self.observed), self.covariates)
                if callable(given):
                    coding = Coding.of(self.covariates)
                    given, groups.padded = group_simulator(given, groups, self.covariates, coding, kind == "statistics")
                given = groups.completed(given) if isinstance(given, Table) else given
            elif callable(given):
                given = with_covariates(given, self.covariates)
            prior = groups.prior if groups else self._prior()
            simulator = self._simulator(given)
            parts = self._given, self.summaries, name, kind, self._declared, self._size, self.covariates, groups, known
            target = self._targets[which] = self._with_notes(RowTarget(prior, simulator, *parts))
            target.notes += tuple(groups.doubts()) if groups else ()
        return cast(RowTarget, self._targets[which])

    def rows_behind(self, statistics: JointTarget) -> RowTarget | None:
        """The same simulations as rows, if these statistics are the values of a short table with no `summaries`."""
        if self._declared or statistics.learned or isinstance(statistics, RowTarget):
            return None
        if not is_short_table(self.observed):
            return None
        with suppress(InputError, PrecisionError):  # data that cannot be rows stay statistics
            rows = ShortRowTarget(statistics, self._given, self.summaries)
            rows.remarks += self._table.remarks
            rows.positions = self._table.positions
            return rows if rows.matches_statistics else None
        return None

    def target(self, acceptance: str = "test", joint: bool = False) -> Target:
        """The problem as the samplers see it, under one acceptance rule and the present precision.

        `joint` makes the tests' statistics one vector, as any `Statistics` among them does.
        """
        kinds = [summary.joint for summary in self.summaries.values()]
        stored = isinstance(self.simulate, Table | Likelihood)
        if self.groups is not None:
            raise InputError("A problem with groups can be fitted by nabc.indirect alone.")
        which = (one_of("acceptance", acceptance, ("test", "smooth")), joint or stored or any(kinds), default_float())
        if which not in self._targets:
            given = coded_simulator(self)
            given = with_covariates(given, self.covariates) if callable(given) else given
            prior = self._prior()
            simulator = self._simulator(given, wants_size=not all(kinds))
            kind = JointTarget if which[1] else TestedTarget
            target = kind(prior, simulator, self._given, self.summaries, acceptance, self._size)
            self._targets[which] = self._with_notes(target)
        return self._targets[which]

    @property
    def as_given(self) -> UserData:
        """The observed data in the user's own container, with their labels, as they are fitted."""
        return self._given

    @property
    def size(self) -> int | None:
        """The `size` that the simulator is given, or None if it takes none."""
        return (self.row_target() or self.target()).size

    @property
    def calibrations(self) -> dict[str, Calibration]:
        """Each test's calibration. Standard ABC and `Statistics` have none."""
        rules = (self.row_target() or self.target()).rules.items()
        return {name: rule.calibration for name, rule in rules if rule.calibration is not None}

    @property
    def kl(self) -> float:
        """The predicted KL(summary likelihood || power), summed over the tests. NaN with standard ABC."""
        kls = [float(calibration.kl) for calibration in self.calibrations.values()]
        return sum(kls) if len(kls) == len(self.summaries) else float("nan")

    def __getstate__(self) -> dict[str, object]:
        """Compiled programs cannot be pickled, so a copy makes its own."""
        return {**vars(self), "_targets": {}}

    def __repr__(self) -> str:
        tests = ", ".join(f"{name}: {summary.kind}" for name, summary in self.summaries.items())
        return f"Problem({', '.join(self.prior)} | {tests})"


def with_simulator(problem: Problem, table: Table) -> Problem:
    """The same problem, with a table in the place of its simulator."""
    summaries = problem.summaries if problem._declared else None
    if problem._entries is not None and has_latent(table, problem.latent):
        table = without_latent(table, problem._entries)
    table = recoded(table, problem._table.coding)
    return Problem(
        problem.prior, table, problem.as_given, summaries, covariates=problem.covariates, groups=problem.groups
    )


def with_coding(problem: Problem, coding: OutcomeCoding) -> Problem:
    """The same problem, with its words and times coded as they were in an earlier fit."""
    table = problem._table
    if not coding or not table.coding or coding == table.coding:
        return problem
    changed = copy(problem)
    changed._hold(replace(table, observed=table.coding.decoded(table.observed)).coded(coding))
    return changed


def table_of(problem: Problem) -> DataTable:
    """A problem's rows, as they are fitted."""
    return problem._table


def entries_of_problem(problem: Problem) -> LatentEntries:
    """Which entries of the simulations are latent, in a problem that has any."""
    assert problem._entries is not None
    return problem._entries


def are_rows_independent(problem: Problem) -> bool:
    """Whether the user said that a problem's rows are independent, so that no state passes between them."""
    return all(isinstance(x, Learned) and x.form == "independent" for x in problem.summaries.values())


def coded_simulator(problem: Problem) -> UserSimulator:
    """A problem's simulator, with its outcomes as numbers and any latent entries set apart."""
    coding = problem._table.coding
    if problem.latent:
        return problem._split(coding)
    if not coding or not callable(problem.simulate):
        return problem.simulate
    return rewrapped(problem.simulate, lambda function: CodedSimulator(function, coding))


def target_of(problem: object, acceptance: str, joint: bool = False) -> Target:
    """The target of what a user passed as a problem."""
    if not isinstance(problem, Problem):
        raise InputError(f"The second argument must be a nabc.Problem, not a {type(problem).__name__}.")
    return problem.target(acceptance, joint)
