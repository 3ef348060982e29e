"""The target of a problem whose simulations are kept whole, as tables of rows."""

from types import ModuleType
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from ...data.columns import typed
from ...data.containers import rows_of
from ...data.covariates import Coding, columns_in
from ...data.data_sets import FAILED, DataSets
from ...data.layout import MOST_COLUMNS, Layout, column_names, row_labels, table_of_rows
from ...data.observed import Reader, data_length, missing_codes
from ...errors import InputError, PrecisionError
from ...estimators.statistics.features import FeatureMap, feature_tree, features_of_simulations
from ...numerics.arrays import AnyArray
from ...numerics.precision import default_float
from ...summaries.protocol import Rule, Summary
from ...summaries.statistics import Statistics
from ...user_types import UserData, UserFunction
from ..groups import Groups
from ..priors.prior import Prior
from ..simulators.simulator import Simulator
from ..simulators.table import Stored, Table, origin_of
from .joint import JointTarget, labels_of, unweighted
from .target import Target, Values, about

Rows = Float[np.ndarray, "rows columns"]

GAP = -3e38
"""Stands for NaN in a simulation's values, where NaN itself means that it failed."""

_ALL_NAN = 20  # with more rows than these, a simulation of NaN alone has failed, and is no run of chance
_LARGEST_FLOAT32 = 1e17  # whose square is finite
_KINDS_OF_ANY_LENGTH = ("independent", "series")


class _Rows(Statistics):
    """The values as they are, of any number of rows."""

    learned = True


def whole_reader(observed: UserData, traced: bool, extract: UserFunction | None = None) -> Reader:
    """A reader that pairs simulations with these data, whatever their number of rows, and leaves NaN as it is."""
    return Reader(_Rows(extract), observed, traced)


def _spare_rows(rows: int) -> int:
    """Room for simulations that are longer than the data, as far as chance makes them near the posterior."""
    return int(min(0.5 * rows, 7 * rows**0.5) + 3 * rows**0.5) + 8


def _has_own_designs(table: Table, covariates: UserData, groups: Groups | None) -> bool:
    """Whether a table's simulations have sizes or covariates of their own, and not those of the observed data."""
    if groups is not None:
        return not origin_of(table).is_summarised
    columns = {} if covariates is None else columns_in(covariates)
    return table.covariates is not None and any(
        name not in columns
        or x.shape[1:] != columns[name].shape
        or np.any(typed(x).values != typed(columns[name]).values[None])
        for name, x in table.covariates.items()
    )


