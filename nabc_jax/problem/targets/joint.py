"""The target of a problem whose summaries are one joint vector of statistics."""

from collections.abc import Hashable
from copy import copy
from dataclasses import replace
from functools import cache
from types import ModuleType
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from ...data.containers import row_count
from ...data.data_sets import DataSets
from ...data.gaps import GapReader, gap_reader
from ...data.named import columns_of, kind_of
from ...data.observed import FLOAT32_LARGEST, Reader, data_length, missing_codes
from ...errors import InputError, PrecisionError
from ...numerics.arrays import AnyArray
from ...numerics.precision import default_float
from ...summaries.protocol import Rule, Score, Summary
from ...summaries.statistics import Statistics
from ...summaries.synthetic import Weighting
from ...user_types import UserData
from ..groups import Groups
from ..priors.prior import Prior
from ..simulators.own_nan import has_failed, is_beyond, marks_of, own_nan
from ..simulators.simulator import Simulator
from ..simulators.sizing import least_size
from .target import Target, Values, about

_LONGEST = 60  # statistics in one entry. More are too much for an emulator, and are reduced like learnt features.
_FEWEST_VALUES = 2  # that a test's statistics can be worked out from, since they include a spread
# The programs that rest on the prior alone, and so serve any number of replicates.
_PRIOR_PROGRAMS = ("prior", "prior in float64", "too fine", "probe draws")

_GAPS = "NaN in the data is read as missing, and the same values are left out of each simulation."
_SIMULATED_NAN = (
    "The simulator makes NaN of its own, so NaN is read as part of the data: your function sees it as it is."
)
_CURE = (
    "If that NaN means something, as after a deadline or in padding, the posterior is wrong: mark it by a number, such "
    "as the limit, in both the data and the simulator."
)
_UNREAD = (
    "Both the data and the simulations hold NaN, which the statistics of {name!r} cannot take in, so the data's is "
    "read as missing and the simulator's as failure. " + _CURE + " Or give a function that allows for NaN."
)
_LATE = "NaN in the data was read as missing, but the simulator now and then makes NaN of its own. " + _CURE


def labels_of(name: str, statistics: PyTree) -> list[str]:
    """A name for each number of a tree of statistics."""
    labels = []
    for path, leaf in jax.tree_util.tree_leaves_with_path(statistics):
        stem = ".".join(filter(None, [name, jax.tree_util.keystr(path, simple=True, separator=".")]))
        labels += [f"{stem}[{','.join(map(str, at))}]" if at else stem for at in np.ndindex(np.shape(leaf))]
    return labels


def unweighted(values: PyTree, reference: PyTree) -> Score:
    """The score of a vector that no sampler has yet given a weight."""
    return {"statistic": jnp.zeros(()), "distance": jnp.zeros(())}


class _Entry:
    """One summary's part of the vector. A test takes as many values as were observed."""

    def __init__(self, name: str, summary: Summary, observed: UserData, traced: bool) -> None:
        self.summary = summary
        self.reader = gap_reader(summary, observed, traced) if summary.joint else Reader(summary, observed, traced)
        values = self.reader.values
        self.length = 0 if summary.joint or not getattr(values, "ndim", 0) else len(values)
        self.reference = summary.joint_reference(values)
        with np.errstate(all="ignore"):
            statistics = summary.statistics(values, self.reference, np)
        self.labels = labels_of(name, statistics)
        if kind_of(observed) == "DataFrame" and type(summary) is Statistics and summary.extract is None:
            columns = columns_of(observed)
            self.labels = [f"{name}.{column}[{row}]" for row in range(len(observed)) for column in columns]
        self.observed = np.concatenate([np.zeros(0), *(np.ravel(x) for x in jax.tree.leaves(statistics))], dtype=float)
        self.form = jax.tree.structure(statistics)

    def statistics(self, values: PyTree, xp: ModuleType) -> list[AnyArray]:
        """One simulation's statistics as flat arrays, which must match the observed in form and in number."""
        if self.length and len(values) < _FEWEST_VALUES:
            return [xp.full(len(self.observed), np.nan)]
        found = self.summary.statistics(values[: self.length] if self.length else values, self.reference, xp)
        leaves, form = ([found], self.form) if isinstance(found, np.ndarray) else jax.tree.flatten(found)
        # Unnamed statistics go by position, whatever holds them. A dict's must have the same names.
        if form != self.form and max(form.num_leaves, self.form.num_leaves) > 1 and "{" in f"{form}{self.form}":
            raise InputError(f"simulated statistics have the form {form}, not {self.form}.")
        if (count := sum(np.size(leaf) for leaf in leaves)) != len(self.observed):
            raise InputError(
                f"the simulation gives {count} statistic(s), and the data give {len(self.observed)}. Simulate data "
                "shaped like the observed, or give a function whose number of statistics is fixed."
            )
        return [xp.ravel(leaf) for leaf in leaves]


