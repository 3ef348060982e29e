"""The target of a problem whose summaries are one joint vector of statistics."""

from copy import copy
from dataclasses import replace
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...data.gaps import GapReader, gap_reader
from ...data.named import columns_of, kind_of
from ...data.observed import Reader, data_length, missing_codes
from ...data.types import UserData
from ...errors import InputError, PrecisionError
from ...numerics.precision import default_float
from ...summaries.protocol import Rule, Summary
from ...summaries.statistics import Statistics
from ...summaries.synthetic import Weighting
from ..priors.prior import Prior
from ..simulators.own_nan import has_failed, is_beyond, marks_of, own_nan
from ..simulators.simulator import Simulator
from ..simulators.sizing import least_size
from .target import Target, Values, about

_LONGEST = 60  # statistics in one entry

_GAPS = "NaN in the data is read as missing, and the same values are left out of each simulation."
_OWN = "The simulator makes NaN of its own, so NaN is read as part of the data: your function sees it as it is."
_CURE = (
    "If that NaN means something, as after a deadline or in padding, the posterior is wrong: mark it by a number, such "
    "as the limit, in both the data and the simulator."
)
_UNREAD = (
    "Both the data and the simulations hold NaN, which the statistics of {name!r} cannot take in, so the data's is "
    "read as missing and the simulator's as failure. " + _CURE + " Or give a function that allows for NaN."
)
_LATE = "NaN in the data was read as missing, but the simulator now and then makes NaN of its own. " + _CURE


def labels_of(name: str, statistics: Any) -> list[str]:
    """A name for each number of a tree of statistics."""
    labels = []
    for path, leaf in jax.tree_util.tree_leaves_with_path(statistics):
        stem = ".".join(filter(None, [name, jax.tree_util.keystr(path, simple=True, separator=".")]))
        labels += [f"{stem}[{','.join(map(str, at))}]" if at else stem for at in np.ndindex(np.shape(leaf))]
    return labels


def unweighted(values: Any, reference: Any) -> dict[str, Any]:
    """The score of a vector that no sampler has yet given a weight."""
    return {"statistic": jnp.zeros(()), "distance": jnp.zeros(())}


class _Entry:
    """One summary's part of the vector. A test takes as many values as were observed."""

    def __init__(self, name: str, summary: Summary, observed: Any, traced: bool) -> None:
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

    def statistics(self, values: Any, xp: Any) -> list[Any]:
        if self.length and len(values) < 2:
            return [xp.full(len(self.observed), np.nan)]
        found = self.summary.statistics(values[: self.length] if self.length else values, self.reference, xp)
        leaves, form = ([found], self.form) if isinstance(found, np.ndarray) else jax.tree.flatten(found)
        if form != self.form and max(form.num_leaves, self.form.num_leaves) > 1 and "{" in f"{form}{self.form}":
            raise InputError(f"simulated statistics have the form {form}, not {self.form}.")
        if (count := sum(np.size(leaf) for leaf in leaves)) != len(self.observed):
            raise InputError(
                f"the simulation gives {count} statistic(s), and the data give {len(self.observed)}. Simulate data "
                "shaped like the observed, or give a function whose number of statistics is fixed."
            )
        return [xp.ravel(leaf) for leaf in leaves]