class RowTarget(JointTarget):
    """A simulation's values are one vector: any statistics of the user's own, its number of rows, and the rows.

    `labels` and `observed` are those of the features of the rows, which `statistics_of` works out only when it is
    asked. With `groups`, one simulation is of one group, and the observed `sets` hold a data set for each.

    Args:
        name: That of the summary whose values are the rows.
        kind: That of the `Layout`.
        declared: Whether the user named that kind.
        known: The layout that a `Likelihood` was learnt for.
    """

    identity: ClassVar[dict[str, int]] = {"keeps_rows": 1}

    def __init__(
        self,
        prior: Prior,
        simulator: Simulator,
        observed: UserData,
        summaries: dict[str, Summary],
        name: str,
        kind: str,
        declared: bool,
        size: int | None = None,
        covariates: UserData = None,
        groups: Groups | None = None,
        known: Layout | None = None,
    ) -> None:
        Target.__init__(self, prior, simulator)
        self.acceptance = "test"
        self.calls = 1
        self.notes = list(missing_codes(observed))
        self.groups = groups
        self.name = name if len(summaries) == 1 else "statistics"
        self.entry = name
        extract = summaries[name].extract
        parts = [observed] if groups is None else [rows_of(observed, which) for which in groups.rows]
        with about(name):
            self._reader = whole_reader(max(parts, key=data_length), simulator.traced, extract)
            readers = [self._reader] if groups is None else [whole_reader(x, simulator.traced, extract) for x in parts]
            tables = [table_of_rows(reader.values, kind) for reader in readers]
        self.observed_values: PyTree = readers[0].values
        width = jax.tree.leaves(self.observed_values)[0].shape[1] if kind == "grid" else 0
        names = column_names(observed, self.observed_values, kind, not extract)
        self.observed_layout = Layout(kind, declared, width, names, Coding.of(covariates))
        self.layout = known or self.observed_layout
        if known is not None:
            tables = [table[:, known.columns_in(self.observed_layout)] for table in tables]
        self._require_usable(tables)
        self.row_labels = row_labels(observed, sum(map(len, tables)))
        self._rows = max(map(len, tables))
        self._capacity = self._rows + (_spare_rows(self._rows) if kind in _KINDS_OF_ANY_LENGTH else 0)
        self.sets = self._observed_sets(tables, covariates, [data_length(part) for part in parts])
        self._table = simulator.table if isinstance(simulator, Stored) else None
        self.own_sizes = self._table is not None and _has_own_designs(self._table, covariates, groups)
        self._may_hold_nan = np.isnan(np.concatenate(tables)).any(axis=0) | self.own_sizes
        self.size = size or (data_length(observed) if simulator.sized else None)
        others = {label: summary for label, summary in summaries.items() if label != name}
        self.own_statistics = JointTarget(prior, simulator, observed, others, "test", self.size) if others else None
        self._rows_come_first = next(iter(summaries)) == name
        self.learned = summaries[name].learned
        self._describe_features()
        self._try_simulator()

    def _try_simulator(self) -> None:
        with self.simulator.probing(self.prior, self.measure) as shapes:
            found = shapes(self.size)
            self.footprint = max(found.footprint, self._length)
            self.notes += filter(None, [found.misuse()])

    @property
    def observed_sets(self) -> DataSets:
        return self.sets

    @property
    def bytes_kept(self) -> int:
        """The memory that one simulation takes."""
        return self._length * np.dtype(default_float() if self.simulator.traced else float).itemsize

    def _require_usable(self, tables: list[Rows]) -> None:
        values = np.concatenate([table.ravel() for table in tables])
        if len({table.shape[1] for table in tables}) > 1:
            raise InputError("The groups give different numbers of statistics, and each must give the same.")
        if tables[0].shape[1] > MOST_COLUMNS:
            raise InputError(
                f"The rows of these data have {tables[0].shape[1]} columns, and at most {MOST_COLUMNS} can be learnt. "
                'For an image or a lattice use Learned("grid"), and for values that each have a meaning of their own '
                'Learned("vector").'
            )
        if self.layout.kind == "statistics" and self.groups is not None and not np.isfinite(values).all():
            group = next(place for place, table in enumerate(tables) if not np.isfinite(table).all())
            raise InputError(
                f"The statistics of group {self.groups.labels[group]!r}, which has {len(self.groups.rows[group])} "
                'row(s), are not finite. One row has no spread, for instance. Learned("independent") takes groups of '
                "any size."
            )
        if np.isinf(values).any():
            raise InputError("The data hold an infinite value, as the log of 0 is.")
        if values.size and np.isnan(values).all():
            raise InputError("Every observed value is NaN.")
        is_float32 = self.simulator.traced and default_float() == np.float32
        if is_float32 and np.nanmax(np.abs(values), initial=0) > _LARGEST_FLOAT32:
            raise PrecisionError("float32 cannot hold the squares of these values: rescale them, or turn on x64.")

    def _observed_sets(self, tables: list[Rows], covariates: UserData, sizes: list[int]) -> DataSets:
        lengths = np.array([len(table) for table in tables])
        is_summed_up = self.layout.kind == "statistics"
        if self.groups is not None and not is_summed_up and covariates is not None and list(lengths) != sizes:
            raise InputError("With covariates, the function of the data must give one value for each row.")
        matrix = self.layout.coding.matrix(covariates, sum(sizes) if self.groups or is_summed_up else len(tables[0]))
        designs = [matrix] if self.groups is None else [matrix[which] for which in self.groups.rows]
        if is_summed_up:  # one row stands for all
            designs = [np.r_[np.log(len(x)), x.mean(axis=0), x.std(axis=0)][None] for x in designs]
        longest = max(self._rows, 1)
        rows = np.stack([np.pad(x, ((0, longest - len(x)), (0, 0)), constant_values=np.nan) for x in tables])
        designs = [x[np.minimum(np.arange(longest), len(x) - 1)] if len(x) else np.zeros((1, 0)) for x in designs]
        return DataSets(np.zeros((len(rows), 0)), rows, lengths, np.stack(designs), np.arange(len(rows)))

    def uncentred(self, design: Float[np.ndarray, "... covariates"]) -> Float[np.ndarray, "... covariates"]:
        """Covariates like those of `sets`, in the user's own units."""
        coding = self.layout.coding
        if self.layout.kind != "statistics":
            return coding.uncentred(design)
        count = len(coding.labels)  # the means lie between a group's size and the sds
        return np.concatenate(
            [design[..., :1], coding.uncentred(design[..., 1 : 1 + count]), design[..., 1 + count :]], axis=-1
        )

    def _describe_features(self) -> None:
        """Set what a `JointTarget` says of its statistics."""
        table = np.concatenate(self.sets.rows)
        kind = "independent" if self.layout.kind == "statistics" else self.layout.kind
        self.features = FeatureMap.fitted_to(kind, table, self.layout.width)
        labels = labels_of(self.entry, feature_tree(kind, table[self.features.complete_rows], self.layout.width))
        parts = [
            (np.array(labels)[self.features.present], self.features(table), np.ones(len(self.features.present), bool))
        ]
        if (own := self.own_statistics) is not None:
            parts.insert(int(self._rows_come_first), (np.array(own.labels), own.observed, own.raw))
        labels, self.observed, self.raw = (np.concatenate(part) for part in zip(*parts, strict=True))
        self.labels = labels.tolist()
        self.sets = self.sets._replace(statistics=np.tile(self.observed, (len(self.sets.rows), 1)))
        self.missing = []
        self.replicates = 0
        self.eps = float(np.finfo(float).eps)
        self._own_count = 0 if own is None else len(own.observed)
        self._length = self._own_count + 1 + self._capacity * table.shape[1]
        # Checkpoints of format 3 tell problems apart by these too, since the features miss the order of the rows.
        checked = self.sets.rows, self.uncentred(self.sets.covariates)
        checksums = [np.nansum(x.ravel() * np.cos(np.arange(x.size))) for x in checked]
        self.kinds = {self.name: "Statistics"}
        self.rules = {self.name: Rule(self.observed, 0, {"checksums": np.array(checksums)}, unweighted)}

    def statistics_of(self, data: DataSets) -> Float[np.ndarray, "sets statistics"]:
        """The vector that `labels` names, for each simulation, whose `statistics` so far are the user's own."""
        features = features_of_simulations(self.features, data)
        return np.hstack([features, data.statistics] if self._rows_come_first else [data.statistics, features])

    def _table_of(self, data: UserData, xp: ModuleType) -> Float[AnyArray, "rows columns"]:
        values = self.read(self.entry, self._reader, data)
        rows, columns = self.sets.rows.shape[1:]
        with about(self.entry):
            table = table_of_rows(values, self.layout.kind, xp)
            if not len(table):
                return xp.zeros((0, columns))
            has_other_length = self._capacity == self._rows and len(table) != rows
            has_other_width = self.layout.width and jax.tree.leaves(values)[0].shape[1] != self.layout.width
            if table.shape[1] != columns or has_other_length or has_other_width:
                shapes = (jax.tree.map(np.shape, x) for x in (values, self._reader.values))
                raise InputError("the simulation has the shape {}, and the data have {}.".format(*shapes))
        return table

    def measure(self, data: UserData) -> PyTree:
        xp: ModuleType = jnp if self.simulator.traced else np
        table = self._table_of(data, xp)
        count = len(table)
        kept = table[: self._capacity]
        if count > self._capacity and self.layout.kind == "independent" and not self.own_sizes:  # they may be sorted
            kept = table[((np.arange(self._capacity) + 0.5) * count / self._capacity).astype(int)]
        # NaN where the data have none is a failure, unless it may be the padding of a longer array.
        has_own_nan = xp.isnan(table).any(axis=0) & ~self._may_hold_nan & (count <= self._rows)
        failed = xp.isinf(table).any() | has_own_nan.any()
        kept = xp.where(xp.isnan(kept), GAP, kept)
        kept = xp.pad(kept, ((0, self._capacity - len(kept)), (0, 0)), constant_values=GAP)
        own = [self.own_statistics.measure(data)] if self.own_statistics else []
        return xp.concatenate([*own, xp.where(failed, np.nan, count)[None], xp.ravel(kept)])

    def measure_rows(self, data: PyTree, index: np.ndarray) -> np.ndarray:
        return np.array([self.measure(jax.tree.map(lambda x, row=row: x[row], data)) for row in index])

    def gathered(self, parts: list[PyTree]) -> Values:
        return {self.name: [np.array([np.full(self._length, np.nan) if x is None else x for x in parts])]}

    def _lengths(self, values: Float[np.ndarray, "sets values"], groups: Int[np.ndarray, " sets"]) -> np.ndarray:
        lengths = np.where(np.isfinite(values).all(axis=1), values[:, self._own_count], FAILED).astype(int)
        wanted = self.sets.lengths[groups]
        if self.groups is not None and self.groups.padded and self.layout.kind != "statistics":
            lengths = np.minimum(lengths, wanted)
        is_wrong = (lengths != FAILED) & (lengths != wanted)
        if self.layout.coding.names and not self.own_sizes and is_wrong.any():
            first = np.argmax(is_wrong)
            raise InputError(f"The simulator gave {lengths[first]} rows for {wanted[first]} rows of covariates.")
        return lengths

    def data_sets(
        self,
        values: Float[np.ndarray, "sets values"],
        groups: Int[np.ndarray, " sets"] | None = None,
        stored: Int[np.ndarray, " sets"] | None = None,
    ) -> DataSets:
        """Simulations from what `measure` kept, with the data's gaps copied over them unless they have their own NaN.

        Args:
            values: What `measure` kept of each.
            groups: The group of each, if there are groups.
            stored: The place of each in the `Table`, if the simulator is one.
        """
        observed = self.sets
        groups = np.zeros(len(values), int) if groups is None else groups
        lengths = self._lengths(values, groups)
        count = min(max(lengths.max(), observed.rows.shape[1]), self._capacity)
        start = self._own_count + 1
        rows = values[:, start : start + count * observed.rows.shape[2]].reshape(len(values), count, -1)
        inside = np.arange(count) < lengths[:, None]
        rows = np.where((rows > GAP / 2) & inside[..., None], rows, np.nan)
        lengths[(lengths > 0) & np.isnan(rows).all(axis=(1, 2)) & (self._rows > _ALL_NAN)] = FAILED
        covariates = observed.covariates[:, np.minimum(np.arange(count), observed.covariates.shape[1] - 1)]
        data = DataSets(values[:, : self._own_count].astype(float), rows, lengths, covariates, groups)
        if self.own_sizes and stored is not None:
            return self._with_own_designs(data.unpadded(), stored)
        if self._may_hold_nan.any():
            gaps = np.isnan(observed.rows) & observed.inside[..., None]
            gaps = np.pad(gaps, ((0, 0), (0, count - gaps.shape[1]), (0, 0)))[groups]
            makes_nan = (np.isnan(rows) & ~gaps & data.inside[..., None]).any(axis=(0, 1))
            rows[gaps & ~makes_nan] = np.nan
        return data

    def _with_own_designs(self, data: DataSets, stored: Int[np.ndarray, " sets"]) -> DataSets:
        """Simulations at these places in a table, each with its own size and covariates."""
        coding = self.layout.coding
        covariates = self._table.covariates if self._table else None
        if self.layout.kind == "statistics" or (coding.names and covariates is None):
            raise InputError(
                "With groups, a Table must hold each simulation's rows, and their covariates if the problem has any."
            )
        rows = np.minimum(np.arange(data.rows.shape[1]), np.maximum(data.lengths, 1)[:, None] - 1)
        columns = {name: x[stored[:, None], rows].reshape(-1, *x.shape[2:]) for name, x in (covariates or {}).items()}
        matrix = coding.matrix(columns or None, rows.size).reshape(*rows.shape, len(coding.labels))
        lengths = np.where(data.lengths > 0, data.lengths, FAILED)
        return data._replace(lengths=lengths, covariates=matrix, design=np.arange(len(stored)))

    def replicated(self, calls: int, weighting: object = None) -> JointTarget:
        raise InputError("The rows of a data set can be fitted by nabc.indirect alone.")
