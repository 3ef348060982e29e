"""`indirect` on a table of stored simulations: it can narrow its region, but not simulate more within it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..estimators.interface import table_of
from ..numerics.rows import Rows, length, take
from ..problem.priors.prior import Theta
from ..results.emulator import Emulator
from ..results.verdict import Verdict, listed
from ..runs.method import Draws
from ..runs.run import Run
from .conclusion import near_the_posterior
from .method import Indirect, Learning, Phase
from .statistics_learner import settled

_HELD_OUT = 8  # one row in so many
_MOST_ROUNDS = 5
_NEXT_ROWS = 20_000  # that are proposed for a further table
_BEYOND = (
    0.03  # the share of the posterior that may lie beyond the rows' parameters, besides what their number explains
)
_PROPOSE = (
    "Simulate more rows near the posterior and fit again with all of them: `nabc propose` writes their parameters."
)


def stored_rows(run: Run, rng: np.random.Generator) -> Learning:
    """The whole table, in random order. `stored` is each row's place in it."""
    batch = run.backend.simulate(np.zeros(2, np.uint32), rng.permutation(run.budget)).whole()
    rows = {"theta": batch.theta, "values": next(iter(batch.values.values()))[0][:, 0]}
    rows |= {"index": np.arange(run.budget), "stored": batch.index}
    return Learning(rows=[rows], budget=run.budget).counting(batch.theta, batch.status, batch.calls)


class FromTable(Indirect):
    """Some rows are held out at random, and those of them nearest the posterior serve as the check."""

    more_simulations = _PROPOSE

    def usual_budget(self, run: Run) -> int:
        return run.backend.stored or 0

    def start(self, run: Run) -> Learning:
        if (run.backend.stored or 0) < (least := self.learner.least_budget):
            raise InputError(f"The table has {run.backend.stored} rows, and this problem needs at least {least:,}.")
        return Learning()

    def steps(self, run: Run, state: Learning) -> Iterator[Learning]:
        if state.phase is Phase.CHECK:
            return
        state, count = stored_rows(run, self.rng(run)), run.budget
        rows, held = (
            take(state.rows[0], part)
            for part in (slice(count - count // _HELD_OUT), slice(count - count // _HELD_OUT, None))
        )
        state = replace(state, rows=[rows], trained=length(rows))
        if np.isfinite(rows["values"]).all(axis=1).sum() < self.learner.fewest:
            yield state
            run.stop("failed")
        while len(state.history) < _MOST_ROUNDS and not settled(state.history):
            run.progress.show("fitting the emulator", len(state.history), _MOST_ROUNDS, np.nan, count)
            plan = self.planned(run, state, searching=False)
            state = replace(state, guides=plan.guides, posterior=plan.posterior, history=[*state.history, plan.record])
        state = self.finalised(run, replace(state, phase=Phase.CHECK), 0)
        yield replace(state, rows=[rows, self.for_the_check(self.final(run, state).emulator, held)])

    def for_the_check(self, emulator: Emulator, held: Rows) -> Rows:
        """Those of the held-out rows that serve."""
        return near_the_posterior(emulator, held)

    def finish(self, run: Run, state: Learning, complete: bool) -> Draws:
        draws = super().finish(run, state, complete)
        return self.with_next_rows(run, state, draws)

    def with_next_rows(self, run: Run, state: Learning, draws: Draws) -> Draws:
        """The draws with the check of the table, and the parameters at which to extend it."""
        if draws.emulator is None or draws.theta is None:
            return draws
        plan = self.planned(run, replace(state, rows=state.rows[:1]), searching=False)
        checks = (*draws.checks, *self.surrounds(draws.emulator, state.ordered(), draws.theta))
        return replace(draws, checks=checks, proposals=plan.draws(_NEXT_ROWS))

    def surrounds(self, emulator: Emulator, stored: Rows, posterior: Theta) -> list[Verdict]:
        """Whether there are rows on every side of the data and of the posterior, and some among its draws."""
        observed, labels, faults = self.target.observed, self.target.labels, []
        if not self.learner.costly and not self.learner.robust:
            values = self.learner.examples(stored)
            beyond = np.flatnonzero((observed < np.nanmin(values, axis=0)) | (observed > np.nanmax(values, axis=0)))
            faults = [f"every row gives a higher or every row a lower {labels[k]!r} than the observed" for k in beyond]
        rows, draws = (emulator.region.points(table_of(emulator.shapes, x)) for x in (stored["theta"], posterior))
        rows = rows[np.linalg.norm(rows, axis=1) <= emulator.region.radius]
        outside = np.mean(np.any((draws < rows.min(axis=0)) | (draws > rows.max(axis=0)), axis=1))
        if outside > _BEYOND + 4 * rows.shape[1] / len(rows):
            faults.append(f"{outside:.0%} of the posterior lies beyond its rows' parameters")
        if faults:
            return [Verdict("table", False, f"The table does not surround the data: {listed(faults, 2)}.", _PROPOSE)]
        return [
            Verdict("table", True, f"The table surrounds the data, with {len(rows):,} rows in the emulator's region.")
        ]
