"""The target of a problem whose simulations are kept whole, as tables of rows."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...data.covariates import Coding, is_category, rows_of
from ...data.layout import MOST_COLUMNS, Layout, column_names, row_labels, table_of_rows
from ...data.named import entries_of, is_text, kind_of
from ...data.observed import Reader, data_length, missing_codes
from ...errors import InputError, PrecisionError
from ...estimators.interface import DataSets
from ...estimators.rows.likelihood import unpadded
from ...host.groups import GROUP
from ...numerics.precision import default_float
from ...numerics.rows import Rows, in_chunks
from ...summaries.learned import features_of
from ...summaries.protocol import Rule, Summary
from ...summaries.statistics import Statistics
from ..groups import Groups
from ..priors.prior import Prior
from ..simulators.simulator import Simulator
from ..simulators.table import Stored
from .joint import JointTarget, labels_of, unweighted
from .target import Target, Values, about

_GAP = -3e38  # stands for NaN in a simulation's values, where NaN itself means that it failed
_ALL_NAN = 20  # with more rows than these, a simulation of NaN alone has failed, and is no run of chance
_FEWEST_FOR_FEATURES = 4  # rows


class _Rows(Statistics):
    """The values as they are, of any number of rows."""

    learned = True


def _text_columns(data: Any) -> dict[Any, np.ndarray]:
    entries = entries_of(data) if isinstance(data, dict) or kind_of(data) == "DataFrame" else {}
    return {name: np.asarray(x) for name, x in entries.items() if is_text(x) and is_category(np.asarray(x))}


def whole_reader(observed: Any, traced: bool, extract: Any = None) -> Reader:
    """It pairs simulations with these data, whatever their number of rows, and leaves their NaN as it is."""
    return Reader(_Rows(extract), observed, traced)


class RowTarget(JointTarget):
    """A simulation's values are one vector: any statistics of the user's own, its number of rows, and the rows.

    `labels` and `observed` are those of the features of the rows, which `statistics_of` works out only when it is
    asked. With `groups`, one simulation is of one group, and the observed `sets` hold a data set for each.
    """

    def __init__(
        self,
        prior: Prior,
        simulator: Simulator,
        observed: Any,
        summaries: dict[str, Summary],
        name: str,
        kind: str,
        declared: bool,
        size: int | None = None,
        covariates: Any = None,
        groups: Groups | None = None,
        known: Layout | None = None,
    ) -> None:
        """The rows are the values of `summaries[name]`. `known` is the layout that a `Likelihood` was learnt for."""
        Target.__init__(self, prior, simulator)
        self.acceptance, self.calls, self.notes, self.groups = "test", 1, list(missing_codes(observed)), groups
        self.name, self.entry, extract = name if len(summaries) == 1 else "statistics", name, summaries[name].extract
        parts = [observed] if groups is None else [rows_of(observed, which) for which in groups.rows]
        with about(name):
            self._reader = whole_reader(max(parts, key=data_length), simulator.traced, extract)
            values = (
                [self._reader.values]
                if groups is None
                else [whole_reader(x, simulator.traced, extract).values for x in parts]
            )
            tables = [table_of_rows(x, kind) for x in values]
        width = jax.tree.leaves(values[0])[0].shape[1] if kind == "grid" else 0
        self.layout = Layout(
            kind, declared, width, column_names(observed, values[0], kind, not extract), Coding.of(covariates)
        )
        self.observed_layout, self.observed_values = self.layout, values[0]
        if known is not None:
            order = known.columns_in(self.layout)
            self.layout, tables = known, [table[:, order] for table in tables]
        self._require_usable(tables)
        self.row_labels = row_labels(observed, sum(map(len, tables)))
        self._rows = max(map(len, tables))
        # Room for simulations that are longer than the data, as far as chance makes them near the posterior.
        spare = int(min(0.5 * self._rows, 7 * self._rows**0.5) + 3 * self._rows**0.5) + 8
        self._capacity = self._rows + spare * (kind in ("independent", "series"))
        self.sets = self._observed_sets(tables, covariates, [data_length(part) for part in parts])
        # Stored simulations of groups differ in size, and are padded with NaN.
        self._stored = simulator.table if isinstance(simulator, Stored) else None
        self.own_sizes = self._stored is not None and (groups is not None or self._stored.covariates is not None)
        self._has_nan = np.isnan(np.concatenate(tables)).any(axis=0) | self.own_sizes
        self.size = size or (data_length(observed) if simulator.sized else None)
        others = {label: summary for label, summary in summaries.items() if label != name}
        self._own = JointTarget(prior, simulator, observed, others, "test", self.size) if others else None
        self._describe(next(iter(summaries)) == name, summaries[name].learned)
        self._text = _text_columns(observed) if extract is None and not simulator.traced else {}
        with simulator.probing(prior, self._probed) as shapes:
            found = shapes(self.size)
            self.footprint = max(found.footprint, self._length)
            self.notes += filter(None, [found.misuse()])

    def _probed(self, data: Any) -> Any:
        """`measure`, which also notes a column of text that the simulator draws, since the likelihood leaves it out."""
        for name, column in _text_columns(data).items():
            if name in self._text and self.groups is None and not np.array_equal(column, self._text[name]):
                del self._text[name]
                self.notes.append(
                    f"The column {name!r} holds text, so it is left out of the fit. If it is an outcome, code "
                    f"its categories as whole numbers, in the data and in the simulator."
                )
        return self.measure(data)

    def _require_usable(self, tables: list[np.ndarray]) -> None:
        kind, every = self.layout.kind, np.concatenate([table.ravel() for table in tables])
        if len({table.shape[1] for table in tables}) > 1:
            raise InputError("The groups give different numbers of statistics, and each must give the same.")
        if tables[0].shape[1] > MOST_COLUMNS:
            raise InputError(
                f"The rows of these data have {tables[0].shape[1]} columns, and at most {MOST_COLUMNS} can be "
                f"learnt. For an "
                'image or a lattice use Learned("grid"), and for values that each have a meaning of their own '
                'Learned("vector").'
            )
        if (
            kind == "statistics"
            and self.groups is not None
            and (bad := [not np.isfinite(x).all() for x in tables])
            and any(bad)
        ):
            label, count = self.groups.labels[bad.index(True)], len(self.groups.rows[bad.index(True)])
            raise InputError(
                f"The statistics of group {label!r}, which has {count} row(s), are not finite. One row has no spread, "
                'for instance. Learned("independent") takes groups of any size.'
            )
        if np.isinf(every).any():
            raise InputError("The data hold an infinite value, as the log of 0 is.")
        if every.size and np.isnan(every).all():
            raise InputError("Every observed value is NaN.")
        if self.simulator.traced and default_float() == np.float32 and np.nanmax(np.abs(every), initial=0) > 1e17:
            raise PrecisionError("float32 cannot hold the squares of these values: rescale them, or turn on x64.")

    def _observed_sets(self, tables: list[np.ndarray], covariates: Any, sizes: list[int]) -> DataSets:
        lengths, kind = np.array([len(table) for table in tables]), self.layout.kind
        if self.groups is not None and kind != "statistics" and covariates is not None and list(lengths) != sizes:
            raise InputError("With covariates, the function of the data must give one value for each row.")
        matrix = self.layout.coding.matrix(
            covariates, sum(sizes) if self.groups or kind == "statistics" else len(tables[0])
        )
        parts = [matrix] if self.groups is None else [matrix[which] for which in self.groups.rows]
        if kind == "statistics":  # one row stands for all
            parts = [np.r_[np.log(len(x)), x.mean(axis=0), x.std(axis=0)][None] for x in parts]
        rows = np.stack([np.pad(x, ((0, max(self._rows, 1) - len(x)), (0, 0)), constant_values=np.nan) for x in tables])
        designs = np.stack(
            [x[np.minimum(np.arange(rows.shape[1]), len(x) - 1)] if len(x) else np.zeros((1, 0)) for x in parts]
        )
        return DataSets(np.zeros((len(rows), 0)), rows, lengths, designs, np.arange(len(rows)))

    def _describe(self, rows_first: bool, learned: bool) -> None:
        """Set what a `JointTarget` says of its statistics."""
        own, table = self._own, np.concatenate(self.sets.rows)
        self._complete = (
            np.flatnonzero(~np.isnan(table).any(axis=1)) if self.layout.kind != "grid" else np.arange(len(table))
        )
        found = self._features(table[self._complete], np)
        vector = np.concatenate([np.ravel(x) for x in jax.tree.leaves(found)])
        self._present, self._rows_first = np.flatnonzero(np.isfinite(vector)), rows_first
        parts = [
            np.array(labels_of(self.entry, found))[self._present],
            vector[self._present],
            np.ones(len(self._present), bool),
        ]
        if own is not None:
            pairs = zip(parts, (own.labels, own.observed, own.raw), strict=True)
            parts = [np.concatenate(pair if rows_first else pair[::-1]) for pair in pairs]
        self.labels, self.observed, self.raw = parts[0].tolist(), parts[1], parts[2]
        self.sets = self.sets._replace(statistics=np.tile(self.observed, (len(self.sets.rows), 1)))
        self.learned, self.missing, self.replicates, self.eps = learned, [], 0, float(np.finfo(float).eps)
        self._length = (len(own.observed) if own else 0) + 1 + self._capacity * table.shape[1]
        # A checkpoint tells problems apart by the reference too, and the features alone miss the order of the rows.
        checksums = [np.nansum(x.ravel() * np.cos(np.arange(x.size))) for x in (self.sets.rows, self.sets.covariates)]
        self.kinds, self.rules = (
            {self.name: "Statistics"},
            {self.name: Rule(self.observed, 0, {"checksums": np.array(checksums)}, unweighted)},
        )

    def _features(self, table: Any, xp: Any, paired: bool = True) -> Any:
        kind = {"statistics": "independent"}.get(self.layout.kind, self.layout.kind)
        if len(table) < _FEWEST_FOR_FEATURES and kind != "vector":
            table = (
                xp.concatenate([table] * _FEWEST_FOR_FEATURES)
                if len(table)
                else xp.zeros((_FEWEST_FOR_FEATURES, table.shape[1]))
            )
        with np.errstate(all="ignore"):
            return features_of(kind, table, xp, self.layout.width, paired)

    def statistics_of(self, data: DataSets) -> np.ndarray:
        """The vector that `labels` names, for each simulation, whose `statistics` so far are the user's own."""

        def vector(table: Any, xp: Any) -> Any:
            return xp.concatenate([xp.ravel(x) for x in jax.tree.leaves(self._features(table, xp))])[self._present]

        def side_by_side(tables: np.ndarray) -> np.ndarray:
            """Single columns pass for the channels of one table, so NumPy does many at once and nothing is compiled."""
            leaves = jax.tree.leaves(self._features(np.ascontiguousarray(tables[..., 0].T), np, paired=False))
            return np.concatenate([x.reshape(-1, len(tables)) for x in leaves]).T[:, self._present]

        found, whole = np.full((len(data.rows), len(self._present)), np.nan), data.lengths == self._rows
        if same := data.rows.shape[1] >= self._rows > 0 and np.mean(whole[data.valid]) > 0.9:
            tables = data.rows[:, self._complete]
            whole &= ~np.isnan(tables).any(axis=(1, 2))
            if same := np.mean(whole[data.valid]) > 0.9:
                alone = tables.shape[2] == 1 and self.layout.kind in ("independent", "series")
                program = side_by_side if alone else self.program("features", lambda: jax.vmap(partial(vector, xp=jnp)))
                with jax.enable_x64(True):
                    found[whole] = in_chunks(program, tables[whole].astype(float), max(2**15 // tables[0].size, 4))
        for at in np.flatnonzero(data.valid & ~(whole & same)):
            table = data.rows[at, : data.lengths[at]].astype(float)
            found[at] = vector(table if self.layout.kind == "grid" else table[~np.isnan(table).any(axis=1)], np)
        return np.concatenate([found, data.statistics] if self._rows_first else [data.statistics, found], axis=1)

    def _table(self, data: Any, xp: Any) -> Any:
        values = self.read(self.entry, self._reader, data)
        with about(self.entry):
            table, wanted = table_of_rows(values, self.layout.kind, xp), self.sets.rows.shape[1:]
            if not len(table):
                return xp.zeros((0, wanted[1]))
            fixed = self._capacity == self._rows
            turned = self.layout.width and jax.tree.leaves(values)[0].shape[1] != self.layout.width
            if table.shape[1] != wanted[1] or (fixed and table.shape != wanted) or turned:
                shapes = (jax.tree.map(np.shape, x) for x in (values, self._reader.values))
                raise InputError("the simulation has the shape {}, and the data have {}.".format(*shapes))
        return table

    def measure(self, data: Any) -> Any:
        xp: Any = jnp if self.simulator.traced else np
        table = self._table(data, xp)
        count, kept = len(table), table[: self._capacity]
        if count > self._capacity and self.layout.kind == "independent" and not self.own_sizes:  # they may be sorted
            kept = table[((np.arange(self._capacity) + 0.5) * count / self._capacity).astype(int)]
        # NaN where the data have none is a failure, unless it may be the padding of a longer array.
        lost = xp.isnan(table).any(axis=0) & ~self._has_nan & (count <= self._rows)
        failed = xp.isinf(table).any() | lost.any()
        kept = xp.pad(
            xp.where(xp.isnan(kept), _GAP, kept), ((0, self._capacity - len(kept)), (0, 0)), constant_values=_GAP
        )
        own = [self._own.measure(data)] if self._own else []
        return xp.concatenate([*own, xp.where(failed, np.nan, count)[None], xp.ravel(kept)])

    def measure_rows(self, data: Any, index: np.ndarray) -> np.ndarray:
        return np.array([self.measure(jax.tree.map(lambda x, row=row: x[row], data)) for row in index])

    def gathered(self, parts: list[Any]) -> Values:
        return {self.name: [np.array([np.full(self._length, np.nan) if x is None else x for x in parts])]}

    def data_sets(self, simulations: Rows) -> DataSets:
        """From their `values`, with the data's gaps copied over them unless they have NaN of their own."""
        start, observed, values = len(self._own.observed) if self._own else 0, self.sets, simulations["values"]
        design = simulations["theta"].get(GROUP, np.zeros(len(values), int))
        lengths = np.where(np.isfinite(values).all(axis=1), values[:, start], -1).astype(int)
        if self.groups is not None and self.groups.padded and self.layout.kind != "statistics":
            lengths = np.minimum(lengths, observed.lengths[design])
        if (
            self.layout.coding.names
            and not self.own_sizes
            and np.any(wrong := (lengths >= 0) & (lengths != observed.lengths[design]))
        ):
            at = np.argmax(wrong)
            raise InputError(
                f"The simulator gave {lengths[at]} rows for {observed.lengths[design[at]]} rows of covariates."
            )
        count = min(max(lengths.max(), observed.rows.shape[1]), self._capacity)
        rows = values[:, start + 1 : start + 1 + count * observed.rows.shape[2]].reshape(len(values), count, -1)
        inside = np.arange(count) < lengths[:, None]
        rows = np.where((rows > _GAP / 2) & inside[..., None], rows, np.nan)
        lengths[(lengths > 0) & np.isnan(rows).all(axis=(1, 2)) & (self._rows > _ALL_NAN)] = -1
        if self.own_sizes:
            return self._with_own_designs(
                DataSets(values[:, :start], rows, lengths, observed.covariates, design), simulations["stored"]
            )
        if self._has_nan.any():
            gaps = np.isnan(observed.rows) & (np.arange(observed.rows.shape[1]) < observed.lengths[:, None])[..., None]
            gaps = np.pad(gaps, ((0, 0), (0, count - gaps.shape[1]), (0, 0)))[design]
            own = (np.isnan(rows) & ~gaps & (inside & (lengths > 0)[:, None])[..., None]).any(axis=(0, 1))
            rows[gaps & ~own] = np.nan
        covariates = observed.covariates[:, np.minimum(np.arange(count), observed.covariates.shape[1] - 1)]
        return DataSets(values[:, :start].astype(float), rows, lengths, covariates, design)

    def _with_own_designs(self, data: DataSets, stored: np.ndarray) -> DataSets:
        """Rows of a table, which are at these places in it, each with its own size and covariates."""
        table: Any = self._stored
        data, count, coding = unpadded(data), data.rows.shape[1], self.layout.coding
        if self.layout.kind == "statistics" or (coding.names and table.covariates is None):
            raise InputError(
                "With groups, a Table must hold each simulation's rows, and their covariates if the problem has any."
            )
        places = np.minimum(np.arange(count), np.maximum(data.lengths, 1)[:, None] - 1)
        own = {
            name: x[stored[:, None], places].reshape(-1, *x.shape[2:]) for name, x in (table.covariates or {}).items()
        }
        covariates = coding.matrix(own or None, places.size).reshape(*places.shape, len(coding.labels))
        return data._replace(
            lengths=np.where(data.lengths > 0, data.lengths, -1), covariates=covariates, design=np.arange(len(stored))
        )

    def replicated(self, calls: int, weighting: Any = None) -> JointTarget:
        raise InputError("The rows of a data set can be fitted by nabc.indirect alone.")
