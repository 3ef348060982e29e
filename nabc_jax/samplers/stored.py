"""`indirect` on a table of stored simulations: it can narrow its region, but not simulate more within it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..emulation.emulator import Emulator, table_of
from ..errors import InputError
from ..numerics.rows import join, length, take
from ..problem.prior import Theta
from ..results.verdict import Verdict, listed
from ..runs.method import Draws
from ..runs.run import Run
from ..simulation import streams
from .emulating import Emulating, Indirect, Phase, least_budget, settled
from .rounds import fewest_rows, planned

_HELD_OUT = 8  # one row in so many
_MOST_ROUNDS = 5
_NEXT_ROWS = 20_000
_PROPOSE = (
    "Simulate more rows near the posterior and fit again with all of them: `nabc propose` writes their parameters."
)


class FromTable(Indirect):
    """Some rows are held out at random, and those of them nearest the posterior serve as the check."""

    more_simulations = _PROPOSE

    def usual_budget(self, run: Run) -> int:
        return run.backend.stored or 0

    def start(self, run: Run) -> Emulating:
        if (run.backend.stored or 0) < (least := least_budget(self.target)):
            raise InputError(f"The table has {run.backend.stored} rows, and this problem needs at least {least:,}.")
        return Emulating()

    def steps(self, run: Run, state: Emulating) -> Iterator[Emulating]:
        if state.phase is Phase.CHECK:
            return
        target, count = self.target, run.budget
        order = streams.generator(run.seed, streams.INDIRECT).permutation(count)
        batch = run.backend.simulate(np.zeros(2, np.uint32), order).whole()
        rows = {"theta": batch.theta, "values": batch.values[target.name][0][:, 0]}
        held, rows = take(rows, slice(count // _HELD_OUT)), take(rows, slice(count // _HELD_OUT, None))
        state = Emulating(rows=[rows], budget=count).counting(batch.theta, batch.status, batch.calls)
        del batch
        if np.isfinite(rows["values"]).all(axis=1).sum() < fewest_rows(target):
            yield state
            run.stop("failed")
        while len(state.history) < _MOST_ROUNDS and not settled(state.history):
            run.progress.show("fitting the emulator", len(state.history), _MOST_ROUNDS, np.nan, count)
            plan = planned(target, rows, state.guides, 2000, False, self.rng(run, state), self.reducer)
            state = replace(state, guides=plan.guides, posterior=plan.posterior, history=[*state.history, plan.record])
        state = self.finalised(run, state, 0)
        posterior = self.sampled(run, state)[0]
        inside = (
            posterior.emulator.region.radii(table_of(posterior.emulator.shapes, held["theta"]))
            <= posterior.emulator.region.radius
        )
        held = take(held, np.flatnonzero(inside)[:20_000])
        if length(held):
            logs = posterior.logs(held["theta"]).mean(axis=1)
            near = np.count_nonzero(logs > logs.max() - 2 - target.coordinates().dimension)
            held = take(held, np.argsort(-logs)[: int(np.clip(near, 100, 1000))])
        yield replace(state, rows=[rows, held])

    def finish(self, run: Run, state: Emulating, complete: bool) -> Draws:
        draws = super().finish(run, state, complete)
        if draws.emulator is None or draws.theta is None:
            return draws
        rng = self.rng(run, state)
        plan = planned(self.target, state.rows[0], state.guides, _NEXT_ROWS, False, rng, self.reducer)
        checks = (
            *draws.checks,
            self._surrounds(draws.emulator, join(state.rows)["theta"], state.rows[0]["values"], draws.theta),
        )
        return replace(draws, checks=checks, proposals=plan.theta)

    def _surrounds(self, emulator: Emulator, theta: Theta, values: np.ndarray, posterior: Theta) -> Verdict:
        """Whether there are rows on every side of the data and of the posterior, and some among its draws."""
        observed, labels = self.target.observed, self.target.labels
        beyond = (observed < np.nanmin(values, axis=0)) | (observed > np.nanmax(values, axis=0))
        faults = [
            f"every row gives a higher or every row a lower {labels[k]!r} than the observed"
            for k in np.flatnonzero(beyond)
        ]
        rows, draws = (emulator.region.points(table_of(emulator.shapes, x)) for x in (theta, posterior))
        rows = rows[np.linalg.norm(rows, axis=1) <= emulator.region.radius]
        outside = np.mean(np.any((draws < rows.min(axis=0)) | (draws > rows.max(axis=0)), axis=1))
        faults += [f"{outside:.0%} of the posterior lies beyond its rows' parameters"] * bool(
            outside > 0.03 + 4 * rows.shape[1] / len(rows)
        )
        if faults:
            return Verdict("table", False, f"The table does not surround the data: {listed(faults, 2)}.", _PROPOSE)
        return Verdict(
            "table", True, f"The table surrounds the data, with {len(rows):,} rows in the emulator's region."
        )
