"""A learnt smoother: the law of the latent values given the parameters and all the data.

It draws a path row by row, and each row column by column: first any gaps in the data, then the latent columns. Values
that belong to the whole data set come last. A path that meets a dead end, where no value keeps the constraints, is
drawn again.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from ...numerics.rows import join, take
from ..parameters import Parameters
from ..region import Region
from .column import CHUNK, ColumnLaw, Inputs
from .constraints import Terms
from .counts import Counts
from .inputs import Forecast, History, Row, Scaling, inputs_ahead, inputs_of_paths, inputs_of_totals, totals_of
from .paths import Paths, Seen

MEMBERS = 2
"""The networks of each column. Paths take them in turn, so that their difference shows their error."""

_CHUNK_VALUES = 4_000_000  # of the paths that are drawn at once
_REDRAWS = 8  # passes over the paths that met a dead end


class Context(NamedTuple):
    """Many paths' parameters and data sets."""

    parameters: Parameters  # and then the counts that are made from them
    whitened: Parameters
    seen: Seen
    ahead: Float[np.ndarray, "data_sets rows features"]
    last_counted: Int[np.ndarray, "data_sets data_columns"]  # the last row in which the data are above 0
    which: Int[np.ndarray, " sets"]  # each path's data set
    members: Int[np.ndarray, " sets"]  # and which of the networks draw it
    settled: Paths | None = None  # the values that are known functions of the parameters, with NaN for the rest

    def data(self, row: int) -> Row:
        """The data in one row, which are NaN past the end."""
        data = self.seen.data
        return data[self.which, row] if row < data.shape[1] else np.full_like(data[self.which, 0], np.nan)