class JointTarget(Target):
    """A proposal's values are a row of statistics for each call. Any that the observed data leave NaN are left out."""

    smooth = True
    replaced_data: UserData = None  # what `observe` put in the place of the problem's

    def __init__(
        self,
        prior: Prior,
        simulator: Simulator,
        observed: Any,
        summaries: dict[str, Summary],
        acceptance: str,
        size: int | None,
    ) -> None:
        super().__init__(prior, simulator)
        self.acceptance, self.calls, self.notes, self._entries = acceptance, 1, list(missing_codes(observed)), {}
        self._watched: list[GapReader] = []
        for name, summary in summaries.items():
            with about(name):
                self._entries[name] = _Entry(name, summary, observed, simulator.traced)
        labels = [label for entry in self._entries.values() for label in entry.labels]
        vector = np.concatenate([entry.observed for entry in self._entries.values()])
        if np.isinf(vector).any():
            raise InputError(
                f"The observed statistic {labels[np.argmax(np.isinf(vector))]!r} is infinite, as the log of 0 is."
            )
        self._present = np.flatnonzero(~np.isnan(vector))
        if not len(self._present):
            raise InputError(
                "Every observed statistic is NaN, or there is none. np.nanmean and its kin allow for gaps."
            )
        self.labels, self.observed = [labels[at] for at in self._present], vector[self._present]
        # A long vector is too much for an emulator too, and is reduced like the features of `Learned`.
        marks = [entry.summary.learned or len(entry.labels) > _LONGEST for entry in self._entries.values()]
        self.raw = np.repeat(marks, [len(entry.labels) for entry in self._entries.values()])[self._present]
        self.learned = any(summary.learned for summary in summaries.values())
        self.missing = [label for label, x in zip(labels, vector, strict=True) if np.isnan(x)]
        self.eps = float(np.finfo(default_float() if simulator.traced else float).eps)
        if self.eps > 1e-10 and np.abs(self.observed).max() > 1e17:
            raise PrecisionError("float32 cannot hold the squares of these statistics: rescale them, or turn on x64.")
        self.name = next(iter(summaries)) if len(summaries) == 1 else "statistics"
        self.kinds, self.rules = {self.name: "Statistics"}, {self.name: Rule(self.observed, 0, {}, unweighted)}
        self.replicates = max((getattr(summary, "replicates", None) or 0 for summary in summaries.values()), default=0)
        self.size = size or (self._least_size(observed) if simulator.sized else None)
        self._read_nan(observed)
        with simulator.probing(prior, self.measure) as shapes:
            found = shapes(self.size)
            self.footprint = self._call_footprint = max(found.footprint, len(self.observed))
            self.notes += filter(None, [found.misuse()])
        self._variants: dict[Any, JointTarget] = {}

    def _read_nan(self, observed: Any) -> None:
        """Settle whether NaN in the data marks gaps, or is something that the simulator makes too."""
        readers = {name: entry.reader for name, entry in self._entries.items()}
        readers = {name: reader for name, reader in readers.items() if isinstance(reader, GapReader) and reader.gaps}
        if not readers:
            return
        found, told = own_nan(self.simulator, self.prior, self.size, list(readers.values())), []
        for (name, reader), own in zip(readers.items(), found, strict=True):
            entry = self._entries[name]
            if own and not reader.close_up and not np.isnan(entry.observed).all() and entry.summary.extract:
                entry.reader = GapReader(entry.summary, observed, self.simulator.traced, own=own)
                told += [_OWN] + [_GAPS] * (len(own) < len(reader.gaps))
            else:
                told.append(_GAPS)
                self.notes += [_UNREAD.format(name=name)] * bool(own)
                self._watched += [reader] * (not own and not self.simulator.traced)
        self.remarks = tuple(dict.fromkeys(told))

    def _watch(self, data: Any) -> None:
        """Warn if a simulation that succeeded has NaN of its own, which the trials did not show."""
        for reader in self._watched if _LATE not in self.notes else ():
            marks = marks_of(reader, data)
            beyond = (is_beyond(marks[path], gaps) for path, (gaps, _) in reader.gaps.items() if path in marks)
            if not has_failed(marks) and any(beyond):
                self.notes.append(_LATE)
                return

    def _least_size(self, observed: Any) -> int:
        """The length of the data, or more if a test would else be short of values."""
        length = data_length(observed)
        tests = {name: entry for name, entry in self._entries.items() if entry.length}
        if not tests or any(entry.summary.joint for entry in self._entries.values()):
            return length

        def measure(data: Any) -> Any:
            return {name: self.read(name, entry.reader, data) for name, entry in tests.items()}

        with self.simulator.probing(self.prior, measure) as shapes:

            @cache
            def supply(size: int) -> float:
                found = shapes(size).values or {}
                return min((np.shape(x)[0] / tests[name].length for name, x in found.items()), default=1.0)

            return length if supply(length) >= 1 else least_size(supply, length)[0]

    def replicated(self, calls: int, weighting: Weighting | None = None) -> "JointTarget":
        """The same problem with this many calls a proposal, which `weighting` scores. Its programs are kept."""
        which = calls, weighting and weighting.program
        if which not in self._variants:
            variant = self._variants[which] = copy(self)
            variant.calls, variant.footprint = calls, calls * self._call_footprint
            shared = (
                name
                for name in self.compiled
                if name in ("prior", "prior in float64", "too fine", "probe draws") or name[0] == "coordinates"
            )
            variant.compiled = {name: self.compiled[name] for name in shared}
        variant = self._variants[which]
        if weighting is not None:
            variant.rules = {
                self.name: replace(self.rules[self.name], score=weighting.score, reference=weighting.reference)
            }
        return variant

    def observe(self, data: Any) -> None:
        """Take other data of the same shape and gaps as the observed. Nothing is compiled again."""
        vector = np.asarray(self.measure(data), float)
        for target in (self, *self._variants.values()):
            target.replaced_data = data
            target.observed, target.rules = vector, {self.name: replace(target.rules[self.name], observed=vector)}

    def measure(self, data: Any) -> Any:
        xp, parts = jnp if self.simulator.traced else np, []
        for name, entry in self._entries.items():
            values = self.read(name, entry.reader, data)
            with about(name), np.errstate(all="ignore"):
                parts += entry.statistics(values, xp)
        vector = xp.concatenate(parts).astype(float)
        vector = vector[self._present] if self.missing else vector
        if self._watched and np.isfinite(vector).all():
            self._watch(data)
        return vector

    def measure_rows(self, data: Any, index: np.ndarray) -> np.ndarray:
        """The measures of these rows of stored data: all at once, where the data are the statistics."""
        (first, *others), out = self._entries.values(), np.full((len(index), len(self.observed)), np.nan)
        if not others and type(first.summary) is Statistics and first.summary.extract is None and not self.missing:
            leaves = jax.tree.leaves(
                {name: data[name] for name in first.reader.values} if isinstance(first.reader.values, dict) else data
            )
            row = np.concatenate([np.ravel(leaf[0]) for leaf in leaves])
            if np.array_equal(row, self.measure(jax.tree.map(lambda x: x[0], data)), equal_nan=True):
                return np.concatenate([leaf[index].reshape(len(index), -1) for leaf in leaves], axis=1, out=out)
        for place, row in enumerate(index):
            out[place] = self.measure(jax.tree.map(lambda x, row=row: x[row], data))
        return out

    def gathered(self, parts: list[Any]) -> Values:
        return {self.name: [np.array([np.full(len(self.observed), np.nan) if x is None else x for x in parts])]}

    def values(self, data: Any) -> Values:
        return {self.name: [self.measure(data)[None] if self.calls == 1 else jax.vmap(self.measure)(data)]}

    def blank(self) -> Values:
        return self.gathered([None] * self.calls)

    def score(self, values: Values, references: dict[str, Any]) -> dict[str, Any]:
        (rows,) = values[self.name]
        failed = jnp.sum(~jnp.all(jnp.isfinite(rows), axis=1))
        scores = {self.name: self.rules[self.name].score(rows, references[self.name])}
        return {"scores": scores, "finite": failed < self.calls, "failed": failed}