def _rests_on_the_prior_alone(program: Hashable) -> bool:
    return program in _PRIOR_PROGRAMS or (isinstance(program, tuple) and program[0] == "coordinates")


class JointTarget(Target):
    """A target whose values are a row of statistics for each call. Any that the observed data leave NaN are left out.

    Attributes:
        name: The name of the one rule.
        labels: The names of the statistics.
        observed: Their observed values.
        raw: Marks the statistics that are to be reduced to a few learnt ones.
        learned: Whether any summary is `Learned`.
        missing: The names of the statistics that are left out.
        eps: The precision of a simulated statistic.
        replicates: The calls for each proposal that the user asked for, or 0.
        identity: What a checkpoint notes of the form in which simulations are kept.
    """

    smooth = True
    identity: ClassVar[dict[str, int]] = {}
    replaced_data: UserData = None  # what `observe` put in the place of the problem's

    groups: Groups | None = None  # only a target that keeps rows can have any

    def __init__(
        self,
        prior: Prior,
        simulator: Simulator,
        observed: UserData,
        summaries: dict[str, Summary],
        acceptance: str,
        size: int | None,
    ) -> None:
        super().__init__(prior, simulator)
        self.acceptance = acceptance
        self.calls = 1
        self.notes = list(missing_codes(observed))
        self._watched: list[GapReader] = []  # whose simulations are still checked for NaN that the simulator made
        self.lengths_seen: set[int | None] = set()  # the rows of the simulations so far
        self._variants: dict[Hashable, JointTarget] = {}
        self._entries: dict[str, _Entry] = {}
        for name, summary in summaries.items():
            with about(name):
                self._entries[name] = _Entry(name, summary, observed, simulator.traced)
        self._join_entries()
        self.learned = any(summary.learned for summary in summaries.values())
        precision = default_float() if simulator.traced else float
        self.eps = float(np.finfo(precision).eps)
        if precision == np.float32 and np.abs(self.observed).max() > FLOAT32_LARGEST:
            raise PrecisionError("float32 cannot hold the squares of these statistics: rescale them, or turn on x64.")
        self.name = next(iter(summaries)) if len(summaries) == 1 else "statistics"
        self.kinds = {self.name: "Statistics"}
        self.rules = {self.name: Rule(self.observed, 0, {}, unweighted)}
        self.replicates = max((getattr(summary, "replicates", None) or 0 for summary in summaries.values()), default=0)
        self.size = size or (self._least_size(observed) if simulator.sized else None)
        self._read_nan(observed)
        with simulator.probing(prior, self.measure) as shapes:
            found = shapes(self.size)
            self.footprint = self._call_footprint = max(found.footprint, len(self.observed))
            self.notes += filter(None, [found.misuse()])

    @property
    def observed_sets(self) -> DataSets:
        """The observed data, as a learnt likelihood takes them."""
        return DataSets.of_statistics(self.observed[None])

    def _join_entries(self) -> None:
        """Put the entries' observed statistics end to end, without those that are NaN."""
        entries = self._entries.values()
        labels = [label for entry in entries for label in entry.labels]
        vector = np.concatenate([entry.observed for entry in entries])
        if np.isinf(vector).any():
            raise InputError(
                f"The observed statistic {labels[np.argmax(np.isinf(vector))]!r} is infinite, as the log of 0 is."
            )
        self._present = np.flatnonzero(~np.isnan(vector))
        if not len(self._present):
            raise InputError(
                "Every observed statistic is NaN, or there is none. np.nanmean and its kin allow for gaps."
            )
        self.labels = [labels[at] for at in self._present]
        self.observed = vector[self._present]
        self.missing = [label for label, x in zip(labels, vector, strict=True) if np.isnan(x)]
        to_reduce = [entry.summary.learned or len(entry.labels) > _LONGEST for entry in entries]
        self.raw = np.repeat(to_reduce, [len(entry.labels) for entry in entries])[self._present]

    def _read_nan(self, observed: UserData) -> None:
        """Settle whether NaN in the data marks gaps, or is something that the simulator makes too."""
        readers = {name: entry.reader for name, entry in self._entries.items()}
        readers = {name: reader for name, reader in readers.items() if isinstance(reader, GapReader) and reader.gaps}
        if not readers:
            return
        found = own_nan(self.simulator, self.prior, self.size, list(readers.values()))
        remarks = []
        for (name, reader), simulated_nan in zip(readers.items(), found, strict=True):
            entry = self._entries[name]
            allows_for_nan = entry.summary.extract and not reader.close_up and not np.isnan(entry.observed).all()
            if simulated_nan and allows_for_nan:
                entry.reader = GapReader(entry.summary, observed, self.simulator.traced, own=simulated_nan)
                remarks.append(_SIMULATED_NAN)
                if len(simulated_nan) < len(reader.gaps):
                    remarks.append(_GAPS)
                continue
            remarks.append(_GAPS)
            if simulated_nan:
                self.notes.append(_UNREAD.format(name=name))
            elif not self.simulator.traced:
                self._watched.append(reader)
        self.remarks = tuple(dict.fromkeys(remarks))

    def _watch(self, data: UserData) -> None:
        """Warn if a simulation that succeeded has NaN that the simulator made, which the trials did not show."""
        if _LATE in self.notes:
            return
        for reader in self._watched:
            marks = marks_of(reader, data)
            beyond = (is_beyond(marks[path], gaps) for path, (gaps, _) in reader.gaps.items() if path in marks)
            if not has_failed(marks) and any(beyond):
                self.notes.append(_LATE)
                return

    def _least_size(self, observed: UserData) -> int:
        """The length of the data, or more if a test would else be short of values."""
        length = data_length(observed)
        tests = {name: entry for name, entry in self._entries.items() if entry.length}
        if not tests or any(entry.summary.joint for entry in self._entries.values()):
            return length

        def measure(data: UserData) -> dict[str, PyTree]:
            return {name: self.read(name, entry.reader, data) for name, entry in tests.items()}

        with self.simulator.probing(self.prior, measure) as shapes:

            @cache
            def supply(size: int) -> float:
                found = shapes(size).values or {}
                return min((np.shape(x)[0] / tests[name].length for name, x in found.items()), default=1.0)

            return length if supply(length) >= 1 else least_size(supply, length)[0]

    def replicated(self, calls: int, weighting: Weighting | None = None) -> "JointTarget":
        """The same problem with this many calls a proposal, which `weighting` scores. Its programs are kept."""
        which = (calls, weighting and weighting.program)
        if which not in self._variants:
            variant = self._variants[which] = copy(self)
            variant.calls = calls
            variant.footprint = calls * self._call_footprint
            variant.compiled = {name: x for name, x in self.compiled.items() if _rests_on_the_prior_alone(name)}
        variant = self._variants[which]
        if weighting is not None:
            rule = replace(self.rules[self.name], score=weighting.score, reference=weighting.reference)
            variant.rules = {self.name: rule}
        return variant

    def observe(self, data: UserData) -> None:
        """Take other data of the same shape and gaps as the observed. Nothing is compiled again."""
        vector = np.asarray(self.measure(data), float)
        for target in (self, *self._variants.values()):
            target.replaced_data = data
            target.observed = vector
            target.rules = {self.name: replace(target.rules[self.name], observed=vector)}

    def measure(self, data: UserData) -> Float[AnyArray, " statistics"]:
        xp: ModuleType = jnp if self.simulator.traced else np
        self.lengths_seen.add(row_count(data))
        parts = []
        for name, entry in self._entries.items():
            values = self.read(name, entry.reader, data)
            with about(name), np.errstate(all="ignore"):
                parts += entry.statistics(values, xp)
        vector = xp.concatenate(parts).astype(float)
        vector = vector[self._present] if self.missing else vector
        if self._watched and np.isfinite(vector).all():
            self._watch(data)
        return vector

    def measure_rows(
        self, data: PyTree, index: Int[np.ndarray, " simulations"]
    ) -> Float[np.ndarray, "simulations statistics"]:
        """The measures of these simulations in a table's data: all at once, where the data are the statistics."""
        measures = np.full((len(index), len(self.observed)), np.nan)
        first, *others = self._entries.values()
        if not others and type(first.summary) is Statistics and first.summary.extract is None and not self.missing:
            observed = first.reader.values
            leaves = jax.tree.leaves({name: data[name] for name in observed} if isinstance(observed, dict) else data)
            # The first simulation shows whether pairing with the observed data leaves the values in their order.
            as_stored = np.concatenate([np.ravel(leaf[0]) for leaf in leaves])
            if np.array_equal(as_stored, self.measure(jax.tree.map(lambda x: x[0], data)), equal_nan=True):
                return np.concatenate([leaf[index].reshape(len(index), -1) for leaf in leaves], axis=1, out=measures)
        for place, number in enumerate(index):
            measures[place] = self.measure(jax.tree.map(lambda x, number=number: x[number], data))
        return measures

    def gathered(self, parts: list[PyTree | None]) -> Values:
        return {self.name: [np.array([np.full(len(self.observed), np.nan) if x is None else x for x in parts])]}

    def values(self, data: UserData) -> Values:
        return {self.name: [self.measure(data)[None] if self.calls == 1 else jax.vmap(self.measure)(data)]}

    def blank(self) -> Values:
        return self.gathered([None] * self.calls)

    def score(self, values: Values, references: dict[str, PyTree]) -> dict[str, PyTree]:
        (replicates,) = values[self.name]
        failed = jnp.sum(~jnp.all(jnp.isfinite(replicates), axis=1))
        scores = {self.name: self.rules[self.name].score(replicates, references[self.name])}
        return {"scores": scores, "finite": failed < self.calls, "failed": failed}