class Smoother(eqx.Module):
    """Files store these fields. Each list of laws has None for a column that never had to be drawn."""

    region: Region
    counts: Counts
    is_series: bool  # if not, the rows are independent, and each counts as a first row
    longest: int  # the most rows that a simulation had
    data_columns: int
    scalings: list[Scaling]  # of the data's columns, and then the latent ones
    forecast: Forecast
    covariate_scalings: list[Scaling]
    total_scalings: list[Scaling]  # of a path's totals, and then the single values
    first: list[ColumnLaw | None]  # of each column, in a first row
    later: list[ColumnLaw | None]
    singles: list[ColumnLaw]

    def can_fill(self, seen: Seen) -> Bool[np.ndarray, " data_columns"]:
        """Marks the columns of the data in which there are gaps, and all of those can be drawn."""
        in_first, in_later = np.split(seen.gaps, [1 if self.is_series else seen.data.shape[1]], axis=1)
        can_fill = np.asarray(seen.gaps.any(axis=(0, 1)))
        for laws, gaps in ((self.first, in_first), (self.later, in_later)):
            can_fill &= ~gaps.any(axis=(0, 1)) | np.array([law is not None for law in laws[: self.data_columns]])
        return can_fill

    def context(self, parameters: Parameters, seen: Seen, which: Int[np.ndarray, " sets"]) -> Context:
        """All that the laws are given of the parameters and of the data."""
        of_data = self.scalings[: self.data_columns]
        ahead = inputs_ahead(of_data, self.covariate_scalings, seen, self.longest, self.is_series)
        last_counted = np.max((seen.data > 0) * np.arange(seen.data.shape[1])[:, None], axis=1)
        with_counts = np.hstack([parameters, self.counts(parameters)])
        return Context(with_counts, self.region.project(parameters)[0], seen, ahead, last_counted, which, 0 * which)

    def terms_in_row(self, context: Context, history: History, number: int, row: Row) -> Terms:
        """What may bound a value, once part of its row is known. The last `row_terms` are of the rows.

        Whether the data are above 0 is a term too, since a case, now or later, needs someone ill. So is its opposite,
        for the rules that hold where a term is 0.
        """
        is_above = np.heaviside(row[:, : self.data_columns], 0)
        terms = [context.parameters, context.seen.covariates[context.which, number], 1 - is_above, is_above]
        if self.is_series:
            terms += [context.last_counted[context.which] > number, context.data(number + 1), history.last]
        return np.hstack([*terms, row])

    @property
    def row_terms(self) -> int:
        """How many of the terms come from the rows. The row's own values are last, after those of the row before."""
        width = len(self.scalings)
        return 2 * width + 4 * self.data_columns if self.is_series else width + 2 * self.data_columns

    def inputs_in_row(self, context: Context, history: History, number: int, row: Row, sets: np.ndarray) -> Inputs:
        """What a network is given for some of the paths, once part of a row is known."""
        features = [context.ahead[context.which[sets], number], history.of_row(row, sets)]
        if self.is_series:
            features += [history.inputs[sets], self.forecast.errors(history.last[sets], row[sets])]
        return Inputs(context.whitened[sets], features)

    def known_of_paths(self, context: Context, paths: Paths) -> tuple[Terms, Inputs]:
        """What is known once the rows and some of the single values are."""
        seen = context.seen.take(context.which)
        totals = np.hstack([totals_of(paths.rows, seen), paths.singles])
        of_rows = inputs_of_paths(self.scalings, self.covariate_scalings, paths.rows, seen)
        inputs = Inputs(context.whitened, [inputs_of_totals(self.total_scalings, totals), of_rows])
        return np.hstack([context.parameters, totals]), inputs

    def _fill_row(
        self, context: Context, history: History, number: int, row: Row, rng: np.random.Generator
    ) -> Bool[np.ndarray, " sets"]:
        """Draw what is unknown of a row into it. Marks the paths that meet a dead end."""
        is_lost = np.zeros(len(row), bool)
        for column, law in enumerate(self.later if number and self.is_series else self.first):
            wanted = np.flatnonzero(np.isnan(row[:, column]) & (number < context.seen.lengths[context.which]))
            if law is None or not len(wanted):
                continue

            def inputs_of(free: np.ndarray, wanted: np.ndarray = wanted) -> Inputs:
                return self.inputs_in_row(context, history, number, row, wanted[free])

            terms = self.terms_in_row(context, history, number, row)[wanted]
            settled = row[:, column] if context.settled is None else context.settled.rows[:, number, column]
            row[wanted, column], lost = law.draw(terms, inputs_of, settled[wanted], context.members[wanted], rng)
            is_lost[wanted] |= lost
        return is_lost

    def _attempt(self, context: Context, rng: np.random.Generator) -> tuple[Paths, Bool[np.ndarray, " sets"]]:
        """One path for each set of parameters, and a mark on those that met a dead end."""
        count = len(context.which)
        rows = np.full((context.seen.data.shape[1], count, len(self.scalings)), np.nan)
        is_lost = np.zeros(count, bool)
        history = History(self.scalings, count)
        for number, row in enumerate(rows):
            row[:, : self.data_columns] = context.data(number)
            is_lost |= self._fill_row(context, history, number, row, rng)
            if self.is_series:
                history.add(row)
        paths = Paths(np.swapaxes(rows, 0, 1), np.full((count, len(self.singles)), np.nan))
        for column, law in enumerate(self.singles):
            terms, inputs = self.known_of_paths(context, paths)
            settled = (context.settled or paths).singles[:, column]
            paths.singles[:, column], lost = law.draw(terms, partial(take, inputs), settled, context.members, rng)
            is_lost |= lost
        return paths, is_lost

    def _drawn(self, context: Context, rng: np.random.Generator) -> tuple[Paths, Bool[np.ndarray, " sets"]]:
        paths, is_lost = self._attempt(context, rng)
        for _ in range(_REDRAWS):
            lost = np.flatnonzero(is_lost)
            if not len(lost):
                break
            owners = np.tile(lost, max(CHUNK // len(lost), 1))  # fewer tries at once would cost no less
            again, is_lost_again = self._attempt(_some(context._replace(settled=None), owners), rng)
            if is_lost_again.all():
                break
            found = np.flatnonzero(~is_lost_again)
            paths.rows[owners[found]], paths.singles[owners[found]] = again.take(found)
            is_lost[owners[found]] = False
        return paths, is_lost

    def draw(
        self,
        parameters: Parameters,
        seen: Seen,
        which: Int[np.ndarray, " sets"],
        members: Int[np.ndarray, " sets"],
        rng: np.random.Generator,
        settled: Paths | None = None,
    ) -> tuple[Paths, Bool[np.ndarray, " sets"]]:
        """A path for each row of parameters, given the data set `which`; and a mark on any that breaks a constraint."""
        context = self.context(parameters, seen, which)._replace(members=members, settled=settled)
        chunks = -(-len(which) * seen.data.shape[1] * len(self.scalings) // _CHUNK_VALUES)
        parts = np.array_split(np.arange(len(which)), min(chunks, len(which)))
        return join([self._drawn(_some(context, part), rng) for part in parts])


def _some(context: Context, sets: Int[np.ndarray, " some"]) -> Context:
    fields = ("parameters", "whitened", "which", "members", "settled")
    return context._replace(**{name: take(getattr(context, name), sets) for name in fields})
